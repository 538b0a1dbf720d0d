"""One Kalman filter that counts charge and listens to two witnesses.

    SoC rises by    (current * (1 + gain) - offset) * time / capacity
    learned SoC   = SoC + its own deviation * (an error that lasts + white noise)
    voltage       = cell model(SoC, current - offset) + its deviation * (the same two kinds)
                    + its polarisation * the share by which its resistances are off

The state is the cell model's, then offset, gain, the learned estimate's error and that share.
"""

import math
from typing import Any

import numpy as np

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, CURRENT, ELAPSED, VOLTAGE
from socpipe.model.cell.cold_start import assume_in_use
from socpipe.model.cell.model import (
    ERROR,
    FIRST_RC,
    PAIRS,
    SOC,
    STATES,
    CellModel,
    expected_voltage,
)
from socpipe.model.filters import kalman
from socpipe.model.fused.trust import Trust

OFFSET, GAIN, LEARNED_ERROR, RESISTANCE = range(STATES, STATES + 4)
OUTLIER_DEVIATIONS = 3.0


def new_belief() -> tuple[Array, Array]:
    size = RESISTANCE + 1
    return np.zeros(size), np.zeros((size, size))


@compiled
def advance(
    cell: tuple[Any, ...],
    trust: tuple[float, ...],
    state: Array,
    covariance: Array,
    step: Array,
    learned_soc: float,
    learned_deviation: float,
) -> tuple[float, float]:
    """Given plain tuples, a call from Python takes half as long as with named ones."""
    return _advance(
        CellModel(*cell), Trust(*trust), state, covariance, step, learned_soc, learned_deviation
    )


@compiled
def _advance(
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
    gradient[RESISTANCE] = expected.terminal_v - expected.open_circuit_v
    miss_v = step[VOLTAGE] - expected.terminal_v - gradient[RESISTANCE] * state[RESISTANCE]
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
    kalman.start_covariance(cell, trust.voltage_lasting, trust.rc_doubt, covariance)
    state[SOC], covariance[SOC, SOC] = learned_soc, trust.start_variance * learned_deviation**2
    covariance[LEARNED_ERROR, LEARNED_ERROR] = trust.learned_lasting
    covariance[OFFSET, OFFSET], covariance[GAIN, GAIN] = trust.offset_c_rate**2, trust.gain**2
    covariance[RESISTANCE, RESISTANCE] = trust.resistance**2


@compiled
def _predict(cell: CellModel, trust: Trust, state: Array, covariance: Array, step: Array) -> None:
    elapsed_s = step[ELAPSED]
    by_offset, by_gain = -elapsed_s / 3600, step[CURRENT] * elapsed_s / (3600 * cell.capacity_ah)
    kalman.advance_circuit(cell.capacity_ah, state, covariance, step)
    state[SOC] += by_offset * state[OFFSET] + by_gain * state[GAIN]
    for k in range(len(state)):
        covariance[SOC, k] += by_offset * covariance[OFFSET, k] + by_gain * covariance[GAIN, k]
    for k in range(len(state)):
        covariance[k, SOC] += by_offset * covariance[k, OFFSET] + by_gain * covariance[k, GAIN]
    covariance[SOC, SOC] += trust.soc_variance_per_s * elapsed_s
    kalman.renew(state, covariance, ERROR, elapsed_s / trust.voltage_lasts_s, trust.voltage_lasting)
    lifetimes = elapsed_s / trust.learned_lasts_s
    kalman.renew(state, covariance, LEARNED_ERROR, lifetimes, trust.learned_lasting)
    kalman.renew(state, covariance, OFFSET, elapsed_s / trust.faults_last_s, trust.offset_c_rate**2)
    kalman.renew(state, covariance, GAIN, elapsed_s / trust.faults_last_s, trust.gain**2)
    lifetimes = elapsed_s / trust.resistance_lasts_s
    kalman.renew(state, covariance, RESISTANCE, lifetimes, trust.resistance**2)


@compiled
def _update(state: Array, covariance: Array, gradient: Array, miss: float, white: float) -> None:
    cross = np.empty(len(state))
    variance = kalman.project(covariance, gradient, cross) + white
    # A witness that is far out counts for less, as in Huber's estimator.
    variance *= max(1.0, abs(miss) / (OUTLIER_DEVIATIONS * math.sqrt(variance)))
    kalman.correct(state, covariance, cross, miss, variance)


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
        soc[row], deviation[row] = _advance(
            cell, trust, state, covariance, steps[row], learned_soc[row], learned_deviation[row]
        )
    return soc, deviation
