from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as oracle

from socpipe.evaluation.metrics import Run
from socpipe.evaluation.scoring import evaluate
from socpipe.evaluation.stress import LONG_RUNS, STRESS_CASES
from socpipe.history import LabelledTest
from socpipe.settings import Settings
from socpipe.signals import Signals
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import labelled, training_data


@given(st.integers(0, 1000))
def test_metrics_equal_scikit_learn(seed):
    random = np.random.default_rng(seed)
    reference = random.uniform(0.05, 1, 50)
    soc = reference + random.normal(0, 0.02, 50)
    weights = random.uniform(0, 60, 50)
    ours = Run(weights, reference, soc, soc - 0.02, soc + 0.02, weights, weights > 0).metrics
    for value, function in [
        (ours.rmse_pct / 100, oracle.root_mean_squared_error),
        (ours.mae_pct / 100, oracle.mean_absolute_error),
        (ours.mape_pct / 100, oracle.mean_absolute_percentage_error),
        (ours.r2, oracle.r2_score),
    ]:
        assert value == pytest.approx(function(reference, soc, sample_weight=weights))
    assert ours.max_error_pct / 100 == pytest.approx(oracle.max_error(reference, soc))
    inside = np.abs(soc - reference) <= 0.02
    assert ours.coverage == pytest.approx(weights[inside].sum() / weights.sum())
    # The interval score is 40 times the sum of the pinball losses of its two quantiles.
    losses = [
        oracle.mean_pinball_loss(reference, soc + shift, alpha=level, sample_weight=weights)
        for shift, level in ((-0.02, 0.025), (0.02, 0.975))
    ]
    assert ours.interval_score_pct / 100 == pytest.approx(40 * sum(losses))


@pytest.fixture(scope="module")
def counter():
    """Told that every log starts full, so that its errors have closed forms."""
    return fit_estimator("coulomb", training_data(), Settings(coulomb={"start_soc": 1.0}))


def test_a_long_test_weighs_no_more_than_a_short_one(counter):
    long, short = labelled(), labelled("urban", 10)[3000:3100]
    evaluation = evaluate(counter, [long, short], stress=False)
    started_low_pct = 100 * (1 - short.reference_soc[0])
    assert evaluation.overall.rmse_pct == pytest.approx(started_low_pct / 2, abs=0.05)
    assert [score.temperature_c for score in evaluation.by_temperature] == [10, 25]


def test_a_thinly_logged_charge_weighs_by_its_time_and_is_scored_apart(counter):
    time_s = np.r_[0:3600.0, 3600:7201:60]
    current_a = np.where(time_s < 3600, -1.5, 1.5)
    counted = 0.5 + np.abs(time_s - 3600) / 7200
    signals = Signals(time_s, 3 + counted, current_a, np.full(len(time_s), 25.0))
    test = LabelledTest("cycle", signals, counted - 0.1 * (current_a > 0), 3.0)
    found = evaluate(counter, [test], stress=False)
    assert found.overall.mae_pct == pytest.approx(5, abs=0.05)
    phases = {score.phase: score.metrics.rmse_pct for score in found.by_phase}
    assert phases == pytest.approx({"driving": 0, "charging": 10}, abs=0.05)


def test_stress_cases_cost_a_counter_what_arithmetic_says(counter):
    test = labelled()
    stress = evaluate(counter, [test]).stress
    names = [name for cases in (*STRESS_CASES.values(), LONG_RUNS) for name in cases]
    assert [score.case for score in stress] == names
    worst_pct = {score.case: score.metrics.max_error_pct for score in stress}
    hours, depth_pct = test.signals.time_s[-1] / 3600, 100 * (1 - test.reference_soc.min())
    assert worst_pct["start at 60%"] == pytest.approx(40, abs=0.1)
    assert worst_pct["current +0.1C"] == pytest.approx(10 * hours, abs=0.1)
    assert worst_pct["current gain +3%"] == pytest.approx(0.03 * depth_pct, abs=0.1)
    assert worst_pct["true capacity -10%"] == pytest.approx(0.1 * depth_pct, abs=0.1)
    assert worst_pct["a two-hour rest"] < 0.1


def test_streamed_tests_score_alike_and_measured_days_are_a_long_run(counter):
    tests = [labelled()[:900], labelled("urban", 10)[3000:3900]]
    whole = evaluate(counter, tests, stress=False)
    streamed = evaluate(counter, iter(tests), sample=tests[:1], days=tests[1:])
    assert streamed.tests == whole.tests
    assert streamed.stress[-1].metrics == whole.tests[1].metrics
    assert streamed.stress[-1].family == "long run"


def test_a_trace_keeps_the_worst_row_however_many_tests_share_the_report(counter):
    test = labelled()[:3000]
    test = replace(test, reference_soc=test.reference_soc - 0.2 * (np.arange(3000) == 1234))
    for scored in evaluate(counter, [test] * 12, stress=False).tests:
        errors = np.subtract(scored.trace.soc, scored.trace.reference_soc)
        assert (len(errors) <= 20_000 / 12, errors.max()) == (True, pytest.approx(0.2, abs=1e-3))


def test_the_rest_lasts_two_hours_and_leaves_the_test_itself_alone():
    test = labelled()
    before = test.signals.current_a.copy()
    rested = STRESS_CASES["rest"]["a two-hour rest"](test)
    assert rested.signals.time_s[-1] == test.signals.time_s[-1] + 7200
    np.testing.assert_array_equal(test.signals.current_a, before)
