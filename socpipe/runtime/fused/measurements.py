"""The filter's three measurements: the voltage, the learned estimate, and the end of a charge."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    ERROR,
    FIRST_RC,
    PAIRS,
    SOC,
    Voltage,
    expected_voltage,
    extrapolation_variance,
)
from socpipe.runtime.fused.misfit import watch_fit
from socpipe.runtime.fused.states import (
    BEST_FADE,
    BEST_OFFSET,
    BEST_SOC,
    FADE,
    FUSED_STATES,
    GROWTH,
    HELD_S,
    LAGGING_GROWTH,
    LEARNED_ERROR,
    MEAN_VOLTAGE,
    OFFSET,
    RESIDUAL,
    RESISTANCE_ERROR,
    SHIFT_ERROR,
    SOC_VARIANCE,
    Fused,
    FusedState,
    Noise,
    aged_voltage,
    reads_current,
    resistance_ratio,
)
from socpipe.runtime.resample import CURRENT, ELAPSED, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC

TAPER_RC = FIRST_RC + 2


@compiled
def measure_voltage(fused: Fused, state: FusedState, step: Array) -> float:
    """voltage = OCV + hysteresis + polarisation(current - offset) * (1 + growth) + errors

    It is linearised about the best estimate, by a chord across SoC's spread, so that a flat curve
    with a knee in reach still informs. Returns the variance of the shift error over the usual one.
    """
    ecm, noise, limits = fused.ecm, fused.noise, fused.limits
    mean, best, memory = state.mean, state.best, state.memory
    point, jacobian = mean.copy(), np.zeros(FUSED_STATES)
    # Lost lithium leaves the curve's top where it was in ampere-hours, and brings the knee nearer.
    soc = mean[SOC] + best[BEST_SOC]
    above_knee = min(max((soc - ecm.soc_axis[0]) / limits.knee_soc, 0.0), 1.0)
    by_fade = noise.truncated_share * max(1 - soc, 0.0) * above_knee
    soc += by_fade * best[BEST_FADE]
    reach = math.sqrt(3 * memory[SOC_VARIANCE]) + limits.least_reach
    high_soc = min(soc + reach, max(soc, ecm.soc_axis[-1]) + limits.least_reach)
    low_soc = max(soc - reach, min(soc, ecm.soc_axis[0]) - limits.least_reach)
    point[SOC] = high_soc
    high_v = aged_voltage(noise, best, expected_voltage(ecm, point, step, jacobian))
    point[SOC] = low_soc
    low_v = aged_voltage(noise, best, expected_voltage(ecm, point, step, jacobian))
    point[SOC] = soc
    expected = expected_voltage(ecm, point, step, jacobian)
    slope_v = (high_v - low_v) / (high_soc - low_soc)
    curvature_v = (low_v + slope_v * (soc - low_soc) - aged_voltage(noise, best, expected)) / 3

    polarisation_v = expected.terminal_v - expected.open_circuit_v
    per_current_v = expected.per_current_v
    for k in prange(PAIRS):
        per_current_v += jacobian[FIRST_RC + k]
    per_current_v *= resistance_ratio(noise, best) if reads_current(fused, step) else 0.0
    jacobian[SOC], jacobian[OFFSET] = slope_v, -per_current_v
    jacobian[GROWTH], jacobian[LAGGING_GROWTH] = polarisation_v, expected.lagging_v
    jacobian[FADE] = noise.growth_per_fade * polarisation_v + slope_v * by_fade
    residual_v = step[VOLTAGE] - expected.terminal_v - slope_v * (mean[SOC] - soc)
    for k in prange(OFFSET, LAGGING_GROWTH + 1):
        residual_v -= jacobian[k] * mean[k]

    usual = expected.deviation_v**2
    shift = shift_variance(fused, best, point, step, expected, slope_v)
    allowed = usual + shift + (noise.resistance * polarisation_v) ** 2
    # Residuals that stay too large mean an error that nobody foresaw.
    shift += noise.shift_per_residual * max(memory[RESIDUAL] - 1, 0.0) * allowed
    jacobian[SHIFT_ERROR], jacobian[RESISTANCE_ERROR] = math.sqrt(shift), polarisation_v
    innovation_v = residual_v - jacobian[ERROR] * mean[ERROR]
    for k in prange(RESISTANCE_ERROR, SHIFT_ERROR + 1):
        innovation_v -= jacobian[k] * mean[k]
    white = noise.voltage_white * usual + noise.shift_white * shift
    white += noise.linearisation_white * curvature_v**2
    _update(fused, state, jacobian, innovation_v, white)

    allowed += slope_v**2 * memory[SOC_VARIANCE]
    renewed = -math.expm1(-step[ELAPSED] / limits.residual_time_constant_s)
    memory[RESIDUAL] += renewed * (
        min(residual_v**2 / allowed, limits.residual_most) - memory[RESIDUAL]
    )
    allowed += (fused.misfit.soc_allowance * slope_v) ** 2
    allowed += (fused.misfit.polarisation_allowance * polarisation_v) ** 2
    watch_fit(fused, state, step, residual_v**2 / allowed, expected.per_current_v)
    return float(shift / usual)


@compiled
def shift_variance(
    fused: Fused, best: Array, point: Array, step: Array, expected: Voltage, slope_v: float
) -> float:
    """Of the voltage's error under an unfamiliar load, and in a cell that has aged."""
    noise, polarisation_v = fused.noise, expected.terminal_v - expected.open_circuit_v
    unknown = extrapolation_variance(fused.ecm, point, step, polarisation_v)
    fade = min(abs(best[BEST_FADE]), fused.limits.most_fade)
    aged = fade**2 * (noise.shift_v_per_fade**2 + (noise.shift_soc_per_fade * slope_v) ** 2)
    grown_v = aged_voltage(noise, best, expected) - expected.terminal_v
    return float(
        noise.shift_extrapolation * unknown + aged + (noise.shift_per_growth * grown_v) ** 2
    )


@compiled
def learned_deviation(noise: Noise, best: Array, learned: Array, unfamiliar: float) -> float:
    """A network does not know when its input is unlike its training, so it is told."""
    variance = learned[OUT_DEVIATION] ** 2 * (1 + noise.learned_per_shift * unfamiliar)
    return math.sqrt(variance + (noise.learned_per_fade * best[BEST_FADE]) ** 2)


@compiled
def measure_learned(fused: Fused, state: FusedState, learned: Array, unfamiliar: float) -> None:
    """learned SoC = SoC + its deviation * (a correlated error + white noise)

    The further it strays, the larger its deviation, so that it cannot hold the estimate still.
    """
    noise, mean, jacobian = fused.noise, state.mean, np.zeros(FUSED_STATES)
    variance = learned_deviation(noise, state.best, learned, unfamiliar) ** 2
    apart = (learned[OUT_SOC] - mean[SOC] - state.best[BEST_SOC]) / fused.limits.outlier_deviations
    excess = max(apart**2 - variance - state.memory[SOC_VARIANCE], 0.0)
    deviation = math.sqrt(variance + noise.learned_rejection * excess)
    jacobian[SOC], jacobian[LEARNED_ERROR] = 1.0, deviation
    jacobian[OFFSET] = noise.learned_per_offset * learned[OUT_DEVIATION]
    innovation = learned[OUT_SOC] - mean[SOC] - deviation * mean[LEARNED_ERROR]
    innovation -= jacobian[OFFSET] * mean[OFFSET]
    _update(fused, state, jacobian, innovation, noise.learned_white * deviation**2)


@compiled
def measure_taper(fused: Fused, state: FusedState, step: Array) -> None:
    """SoC = 1 - time constant * (current - final current) / capacity, at the full voltage

    The current then dies away exponentially, and its lag behind an RC pair gives the time constant.
    """
    taper, noise, circuit = fused.taper, fused.noise, fused.ecm.circuit
    mean, best, memory = state.mean, state.best, state.memory
    rise_v = step[VOLTAGE] - memory[MEAN_VOLTAGE]
    memory[MEAN_VOLTAGE] -= math.expm1(-step[ELAPSED] / taper.voltage_time_constant_s) * rise_v
    current = step[CURRENT] / circuit.capacity_ah - best[BEST_OFFSET]
    lagged = mean[TAPER_RC] - best[BEST_OFFSET]
    is_held = step[VOLTAGE] >= taper.least_voltage_v and abs(rise_v) < taper.steady_v
    is_dying = current > taper.end_c_rate / 2 and lagged > taper.least_fall * current
    memory[HELD_S] = memory[HELD_S] + step[ELAPSED] if is_held and is_dying else 0.0
    if memory[HELD_S] >= taper.least_held_s:
        time_constant_s = (
            circuit.time_constants_s[TAPER_RC - FIRST_RC] * lagged / (lagged - current)
        )
        hours = min(time_constant_s, taper.longest_time_constant_s) / 3600
        to_come = hours * max(current - taper.end_c_rate, 0.0) * (1 + best[BEST_FADE])
        white = (noise.taper_share * to_come + noise.taper_least) ** 2
        innovation = 1 - to_come - mean[SOC]
        # This is the definition of full, so a filter that is sure of something else must yield.
        excess = max((innovation - best[BEST_SOC]) ** 2 - white - 4 * memory[SOC_VARIANCE], 0.0)
        state.covariance[SOC, SOC] += noise.taper_recovery_per_s * step[ELAPSED] * excess
        jacobian = np.zeros(FUSED_STATES)
        jacobian[SOC] = 1.0
        white *= taper.correlation_s / step[ELAPSED]
        _update(fused, state, jacobian, innovation, white)


@compiled
def _update(
    fused: Fused, state: FusedState, jacobian: Array, innovation: float, white: float
) -> None:
    """Huber weighting: an innovation beyond a few standard deviations is down-weighted."""
    cross = np.empty(FUSED_STATES)
    variance = kalman.project(state.covariance, jacobian, cross) + white
    excess = max(1.0, abs(innovation) / (fused.limits.outlier_deviations * math.sqrt(variance)))
    kalman.correct(state.mean, state.covariance, cross, innovation, variance * excess)
