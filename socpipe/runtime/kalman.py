"""What the filters share: their noise, their start, the time update and the measurement update."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.cold_start import first_state
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    ERROR,
    FIRST_RC,
    HYSTERESIS,
    PAIRS,
    SOC,
    STATES,
    Circuit,
    Ecm,
    Voltage,
    advance_state,
    expected_voltage,
    extrapolation_variance,
    hysteresis_lifetimes,
)
from socpipe.runtime.resample import ELAPSED


class Tuning(NamedTuple):
    soc_variance_per_s: float
    """The process noise."""
    error_time_constant_s: float
    correlated_variance: float
    white_variance: float
    """The two parts of the ECM's error, as multiples of its deviation's square."""
    voltage_variance: float
    """A stated measurement noise in V², on top of those."""
    start_is_stated: bool
    start_soc: float
    stated_start_deviation: float = 0.1
    start_widening: float = 2.0
    """Of the first variance, which takes the RC currents to be more typical than they may be."""
    soc_margin_below: float = 0.05
    highest_soc: float = 1.02


class FilterState(NamedTuple):
    mean: Array
    covariance: Array


def new_state(size: int = STATES) -> FilterState:
    return FilterState(np.zeros(size), np.zeros((size, size)))


@compiled
def start(ecm: Ecm, tuning: Tuning, mean: Array, covariance: Array, step: Array) -> None:
    start_covariance(ecm, tuning.correlated_variance, 1.0, covariance)
    covariance[SOC, SOC] = tuning.start_widening * first_state(ecm, step, mean)
    if tuning.start_is_stated:
        mean[SOC], covariance[SOC, SOC] = tuning.start_soc, tuning.stated_start_deviation**2


@compiled
def start_covariance(
    ecm: Ecm, error_variance: float, rc_widening: float, covariance: Array
) -> None:
    covariance[:] = 0.0
    covariance[ERROR, ERROR] = error_variance
    covariance[HYSTERESIS, HYSTERESIS] = ecm.prior.hysteresis_variance
    start_rc_covariance(ecm, rc_widening, covariance)


@compiled
def start_rc_covariance(ecm: Ecm, rc_widening: float, covariance: Array) -> None:
    for j in prange(PAIRS):
        for k in prange(PAIRS):
            covariance[FIRST_RC + j, FIRST_RC + k] = rc_widening * ecm.prior.rc_covariance[j, k]


@compiled
def predict(circuit: Circuit, tuning: Tuning, mean: Array, covariance: Array, step: Array) -> None:
    """The time update. The ECM is linear in time, so it is exact for every filter."""
    advance_circuit(circuit, mean, covariance, step)
    lifetimes = step[ELAPSED] / tuning.error_time_constant_s
    gauss_markov(mean, covariance, ERROR, lifetimes, tuning.correlated_variance)
    covariance[SOC, SOC] += tuning.soc_variance_per_s * step[ELAPSED]


@compiled
def advance_circuit(circuit: Circuit, mean: Array, covariance: Array, step: Array) -> None:
    advance_state(circuit, mean, step)
    for k in range(PAIRS):
        decay(covariance, FIRST_RC + k, math.exp(-step[ELAPSED] / circuit.time_constants_s[k]))
    decay(covariance, HYSTERESIS, math.exp(-hysteresis_lifetimes(circuit, step)))


@compiled
def decay(covariance: Array, index: int, kept: float) -> None:
    """P = F P F', where F multiplies one state by `kept`."""
    for k in prange(len(covariance)):
        covariance[index, k] = covariance[k, index] = kept * covariance[index, k]
    covariance[index, index] *= kept


@compiled
def couple(mean: Array, covariance: Array, index: int, source: int, factor: float) -> None:
    """x = F x and P = F P F', where F adds `factor` times the state `source` to another."""
    mean[index] += factor * mean[source]
    added = factor * (2 * covariance[index, source] + factor * covariance[source, source])
    variance = covariance[index, index] + added
    for k in prange(len(covariance)):
        shared = covariance[index, k] + factor * covariance[source, k]
        covariance[index, k] = covariance[k, index] = shared
    covariance[index, index] = variance


@compiled
def gauss_markov(
    mean: Array, covariance: Array, index: int, lifetimes: float, variance: float
) -> None:
    """Age a correlated error of this variance: x = a x + noise, with a = exp(-lifetimes)."""
    kept = math.exp(-lifetimes)
    mean[index] *= kept
    decay(covariance, index, kept)
    covariance[index, index] -= variance * math.expm1(-2 * lifetimes)


@compiled
def expected_with_extrapolation(ecm: Ecm, mean: Array, step: Array, jacobian: Array) -> Voltage:
    """For a filter with one error state, which then also stands for what the tests left unknown."""
    v = expected_voltage(ecm, mean, step, jacobian)
    unknown = extrapolation_variance(ecm, mean, step, v.terminal_v - v.open_circuit_v)
    jacobian[ERROR] = math.sqrt(v.deviation_v**2 + unknown)
    return Voltage(
        v.terminal_v, v.open_circuit_v, v.ohmic_v, v.lagging_v, v.per_current_v, jacobian[ERROR]
    )


@compiled
def measurement_noise(tuning: Tuning, deviation_v: float) -> float:
    return tuning.voltage_variance + tuning.white_variance * deviation_v**2


@compiled
def project(covariance: Array, jacobian: Array, cross: Array) -> float:
    """Set cross = P h, and return h' P h."""
    variance = 0.0
    for j in prange(len(cross)):
        total = 0.0
        for k in prange(len(cross)):
            total += covariance[j, k] * jacobian[k]
        cross[j] = total
        variance += jacobian[j] * total
    return variance


@compiled
def correct(
    mean: Array, covariance: Array, cross: Array, innovation: float, variance: float
) -> None:
    """The measurement update: x += cross * innovation / variance; P -= cross cross' / variance."""
    precision = 1 / variance
    for j in prange(len(cross)):
        mean[j] += cross[j] * innovation * precision
        for k in prange(j + 1):
            covariance[j, k] = covariance[k, j] = covariance[j, k] - cross[j] * cross[k] * precision


@compiled
def bounded_soc(ecm: Ecm, tuning: Tuning, soc: float) -> float:
    """Far beyond the tables the ECM says nothing, and a filter could never find its way back."""
    lowest = min(ecm.soc_axis[0], 0.0) - tuning.soc_margin_below
    return float(min(max(soc, lowest), tuning.highest_soc))
