"""The product's own sensors, and the faults of the field."""

from dataclasses import replace

import numpy as np
import pytest

from socpipe.evaluation.results import ALL_STATED, FIELD_FAULT
from socpipe.evaluation.scoring import evaluate
from socpipe.evaluation.stress import FIELD_FAULTS
from socpipe.evaluation.verdicts import unfit_because
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.settings import Settings
from socpipe.settings.operations import ShipSettings
from socpipe.settings.sensors import SensorSettings
from socpipe.training import faults
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import labelled, training_data
from tests.workspace.lake.lab import Lab, drive
from tests.workspace.test_ladder import run


def counter(**sensors):
    """Told that every log starts full, so that its errors have closed forms."""
    settings = Settings(coulomb={"start_soc": 1.0}, sensors=sensors)
    return fit_estimator("coulomb", training_data(), settings)


def scored(model):
    return evaluate(model, [labelled()], stress=False, field=True)


def test_stated_errors_cost_a_counter_what_arithmetic_says_and_make_it_unfit():
    test, found = labelled(), scored(counter(current_offset_a=0.15, current_gain_pct=2))
    by_offset_pct = 100 * 0.15 / 3.0 * test.signals.time_s[-1] / 3600
    by_gain_pct = 2 * (1 - test.reference_soc.min())
    expected_pct = {
        "current_offset_a = 0.15": by_offset_pct,
        "current_gain_pct = 2": by_gain_pct,
        ALL_STATED: by_offset_pct + by_gain_pct,
    }
    worst_pct = {score.case: score.metrics.max_error_pct for score in found.field[:3]}
    assert worst_pct == pytest.approx(expected_pct, abs=0.15)
    reason = unfit_because(found, ShipSettings())[0]
    assert ALL_STATED in reason and "ship.max_rmse_pct" in reason


def test_faults_are_shown_but_enter_no_score_and_no_verdict():
    model = counter()
    found, without = scored(model), evaluate(model, [labelled()], stress=False)
    assert [(one.case, one.family) for one in found.field] == [
        (name, FIELD_FAULT) for name in FIELD_FAULTS
    ]
    assert found.selection_score_pct == without.selection_score_pct
    assert unfit_because(found, ShipSettings()) == unfit_because(without, ShipSettings())


def test_a_model_that_raises_a_flag_is_not_sure_and_wrong():
    model, test = fit_estimator("ekf", training_data(), Settings()), labelled()[:1000]
    row = np.arange(1000)
    mislabelled = replace(test, reference_soc=test.reference_soc - 0.2 * (row >= 500))
    blind = mislabelled.with_signals(voltage_v=np.where(row < 700, test.signals.voltage_v, np.nan))
    wrong, flagged = (t.metrics for t in evaluate(model, [mislabelled, blind], stress=False).tests)
    assert wrong.sure_and_wrong == pytest.approx(0.5, abs=0.01)
    assert flagged.sure_and_wrong == pytest.approx(0.23, abs=0.02)


def test_readings_have_the_stated_noise_resolution_and_period():
    test = labelled()
    sensors = SensorSettings(voltage_noise_v=0.004, current_resolution_a=0.25, wake_period_s=5)
    read, true = faults.as_read_by(test, sensors).signals, test.signals[::5]
    assert np.std(read.voltage_v - true.voltage_v) == pytest.approx(0.004, rel=0.1)
    assert not (read.current_a % 0.25).any()
    assert np.abs(read.current_a - true.current_a).max() <= 0.125


def test_a_filter_that_is_told_of_its_sensors_covers_their_errors():
    sensors = {"voltage_offset_v": 0.03, "current_gain_pct": 3, "wake_period_s": 2}
    told = fit_estimator("ekf", training_data(), Settings(sensors=sensors))
    untold = Estimator(told.card, spec_of(fit_estimator("ekf", training_data(), Settings())))
    assert spec_of(told).sampling.wake_period_s == 2
    with_it, without = (scored(model).field[3].metrics for model in (told, untold))
    assert with_it.coverage > 0.95 and without.coverage < 0.8


def test_other_sensors_give_a_new_champion_and_a_report_with_their_budget(tmp_path):
    lab = Lab(tmp_path)
    for seed in range(3):
        lab.write(f"{seed}.csv", drive(seed))
    flags = {"model": ("ekf",), "holdout": ("2.csv",)}
    before = run(lab, **flags)
    assert "Sure and wrong" in before.report.read_text()
    assert "Your error budget" not in before.report.read_text()
    after = run(lab, **flags, sensors={"current_offset_a": 0.01})
    assert after.promoted and after.champion_id != before.champion_id
    assert "current_offset_a = 0.01" in after.report.read_text()
