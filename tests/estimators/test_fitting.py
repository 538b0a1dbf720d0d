from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from socpipe import SocpipeError, columns
from socpipe.history import TrainingData
from socpipe.runtime.ecm import (
    HEAT,
    OCV,
    STATES,
    Circuit,
    advance_state,
    expected_voltage,
    extrapolation_variance,
)
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.resample import STEP_WIDTH, Sampling
from socpipe.settings import Settings
from socpipe.simulation import SimulatedCell
from socpipe.training import fit_estimator
from socpipe.training.identification import identify_rc_model
from socpipe.training.job import Job
from tests.estimators.simulated import CAPACITY_AH, QUICK, labelled, log, training_data

SAMPLING = Sampling(10.0, 1.0, 5.0, 50.0, 0.1, 25.0)


def identified(tests, stated_ocv=()):
    data = replace(training_data(), training=tests)
    job = Job(data, None, SAMPLING, True, 0, 1.0, "cpu", None, print, stated_ocv=stated_ocv)
    return identify_rc_model(job)


@pytest.fixture(scope="module")
def cell():
    return identified(training_data().training)


def test_identification_finds_the_simulators_open_circuit_voltage(cell):
    middle = (cell.soc_axis > 0.2) & (cell.soc_axis < 0.98)
    true_v = SimulatedCell().open_circuit_voltage_v(cell.soc_axis[middle])
    np.testing.assert_allclose(cell.tables_v[middle, -1, OCV], true_v, atol=0.015)


def test_the_same_tests_are_identified_once_and_others_anew():
    test = labelled()
    ecm = identified([test])
    assert identified([replace(test, reference_soc=test.reference_soc.copy())]) is ecm
    relabelled = identified([replace(test, reference_soc=test.reference_soc - 0.1)])
    assert relabelled.soc_axis[-1] == pytest.approx(ecm.soc_axis[-1] - 0.1)


def test_a_stated_open_circuit_voltage_holds_where_no_test_went():
    soc = np.linspace(0, 1, 101)
    true_v = SimulatedCell().open_circuit_voltage_v(soc)
    top = labelled()[labelled().reference_soc > 0.7]
    ecm = identified([top], tuple(zip(soc, true_v, strict=True)))
    at_25_c = np.abs(ecm.temperature_axis - 25).argmin()
    expected_v = np.interp(ecm.soc_axis, soc, true_v)
    assert ecm.soc_axis[0] == pytest.approx(0)
    np.testing.assert_allclose(ecm.tables_v[:, at_25_c, OCV], expected_v, atol=0.001)


@pytest.mark.parametrize("table", [[[0.5, 3.7]], [[0, 3.0], [100, 4.2]], [[0, 4.2], [1, 3.0]]])
def test_a_stated_curve_that_is_short_in_per_cent_or_falling_is_refused(table):
    with pytest.raises(ValueError, match="from empty to full"):
        Settings(ocv_table=table)


def test_the_model_knows_that_it_never_saw_a_charge_or_such_cold(cell):
    def doubt_v(c_rate, temperature_c):
        state, step = np.zeros(STATES), np.zeros(STEP_WIDTH)
        state[0], state[2:HEAT], state[HEAT:] = 0.6, c_rate, (1.5 * c_rate**2, np.sign(c_rate))
        step[4] = temperature_c
        return np.sqrt(extrapolation_variance(cell, state, step, 0.05))

    assert doubt_v(1.0, 25) > 4 * doubt_v(-0.5, 25) < doubt_v(-0.5, -20)


def test_the_models_jacobian_equals_finite_differences(cell):
    state, step = np.array([0.513, 0, -1, -0.6, -0.3, -0.2, 0.8, -0.5]), np.zeros(STEP_WIDTH)
    step[2:7] = 3.6, -3.0, 17.0, 1.0, 0.5
    jacobian, unused = np.empty(STATES), np.empty(STATES)
    centre_v = expected_voltage(cell, state, step, jacobian).terminal_v
    for index in (0, *range(2, HEAT), HEAT + 1):
        moved_v = expected_voltage(cell, state + 1e-7 * np.eye(STATES)[index], step, unused)[0]
        assert jacobian[index] == pytest.approx((moved_v - centre_v) / 1e-7, abs=1e-5)


def test_rc_currents_follow_a_ramp_as_the_closed_form_says():
    state, step = np.zeros(STATES), np.zeros(STEP_WIDTH)
    for first_s in range(0, 100, 10):  # 0.01 A more each second, into a 1 Ah cell
        step[1], step[3], step[6] = 10.0, 0.01 * (first_s + 5), 0.1
        advance_state(Circuit(1.0), state, step)
    lag_s = np.array([8.0, 40.0, 200.0, 1000.0])
    np.testing.assert_allclose(state[2:HEAT], 0.01 * (100 - lag_s * (1 - np.exp(-100 / lag_s))))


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
        fit_estimator("ekf", data, Settings())


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(SocpipeError, match=r"no model 'lstm'.*fused.*yang2019"):
        fit_estimator("lstm", training_data(), Settings())
