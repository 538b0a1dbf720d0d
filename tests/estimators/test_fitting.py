from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from socpipe import SocpipeError, columns
from socpipe.history import TrainingData
from socpipe.runtime.estimator import spec_of
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import CAPACITY_AH, QUICK, labelled, log, training_data


def test_the_counter_takes_a_stated_start_and_an_efficiency():
    settings = Settings(coulomb={"start_soc": 0.2, "coulombic_efficiency": 0.9})
    counter = fit_estimator("coulomb", training_data(), settings)
    half_hour_at_1c = pl.DataFrame({columns.TIME: np.arange(1801.0)}).with_columns(
        voltage_volt=3.8, current_ampere=CAPACITY_AH, surface_temperature_celsius=25.0
    )
    assert counter.estimate(half_hour_at_1c)[columns.SOC][-1] == pytest.approx(0.2 + 0.9 * 0.5)


def changed(data, change):
    sides = {side: list(map(change, getattr(data, side))) for side in ("training", "validation")}
    return replace(data, **sides)


@pytest.mark.parametrize("kind", ["ekf", "fnn"])
def test_models_do_without_temperature_where_the_tests_have_none(kind):
    data = changed(
        training_data(), lambda t: t.with_signals(temperature_c=t.reference_soc * np.nan)
    )
    estimator = fit_estimator(kind, data, Settings(**QUICK))
    assert estimator.card.valid_range.temperature_c is None
    estimates = estimator.estimate(log().select(columns.REQUIRED))
    assert estimates.equals(estimator.estimate(log()))
    assert (estimates[columns.SOC] - log()[columns.REFERENCE_SOC]).abs().mean() < 0.03


def test_validation_tests_do_not_reach_the_scaler():
    hot = replace(training_data(), validation=[labelled("mixed", 45)])
    estimator = fit_estimator("fnn", hot, Settings(effort=0.01))
    assert estimator.card.valid_range.temperature_c[1] < 40
    assert spec_of(estimator).values["fnn.inputs.highest"].max() < 40


@pytest.mark.parametrize(("rows", "method"), [(3000, "exact"), (None, "sparse")])
def test_the_gp_is_exact_on_a_small_set_and_sparse_on_a_large_one(rows, method):
    data = changed(training_data(), lambda test: test[:rows])
    settings = Settings(effort=0.01, gpr={"likelihood_points": 200, "inducing_points": 50})
    assert fit_estimator("gpr", data, settings).card.summary.startswith(method)


@pytest.mark.parametrize("kind", ["coulomb", "ekf", "gru", "gpr", "fused"])
def test_one_short_test_is_enough_to_fit_on(kind):
    data = TrainingData.with_validation_blocks([labelled()[:900]], CAPACITY_AH)
    settings = Settings(effort=0.01, gpr={"max_points": 200})
    estimates = fit_estimator(kind, data, settings).estimate(log())
    assert np.isfinite(estimates.to_numpy()).all()


def test_tests_without_labels_get_a_remedy():
    data = changed(training_data(), lambda t: replace(t, reference_soc=t.reference_soc * np.nan))
    with pytest.raises(SocpipeError, match="start_soc"):
        fit_estimator("gru", data, Settings())


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(SocpipeError, match=r"no model 'lstm'.*fused.*yang2019"):
        fit_estimator("lstm", training_data(), Settings())


def test_fused_leaves_out_a_network_that_does_not_help_and_needs_none(fitted):
    poor = fit_estimator("gru", training_data(), Settings(gru={"updates": 2, "augment": False}))
    alone = spec_of(fitted("ekf")).stored()[0]
    for options in ({}, {"base": "none"}):
        fused = fit_estimator(
            "fused", training_data(), Settings(fused=options), fitted={"gru": poor}
        )
        assert spec_of(fused).stored()[0] == alone
