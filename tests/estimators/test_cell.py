"""The cell model: its priors, and what tests make of them."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import socpipe
from benchmarks.datasets import as_test
from socpipe import columns
from socpipe.cell.identification import identify
from socpipe.cell.learning import DataSheet, learn
from socpipe.cell.model import OCV_SOC, TABLE_SOC
from socpipe.cell.observations import observe
from socpipe.cell.priors import CHEMISTRIES, ageing, curves, prior, shipped
from socpipe.cell.tables import to_ecm
from socpipe.errors import UsageError
from socpipe.evaluation.cell import pulse_ohm
from socpipe.runtime.ecm import Circuit, error_variance, terminal_v, voltage_of
from socpipe.runtime.resample import STEP_WIDTH, Sampling
from socpipe.settings import Settings
from socpipe.simulation import SimulatedCell
from socpipe.simulation.cell import respond
from socpipe.training import filters
from tests.estimators.simulated import CAPACITY_AH, labelled, training_data

SAMPLING = Sampling(10.0, 0.1, 99.0, 50.0, 0.1, 25.0)
CIRCUIT = Circuit(CAPACITY_AH)
AT_25_C = 5


def identified(tests, stated_ocv=()):
    sheet = DataSheet(ocv_table=stated_ocv)
    return filters.identified(tests, CAPACITY_AH, sheet, SAMPLING, has_temperature=True)[0]


@pytest.fixture(scope="module")
def cell():
    return identified(training_data().training)


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_each_chemistrys_curve_rises_from_its_empty_to_its_full_voltage(chemistry):
    own, found = CHEMISTRIES[chemistry], curves(chemistry, None, shipped())
    assert (np.diff(found.mean_v) > 0).all()
    ends_v = np.interp([0, 1], OCV_SOC, found.mean_v - shipped()["curves_v"][chemistry])
    np.testing.assert_allclose(ends_v, [own.empty_v, own.charge_v - own.relaxation_v], atol=0.05)
    assert np.linalg.eigvalsh(found.covariance).min() > 0


def real_test(path, capacity_ah, **stated):
    frame = socpipe.label(socpipe.read(path), capacity_ah, **stated)
    return as_test(path.name, frame, capacity_ah)


def voltage_rmse_v(ecm, test):
    seen = observe([test], SAMPLING, ecm.circuit)
    seen = seen[seen.is_level & (seen.soc > 0.3)]
    each = zip(seen.soc, seen.temperature_c, seen.terms, strict=True)
    errors_v = [terminal_v(voltage_of(ecm, *one)) for one in each] - seen.voltage_v
    return np.sqrt(np.average(errors_v**2, weights=seen.weight))


@pytest.mark.filterwarnings("ignore:The count has reached")
def test_the_sodium_prior_foresees_a_cell_that_it_was_not_fitted_to(real_data):
    sister = real_test(next(real_data.glob("hakadi_sodium/cell2*0p5C*")), 1.5)
    assert voltage_rmse_v(to_ecm(prior("sodium", Circuit(1.5))), sister) < 0.05


@pytest.mark.filterwarnings("ignore:The count has reached")
def test_slow_tests_do_not_turn_a_slow_relaxation_into_resistance(real_data):
    slow = [real_test(path, 3.0) for path in sorted(real_data.glob("lg_hg2/*/*/*C20*"))]
    fast = real_test(next(real_data.glob("lg_hg2/*/25degC/*Cap_1C*")), 3.0, start_soc=1)
    assert voltage_rmse_v(identified(slow), fast) < 0.07


def test_identification_finds_the_simulators_voltage_and_resistance(cell):
    middle = (cell.ocv_soc_axis > 0.2) & (cell.ocv_soc_axis < 0.98)
    true_v = SimulatedCell().open_circuit_voltage_v(cell.ocv_soc_axis[middle])
    # Drives alone cannot tell the curve from its hysteresis, so this is the curve in a drive.
    hysteresis_v = np.interp(cell.ocv_soc_axis, cell.soc_axis, cell.tables_v[:, AT_25_C, 0])
    in_drive_v = cell.ocv_v[:, AT_25_C] + cell.usual_hysteresis * hysteresis_v
    np.testing.assert_allclose(in_drive_v[middle], true_v, atol=0.012)
    pulse_v = respond(SimulatedCell(), np.r_[0, np.full(100, -3.0)], 0.1, 25.0, 0.6).voltage_v
    true_ohm = (pulse_v[0] - pulse_v[-1]) / 3
    assert pulse_ohm(cell, 0.6, 25.0, -3.0, [10.0])[0] == pytest.approx(true_ohm, rel=0.12)


def test_a_posterior_serves_as_the_next_prior_and_each_test_narrows_it():
    tests, models = training_data().training[3:5], [prior("nmc", CIRCUIT)]
    for test in tests:
        models.append(identify(models[-1], observe([test], SAMPLING, CIRCUIT)))
    variances = np.array([np.diag(model.covariance) for model in models])
    assert (np.diff(variances, axis=0) < 1e-9).all()
    warps = [to_ecm(model).warp_covariance[1, 1] for model in models]
    assert warps[0] > 4 * warps[1] > 4 * warps[2]


@pytest.mark.parametrize(
    ("gain", "chemistries"), [(1.0, {"nmc", "nca", "lco"}), (0.35, {"other"}), (13.0, {"other"})]
)
def test_the_logs_choose_the_prior_and_a_strange_cell_gets_a_wide_one(gain, chemistries):
    test = labelled().with_signals(voltage_v=gain * labelled().signals.voltage_v)
    assert learn(DataSheet(), CIRCUIT, observe([test], SAMPLING, CIRCUIT)).chemistry in chemistries


def test_a_cell_that_holds_a_quarter_less_than_stated_is_identified_as_such():
    stated = Circuit(CAPACITY_AH / 0.75)
    test = replace(labelled(), capacity_ah=stated.capacity_ah)
    test = replace(test, reference_soc=1 - 0.75 * (1 - test.reference_soc))
    seen = observe([test], SAMPLING, stated)
    assert learn(DataSheet(), stated, seen).capacity_share == pytest.approx(0.75, abs=0.05)


def test_the_same_tests_are_identified_once_and_a_stated_curve_holds_where_none_went():
    soc = np.linspace(0, 1, 101)
    true_v = SimulatedCell().open_circuit_voltage_v(soc)
    top, stated = labelled()[labelled().reference_soc > 0.7], tuple(zip(soc, true_v, strict=True))
    ecm = identified([top], stated)
    assert identified([replace(top, reference_soc=top.reference_soc.copy())], stated) is ecm
    within = (ecm.ocv_soc_axis > 0.15) & (ecm.ocv_soc_axis < 1)
    expected_v = np.interp(ecm.ocv_soc_axis, soc, true_v)
    np.testing.assert_allclose(ecm.ocv_v[within, AT_25_C], expected_v[within], atol=0.003)


@pytest.mark.parametrize("table", [[[0.5, 3.7]], [[0, 3.0], [100, 4.2]], [[0, 4.2], [1, 3.0]]])
def test_a_stated_curve_that_is_short_in_per_cent_or_falling_is_refused(table):
    with pytest.raises(ValueError, match="from empty to full"):
        Settings(ocv_table=table)


def test_the_model_knows_that_it_never_saw_a_charge_or_such_cold(cell):
    def deviation_v(c_rate, temperature_c):
        state, step = np.full(7, c_rate), np.zeros(STEP_WIDTH)
        state[:3], step[3:5] = (0.6, np.sign(c_rate), c_rate**2), (3 * c_rate, temperature_c)
        return np.sqrt(error_variance(cell, state, step))

    assert deviation_v(1.0, 25) > 4 * deviation_v(-0.5, 25) < deviation_v(-0.5, -20)


def test_the_electrodes_foresee_how_a_real_cells_curve_changes_with_age(real_data):
    curves = []
    for cycles in ("000", "800"):
        frame = pl.read_parquet(next(real_data.glob(f"molicel_p45b_aged/*_{cycles}_*")))
        time_s, voltage_v, current_a = frame.select(columns.REQUIRED).to_numpy().T
        charge = np.cumsum(np.gradient(time_s) * current_a)
        curves.append((charge / charge[-1], np.maximum.accumulate(voltage_v), charge[-1]))
    (young_soc, young_v, young), (old_soc, old_v, old) = curves
    same_v = np.interp(np.interp(TABLE_SOC, old_soc, old_v), young_v, young_soc)
    shift, (mean, deviation) = (same_v - TABLE_SOC) / (young / old - 1), ageing("nca").T
    assert np.corrcoef(shift, mean)[0, 1] > 0.8
    assert (np.abs(shift - mean) < 2 * deviation + 0.02).all()


def test_logs_that_are_never_full_give_the_curve_within_three_points(cell):
    pieces = [test[abs(test.reference_soc - 0.5) < 0.37] for test in training_data().training]
    unlabelled = [replace(piece, reference_soc=piece.reference_soc * np.nan) for piece in pieces]
    found, soc = identified(unlabelled), np.array([0.25, 0.5, 0.75])
    labelled_v = np.interp(soc, cell.ocv_soc_axis, cell.ocv_v[:, AT_25_C])
    found_soc = np.interp(labelled_v, found.ocv_v[:, AT_25_C], found.ocv_soc_axis)
    assert np.sqrt(np.mean((found_soc - soc) ** 2)) < 0.03


def test_a_stated_resistance_moves_the_prior_to_it_and_narrows_it():
    sheets = (DataSheet("nmc"), DataSheet("nmc", resistance_ohm=0.08))
    usual, stated = (to_ecm(learn(s, CIRCUIT, observe([], SAMPLING, CIRCUIT))) for s in sheets)
    ohms = [pulse_ohm(ecm, 0.5, 25.0, -0.1, [0.1])[0] for ecm in (usual, stated)]
    assert ohms[0] < 0.04 and 0.05 < ohms[1] < 0.08
    assert stated.spreads[2] < usual.spreads[2]


def test_a_chemistry_that_the_voltages_rule_out_is_refused():
    with pytest.raises(UsageError, match="not those of one lfp cell"):
        learn(DataSheet("lfp"), CIRCUIT, observe([labelled()], SAMPLING, CIRCUIT))


def test_a_test_through_long_leads_does_not_bend_the_cell_that_others_show(cell):
    signals = (test := labelled()).signals
    through_leads = test.with_signals(voltage_v=signals.voltage_v + 0.3 * signals.current_a)
    found = identified([*training_data().training, *[through_leads] * 7])
    np.testing.assert_allclose(found.ocv_v, cell.ocv_v, atol=0.002)
