from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from socpipe.simulation import SimulatedCell, simulate

CELL = SimulatedCell()
LINEAR = replace(CELL, activation_temperature_k=0, resistance_rise_when_empty=0)
PROFILES = ("urban", "highway", "aggressive", "pulses", "mixed")


def steady(current_a, seconds, cell=CELL, temperature_c=25, start_soc=1):
    demand_a = np.full(seconds + 1, current_a)
    return simulate(demand_a, temperature_c, cell=cell, start_soc=start_soc, noise=0)


def test_half_an_hour_at_1c_leaves_half():
    last = steady(-3, 1800).row(-1, named=True)
    assert last["reference_soc"] == pytest.approx(0.5)
    assert last["net_capacity_ah"] == pytest.approx(-1.5)


def test_a_current_step_gives_the_ohmic_drop_and_two_exponentials():
    test = steady(-3, 900, LINEAR)
    t = test["test_time_second"].to_numpy()
    ohms = 0.018 + 0.008 * (1 - np.exp(-t / 12)) + 0.012 * (1 - np.exp(-t / 220))
    expected_v = LINEAR.open_circuit_voltage_v(1 - t / 3600) - 3 * ohms
    np.testing.assert_allclose(test["voltage_volt"], expected_v, atol=1e-9)


def test_a_resistor_warms_as_newtons_law_of_cooling_says():
    test = steady(-6, 900, replace(LINEAR, branches=()))
    t = test["test_time_second"].to_numpy()
    expected_c = 25 + 6**2 * 0.018 * 7 * (1 - np.exp(-t / (7 * 48)))
    np.testing.assert_allclose(test["surface_temperature_celsius"], expected_c, atol=1e-9)


def test_a_cold_cell_that_warms_itself_agrees_with_an_ode_solver():
    def ohms_factor(t, temperature_c):
        arrhenius = np.exp(2600 * (1 / (temperature_c + 273.15) - 1 / 298.15))
        return arrhenius * (1 + 1.2 * (t / 1800) ** 6)

    def rates(t, state):
        fast_v, slow_v, temperature_c = state
        scaled_a = -6 * ohms_factor(t, temperature_c)
        heat_w = -6 * (0.018 * scaled_a + fast_v + slow_v)
        return [
            (0.008 * scaled_a - fast_v) / 12,
            (0.012 * scaled_a - slow_v) / 220,
            (heat_w - (temperature_c + 20) / 7) / 48,
        ]

    t = np.arange(1201.0)
    fast_v, slow_v, expected_c = solve_ivp(rates, (0, 1200), [0, 0, -20], t_eval=t, rtol=1e-7).y
    drop_v = -6 * 0.018 * ohms_factor(t, expected_c) + fast_v + slow_v
    test = steady(-6, 1200, temperature_c=-20)
    assert expected_c[-1] > -5
    np.testing.assert_allclose(test["surface_temperature_celsius"], expected_c, atol=0.02)
    np.testing.assert_allclose(
        test["voltage_volt"], CELL.open_circuit_voltage_v(1 - t / 1800) + drop_v, atol=0.001
    )


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("temperature_c", [-20, 25])
def test_a_drive_runs_down_from_full_within_the_voltage_limits(profile, temperature_c):
    test = simulate(profile, temperature_c, noise=0)
    assert test["reference_soc"][0] == 1
    assert 0 < test["reference_soc"][-1] < 0.35
    assert test["voltage_volt"].is_between(2.5, 4.2).all()
    assert test["current_ampere"].max() > 1


def test_charging_tapers_at_the_upper_limit():
    test = steady(3, 1500, start_soc=0.8)
    assert test["current_ampere"][0] == 3
    assert test["current_ampere"][-1] < 1
    assert test["voltage_volt"].max() < 4.22


def test_noise_is_in_the_sensors_and_not_in_the_truth():
    clean, noisy = simulate(noise=0), simulate()
    assert clean["reference_soc"].equals(noisy["reference_soc"])
    assert (noisy["voltage_volt"] - clean["voltage_volt"]).std() == pytest.approx(0.001, rel=0.1)
