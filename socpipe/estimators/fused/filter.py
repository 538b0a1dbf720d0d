"""One Kalman filter that counts charge and listens to two witnesses.

    SoC rises by    (current * (1 + gain) - offset) * time / capacity
    learned SoC   = SoC + its own deviation * (an error that lasts + white noise)
    voltage       = cell model(SoC, current - offset) + its deviation * (the same two kinds)

The state is the cell model's, followed by the offset, the gain and the learned estimate's error.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.estimators.cell.cold_start import assume_in_use
from socpipe.estimators.cell.model import (
    ERROR,
    FIRST_RC,
    PAIRS,
    SOC,
    STATES,
    TIME_CONSTANTS_S,
    CellModel,
    advance_state,
    expected_voltage,
)
from socpipe.estimators.filters import kalman
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, CURRENT, ELAPSED, VOLTAGE
from socpipe.features.signals import Array

OFFSET, GAIN, LEARNED_ERROR = range(STATES, STATES + 3)
OUTLIER_DEVIATIONS = 3.0


class Trust(NamedTuple):
    """Variances of a witness are multiples of the square of its own deviation."""

    soc_variance_per_s: float = 7e-11
    start_variance: float = 1.0
    voltage_lasting: float = 1.2
    voltage_lasts_s: float = 3500.0
    voltage_white: float = 16.0
    learned_lasting: float = 4.0
    learned_lasts_s: float = 1000.0
    learned_white: float = 2.5
    learned_per_offset: float = 5.0
    """By how many of its deviations an offset of 1C moves the learned estimate."""
    offset_c_rate: float = 0.03
    gain: float = 0.05
    """The deviations of offset and gain, where they are not zero."""
    offset_odds: float = 0.03
    gain_odds: float = 0.001
    """The odds of that, before any evidence."""
    faults_last_s: float = 3e6
    evidence_weight: float = 0.25
    """Below 1, because the witnesses' errors are neither normal nor independent."""


def new_belief() -> tuple[Array, Array]:
    size = LEARNED_ERROR + 1
    return np.zeros(size), np.zeros((size, size))


@compiled
def advance(
    cell: CellModel,
    trust: Trust,
    state: Array,
    covariance: Array,
    step: Array,
    learned_soc: float,
    learned_deviation: float,
) -> tuple[float, float]:
    if step[AGE] == 0:
        _start(cell, trust, state, covariance, step, learned_soc, learned_deviation)
        return learned_soc, learned_deviation
    _predict(cell, trust, state, covariance, step)

    gradient = np.zeros(len(state))
    gradient[SOC], gradient[LEARNED_ERROR] = 1.0, learned_deviation
    gradient[OFFSET] = trust.learned_per_offset * learned_deviation
    miss = learned_soc - state[SOC] - learned_deviation * state[LEARNED_ERROR]
    miss -= gradient[OFFSET] * state[OFFSET]
    _update(state, covariance, gradient, miss, trust.learned_white * learned_deviation**2)

    expected = expected_voltage(cell, state, step, gradient)
    gradient[OFFSET], gradient[LEARNED_ERROR] = -expected.per_current_v, 0.0
    for k in range(PAIRS):
        gradient[OFFSET] -= gradient[FIRST_RC + k]
    miss_v = step[VOLTAGE] - expected.terminal_v
    miss_v -= gradient[ERROR] * state[ERROR] + gradient[OFFSET] * state[OFFSET]
    _update(state, covariance, gradient, miss_v, trust.voltage_white * expected.deviation_v**2)
    return _weighed(trust, state, covariance)


@compiled
def _start(
    cell: CellModel,
    trust: Trust,
    state: Array,
    covariance: Array,
    step: Array,
    learned_soc: float,
    learned_deviation: float,
) -> None:
    assume_in_use(cell, step, state)
    kalman.start_covariance(cell, trust.voltage_lasting, covariance)
    state[SOC], covariance[SOC, SOC] = learned_soc, trust.start_variance * learned_deviation**2
    covariance[LEARNED_ERROR, LEARNED_ERROR] = trust.learned_lasting
    covariance[OFFSET, OFFSET], covariance[GAIN, GAIN] = trust.offset_c_rate**2, trust.gain**2


@compiled
def _predict(cell: CellModel, trust: Trust, state: Array, covariance: Array, step: Array) -> None:
    elapsed_s = step[ELAPSED]
    by_offset, by_gain = -elapsed_s / 3600, step[CURRENT] * elapsed_s / (3600 * cell.capacity_ah)
    advance_state(cell.capacity_ah, state, step)
    state[SOC] += by_offset * state[OFFSET] + by_gain * state[GAIN]
    for k in range(len(state)):
        covariance[SOC, k] += by_offset * covariance[OFFSET, k] + by_gain * covariance[GAIN, k]
    for k in range(len(state)):
        covariance[k, SOC] += by_offset * covariance[k, OFFSET] + by_gain * covariance[k, GAIN]
    covariance[SOC, SOC] += trust.soc_variance_per_s * elapsed_s
    for k in range(PAIRS):
        kalman.fade(covariance, FIRST_RC + k, math.exp(-elapsed_s / TIME_CONSTANTS_S[k]))
    kalman.renew(state, covariance, ERROR, elapsed_s / trust.voltage_lasts_s, trust.voltage_lasting)
    lifetimes = elapsed_s / trust.learned_lasts_s
    kalman.renew(state, covariance, LEARNED_ERROR, lifetimes, trust.learned_lasting)
    kalman.renew(state, covariance, OFFSET, elapsed_s / trust.faults_last_s, trust.offset_c_rate**2)
    kalman.renew(state, covariance, GAIN, elapsed_s / trust.faults_last_s, trust.gain**2)


@compiled
def _update(state: Array, covariance: Array, gradient: Array, miss: float, white: float) -> None:
    cross = np.empty(len(state))
    variance = kalman.project(covariance, gradient, cross) + white
    # A witness that is far out counts for less, as in Huber's estimator.
    variance *= max(1.0, abs(miss) / (OUTLIER_DEVIATIONS * math.sqrt(variance)))
    for k in range(len(state)):
        state[k] += cross[k] * miss / variance
    kalman.shrink(covariance, cross, variance)


@compiled
def _weighed(trust: Trust, state: Array, covariance: Array) -> tuple[float, float]:
    """SoC's mean and deviation over four cases: offset and gain are each either zero or free.

    The filter leaves both free. Conditioning its belief on a zero gives the other cases, and the
    belief's density at that zero, over the prior's, is their evidence (Dickey 1971).
    """
    log_weights, means, variances = np.zeros(4), np.zeros(4), np.zeros(4)
    for case in range(4):
        soc, gain, soc_variance = state[SOC], state[GAIN], covariance[SOC, SOC]
        gain_variance, soc_with_gain = covariance[GAIN, GAIN], covariance[SOC, GAIN]
        if case & 1:
            offset, variance = state[OFFSET], covariance[OFFSET, OFFSET]
            with_soc, with_gain = covariance[SOC, OFFSET], covariance[GAIN, OFFSET]
            evidence = -(offset**2 / variance + math.log(variance / trust.offset_c_rate**2)) / 2
            log_weights[case] += trust.evidence_weight * evidence - math.log(trust.offset_odds)
            soc, gain = soc - with_soc * offset / variance, gain - with_gain * offset / variance
            soc_variance -= with_soc**2 / variance
            gain_variance -= with_gain**2 / variance
            soc_with_gain -= with_soc * with_gain / variance
        if case & 2:
            evidence = -(gain**2 / gain_variance + math.log(gain_variance / trust.gain**2)) / 2
            log_weights[case] += trust.evidence_weight * evidence - math.log(trust.gain_odds)
            soc -= soc_with_gain * gain / gain_variance
            soc_variance -= soc_with_gain**2 / gain_variance
        means[case], variances[case] = soc, max(soc_variance, 0.0)
    most, total, mean, square = log_weights.max(), 0.0, 0.0, 0.0
    for case in range(4):
        weight, apart = math.exp(log_weights[case] - most), means[case] - state[SOC]
        total, mean = total + weight, mean + weight * apart
        square += weight * (variances[case] + apart**2)
    return state[SOC] + mean / total, math.sqrt(max(square / total - (mean / total) ** 2, 0.0))


@compiled
def run(
    cell: CellModel,
    trust: Trust,
    state: Array,
    covariance: Array,
    steps: Array,
    learned_soc: Array,
    learned_deviation: Array,
) -> tuple[Array, Array]:
    soc, deviation = np.empty(len(steps)), np.empty(len(steps))
    for row in range(len(steps)):
        soc[row], deviation[row] = advance(
            cell, trust, state, covariance, steps[row], learned_soc[row], learned_deviation[row]
        )
    return soc, deviation
