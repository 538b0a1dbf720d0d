"""The dual extended Kalman filter of Plett (2004), as a baseline.

One filter has SoC and two RC currents, and the other the resistance and the capacity. They share
each innovation, and the second follows the total derivative of the state by its parameters.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numba
import numpy as np
import polars as pl

from socpipe.history import LabelledTest

TIME_CONSTANTS_S = np.array([30.0, 400.0])
KNOTS = np.linspace(0, 1, 26)
LONGEST_STEP_S = 300.0
NOISES = list(product((1e-11, 1e-9, 1e-7), (1e-4, 1e-2), (1e-11, 1e-9)))
"""Variances of SoC for each second, of the voltage, and of the parameters' shares each second."""


class Circuit(NamedTuple):
    ocv_v: np.ndarray
    resistances_ohm: np.ndarray
    capacity_ah: float


def identify(tests: Sequence[LabelledTest]) -> Circuit:
    designs, voltages_v = [], []
    for test in tests:
        signals, soc = test.signals, test.reference_soc
        shares = [np.interp(soc, KNOTS, knot) for knot in np.eye(len(KNOTS))]
        lagging_a = _rc_currents(signals.time_s, signals.current_a)
        designs.append(np.column_stack([*shares, signals.current_a, lagging_a])[test.labelled])
        voltages_v.append(signals.voltage_v[test.labelled])
    # A little smoothing carries the curve over knots that no test reached.
    smooth = np.diff(np.eye(len(KNOTS), len(KNOTS) + 3), 2, axis=0)
    target_v = np.concatenate([*voltages_v, np.zeros(len(smooth))])
    solution = np.linalg.lstsq(np.vstack([*designs, smooth]), target_v)[0]
    return Circuit(solution[:-3], solution[-3:], tests[0].capacity_ah)


def run(circuit: Circuit, noise: tuple[float, ...], time_s, voltage_v, current_a) -> pl.DataFrame:
    soc, deviation, capacity_ah = _filter(*circuit, *noise, time_s, voltage_v, current_a).T
    bounds = {"soc_lower": soc - 1.96 * deviation, "soc_upper": soc + 1.96 * deviation}
    return pl.DataFrame({"soc": soc, **bounds, "capacity_ah": capacity_ah})


@numba.njit
def _rc_currents(time_s, current_a):
    lagging_a = np.zeros((len(time_s), 2))
    for row in range(1, len(time_s)):
        kept = np.exp((time_s[row - 1] - time_s[row]) / TIME_CONSTANTS_S)
        lagging_a[row] = kept * lagging_a[row - 1] + (1 - kept) * current_a[row]
    return lagging_a


@numba.njit
def _filter(ocv_v, ohms, rated_ah, soc_noise, white, wander, time_s, voltage_v, current_a):
    state = np.array([np.interp(voltage_v[0], ocv_v, KNOTS), 0.0, 0.0])
    covariance = np.diag(np.array([0.01, 0.1, 0.1]))
    # Resistance over the young cell's, and rated capacity over the present one.
    shares, share_covariance, by_shares = np.ones(2), 0.01 * np.eye(2), np.zeros((3, 2))
    found = np.empty((len(time_s), 3))
    for row in range(len(time_s)):
        elapsed_s = time_s[row] - time_s[max(row - 1, 0)]
        flowing_a = current_a[row] if elapsed_s < LONGEST_STEP_S else 0.0
        kept = np.concatenate((np.ones(1), np.exp(-elapsed_s / TIME_CONSTANTS_S)))
        charge = flowing_a * elapsed_s / (3600 * rated_ah)
        state = kept * state + (1 - kept) * flowing_a
        state[0] += shares[1] * charge
        covariance = np.outer(kept, kept) * covariance
        covariance[0, 0] += soc_noise * elapsed_s
        share_covariance += wander * elapsed_s * np.eye(2)
        by_shares = kept.reshape(3, 1) * by_shares
        by_shares[0, 1] += charge

        knot = min(max(int(state[0] / KNOTS[1]), 0), len(KNOTS) - 2)
        slope_v = (ocv_v[knot + 1] - ocv_v[knot]) / KNOTS[1]
        polarisation_v = ohms[0] * current_a[row] + ohms[1] * state[1] + ohms[2] * state[2]
        open_v = ocv_v[knot] + slope_v * (state[0] - KNOTS[knot])
        innovation_v = voltage_v[row] - open_v - shares[0] * polarisation_v
        jacobian = np.array([slope_v, shares[0] * ohms[1], shares[0] * ohms[2]])
        total = jacobian @ by_shares + np.array([polarisation_v, 0.0])

        gain = covariance @ jacobian / (jacobian @ covariance @ jacobian + white)
        state += gain * innovation_v
        covariance -= np.outer(gain, jacobian @ covariance)
        by_shares -= np.outer(gain, total)
        gain = share_covariance @ total / (total @ share_covariance @ total + white)
        shares += gain * innovation_v
        share_covariance -= np.outer(gain, total @ share_covariance)
        found[row] = state[0], np.sqrt(covariance[0, 0]), rated_ah / shares[1]
    return found
