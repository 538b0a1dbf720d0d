"""The ECM reduced to a Thevenin circuit, and how closely each follows a measured voltage.

    voltage = OCV(soc) + R0 * current + sum_k v_k        dv_k/dt = (R_k * current - v_k) / tau_k

As in PyBaMM, each R is a table over temperature, current and SoC, and there is no hysteresis.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import nnls
from scipy.signal import lfilter

from socpipe.arrays import Array
from socpipe.evaluation.cell import pulse_ohm
from socpipe.evaluation.consistency import placed
from socpipe.evaluation.results import ROOM_C, CellTables, extreme_rows
from socpipe.history import LabelledTest
from socpipe.runtime.card import ValidRange
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.resample import CURRENT, ELAPSED, TEMPERATURE, VOLTAGE, Sampling
from socpipe.training.episodes import to_episodes
from socpipe.training.replay import replay, soc_within

TIME_CONSTANTS_S = (20.0, 150.0, 1000.0)
_C_RATES = (0.05, 0.2, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0)
_PULSE_TIMES_S = (10.0, 20.0, 30.0, 50.0, 100.0, 200.0, 400.0, 800.0, 1600.0)
_LEAST_OHM = 1e-7
_TRACE_POINTS = 3000


@dataclass(frozen=True)
class Thevenin:
    ocv_v: Array
    """Over `soc`, at the temperature of the tables that is nearest to the room's."""
    temperatures_c: Array
    currents_a: Array
    soc: Array
    resistances_ohm: Array
    """(temperature, current, soc, element): R0 and then each RC pair's."""

    def voltage_v(self, steps: Array, soc: Array, step_s: float) -> Array:
        """The mean over each step, from a rested cell."""
        axes = (self.temperatures_c, self.currents_a, self.soc)
        at = zip((steps[:, TEMPERATURE], steps[:, CURRENT], soc), axes, strict=True)
        held = np.column_stack([values.clip(axis[0], axis[-1]) for values, axis in at])
        settled_v = RegularGridInterpolator(axes, self.resistances_ohm)(held).T * steps[:, CURRENT]
        voltage_v: Array = np.interp(soc, self.soc, self.ocv_v) + settled_v[0]
        for target_v, tau_s in zip(settled_v[1:], TIME_CONSTANTS_S, strict=True):
            left = np.exp(-step_s / tau_s)
            at_start_v = lfilter([0, 1 - left], [1, -left], target_v)
            voltage_v += target_v + (at_start_v - target_v) * (1 - left) * tau_s / step_s
        return voltage_v


@dataclass(frozen=True)
class VoltageFit:
    """One test. Each pair is the ECM's and then the Thevenin circuit's."""

    name: str
    temperature_c: float | None
    rmse_mv: tuple[float, ...]
    time_s: Array
    measured_v: Array
    modelled_v: Array


def fit_thevenin(ecm: Ecm, tables: CellTables, valid: ValidRange) -> Thevenin:
    """At each point of the tables, non-negative least squares on a simulated pulse."""
    temperatures_c = np.array([ROOM_C if c is None else c for c in tables.temperatures_c])
    ocv_v = np.array(tables.ocv_v[tables.room_row])
    if len(temperatures_c) == 1:  # An axis needs two values.
        temperatures_c = temperatures_c + np.array([0.0, 1.0])
    sizes_a = ecm.circuit.capacity_ah * np.array(_C_RATES)
    currents_a = np.concatenate([-sizes_a[::-1], sizes_a])
    tested = (currents_a >= 1.05 * valid.current_a[0]) & (currents_a <= 1.05 * valid.current_a[1])
    currents_a = currents_a[tested | (np.abs(currents_a) == sizes_a[0])]

    risen = -np.expm1(-np.divide.outer(_PULSE_TIMES_S, TIME_CONSTANTS_S))
    design = np.column_stack([np.ones(len(risen)), risen])
    fitted = [
        nnls(design, pulse_ohm(ecm, soc, celsius, current_a, _PULSE_TIMES_S))[0]
        for celsius, current_a, soc in product(temperatures_c, currents_a, tables.soc)
    ]
    shape = (len(temperatures_c), len(currents_a), len(tables.soc), -1)
    resistances_ohm = np.reshape(fitted, shape).clip(min=_LEAST_OHM)
    return Thevenin(ocv_v, temperatures_c, currents_a, np.array(tables.soc), resistances_ohm)


def voltage_fit(
    ecm: Ecm, thevenin: Thevenin, sampling: Sampling, test: LabelledTest
) -> VoltageFit | None:
    """Both models get the test's current, temperature and reference SoC, and never its voltage.

    They start rested, at the test's start and after each gap. In a test without labels, the SoC
    at which each stretch begins is the one thing that is fitted to the voltage.
    """
    is_labelled = test.labelled.any()
    episodes = to_episodes([test], sampling) if is_labelled else placed(ecm, sampling, test)[0]
    if not (rows := episodes.labelled).any():
        return None
    thevenin_v = [
        thevenin.voltage_v(each.steps, soc_within(each, 0.5, test.capacity_ah), sampling.step_s)
        for each in episodes.each()
    ]
    steps, modelled_v = episodes.steps, np.array([replay(ecm, episodes)[0], np.hstack(thevenin_v)])
    time_s, measured_v = np.cumsum(steps[:, ELAPSED])[rows], steps[rows, VOLTAGE]
    errors_v = modelled_v[:, rows] - measured_v
    rmse_mv = 1000 * np.sqrt((errors_v**2).mean(axis=1))
    shown = extreme_rows(time_s, errors_v[0], _TRACE_POINTS)
    return VoltageFit(
        name=test.name,
        temperature_c=test.temperature_c,
        rmse_mv=tuple(rmse_mv.tolist()),
        time_s=time_s[shown],
        measured_v=measured_v[shown],
        modelled_v=modelled_v[:, rows][:, shown],
    )
