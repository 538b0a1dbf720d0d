"""The `fused` of format 1: a Kalman filter that counts charge and takes two measurements.

    SoC rises by    (current * (1 + gain) - offset) * time / capacity
    learned SoC   = SoC + its own deviation * (a correlated error + white noise)
    voltage       = ECM(SoC, current - offset) + its deviation * (the same two kinds)
                    + its polarisation * the share by which its resistances are off

The state is the ECM's, then offset, gain, the learned estimate's error and that share.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.cold_start import assume_in_use
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import ERROR, FIRST_RC, PAIRS, SOC, STATES, Circuit, Ecm, expected_voltage
from socpipe.runtime.kalman import FilterState, gauss_markov
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage

OFFSET, GAIN, LEARNED_ERROR, RESISTANCE, FUSED_STATES = range(STATES, STATES + 5)
FAULT_CASES = 4


class Noise(NamedTuple):
    """Variances of a measurement are multiples of the square of its own deviation."""

    soc_variance_per_s: float = 6e-11
    start_variance: float = 1.3
    voltage_correlated: float = 0.45
    voltage_time_constant_s: float = 2000.0
    voltage_white: float = 16.0
    learned_correlated: float = 2.7
    learned_time_constant_s: float = 650.0
    learned_white: float = 4.5
    learned_per_offset: float = 4.0
    """By how many of its deviations an offset of 1C moves the learned estimate."""
    offset_c_rate: float = 0.03
    gain: float = 0.03
    """The deviations of offset and gain, where they are not zero."""
    offset_odds: float = 0.03
    gain_odds: float = 0.001
    """The odds of that, before any evidence."""
    fault_time_constant_s: float = 3e6
    evidence_weight: float = 0.4
    """Below 1, because the measurements' errors are neither normal nor independent."""
    resistance: float = 0.025
    """The deviation of the share by which the cell's resistances differ from the ECM's."""
    resistance_time_constant_s: float = 1000.0
    rc_widening: float = 4.0
    """Of the RC currents' covariance at a cold start: the past load may have been unusual."""
    outlier_deviations: float = 3.0


class Fused1(NamedTuple):
    ecm: Ecm
    noise: Noise


@compiled
def advance(fused: Fused1, state: FilterState, step: Array, outputs: Array) -> None:
    """The outputs come as the learned estimate, and leave as the filter's."""
    if step[AGE] == 0:
        _start(fused.ecm, fused.noise, state.mean, state.covariance, step, outputs)
    else:
        _predict(fused.ecm.circuit, fused.noise, state.mean, state.covariance, step)
        _measure_learned(fused.noise, state.mean, state.covariance, outputs)
        _measure_voltage(fused.ecm, fused.noise, state.mean, state.covariance, step)
        _average_over_faults(fused.noise, state.mean, state.covariance, outputs)


@compiled
def _start(
    ecm: Ecm, noise: Noise, mean: Array, covariance: Array, step: Array, learned: Array
) -> None:
    mean[:] = 0.0
    assume_in_use(ecm, step, mean)
    kalman.start_covariance(ecm, noise.voltage_correlated, noise.rc_widening, covariance)
    mean[SOC] = learned[OUT_SOC]
    covariance[SOC, SOC] = noise.start_variance * learned[OUT_DEVIATION] ** 2
    covariance[LEARNED_ERROR, LEARNED_ERROR] = noise.learned_correlated
    covariance[OFFSET, OFFSET], covariance[GAIN, GAIN] = noise.offset_c_rate**2, noise.gain**2
    covariance[RESISTANCE, RESISTANCE] = noise.resistance**2


@compiled
def _predict(circuit: Circuit, noise: Noise, mean: Array, covariance: Array, step: Array) -> None:
    """SoC rises by (current * (1 + gain) - offset) * time / capacity."""
    elapsed_s = step[ELAPSED]
    by_offset, by_gain = -elapsed_s / 3600, step[CURRENT] * elapsed_s / (3600 * circuit.capacity_ah)
    kalman.advance_circuit(circuit, mean, covariance, step)
    kalman.couple(mean, covariance, SOC, OFFSET, by_offset)
    kalman.couple(mean, covariance, SOC, GAIN, by_gain)
    covariance[SOC, SOC] += noise.soc_variance_per_s * elapsed_s

    lifetimes = elapsed_s / noise.voltage_time_constant_s
    gauss_markov(mean, covariance, ERROR, lifetimes, noise.voltage_correlated)
    lifetimes = elapsed_s / noise.learned_time_constant_s
    gauss_markov(mean, covariance, LEARNED_ERROR, lifetimes, noise.learned_correlated)
    lifetimes = elapsed_s / noise.fault_time_constant_s
    gauss_markov(mean, covariance, OFFSET, lifetimes, noise.offset_c_rate**2)
    gauss_markov(mean, covariance, GAIN, lifetimes, noise.gain**2)
    lifetimes = elapsed_s / noise.resistance_time_constant_s
    gauss_markov(mean, covariance, RESISTANCE, lifetimes, noise.resistance**2)


@compiled
def _measure_learned(noise: Noise, mean: Array, covariance: Array, learned: Array) -> None:
    """learned SoC = SoC + its own deviation * (a correlated error + white noise)"""
    deviation, jacobian = learned[OUT_DEVIATION], np.zeros(FUSED_STATES)
    jacobian[SOC], jacobian[LEARNED_ERROR] = 1.0, deviation
    jacobian[OFFSET] = noise.learned_per_offset * deviation
    innovation = learned[OUT_SOC] - mean[SOC] - deviation * mean[LEARNED_ERROR]
    innovation -= jacobian[OFFSET] * mean[OFFSET]
    _update(noise, mean, covariance, jacobian, innovation, noise.learned_white * deviation**2)


@compiled
def _measure_voltage(ecm: Ecm, noise: Noise, mean: Array, covariance: Array, step: Array) -> None:
    """voltage = ECM(SoC, current - offset) + polarisation * resistance error + the ECM's error"""
    jacobian = np.zeros(FUSED_STATES)
    expected = expected_voltage(ecm, mean, step, jacobian)
    per_current_v = expected.per_current_v
    for k in prange(PAIRS):
        per_current_v += jacobian[FIRST_RC + k]
    jacobian[OFFSET] = -per_current_v
    jacobian[RESISTANCE] = expected.terminal_v - expected.open_circuit_v
    innovation_v = step[VOLTAGE] - expected.terminal_v - jacobian[RESISTANCE] * mean[RESISTANCE]
    innovation_v -= jacobian[ERROR] * mean[ERROR] + jacobian[OFFSET] * mean[OFFSET]
    white = noise.voltage_white * expected.deviation_v**2
    _update(noise, mean, covariance, jacobian, innovation_v, white)


@compiled
def _update(
    noise: Noise, mean: Array, covariance: Array, jacobian: Array, innovation: float, white: float
) -> None:
    cross = np.empty(FUSED_STATES)
    variance = kalman.project(covariance, jacobian, cross) + white
    # Huber weighting: an innovation beyond a few standard deviations is down-weighted.
    variance *= max(1.0, abs(innovation) / (noise.outlier_deviations * math.sqrt(variance)))
    kalman.correct(mean, covariance, cross, innovation, variance)


@compiled
def _average_over_faults(noise: Noise, mean: Array, covariance: Array, outputs: Array) -> None:
    """SoC's mean and deviation over four cases: offset and gain are each either zero or free.

    The filter leaves both free. Conditioning its belief on a zero gives the other cases, and the
    belief's density at that zero, over the prior's, is their evidence (Dickey 1971).
    """
    log_weights, shifts = np.zeros(FAULT_CASES), np.zeros(FAULT_CASES)
    variances = np.empty(FAULT_CASES)
    for faults in prange(FAULT_CASES):
        gain, soc_variance = mean[GAIN], covariance[SOC, SOC]
        gain_variance, soc_with_gain = covariance[GAIN, GAIN], covariance[SOC, GAIN]
        if faults % 2 == 1:
            offset, variance = mean[OFFSET], covariance[OFFSET, OFFSET]
            with_soc, with_gain = covariance[SOC, OFFSET], covariance[GAIN, OFFSET]
            evidence = -(offset**2 / variance + math.log(variance / noise.offset_c_rate**2)) / 2
            log_weights[faults] += noise.evidence_weight * evidence - math.log(noise.offset_odds)
            shifts[faults] -= with_soc * offset / variance
            gain -= with_gain * offset / variance
            soc_variance -= with_soc**2 / variance
            gain_variance -= with_gain**2 / variance
            soc_with_gain -= with_soc * with_gain / variance
        if faults >= 2:
            evidence = -(gain**2 / gain_variance + math.log(gain_variance / noise.gain**2)) / 2
            log_weights[faults] += noise.evidence_weight * evidence - math.log(noise.gain_odds)
            shifts[faults] -= soc_with_gain * gain / gain_variance
            soc_variance -= soc_with_gain**2 / gain_variance
        variances[faults] = max(soc_variance, 0.0)
    most = max(log_weights[0], log_weights[1], log_weights[2], log_weights[3])
    total = first = second = 0.0
    for faults in prange(FAULT_CASES):
        weight = math.exp(log_weights[faults] - most)
        total += weight
        first += weight * shifts[faults]
        second += weight * (variances[faults] + shifts[faults] ** 2)
    outputs[OUT_SOC] = mean[SOC] + first / total
    outputs[OUT_DEVIATION] = math.sqrt(max(second / total - (first / total) ** 2, 0.0))


FUSED_1 = Stage("fused_1", Fused1, lambda fused: kalman.new_state(FUSED_STATES), advance)
