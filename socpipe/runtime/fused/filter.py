"""One step of the filter: its start, its time update, and what it reports."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.cold_start import first_state, usual_hysteresis
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    ERROR,
    FIRST_RC,
    HEAT,
    HYSTERESIS,
    SOC,
    STATES,
    expected_voltage,
    write_gap,
)
from socpipe.runtime.fused.hypotheses import average_hypotheses
from socpipe.runtime.fused.measurements import (
    learned_deviation,
    measure_learned,
    measure_taper,
    measure_voltage,
    shift_variance,
)
from socpipe.runtime.fused.states import (
    BEST_FADE,
    BEST_OFFSET,
    BEST_SOC,
    CYCLED,
    FADE,
    GROWTH,
    HELD_S,
    LAGGING_GROWTH,
    LAST_C_RATE,
    LEARNED_ERROR,
    MEAN_VOLTAGE,
    MISFIT,
    OFFSET,
    RESIDUAL,
    RESISTANCE_ERROR,
    SHIFT_ERROR,
    SOC_VARIANCE,
    Correlation,
    Fused,
    FusedState,
    new_state,
    reads_current,
    resistance_ratio,
)
from socpipe.runtime.kalman import gauss_markov
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, GAP, STEP_WIDTH, VOLTAGE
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

DEVIATIONS_TO_BOUND = 1.96


@compiled
def advance(fused: Fused, state: FusedState, step: Array, outputs: Array) -> None:
    """The outputs come as the learned estimate, and leave as the filter's."""
    if step[GAP] > 0:
        gap = np.empty(STEP_WIDTH)
        write_gap(fused.ecm.circuit, step, gap)
        _predict(fused, state, gap, gap[CURRENT] > 0)
    elif step[AGE] == 0:
        _set_priors(fused, state)
    if step[AGE] == 0:
        _wake(fused, state, step, outputs)
    else:
        _predict(fused, state, step, True)
        unfamiliar = measure_voltage(fused, state, step)
        measure_learned(fused, state, outputs, unfamiliar)
        measure_taper(fused, state, step)
    state.memory[LAST_C_RATE] = step[CURRENT] / fused.ecm.circuit.capacity_ah
    average_hypotheses(fused.noise, state)
    _report(fused, state, outputs)


@compiled
def _set_priors(fused: Fused, state: FusedState) -> None:
    noise, mean, covariance = fused.noise, state.mean, state.covariance
    mean[:] = 0.0
    covariance[:] = 0.0
    state.best[:] = 0.0
    state.memory[:] = 0.0
    covariance[ERROR, ERROR] = noise.voltage_correlated
    covariance[OFFSET, OFFSET] = noise.offset_c_rate**2
    mean[FADE], covariance[FADE, FADE] = noise.fade_mean, noise.fade**2
    covariance[GROWTH, GROWTH] = noise.growth**2
    covariance[LAGGING_GROWTH, LAGGING_GROWTH] = noise.lagging_growth**2
    covariance[LEARNED_ERROR, LEARNED_ERROR] = noise.learned_correlated
    covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = noise.resistance**2
    covariance[SHIFT_ERROR, SHIFT_ERROR] = 1.0
    capacity_ah = state.inherited_capacity[0]
    if capacity_ah > 0:
        mean[FADE] = fused.ecm.circuit.capacity_ah / capacity_ah - 1
        deviation = (1 + mean[FADE]) * state.inherited_capacity[1] / capacity_ah
        covariance[FADE, FADE] = max(deviation, fused.limits.least_capacity_deviation) ** 2
        state.best[BEST_FADE], state.memory[CYCLED] = mean[FADE], fused.limits.most_cycled


@compiled
def _wake(fused: Fused, state: FusedState, step: Array, learned: Array) -> None:
    """Estimate SoC from this sample alone. After a gap, the SoC from before it is kept unless the
    two disagree; what was learned of the cell and the sensor is kept in any case."""
    ecm, noise, limits = fused.ecm, fused.noise, fused.limits
    mean, covariance, best, memory = state.mean, state.covariance, state.best, state.memory
    first, jacobian = np.zeros(STATES), np.empty(STATES)
    ecm_variance = noise.start_ecm * first_state(ecm, step, first)
    expected = expected_voltage(ecm, first, step, jacobian)
    shift = shift_variance(fused, best, first, step, expected, jacobian[SOC])
    unfamiliar = shift / expected.deviation_v**2
    ecm_variance *= 1 + noise.start_ecm_per_shift * unfamiliar
    deviation = learned_deviation(noise, best, learned, unfamiliar)
    learned_variance, apart = noise.start_learned * deviation**2, first[SOC] - learned[OUT_SOC]
    share = learned_variance / (learned_variance + ecm_variance)
    soc = min(learned[OUT_SOC] + share * apart, 1.0)
    variance = (1 - share) * learned_variance + noise.start_disagreement * apart**2

    c_rate, moved = abs(step[CURRENT]) / ecm.circuit.capacity_ah, soc - mean[SOC] - best[BEST_SOC]
    hours = min(step[GAP], limits.longest_bridge_s) / 3600
    bridged = (min(c_rate, abs(memory[LAST_C_RATE])) * hours) ** 2
    allowed = limits.outlier_deviations**2 * (variance + memory[SOC_VARIANCE] + bridged)
    if step[GAP] == 0 or moved**2 > allowed:
        kalman.decay(covariance, SOC, 0.0)
        kalman.decay(covariance, HYSTERESIS, 0.0)
        mean[SOC], covariance[SOC, SOC] = soc, variance
        mean[HYSTERESIS] = usual_hysteresis(ecm, soc, step)
        covariance[HYSTERESIS, HYSTERESIS] = ecm.prior.hysteresis_variance
    else:
        unseen = min(variance, noise.gap_deviation**2) + moved**2 * (moved**2 / allowed) ** 2
        covariance[SOC, SOC] += bridged + unseen
    if step[GAP] == 0 or c_rate > ecm.circuit.rest_c_rate:
        for k in range(FIRST_RC, HEAT):
            kalman.decay(covariance, k, 0.0)
        kalman.start_rc_covariance(ecm, noise.start_rc, covariance)
        for k in prange(FIRST_RC, HEAT + 1):
            mean[k] = first[k]
    memory[MEAN_VOLTAGE], memory[HELD_S] = step[VOLTAGE], 0.0


@compiled
def _predict(fused: Fused, state: FusedState, step: Array, is_awake: bool) -> None:
    """SoC rises by (current - offset) * (1 + fade) * time / rated capacity."""
    noise, mean, covariance, memory = fused.noise, state.mean, state.covariance, state.memory
    elapsed_s = step[ELAPSED]
    by_offset = -elapsed_s / 3600 if reads_current(fused, step) else 0.0
    by_fade = step[CURRENT] * elapsed_s / (3600 * fused.ecm.circuit.capacity_ah)
    by_fade += by_offset * state.best[BEST_OFFSET]
    kalman.advance_circuit(fused.ecm.circuit, mean, covariance, step)
    kalman.couple(mean, covariance, SOC, OFFSET, by_offset)
    kalman.couple(mean, covariance, SOC, FADE, by_fade)

    moved, per_s = abs(by_fade), noise.soc_variance_per_s_asleep
    if is_awake:
        # Large residuals may mean that SoC itself is wrong.
        excess = max(memory[RESIDUAL] - fused.limits.residual_usual, 0.0)
        per_s = noise.soc_variance_per_s + noise.recovery_per_s * excess * memory[SOC_VARIANCE]
    covariance[SOC, SOC] += per_s * elapsed_s + noise.soc_variance_per_soc * moved
    memory[CYCLED] = min(memory[CYCLED] + moved, fused.limits.most_cycled)

    lifetimes = _lifetimes(noise.voltage, elapsed_s, moved)
    gauss_markov(mean, covariance, ERROR, lifetimes, noise.voltage_correlated)
    lifetimes = _lifetimes(noise.learned, elapsed_s, moved)
    gauss_markov(mean, covariance, LEARNED_ERROR, lifetimes, noise.learned_correlated)
    gauss_markov(mean, covariance, SHIFT_ERROR, _lifetimes(noise.shift, elapsed_s, moved), 1.0)
    lifetimes = elapsed_s / noise.resistance_time_constant_s
    gauss_markov(mean, covariance, RESISTANCE_ERROR, lifetimes, noise.resistance**2)
    _wander(covariance, OFFSET, noise.offset_variance_per_s * elapsed_s, noise.offset_c_rate)
    _wander(covariance, FADE, noise.fade_variance_per_soc * moved, noise.fade)
    _wander(covariance, GROWTH, noise.growth_variance_per_soc * moved, noise.growth)
    _wander(covariance, LAGGING_GROWTH, noise.growth_variance_per_soc * moved, noise.lagging_growth)


@compiled
def _lifetimes(correlation: Correlation, elapsed_s: float, moved: float) -> float:
    return elapsed_s / correlation.time_constant_s + moved / correlation.soc_constant


@compiled
def _wander(covariance: Array, index: int, variance: float, prior_deviation: float) -> None:
    """A random walk that never leaves less known than before any data."""
    room = max(prior_deviation**2 - covariance[index, index], 0.0)
    covariance[index, index] += min(variance, room)


@compiled
def _report(fused: Fused, state: FusedState, outputs: Array) -> None:
    noise, limits, best, memory = fused.noise, fused.limits, state.best, state.memory
    soc = state.mean[SOC] + best[BEST_SOC]
    variance = noise.deviation_scale**2 * memory[SOC_VARIANCE]
    variance *= 1 + noise.deviation_per_residual * memory[RESIDUAL]
    variance += noise.deviation_least**2
    variance += (noise.deviation_per_fade * best[BEST_FADE] * (1 - soc)) ** 2
    # A few odd steps widen nothing.
    variance += (fused.misfit.deviation * max(2 * memory[MISFIT] - 1, 0.0)) ** 2
    outputs[OUT_SOC], outputs[OUT_DEVIATION] = soc, math.sqrt(variance)
    outputs[OUT_MODEL_FITS] = 1.0 if memory[MISFIT] < 0.5 else 0.0
    outputs[OUT_RESISTANCE_RATIO] = resistance_ratio(noise, best)

    # The capacity's interval assumes nothing of the cell's youth.
    rated_ah, least = fused.ecm.circuit.capacity_ah, 1 - limits.most_fade
    variance = state.covariance[FADE, FADE] + limits.least_capacity_deviation**2
    variance += (limits.capacity_deviation_per_fade * best[BEST_FADE]) ** 2
    reach = DEVIATIONS_TO_BOUND * math.sqrt(variance)
    most_fade = max(state.mean[FADE] + reach, best[BEST_FADE])
    least_fade = min(state.mean[FADE] - reach, best[BEST_FADE])
    outputs[OUT_CAPACITY_AH] = rated_ah / max(1 + best[BEST_FADE], least)
    outputs[OUT_CAPACITY_LOWER_AH] = rated_ah / max(1 + most_fade, least)
    outputs[OUT_CAPACITY_UPPER_AH] = rated_ah / max(1 + least_fade, least)


FUSED = Stage("fused", Fused, new_state, advance, further_outputs=HEALTH)
