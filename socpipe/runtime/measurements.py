"""The filter's measurements: the voltage, the end of a charge, and a network's estimate.

Each is linearised about the mean that is averaged over the hypotheses.
"""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    DIFFUSION,
    FADE,
    FIRST_TABLE_ERROR,
    FIRST_WARP,
    IMPLAUSIBLE,
    LITHIUM,
    MISMATCH,
    NETWORK_ERROR,
    OFFSET,
    RESISTANCE,
    SOC_VARIANCE,
    SURPRISES,
    TABLE_ERRORS,
    Belief,
    Fused,
    Noise,
    has_offset,
    resistance_ratio,
    warp_covariance,
)
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    BY_FAST,
    BY_MIDDLE,
    LOADS,
    SOC,
    Ecm,
    Voltage,
    lasting_pair,
    locate,
    mid_step_soc,
    mismatch_v,
    open_circuit_v,
    polarisation_v,
    voltage_of,
    write_error_slopes,
    write_slopes,
    write_terms,
)
from socpipe.runtime.resample import CURRENT, CURRENT_SPREAD, ELAPSED, TEMPERATURE, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC
from socpipe.signals import LIGHT_LOAD_C_RATE, REST_C_RATE

LEAST_SPAN_SOC = 0.005
WHITE_STEP_S = 10.0
"""White noise is stated for a mean over this long."""
NEAR_FULL_V = 0.02
LONGEST_TAPER_S = 3600.0


@compiled
def measure_voltage(fused: Fused, belief: Belief, step: Array) -> float:
    """Returns the variance of the voltage's lasting errors, over that of the mismatch alone."""
    ecm, noise, point = fused.ecm, fused.noise, belief.averaged
    jacobian, cross = np.zeros(len(point)), np.empty(len(point))
    terms, slopes_v = np.empty(ecm.tables_v.shape[2]), np.empty(LOADS)
    write_terms(ecm.circuit, point, step, terms)
    soc = _soc_in_tables(fused, point, mid_step_soc(ecm.circuit, point, step), jacobian)
    young = voltage_of(ecm, soc, step[TEMPERATURE], terms)
    expected_v = _aged_v(noise, point, young)

    # A chord across the spread of SoC, so that on a plateau a knee within reach still counts.
    spread = belief.summary[SOC_VARIANCE] + warp_covariance(fused, 0, 0)
    spread = min(spread, max(kalman.project(belief.covariance, jacobian, cross), 0.0))
    span = math.sqrt(3 * spread) + LEAST_SPAN_SOC
    high = min(soc + span, max(soc, ecm.ocv_soc_axis[-1]) + LEAST_SPAN_SOC)
    low = max(soc - span, min(soc, ecm.ocv_soc_axis[0]) - LEAST_SPAN_SOC)
    low_v = _aged_v(noise, point, voltage_of(ecm, low, step[TEMPERATURE], terms))
    high_v = _aged_v(noise, point, voltage_of(ecm, high, step[TEMPERATURE], terms))
    slope_v = (high_v - low_v) / (high - low)
    curvature_v = low_v + slope_v * (soc - low) - expected_v
    for k in prange(len(point)):
        jacobian[k] *= slope_v

    at = locate(ecm.soc_axis, ecm.temperature_axis, soc, step[TEMPERATURE])
    by_current_v = resistance_ratio(noise, point) * write_slopes(ecm, at, point, step, jacobian)
    jacobian[OFFSET] = -by_current_v if has_offset(fused, step) else 0.0
    jacobian[RESISTANCE], jacobian[DIFFUSION] = polarisation_v(young), young.slow_v
    jacobian[FADE] += noise.resistance_per_fade * polarisation_v(young)
    residual_v = step[VOLTAGE] - expected_v - jacobian[OFFSET] * point[OFFSET]

    usual_v = mismatch_v(ecm, at, point, step)
    jacobian[MISMATCH] = noise.mismatch * usual_v
    write_error_slopes(ecm, at, young, terms, slopes_v)
    # The last state stands for all further errors, and for those of age.
    pooled = (noise.aged_v * point[FADE]) ** 2
    for k in prange(TABLE_ERRORS - 1, LOADS):
        pooled += (noise.tables * slopes_v[k]) ** 2
    for k in prange(TABLE_ERRORS - 1):
        part_v = (
            young.fast_v if k == BY_FAST else young.middle_v if k == BY_MIDDLE else young.slow_v
        )
        jacobian[FIRST_TABLE_ERROR + k] = noise.tables * slopes_v[k] + noise.sister_share * part_v
    jacobian[FIRST_WARP - 1] = math.sqrt(pooled)
    lasting = explained_v = 0.0
    for k in prange(MISMATCH, FIRST_WARP):
        lasting += jacobian[k] ** 2
        explained_v += jacobian[k] * point[k]

    # The voltage and the current of a lone sample may not be of one moment.
    unmodelled = curvature_v**2 + (young.fast_v**2 if step[ELAPSED] == 0 else 0.0)
    _monitor(noise, belief, step, residual_v**2 / (lasting + unmodelled + slope_v**2 * spread))
    # A first surprise teaches nothing. SoC is freed before the next step.
    if belief.summary[SURPRISES] != 1:
        white = unmodelled + (noise.white * usual_v) ** 2 * _whiteness(step)
        _update(noise, belief, jacobian, residual_v - explained_v, white)
    return float(lasting / jacobian[MISMATCH] ** 2)


@compiled
def measure_taper(fused: Fused, belief: Belief, step: Array) -> None:
    """SoC = 1 - time constant * (current - C/40), while the voltage of a full cell is held

    That is what full means, however the cell has aged. The current dies away exponentially, and
    its lag behind an RC pair gives the time constant.
    """
    ecm, noise, point = fused.ecm, fused.noise, belief.averaged
    pairs, pair = len(ecm.circuit.time_constants_s), lasting_pair(ecm.circuit)
    current = step[CURRENT] / ecm.circuit.capacity_ah - point[OFFSET]
    lagged = point[len(point) - pairs + pair] - point[OFFSET]
    taper_s = ecm.circuit.time_constants_s[pair] * lagged / max(lagged - current, 1e-9)
    is_steady = step[CURRENT_SPREAD] < REST_C_RATE * ecm.circuit.capacity_ah
    is_dying = is_steady and current > REST_C_RATE and 0 < taper_s < LONGEST_TAPER_S
    if is_dying and step[VOLTAGE] > open_circuit_v(ecm, 1.0, step[TEMPERATURE]) - NEAR_FULL_V:
        to_come = max(current - LIGHT_LOAD_C_RATE, 0.0) * taper_s / 3600
        jacobian = np.zeros(len(point))
        jacobian[SOC] = 1.0
        white = (noise.white * (to_come + noise.full_soc)) ** 2 * _whiteness(step)
        _update(noise, belief, jacobian, 1 - to_come - point[SOC], white)


@compiled
def measure_network(
    fused: Fused, belief: Belief, step: Array, learned: Array, unfamiliar: float
) -> None:
    """A network does not know when its input is new to it. The circuit does, and tells it."""
    noise, point, jacobian = fused.noise, belief.averaged, np.zeros(len(belief.mean))
    variance = learned[OUT_DEVIATION] ** 2 * unfamiliar
    variance += (noise.network_per_fade * point[FADE]) ** 2
    # Student's t: one that strays far has a larger error, and so cannot hold the estimate still.
    strayed = max((learned[OUT_SOC] - point[SOC]) ** 2 - belief.summary[SOC_VARIANCE], 0.0)
    variance = (noise.freedom * variance + strayed) / (noise.freedom + 1)
    jacobian[SOC], jacobian[NETWORK_ERROR] = 1.0, math.sqrt(variance)
    # It learned from the same tests, so it shares their error along SoC.
    soc = point[SOC] + _warp(fused.ecm, point, point[SOC], jacobian)
    innovation = learned[OUT_SOC] - soc - jacobian[NETWORK_ERROR] * point[NETWORK_ERROR]
    white = (noise.white * jacobian[NETWORK_ERROR]) ** 2 * _whiteness(step)
    _update(noise, belief, jacobian, innovation, white)


@compiled
def _soc_in_tables(fused: Fused, point: Array, soc: float, jacobian: Array) -> float:
    """Lost lithium leaves the curve's top where it was in ampere-hours, and moves its knee."""
    knots = fused.ecm.warp_soc_axis
    above_knee = min(max((soc - knots[0]) / (knots[1] - knots[0]), 0.0), 1.0)
    depth = max(1 - soc, 0.0) * above_knee
    jacobian[SOC], jacobian[FADE] = 1.0, depth * (fused.noise.lithium_share + point[LITHIUM])
    jacobian[LITHIUM] = depth * point[FADE]
    return float(soc + jacobian[FADE] * point[FADE] + _warp(fused.ecm, point, soc, jacobian))


@compiled
def _warp(ecm: Ecm, point: Array, soc: float, jacobian: Array) -> float:
    """A straight line between each two knots, which ends at zero where the cell is full."""
    knots, warp = ecm.warp_soc_axis, 0.0
    for k in prange(len(knots) - 1):
        falling = (knots[k + 1] - soc) / (knots[k + 1] - knots[k])
        rising = (soc - knots[max(k - 1, 0)]) / max(knots[k] - knots[max(k - 1, 0)], 1e-9)
        jacobian[FIRST_WARP + k] = max(min(falling, rising if k > 0 else 1.0), 0.0)
        warp += jacobian[FIRST_WARP + k] * point[FIRST_WARP + k]
    return warp


@compiled
def _aged_v(noise: Noise, point: Array, young: Voltage) -> float:
    aged_v = (
        resistance_ratio(noise, point) * polarisation_v(young) + point[DIFFUSION] * young.slow_v
    )
    return float(young.open_circuit_v + aged_v)


@compiled
def _whiteness(step: Array) -> float:
    return float(WHITE_STEP_S / step[ELAPSED]) if 0 < step[ELAPSED] < WHITE_STEP_S else 1.0


@compiled
def _update(noise: Noise, belief: Belief, jacobian: Array, innovation: float, white: float) -> None:
    """Given the innovation at the averaged mean. One of many deviations weighs less (Huber)."""
    cross, apart = np.empty(len(jacobian)), 0.0
    for k in prange(len(jacobian)):
        apart += jacobian[k] * (belief.mean[k] - belief.averaged[k])
    variance = max(kalman.project(belief.covariance, jacobian, cross), 0.0) + white
    variance *= max(1.0, abs(innovation - apart) / (noise.outlier * math.sqrt(variance)))
    kalman.correct(belief.mean, belief.covariance, cross, innovation - apart, variance)


@compiled
def _monitor(noise: Noise, belief: Belief, step: Array, squared_residual: float) -> None:
    """Keep the running share of steps whose voltage, or whose explanation, is implausible."""
    point, summary = belief.averaged, belief.summary
    # Any one fault may be large in a sound log, but another kind of cell needs several.
    faults = abs(point[OFFSET]) / noise.offset_c_rate + abs(point[RESISTANCE]) / noise.resistance
    faults += max(abs(point[FADE] / noise.fade - 1) - 1, 0.0)
    is_too_young = resistance_ratio(noise, point) < noise.least_resistance_ratio
    squares = squared_residual / noise.outlier**2 + (faults / noise.most_faults) ** 2
    is_implausible = is_too_young or squares > 1
    renewed = -math.expm1(-step[ELAPSED] / noise.misfit_s)
    summary[IMPLAUSIBLE] += renewed * ((1.0 if is_implausible else 0.0) - summary[IMPLAUSIBLE])
    is_surprise = squared_residual > noise.outlier**2
    summary[SURPRISES] = min(summary[SURPRISES] + 1, 2.0) if is_surprise else 0.0
