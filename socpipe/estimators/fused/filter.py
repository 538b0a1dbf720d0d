"""One Kalman filter that counts charge and listens to two witnesses.

    SoC rises by    (current * (1 + gain) - offset) * time / capacity
    learned SoC   = SoC + its own deviation * (an error that lasts + white noise)
    voltage       = cell model(SoC, current - offset) + its deviation * (the same two kinds)

The state is the cell model's, followed by the offset, the gain and the learned estimate's error.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.estimators.filters import kalman
from socpipe.estimators.filters.cell_model import (
    BENT_TERM,
    ERROR,
    FIRST_RC,
    FIRST_RC_TERM,
    OHMIC_TERM,
    SOC,
    CellModel,
    advance_rc,
    expected_voltage,
    resistance_ohm,
)
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, CURRENT, ELAPSED, VOLTAGE
from socpipe.features.signals import Array

OFFSET, GAIN, LEARNED_ERROR = -3, -2, -1
OUTLIER_DEVIATIONS = 3.0


class Trust(NamedTuple):
    """Variances of a witness are multiples of the square of its own deviation."""

    soc_variance_per_s: float = 1e-10
    voltage_lasting: float = 1.0
    voltage_lasts_s: float = 300.0
    voltage_white: float = 1.0
    learned_lasting: float = 1.0
    learned_lasts_s: float = 1000.0
    learned_white: float = 1.0
    offset_c_rate: float = 0.07
    gain: float = 0.07
    """The deviations of offset and gain, where they are not zero."""
    offset_odds: float = 0.1
    gain_odds: float = 0.05
    """The odds of that, before any evidence."""
    evidence_weight: float = 1.0
    start_variance: float = 2.0


def new_belief(cell: CellModel) -> tuple[Array, Array]:
    size = FIRST_RC + len(cell.time_constants_s) + 3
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
    miss = learned_soc - state[SOC] - learned_deviation * state[LEARNED_ERROR]
    _update(state, covariance, gradient, miss, trust.learned_white * learned_deviation**2)

    terms = np.empty(cell.tables.shape[2])
    miss_v = step[VOLTAGE] - expected_voltage(cell, state, step, terms, gradient)
    steady_ohm = resistance_ohm(cell, state[SOC], step, OHMIC_TERM, BENT_TERM)
    steady_ohm += resistance_ohm(cell, state[SOC], step, FIRST_RC_TERM, len(terms) - 1)
    gradient[OFFSET], gradient[LEARNED_ERROR] = -steady_ohm * cell.capacity_ah, 0.0
    miss_v -= gradient[OFFSET] * state[OFFSET]
    _update(state, covariance, gradient, miss_v, trust.voltage_white * gradient[ERROR] ** 2)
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
    state[:], covariance[:] = 0.0, 0.0
    state[SOC], covariance[SOC, SOC] = learned_soc, trust.start_variance * learned_deviation**2
    for j in range(len(cell.time_constants_s)):
        state[FIRST_RC + j] = cell.rc_per_ampere[j] * step[CURRENT]
        for k in range(len(cell.time_constants_s)):
            covariance[FIRST_RC + j, FIRST_RC + k] = cell.rc_covariance[j, k]
    covariance[ERROR, ERROR] = trust.voltage_lasting
    covariance[LEARNED_ERROR, LEARNED_ERROR] = trust.learned_lasting
    covariance[OFFSET, OFFSET], covariance[GAIN, GAIN] = trust.offset_c_rate**2, trust.gain**2


@compiled
def _predict(cell: CellModel, trust: Trust, state: Array, covariance: Array, step: Array) -> None:
    size, pairs, elapsed_s = len(state), len(cell.time_constants_s), step[ELAPSED]
    by_offset, by_gain = -elapsed_s / 3600, step[CURRENT] * elapsed_s / (3600 * cell.capacity_ah)
    kept = np.ones(size)
    kept[ERROR] = math.exp(-elapsed_s / trust.voltage_lasts_s)
    kept[LEARNED_ERROR] = math.exp(-elapsed_s / trust.learned_lasts_s)
    for k in range(pairs):
        kept[FIRST_RC + k] = math.exp(-elapsed_s / cell.time_constants_s[k])

    state[SOC] += by_gain * (1 + state[GAIN]) + by_offset * state[OFFSET]
    state[ERROR] *= kept[ERROR]
    state[LEARNED_ERROR] *= kept[LEARNED_ERROR]
    advance_rc(cell.time_constants_s, state[FIRST_RC : FIRST_RC + pairs], step)
    for k in range(size):
        covariance[SOC, k] += by_offset * covariance[OFFSET, k] + by_gain * covariance[GAIN, k]
    for j in range(size):
        covariance[j, SOC] += by_offset * covariance[j, OFFSET] + by_gain * covariance[j, GAIN]
        for k in range(size):
            covariance[j, k] *= kept[j] * kept[k]
    covariance[SOC, SOC] += trust.soc_variance_per_s * elapsed_s
    covariance[ERROR, ERROR] += trust.voltage_lasting * (1 - kept[ERROR] ** 2)
    covariance[LEARNED_ERROR, LEARNED_ERROR] += trust.learned_lasting * (
        1 - kept[LEARNED_ERROR] ** 2
    )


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
