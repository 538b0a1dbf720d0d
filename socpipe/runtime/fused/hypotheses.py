"""Average the filter's belief over what may be amiss: an offset, fade, resistance growth.

A filter that always allows for these mistakes the model's errors for them. So each is either zero
or free. The filter leaves all free. Conditioning its belief on zeros gives the other hypotheses,
and the belief's density at zero, over the prior's, is their evidence (Dickey 1971).
"""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import SOC
from socpipe.runtime.fused.states import (
    BEST_FADE,
    BEST_GROWTH,
    BEST_LAGGING_GROWTH,
    BEST_OFFSET,
    BEST_SOC,
    BEST_WIDTH,
    CYCLED,
    OFFSET,
    SOC_VARIANCE,
    FusedState,
    Noise,
)

HYPOTHESES = 8


@compiled
def average_hypotheses(noise: Noise, state: FusedState) -> None:
    """Set the best estimates, and the variance of SoC about its own."""
    weights, variances = np.empty(HYPOTHESES), np.empty(HYPOTHESES)
    means = np.empty((HYPOTHESES, BEST_WIDTH))
    mean, covariance = np.empty(BEST_WIDTH), np.empty((BEST_WIDTH, BEST_WIDTH))
    cross = np.empty(BEST_WIDTH)
    most = -math.inf
    for zeros in range(HYPOTHESES):
        for j in prange(BEST_WIDTH):
            row = SOC if j == BEST_SOC else OFFSET - BEST_OFFSET + j
            mean[j] = 0.0 if j == BEST_SOC else state.mean[row]
            for k in prange(BEST_WIDTH):
                column = SOC if k == BEST_SOC else OFFSET - BEST_OFFSET + k
                covariance[j, k] = state.covariance[row, column]
        evidence, log_odds = 0.0, math.log(noise.both_odds) if zeros < 2 else 0.0
        if zeros % 2 == 1:
            evidence += _set_zero(mean, covariance, cross, BEST_OFFSET, noise.offset_c_rate)
            log_odds -= math.log(noise.offset_odds)
        if zeros // 2 % 2 == 1:
            evidence += _set_zero(mean, covariance, cross, BEST_FADE, noise.fade)
            evidence += (noise.fade_mean / noise.fade) ** 2 / 2
            log_odds -= math.log(noise.fade_odds) + noise.fade_odds_per_soc * state.memory[CYCLED]
        if zeros >= 4:
            evidence += _set_zero(mean, covariance, cross, BEST_GROWTH, noise.growth)
            evidence += _set_zero(
                mean, covariance, cross, BEST_LAGGING_GROWTH, noise.lagging_growth
            )
            log_odds -= math.log(noise.growth_odds)
        weights[zeros] = log_odds + noise.evidence_weight * evidence
        most = max(most, weights[zeros])
        variances[zeros] = covariance[BEST_SOC, BEST_SOC]
        for j in prange(BEST_WIDTH):
            means[zeros, j] = mean[j]

    total = variance = 0.0
    for zeros in prange(HYPOTHESES):
        weights[zeros] = math.exp(weights[zeros] - most)
        total += weights[zeros]
    for j in prange(BEST_WIDTH):
        weighted = 0.0
        for zeros in prange(HYPOTHESES):
            weighted += weights[zeros] * means[zeros, j]
        state.best[j] = weighted / total
    for zeros in prange(HYPOTHESES):
        apart = means[zeros, BEST_SOC] - state.best[BEST_SOC]
        variance += weights[zeros] * (variances[zeros] + apart**2)
    state.memory[SOC_VARIANCE] = max(variance / total, 0.0)


@compiled
def _set_zero(
    mean: Array, covariance: Array, cross: Array, index: int, prior_deviation: float
) -> float:
    """Condition on one state being zero. Returns the logarithm of the evidence for that."""
    value, variance = mean[index], max(covariance[index, index], 1e-12)
    for k in prange(BEST_WIDTH):
        cross[k] = covariance[k, index]
    kalman.correct(mean, covariance, cross, -value, variance)
    return float(-(value**2 / variance + math.log(variance / prior_deviation**2)) / 2)
