"""Logs of a cell whose true SoC and capacity are known, from PyBaMM's electrochemical model.

The model is the single-particle one with electrolyte, on the LG M50 parameters of Chen et al. 2020.
It ages by the growth of its SEI, and shares no equation with socpipe's circuit. PyBaMM is needed
here alone: `pip install pybamm`.
"""

import os
from typing import NamedTuple

import numpy as np

CAPACITY_AH = 5.0
_FULL_V, _EMPTY_V, _TAPER_END_C_RATE = 4.2, 2.7, 0.01
_SAMPLE_S = 5.0
_OUTPUTS = [
    "Voltage [V]",
    "Average negative particle stoichiometry",
    "Total lithium capacity in particles [A.h]",
]
# Far above the published value, so that forty cycles cost a fifth of the capacity.
_FAST_SEI_M2_S = 5e-20


class Log(NamedTuple):
    time_s: np.ndarray
    voltage_v: np.ndarray
    current_a: np.ndarray
    soc: np.ndarray
    capacity_ah: np.ndarray
    """Both on the scale of the rating, as socpipe's are."""


class Cell:
    """A cell on a cycler, at 25 °C. It starts full."""

    def __init__(self, seed: int, ages: bool = False) -> None:
        os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
        import pybamm

        parameters = pybamm.ParameterValues("Chen2020")
        balance = pybamm.lithium_ion.ElectrodeSOHSolver(parameters)
        cell = pybamm.LithiumIonParameters()
        electrodes = {
            "Q_n": parameters.evaluate(cell.n.Q_init),
            "Q_p": parameters.evaluate(cell.p.Q_init),
        }
        self._lithium_ah = parameters.evaluate(cell.Q_Li_particles_init) * np.linspace(0.7, 1, 7)
        windows = [balance.solve(electrodes | {"Q_Li": each}) for each in self._lithium_ah]
        self._windows = np.array([[each["x_100"], each["Q"]] for each in windows], dtype=float)
        self._negative_ah = electrodes["Q_n"]
        parameters.set_initial_state(1.0)
        parameters.update(
            {
                "Current function [A]": "[input]",
                "Lower voltage cut-off [V]": 1.0,
                "Upper voltage cut-off [V]": 4.8,
                "SEI solvent diffusivity [m2.s-1]": _FAST_SEI_M2_S,
                "SEI resistivity [Ohm.m]": 5e4,
            }
        )
        model = pybamm.lithium_ion.SPMe({"SEI": "solvent-diffusion limited" if ages else "none"})
        solver = pybamm.IDAKLUSolver(output_variables=_OUTPUTS)
        self._simulation = pybamm.Simulation(model, parameter_values=parameters, solver=solver)
        self._random = np.random.default_rng(seed)
        self._rows: list[np.ndarray] = []
        self.voltage_v, self.soc = _FULL_V, 1.0
        self._apply(0.0, 1.0)

    def drive(self, to_soc: float, mean_c_rate: float) -> None:
        while self.soc > to_soc and self.voltage_v > _EMPTY_V + 0.3:
            level = self._random.choice([0.0, -1.0, -2.2, 0.5], p=[0.15, 0.45, 0.28, 0.12])
            c_rate = max(mean_c_rate * level * self._random.lognormal(0, 0.3), -2.0)
            longest_s = 120 if self.soc > 0.2 else 30
            c_rate = min(c_rate, 0.0) if self.soc > 0.9 else c_rate
            self._apply(c_rate, float(self._random.integers(10, longest_s)))

    def charge(self, c_rate: float, to_soc: float = np.inf) -> None:
        """At constant current, then at the voltage limit until the current has died away."""
        while self.soc < to_soc and c_rate > _TAPER_END_C_RATE:
            self._apply(c_rate, 300.0 if self.voltage_v < _FULL_V - 0.05 else 30.0)
            c_rate -= 3 * max(self.voltage_v - _FULL_V, 0.0)

    def rest(self, duration_s: float) -> None:
        self._apply(0.0, duration_s)

    def sleep(self, duration_s: float) -> None:
        """A rest that nobody logs."""
        self._apply(0.0, duration_s, logged=False)

    def log(self) -> Log:
        """All that was logged since the last call."""
        rows, self._rows = self._rows, []
        return Log(*np.hstack(rows))

    def _apply(self, c_rate: float, duration_s: float, logged: bool = True) -> None:
        # A row at either end, so that a reader sees the current jump.
        times_s = np.linspace(0, duration_s, 2 + int(logged * duration_s / _SAMPLE_S))
        solution = self._simulation.step(
            duration_s,
            t_interp=times_s,
            inputs={"Current function [A]": -c_rate * CAPACITY_AH},
            save=False,
        )
        voltage_v, stoichiometry, lithium_ah = (solution[name].entries for name in _OUTPUTS)
        full, capacity_ah = (np.interp(lithium_ah, self._lithium_ah, w) for w in self._windows.T)
        rated_ah = CAPACITY_AH * capacity_ah / self._windows[-1, 1]
        soc = 1 + (stoichiometry - full) * self._negative_ah / rated_ah
        self.voltage_v, self.soc = voltage_v[-1], soc[-1]
        if logged:
            current_a = np.full(len(soc), c_rate * CAPACITY_AH)
            time_s = np.maximum(solution.t, solution.t[0] + 0.01)
            self._rows.append(np.array([time_s, voltage_v, current_a, soc, rated_ah]))


def lab_tests() -> list[Log]:
    """Eight drives of the young cell from full, each with the charge that follows it."""
    cell, logs = Cell(seed=0), []
    for mean_c_rate in (0.3, 0.5, 0.7, 0.4, 0.6, 0.35, 0.55, 0.45):
        cell.rest(600)
        cell.drive(0.0, mean_c_rate)
        cell.rest(1800)
        cell.charge(0.5)
        cell.rest(1800)
        logs.append(cell.log())
    return logs


def month(seed: int = 1, days: int = 30, within: tuple[float, float] = (0.15, 0.85)) -> Log:
    """Two trips and a partial charge a day, never to full, and a sleep each night."""
    cell, random = Cell(seed), np.random.default_rng(seed)
    (lowest, highest), span = within, (within[1] - within[0]) / 0.7
    cell.drive(highest - 0.15 * span, 0.5)
    cell.sleep(3600)
    cell.log()
    for _ in range(days):
        for rest_s in (7200, 1200):
            to_soc = max(cell.soc - span * random.uniform(0.1, 0.3), lowest)
            cell.drive(to_soc, random.uniform(0.3, 0.7))
            cell.rest(rest_s)
        cell.charge(random.uniform(0.2, 0.5), to_soc=random.uniform(highest - 0.2 * span, highest))
        cell.rest(600)
        cell.sleep(12 * 3600)
    return cell.log()


def life(seed: int = 2, cycles: int = 40) -> Log:
    """Drives of any depth, a full charge after every second one, and sleeps, as the cell fades."""
    cell, random = Cell(seed, ages=True), np.random.default_rng(seed)
    for cycle in range(cycles):
        cell.drive(random.uniform(0.05, 0.45), random.uniform(0.3, 0.7))
        cell.rest(1200)
        cell.charge(0.5, to_soc=0.8 if cycle % 2 else np.inf)
        cell.rest(600)
        # The SEI grows as the root of time, so ever longer sleeps make the fade even.
        cell.sleep(8 * 3600 * (1 + cycle))
    return cell.log()
