"""The identified cell's tables, its page, and its parameters in PyBaMM itself."""

import runpy

import numpy as np
import polars as pl
import pytest

from socpipe.evaluation.cell import cell_tables, constant_steps, ecm_of
from socpipe.evaluation.conditions import conditions_of
from socpipe.evaluation.thevenin import fit_thevenin, voltage_fit
from socpipe.report.cell import cell_files
from socpipe.runtime import ecm as circuit
from socpipe.runtime.estimator import spec_of
from socpipe.settings import Settings
from socpipe.simulation import SimulatedCell
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import labelled, training_data


@pytest.fixture(scope="module")
def model():
    return fit_estimator("coulomb", training_data(), Settings())


@pytest.fixture(scope="module")
def written(model, tmp_path_factory):
    ecm, valid, folder = ecm_of(model), model.card.valid_range, tmp_path_factory.mktemp("cell")
    tables = cell_tables(ecm, valid, conditions_of([labelled()[:1500]]))
    thevenin = fit_thevenin(ecm, tables, valid)
    fit = voltage_fit(ecm, thevenin, spec_of(model).sampling, labelled("aggressive", 25, seed=77))
    for name, text in cell_files("coulomb-0123", model.card, tables, thevenin, [fit]).items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder, thevenin, fit


def test_a_textbook_circuit_gives_back_its_own_values(model):
    """3 V + SoC ± 15 mV, 20 mΩ in series, and 10 mΩ behind a time constant of 150 s."""
    ecm = ecm_of(model)
    capacity_ah, tables_v = ecm.circuit.capacity_ah, np.zeros_like(ecm.tables_v)
    ocv_v = 3 + ecm.ocv_soc_axis[:, None] + 0 * ecm.ocv_v
    tables_v[:, :, circuit.HYSTERESIS_TERM] = 0.015
    tables_v[:, :, circuit.OHMIC] = 0.02 * capacity_ah
    tables_v[:, :, circuit.FIRST_PAIR] = 0.01 * capacity_ah
    plain = ecm.circuit._replace(
        temperature_coefficient_per_c=0.0, time_constants_s=np.array([150.0, 1, 1, 1])
    )
    ecm = ecm._replace(circuit=plain, ocv_v=ocv_v, tables_v=tables_v)

    tables = cell_tables(ecm, model.card.valid_range, [])
    np.testing.assert_allclose(tables.ocv_v[0], 3 + np.array(tables.soc), atol=1e-6)
    np.testing.assert_allclose(tables.hysteresis_v, 0.015, atol=1e-5)
    np.testing.assert_allclose(tables.discharge_10s_ohm, 0.03 - 0.01 * np.exp(-10 / 150), atol=1e-6)
    np.testing.assert_allclose(tables.discharge_600s_ohm, 0.03 - 0.01 * np.exp(-4), atol=1e-6)
    resistances_ohm = fit_thevenin(ecm, tables, model.card.valid_range).resistances_ohm
    assert np.abs(resistances_ohm - [0.02, 0, 0.01, 0]).max() < 4e-4


def test_both_circuits_follow_a_test_that_they_have_not_seen(written):
    *_, fit = written
    assert fit.rmse_mv[0] < fit.rmse_mv[1] < 0.1 * 1000 * fit.measured_v.std()


def test_pybamm_runs_the_parameters_to_the_voltage_that_the_page_reports(written, monkeypatch):
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
    pybamm = pytest.importorskip("pybamm")
    folder, thevenin, _ = written
    exported = runpy.run_path(folder / "pybamm_parameters.py")
    values = pybamm.ParameterValues(exported["get_parameter_values"](0.8, temperature_c=15))
    values["Current function [A]"] = lambda t: 4.0 * (t < 600) - 1.5 * (t >= 900)
    model = pybamm.equivalent_circuit.Thevenin(options=exported["OPTIONS"])
    middles_s = np.arange(0.5, 1200)
    solution = pybamm.Simulation(model, parameter_values=values).solve(
        [0, 1200], t_interp=middles_s
    )

    currents_a = np.select([middles_s < 600, middles_s < 900], [-4.0, 0.0], 1.5)
    steps = np.vstack([constant_steps(current_a, [1.0], 15.0) for current_a in currents_a])
    soc = 0.8 + (np.cumsum(currents_a) - currents_a / 2) / 3600 / exported["CAPACITY_AH"]
    expected_v = thevenin.voltage_v(steps, soc, step_s=1.0)
    assert np.ptp(expected_v) > 0.3
    np.testing.assert_allclose(solution["Voltage [V]"](middles_s), expected_v, atol=5e-4)


def test_the_csv_files_hold_the_simulated_cells_own_curve(written):
    ocv = pl.read_csv(written[0] / "ocv.csv").filter(pl.col("soc").is_between(0.2, 0.9))
    true_v = SimulatedCell().open_circuit_voltage_v(ocv["soc"].to_numpy())
    assert np.abs(ocv["ocv_volt"].to_numpy() - true_v).mean() < 0.015
    at_half = pl.read_csv(written[0] / "resistance.csv").filter(soc=0.5)
    assert at_half["temperature_celsius"].is_sorted()
    assert at_half["discharge_10s_ohm"].is_sorted(descending=True)
    tested = pl.read_csv(written[0] / "ocv.csv").filter("tested")
    assert tested["soc"].min() == pytest.approx(labelled().reference_soc[1500], abs=0.1)
    assert tested["temperature_celsius"].min() == 25


def test_the_page_shows_every_chart_on_a_phone(written, browser):
    assert browser.open(written[0] / "cell.html", "phone").faults() == []
    for words in ("Open-circuit voltage", "Hysteresis", "Resistance over 10 s", "It loses"):
        assert words in browser.text
    browser.zoom(browser.chart("Voltage on"))
