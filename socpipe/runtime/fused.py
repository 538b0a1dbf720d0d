"""The filter: it counts charge, tracks the cell's health, and is corrected by its measurements.

A filter that always allows for an offset mistakes the circuit's errors for one. So each fault is a
hypothesis: its state is either zero or free. The filter runs with all free. Conditioning its belief
on a zero gives the other case, and the belief's density at zero, over the prior's, is the evidence
for it (Dickey 1971).
"""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    CYCLED,
    DIFFUSION,
    FADE,
    FIRST_WARP,
    HYPOTHESES,
    IMPLAUSIBLE,
    JUMP,
    JUMP_LOG_ODDS,
    LITHIUM,
    MISMATCH,
    NETWORK_ERROR,
    OFFSET,
    RESISTANCE,
    SOC_VARIANCE,
    SURPRISES,
    Belief,
    Fused,
    Noise,
    has_offset,
    new_belief,
    resistance_ratio,
    warp_covariance,
)
from socpipe.runtime.cold_start import first_guess, forget_history
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import SOC, advance_state, copy_circuit, write_gap
from socpipe.runtime.measurements import measure_network, measure_taper, measure_voltage
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, GAP, STEP_WIDTH
from socpipe.runtime.stage import (
    HEALTH,
    OUT_CAPACITY_AH,
    OUT_CAPACITY_LOWER_AH,
    OUT_CAPACITY_UPPER_AH,
    OUT_DEVIATION,
    OUT_MODEL_FITS,
    OUT_RESISTANCE_RATIO,
    OUT_SOC,
    Stage,
)
from socpipe.signals import IDLE_C_RATE

DEVIATIONS_TO_BOUND = 1.96
UNIFORM_VARIANCE = 1 / 12
UNIFORM_DEVIATION = 1 / math.sqrt(2 * math.pi)
"""Of the normal prior whose density at its centre is that of a SoC that may be anywhere."""
GUESS_WIDENING = 4.0
"""The first guess only says where to linearise. Its sample is then measured like any other."""


@compiled
def advance(fused: Fused, belief: Belief, step: Array, outputs: Array) -> None:
    """The outputs come with the network's estimate, if there is one, and leave as the filter's."""
    if step[GAP] > 0:
        gap = np.empty(STEP_WIDTH)
        write_gap(fused.ecm.circuit, step, gap)
        _predict(fused, belief, gap)
    elif step[AGE] == 0:
        _set_priors(fused, belief)
    if step[AGE] == 0 or belief.summary[SURPRISES] == 1:
        _reinitialise(fused, belief, step)
    unfamiliar = measure_voltage(fused, belief, step)
    _predict(fused, belief, step)
    measure_taper(fused, belief, step)
    if fused.has_network:
        measure_network(fused, belief, step, outputs, unfamiliar)
    _hold_below_full(belief)
    _average(fused.noise, belief)
    _report(fused, belief, outputs)


@compiled
def _set_priors(fused: Fused, belief: Belief) -> None:
    """A full cell. Wherever it really is, it has jumped there."""
    mean, covariance, warps = belief.mean, belief.covariance, len(fused.ecm.warp_covariance)
    mean[:] = 0.0
    covariance[:] = 0.0
    belief.summary[:] = 0.0
    mean[SOC], covariance[SOC, SOC] = 1.0, fused.noise.full_soc**2
    for k in range(FADE, JUMP):
        covariance[k, k] = _prior_deviation(fused.noise, k) ** 2
    mean[FADE] = fused.noise.fade
    covariance[LITHIUM, LITHIUM] = fused.noise.lithium_share**2
    for k in prange(NETWORK_ERROR, FIRST_WARP):
        covariance[k, k] = 1.0
    for j in prange(warps):
        for k in prange(warps):
            covariance[FIRST_WARP + j, FIRST_WARP + k] = warp_covariance(fused, j, k)
    capacity_ah = belief.inherited_capacity[0]
    if capacity_ah > 0:
        mean[FADE] = fused.ecm.circuit.capacity_ah / capacity_ah - 1
        covariance[FADE, FADE] = (
            (1 + mean[FADE]) * belief.inherited_capacity[1] / capacity_ah
        ) ** 2
        # A cell with a past may well have faded.
        belief.summary[CYCLED] = 1e3
    _average(fused.noise, belief)


@compiled
def _reinitialise(fused: Fused, belief: Belief, step: Array) -> None:
    """Free SoC from its past. The hypothesis that it has not jumped keeps all that was known."""
    mean, covariance, is_first = belief.mean, belief.covariance, step[AGE] + step[GAP] == 0
    if not is_first:
        _settle_jump(fused.noise, belief)
    before, guess = mean[SOC], first_guess(fused.ecm, fused.start, step)
    is_idle = abs(step[CURRENT]) <= IDLE_C_RATE * fused.ecm.circuit.capacity_ah
    if is_first or (step[AGE] == 0 and not is_idle):
        forget_history(fused.ecm, fused.start, step, guess, mean, covariance)
    kalman.decay(covariance, JUMP, 0.0)
    mean[SOC], mean[JUMP] = before, 0.0
    kalman.couple(mean, covariance, JUMP, SOC, -1.0)
    kalman.decay(covariance, SOC, 0.0)
    variance = GUESS_WIDENING * (guess.variance + warp_covariance(fused, 0, 0))
    mean[SOC], covariance[SOC, SOC] = guess.soc, min(variance, UNIFORM_VARIANCE)
    kalman.couple(mean, covariance, JUMP, SOC, 1.0)
    belief.summary[JUMP_LOG_ODDS] = math.log(fused.noise.jump_odds)
    if is_first:
        # The guess knows that a full cell has rested, so its odds stand for this sample.
        evidence = _log_evidence(fused.noise, JUMP, mean[JUMP], covariance[JUMP, JUMP])
        belief.summary[JUMP_LOG_ODDS] = (
            math.log((1.01 - guess.full) / (guess.full + 1e-9)) - evidence
        )
    # This step is linearised about the guess.
    copy_circuit(fused.ecm.circuit, mean, belief.averaged)
    belief.averaged[SOC], belief.summary[SOC_VARIANCE] = guess.soc, guess.variance
    belief.summary[SURPRISES] = 2.0


@compiled
def _settle_jump(noise: Noise, belief: Belief) -> None:
    """Merge the two cases of the last jump into one belief, to make room for the next."""
    cross, jump = np.empty(len(belief.mean)), belief.mean[JUMP]
    for k in prange(len(cross)):
        cross[k] = belief.covariance[k, JUMP]
    variance = max(cross[JUMP], 1e-12)
    chance = _chance_of_zero(noise, belief.summary, JUMP, jump, variance)
    gain = _merged_gain(chance, jump, variance)
    for j in prange(len(cross)):
        belief.mean[j] -= chance * jump / variance * cross[j]
        for k in prange(j + 1):
            merged = belief.covariance[j, k] - gain * cross[j] * cross[k]
            belief.covariance[j, k] = belief.covariance[k, j] = merged


@compiled
def _predict(fused: Fused, belief: Belief, step: Array) -> None:
    """SoC rises by (current - offset) * (1 + fade) * time / rated capacity."""
    noise, mean, covariance, point = fused.noise, belief.mean, belief.covariance, belief.averaged
    circuit, hours = fused.ecm.circuit, step[ELAPSED] / 3600
    by_offset = -hours if has_offset(fused, step) else 0.0
    by_fade = hours * step[CURRENT] / circuit.capacity_ah + by_offset * point[OFFSET]
    kalman.advance_circuit(circuit, mean, covariance, step)
    kalman.couple(mean, covariance, SOC, OFFSET, by_offset)
    kalman.couple(mean, covariance, SOC, FADE, by_fade)
    advance_state(circuit, point, step)
    point[SOC] += by_offset * point[OFFSET] + by_fade * point[FADE]

    moved = abs(by_fade)
    cycles = moved / 2
    covariance[SOC, SOC] += noise.count_per_root_hour**2 * hours
    covariance[SOC, SOC] += noise.count_per_root_cycle**2 * cycles
    belief.summary[CYCLED] += cycles
    _random_walk(noise, covariance, OFFSET, noise.offset_per_root_hour**2 * hours)
    _random_walk(noise, covariance, FADE, noise.fade_per_root_cycle**2 * cycles)
    _random_walk(noise, covariance, RESISTANCE, noise.resistance_per_root_cycle**2 * cycles)
    _random_walk(noise, covariance, DIFFUSION, noise.resistance_per_root_cycle**2 * cycles)

    renewed, warps = cycles / noise.shape_cycles, len(fused.ecm.warp_covariance)
    kalman.gauss_markov(mean, covariance, LITHIUM, renewed, noise.lithium_share**2)
    for k in range(warps):
        kalman.gauss_markov(mean, covariance, FIRST_WARP + k, renewed, 0.0)
    for j in prange(warps):
        for k in prange(j + 1):
            row, column = FIRST_WARP + j, FIRST_WARP + k
            added = -math.expm1(-2 * renewed) * warp_covariance(fused, j, k)
            covariance[row, column] = covariance[column, row] = covariance[row, column] + added
    for k in range(NETWORK_ERROR, FIRST_WARP):
        by_time = step[ELAPSED] / noise.mismatch_s if k <= MISMATCH else 0.0
        kalman.gauss_markov(mean, covariance, k, moved / noise.error_soc + by_time, 1.0)


@compiled
def _random_walk(noise: Noise, covariance: Array, index: int, variance: float) -> None:
    """It never leaves less known than before any data."""
    room = max(_prior_deviation(noise, index) ** 2 - covariance[index, index], 0.0)
    covariance[index, index] += min(variance, room)


@compiled
def _hold_below_full(belief: Belief) -> None:
    """Move the mean to the likeliest state in which SoC is at most 1."""
    excess = max(belief.mean[SOC] - 1, 0.0) / max(belief.covariance[SOC, SOC], 1e-12)
    for k in prange(len(belief.mean)):
        belief.mean[k] -= excess * belief.covariance[k, SOC]


@compiled
def _average(noise: Noise, belief: Belief) -> None:
    """Merge each hypothesis's two cases in turn, from the least likely fault to the most.

    Each merger takes gain * cross * cross' from the covariance, of which only these columns matter.
    """
    point, variance = belief.averaged, belief.covariance[SOC, SOC]
    cross, gains = np.zeros((HYPOTHESES, len(point))), np.zeros(HYPOTHESES)
    column = np.empty(len(point))
    for k in prange(len(point)):
        point[k] = belief.mean[k]
    for turn in range(HYPOTHESES):
        index = FADE + turn
        for k in prange(len(point)):
            taken = 0.0
            for earlier in prange(HYPOTHESES):
                taken += gains[earlier] * cross[earlier, index] * cross[earlier, k]
            column[k] = belief.covariance[k, index] - taken
        value, own_variance = point[index], max(column[index], 1e-12)
        chance = _chance_of_zero(noise, belief.summary, index, value, own_variance)
        gains[turn] = _merged_gain(chance, value, own_variance)
        for k in prange(len(point)):
            cross[turn, k] = column[k]
            point[k] -= chance * value / own_variance * column[k]
        variance -= gains[turn] * column[SOC] ** 2
    belief.summary[SOC_VARIANCE] = max(variance, 0.0)


@compiled
def _chance_of_zero(
    noise: Noise, summary: Array, index: int, value: float, variance: float
) -> float:
    odds = noise.offset_odds if index == OFFSET else noise.ageing_odds
    log_odds = summary[JUMP_LOG_ODDS] if index == JUMP else math.log(odds)
    log_odds += noise.fade_odds_per_cycle * summary[CYCLED] if index == FADE else 0.0
    return 1 / (1 + math.exp(min(log_odds + _log_evidence(noise, index, value, variance), 60.0)))


@compiled
def _log_evidence(noise: Noise, index: int, value: float, variance: float) -> float:
    """Against a zero. The density is Student's t, since no error of a real cell is quite normal."""
    freedom, narrowed = noise.freedom, variance / _prior_deviation(noise, index) ** 2
    return (math.log(narrowed) + (freedom + 1) * math.log1p(value**2 / (freedom * variance))) / 2


@compiled
def _merged_gain(chance: float, value: float, variance: float) -> float:
    """Conditioning narrows the belief, and the distance between the two cases widens it."""
    return chance / variance * (1 - (1 - chance) * value**2 / variance)


@compiled
def _prior_deviation(noise: Noise, index: int) -> float:
    deviation = noise.fade if index == FADE else noise.diffusion
    deviation = noise.resistance if index == RESISTANCE else deviation
    deviation = noise.offset_c_rate if index == OFFSET else deviation
    return UNIFORM_DEVIATION if index == JUMP else deviation


@compiled
def _report(fused: Fused, belief: Belief, outputs: Array) -> None:
    point, implausible = belief.averaged, belief.summary[IMPLAUSIBLE]
    copy_circuit(fused.ecm.circuit, point, outputs)
    # If it is another cell, SoC may be anywhere. A few odd steps do not say so.
    variance = belief.summary[SOC_VARIANCE] + UNIFORM_VARIANCE * max(2 * implausible - 1, 0.0)
    outputs[OUT_SOC], outputs[OUT_DEVIATION] = point[SOC], math.sqrt(variance)
    outputs[OUT_MODEL_FITS] = 1.0 if implausible < 0.5 else 0.0
    outputs[OUT_RESISTANCE_RATIO] = resistance_ratio(fused.noise, point)

    # The capacity's interval assumes nothing of the cell's youth.
    rated_ah, fade = fused.ecm.circuit.capacity_ah, belief.mean[FADE]
    half_width = DEVIATIONS_TO_BOUND * math.sqrt(max(belief.covariance[FADE, FADE], 0.0))
    outputs[OUT_CAPACITY_AH] = _capacity_ah(rated_ah, point[FADE])
    outputs[OUT_CAPACITY_LOWER_AH] = _capacity_ah(rated_ah, max(fade + half_width, point[FADE]))
    outputs[OUT_CAPACITY_UPPER_AH] = _capacity_ah(rated_ah, min(fade - half_width, point[FADE]))


@compiled
def _capacity_ah(rated_ah: float, fade: float) -> float:
    return rated_ah / max(1 + fade, 0.5)


FUSED = Stage("fused", Fused, new_belief, advance, further_outputs=HEALTH)
