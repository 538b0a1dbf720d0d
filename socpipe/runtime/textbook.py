"""The textbook's extended and unscented Kalman filters, which the papers use as baselines.

They have the circuit's states and one correlated error of its voltage, and track no health.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.cold_start import ColdStart, first_guess, forget_history, total_variance
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    FIRST_OWN,
    SOC,
    Ecm,
    copy_circuit,
    error_variance,
    expected_voltage,
    locate,
    rested_state,
    terminal_v,
    write_slopes,
)
from socpipe.runtime.resample import AGE, ELAPSED, TEMPERATURE, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage

ERROR = FIRST_OWN
_SLOPE_SOC = 0.005


class Tuning(NamedTuple):
    soc_variance_per_s: float
    """The process noise."""
    error_time_constant_s: float
    correlated_variance: float
    white_variance: float
    """The two parts of the circuit's error, as multiples of its identified variance."""
    voltage_variance: float
    """A stated measurement noise in V², on top of those."""
    start_is_stated: bool
    start_soc: float
    stated_start_deviation: float = 0.1
    soc_margin_below: float = 0.05
    highest_soc: float = 1.02
    start: ColdStart = ColdStart()


class Ekf(NamedTuple):
    ecm: Ecm
    tuning: Tuning
    iterations: int
    damping: float = 1.0
    """Iteration k moves the mean 1 / (1 + k * damping) of its way, so it cannot swing for ever."""


class Ukf(NamedTuple):
    ecm: Ecm
    tuning: Tuning


class FilterState(NamedTuple):
    mean: Array
    covariance: Array


def new_state(ecm: Ecm) -> FilterState:
    mean = rested_state(ecm.circuit, own_states=1)
    return FilterState(mean, np.diag(mean))


@compiled
def advance_ekf(ekf: Ekf, state: FilterState, step: Array, outputs: Array) -> None:
    """Each iteration linearises the circuit about the mean that the one before it found."""
    ecm, tuning, mean, covariance = ekf.ecm, ekf.tuning, state.mean, state.covariance
    if step[AGE] == 0:
        start(ecm, tuning, mean, covariance, step)
    else:
        prior, jacobian, cross = mean.copy(), np.zeros(len(mean)), np.zeros(len(mean))
        variance = 1.0
        for iteration in range(ekf.iterations):
            innovation_v = linearise(ecm, mean, step, jacobian)
            for k in prange(len(mean)):
                innovation_v += jacobian[k] * (mean[k] - prior[k])
            variance = kalman.project(covariance, jacobian, cross) + noise(tuning, jacobian[ERROR])
            for k in prange(len(mean)):
                way = prior[k] + cross[k] * innovation_v / variance - mean[k]
                mean[k] += way / (1 + iteration * ekf.damping)
            mean[SOC] = bounded_soc(ecm, tuning, mean[SOC])
        # The mean has moved already.
        kalman.correct(mean, covariance, cross, 0.0, variance)
        predict(ecm, tuning, mean, covariance, step)
    report(ecm, mean, covariance[SOC, SOC], outputs)


@compiled
def advance_ukf(ukf: Ukf, state: FilterState, step: Array, outputs: Array) -> None:
    """The circuit is linear in time, so only the measurement needs points."""
    ecm, tuning, mean, covariance = ukf.ecm, ukf.tuning, state.mean, state.covariance
    if step[AGE] == 0:
        start(ecm, tuning, mean, covariance, step)
    else:
        # Points at √3 deviations match a normal's fourth moment (Julier and Uhlmann 2004).
        offsets = math.sqrt(3) * _square_root(covariance)
        deviation_v = math.sqrt(error_variance(ecm, mean, step))
        centre_v = terminal_v(expected_voltage(ecm, mean, step)) + deviation_v * mean[ERROR]
        size = len(mean)
        rise_v, cross, point = np.empty((size, 2)), np.zeros(size), np.empty(size)
        for axis in range(size):
            for side in range(2):
                for k in range(size):
                    point[k] = mean[k] + (1 - 2 * side) * offsets[k, axis]
                there_v = terminal_v(expected_voltage(ecm, point, step))
                rise_v[axis, side] = there_v + deviation_v * point[ERROR] - centre_v
            for k in range(size):
                cross[k] += offsets[k, axis] * (rise_v[axis, 0] - rise_v[axis, 1]) / 6
        # Taken about the centre, the variance stays positive although the centre's weight is not.
        variance = (rise_v**2).sum() / 6 + noise(tuning, deviation_v)
        kalman.correct(
            mean, covariance, cross, step[VOLTAGE] - centre_v - rise_v.sum() / 6, variance
        )
        mean[SOC] = bounded_soc(ecm, tuning, mean[SOC])
        predict(ecm, tuning, mean, covariance, step)
    report(ecm, mean, covariance[SOC, SOC], outputs)


@compiled
def start(ecm: Ecm, tuning: Tuning, mean: Array, covariance: Array, step: Array) -> None:
    guess = first_guess(ecm, tuning.start, step, step[VOLTAGE])
    mean[:] = 0.0
    covariance[:] = 0.0
    forget_history(ecm, tuning.start, step, guess, mean, covariance)
    covariance[SOC, SOC] = total_variance(guess)
    covariance[ERROR, ERROR] = tuning.correlated_variance
    if tuning.start_is_stated:
        mean[SOC], covariance[SOC, SOC] = tuning.start_soc, tuning.stated_start_deviation**2


@compiled
def predict(ecm: Ecm, tuning: Tuning, mean: Array, covariance: Array, step: Array) -> None:
    kalman.advance_circuit(ecm.circuit, mean, covariance, step)
    renewed = step[ELAPSED] / tuning.error_time_constant_s
    kalman.gauss_markov(mean, covariance, ERROR, renewed, tuning.correlated_variance)
    covariance[SOC, SOC] += tuning.soc_variance_per_s * step[ELAPSED]


@compiled
def linearise(ecm: Ecm, mean: Array, step: Array, jacobian: Array) -> float:
    """Write the voltage's derivatives by the states, and return its innovation."""
    at = locate(ecm.soc_axis, ecm.temperature_axis, mean[SOC], step[TEMPERATURE])
    write_slopes(ecm, at, mean, step, jacobian)
    jacobian[ERROR] = math.sqrt(error_variance(ecm, mean, step))
    expected_v, lower = terminal_v(expected_voltage(ecm, mean, step)), mean.copy()
    lower[SOC] -= _SLOPE_SOC
    jacobian[SOC] = (expected_v - terminal_v(expected_voltage(ecm, lower, step))) / _SLOPE_SOC
    return float(step[VOLTAGE] - expected_v - jacobian[ERROR] * mean[ERROR])


@compiled
def noise(tuning: Tuning, deviation_v: float) -> float:
    return tuning.voltage_variance + tuning.white_variance * deviation_v**2


@compiled
def bounded_soc(ecm: Ecm, tuning: Tuning, soc: float) -> float:
    """Far beyond its tables a circuit says nothing, and a filter would never find its way back."""
    lowest = min(ecm.ocv_soc_axis[0], 0.0) - tuning.soc_margin_below
    return float(min(max(soc, lowest), tuning.highest_soc))


@compiled
def report(ecm: Ecm, mean: Array, variance: float, outputs: Array) -> None:
    copy_circuit(ecm.circuit, mean, outputs)
    outputs[OUT_SOC], outputs[OUT_DEVIATION] = mean[SOC], math.sqrt(max(variance, 0.0))


@compiled
def _square_root(covariance: Array) -> Array:
    """Cholesky's factor, for a covariance in which settled RC currents have left zeros."""
    root = np.zeros_like(covariance)
    for column in range(len(root)):
        for row in range(column, len(root)):
            left = covariance[row, column]
            for k in range(column):
                left -= root[row, k] * root[column, k]
            if row == column and left <= 1e-18:
                break
            root[row, column] = math.sqrt(left) if row == column else left / root[column, column]
    return root


# Where it is unsure, a change in a reading's seventh digit can move it by a tenth of a point.
EKF = Stage("ekf", Ekf, lambda ekf: new_state(ekf.ecm), advance_ekf, magnifies_rounding=True)
UKF = Stage("ukf", Ukf, lambda ukf: new_state(ukf.ecm), advance_ukf)
