"""What the voltage says: of the filter's states, or of the current if that has no sensor."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    BALANCE,
    DIFFUSION,
    FADE,
    FIRST_TABLE_ERROR,
    JUMP_LOG_ODDS,
    LEADS,
    MISMATCH,
    OFFSET,
    POOLED_ERROR,
    RESISTANCE,
    SOC_VARIANCE,
    TABLE_ERRORS,
    UNFAMILIAR,
    VOLTAGE_GAIN,
    Belief,
    Fused,
    Noise,
    end_of_errors,
    resistance_ratio,
    restart_soc,
    warp_covariance,
)
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    LOADS,
    SOC,
    Ecm,
    GridPoint,
    Voltage,
    clip,
    error_variance,
    error_variance_at,
    expected_voltage,
    fraction,
    instant_slope_v,
    interval_of,
    kept_after,
    lerp,
    locate,
    mid_step_soc,
    mismatch_v,
    open_circuit_v,
    polarisation_v,
    voltage_from,
    voltage_of,
    write_error_slopes,
    write_slopes,
    write_terms,
)
from socpipe.runtime.measurements import at_cell_v, update, warp_at, white_variance
from socpipe.runtime.monitor import is_idle, watch_fit, watch_leaps
from socpipe.runtime.resample import (
    AGE,
    ALIASING,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    HIDDEN_CURRENT,
    TEMPERATURE,
)

LEAST_SPAN_SOC = 0.005
JUST_WOKEN_S, LONG_LOG_ODDS = 60.0, 6.0
"""A cell that has just woken may be full, unless the odds against that are long."""
MEAN_CURVATURE, LASTING_CURVATURE = 1 / 3, 2 / 9
"""The mean and the variance of a parabola over a normal spread, by its distance from the chord."""
ALIASED = 3.0
"""One thin sample is drawn out over several steps, which share its error."""
KNEE_V, KNEE_SOC, OFF_CURVE_V = 0.1, 0.15, 0.03


@compiled
def measure_voltage(fused: Fused, belief: Belief, step: Array) -> None:
    ecm, noise, point, covariance = fused.ecm, fused.noise, belief.averaged, belief.covariance
    jacobian, cross = np.zeros(len(point)), np.empty(len(point))
    terms = np.empty(ecm.tables_v.shape[2])
    write_terms(ecm.circuit, point, step, terms)
    soc = _soc_in_tables(ecm, point, mid_step_soc(ecm.circuit, point[SOC], step), jacobian)

    # A chord across the spread of SoC, so that on a plateau a knee within reach still counts.
    spread = belief.summary[SOC_VARIANCE] + warp_covariance(fused, 0, 0)
    spread = min(spread, kalman.project(covariance, jacobian, cross))
    may_be_full = step[AGE] <= JUST_WOKEN_S and belief.summary[JUMP_LOG_ODDS] < LONG_LOG_ODDS
    span, reach = math.sqrt(3 * spread), 1.0 if may_be_full else noise.reach
    # A broad belief is linearised short of the knee at full, where it would swing to and fro.
    short = 0.0 if may_be_full else max(soc + span / 5 - 1.01, 0.0)
    soc -= short
    young = voltage_of(ecm, soc, step[TEMPERATURE], terms)
    expected_v = _aged_v(noise, point, young)
    high = soc + min(span, reach * max(ecm.ocv_soc_axis[-1] - soc, 0.0)) + LEAST_SPAN_SOC
    low = soc - min(span, noise.reach * max(soc - ecm.ocv_soc_axis[0], 0.0)) - LEAST_SPAN_SOC
    low_v = _aged_v(noise, point, voltage_of(ecm, low, step[TEMPERATURE], terms))
    high_v = _aged_v(noise, point, voltage_of(ecm, high, step[TEMPERATURE], terms))
    slope_v = (high_v - low_v) / (high - low)
    curvature_v = low_v + slope_v * (soc - low) - expected_v
    expected_v += slope_v * short
    for k in prange(len(point)):
        jacobian[k] *= slope_v

    at = locate(ecm.soc_axis, ecm.temperature_axis, soc, step[TEMPERATURE])
    by_current_v = resistance_ratio(noise, point) * write_slopes(ecm, at, point, step, jacobian)
    jacobian[VOLTAGE_GAIN], jacobian[OFFSET] = young.open_circuit_v, -by_current_v
    c_rate, polarised_v = step[CURRENT] / ecm.circuit.capacity_ah, polarisation_v(young)
    # The voltage does not answer a sensor's noise, which would read as no resistance at all.
    if abs(polarised_v + noise.leads_v * c_rate) > OFF_CURVE_V:
        jacobian[LEADS], jacobian[RESISTANCE] = c_rate, polarised_v
        jacobian[DIFFUSION] = young.slow_v
        jacobian[FADE] += noise.resistance_per_fade * polarised_v
    cell_v = at_cell_v(fused, point, step) + by_current_v * point[OFFSET]
    apart_v = cell_v - expected_v

    usual_v = mismatch_v(ecm, at, point, step)
    mismatch = (noise.mismatch * usual_v) ** 2
    of_circuit = mismatch + LASTING_CURVATURE * curvature_v**2
    if ecm.circuit.is_reduced:
        # The fast pair's current was guessed at the cold start, and has no variance of its own.
        guessed = kept_after(2 / ecm.circuit.time_constants_s[0] * step[AGE])
        of_circuit += ecm.rc_covariance[0, 0] * guessed * jacobian[-2] ** 2
    _write_errors(fused, point, at, young, terms, of_circuit, jacobian)
    lasting = explained_v = 0.0
    for k in prange(POOLED_ERROR, end_of_errors(ecm) if ecm.circuit.is_reduced else BALANCE):
        lasting += jacobian[k] ** 2
        explained_v += jacobian[k] * point[k]

    # The RC currents follow the load between samples.
    lagging_v = (by_current_v - instant_slope_v(ecm, at, step)) / ecm.circuit.capacity_ah
    of_samples = (ALIASED * lagging_v * step[ALIASING]) ** 2 + fused.sensors.voltage_noise_v**2
    white = of_samples + curvature_v**2
    deviations = apart_v / math.sqrt(lasting + white + slope_v**2 * spread)
    inward = 1.0 if soc < 0.5 else -1.0
    if inward * apart_v > OFF_CURVE_V:
        # At a knee the errors are large, but none takes the voltage past the curve further in.
        further = (high if inward > 0 else low) + inward * KNEE_SOC
        beyond_v = cell_v - _aged_v(noise, point, voltage_from(ecm, further, step, terms))
        variance = noise.tables**2 * error_variance_at(ecm, further, point, step, terms)
        beyond = beyond_v / math.sqrt(variance + of_samples)
        deviations = beyond if beyond / deviations > 1 else deviations
    teaches = watch_fit(fused, belief, step, deviations)
    watch_leaps(fused, belief, step, polarised_v, usual_v)
    if teaches:
        white += white_variance(noise, step, usual_v)
        # Without this, a voltage on a plateau would draw SoC towards a knee within reach.
        apart_v -= 0.0 if may_be_full else MEAN_CURVATURE * curvature_v
        if is_idle(fused, step) and step[AGE] > JUST_WOKEN_S:
            # Only the estimate moves along the curve, whose bend must not pass for a sign of gain.
            kalman.project(covariance, jacobian, cross)
            jacobian[VOLTAGE_GAIN] -= cross[VOLTAGE_GAIN] / covariance[VOLTAGE_GAIN, VOLTAGE_GAIN]
        update(noise, belief, jacobian, apart_v - explained_v, white)
    if fused.has_network:
        belief.summary[UNFAMILIAR] = lasting / mismatch


@compiled
def infer_current(fused: Fused, belief: Belief, step: Array) -> None:
    """Write the current that explains the voltage into the step, by Newton's method from zero.

    SoC then follows the voltage, and its error settles to the circuit's, over the curve's slope.
    """
    ecm, noise, point, soc = fused.ecm, fused.noise, belief.averaged, belief.averaged[SOC]
    step[CURRENT] = step[CURRENT_SPREAD] = step[CURRENT_TREND] = step[HIDDEN_CURRENT] = 0.0
    at = locate(ecm.soc_axis, ecm.temperature_axis, soc, step[TEMPERATURE])
    per_c_rate_v, error_v = 1.0, 0.0
    for _ in range(3):
        expected = expected_voltage(ecm, point, step)
        # The fast pairs add about half to the instant resistance.
        per_c_rate_v = 1.5 * instant_slope_v(ecm, at, step) + max(point[LEADS], 0.0)
        apart_v = at_cell_v(fused, point, step) - _aged_v(noise, point, expected)
        step[CURRENT] += clip(apart_v / per_c_rate_v, -2.0, 2.0) * ecm.circuit.capacity_ah
        error_v = noise.resistance * polarisation_v(expected)
    error_v = math.sqrt(error_v**2 + noise.tables**2 * error_variance(ecm, point, step))
    deviation = math.sqrt(belief.summary[SOC_VARIANCE])
    high_v = open_circuit_v(ecm, min(soc + deviation, 1.0), step[TEMPERATURE])
    low_v = open_circuit_v(ecm, max(soc - deviation, 0.0), step[TEMPERATURE])
    drift = (error_v - (high_v - low_v) / 2) / per_c_rate_v * step[ELAPSED] / 3600
    restart_soc(belief, soc, max(deviation + drift, deviation / 2) ** 2)


@compiled
def _write_errors(
    fused: Fused,
    point: Array,
    at: GridPoint,
    young: Voltage,
    terms: Array,
    of_circuit: float,
    jacobian: Array,
) -> None:
    """One state stands for all that have none of their own, and for the errors of age."""
    noise, slopes_v = fused.noise, np.empty(LOADS)
    own = 0 if fused.ecm.circuit.is_reduced else TABLE_ERRORS
    write_error_slopes(fused.ecm, at, young, terms, slopes_v)
    pooled = (noise.aged_v * point[FADE]) ** 2
    if fused.ecm.circuit.is_reduced:
        pooled += of_circuit
    else:
        jacobian[MISMATCH] = math.sqrt(of_circuit)
    for k in prange(own, LOADS):
        pooled += (noise.tables * slopes_v[k]) ** 2
    for k in prange(own):
        jacobian[FIRST_TABLE_ERROR + k] = noise.tables * slopes_v[k]
    jacobian[POOLED_ERROR] = math.sqrt(pooled)


@compiled
def _soc_in_tables(ecm: Ecm, point: Array, soc: float, jacobian: Array) -> float:
    """Age moves the electrodes against each other, and so reshapes the curve."""
    knots, row = ecm.soc_axis, interval_of(ecm.soc_axis, soc)
    up = clip(fraction(soc, knots[row], knots[row + 1]), 0.0, 1.0)
    jacobian[SOC], jacobian[FADE] = 1.0, lerp(ecm.ageing[row, 0], ecm.ageing[row + 1, 0], up)
    if not ecm.circuit.is_reduced:
        deviation = lerp(ecm.ageing[row, 1], ecm.ageing[row + 1, 1], up)
        jacobian[BALANCE] = deviation * point[FADE]
        jacobian[FADE] += deviation * point[BALANCE]
    return float(soc + jacobian[FADE] * point[FADE] + warp_at(ecm, point, soc, jacobian))


@compiled
def _aged_v(noise: Noise, point: Array, young: Voltage) -> float:
    polarised_v = resistance_ratio(noise, point) * polarisation_v(young)
    return float(young.open_circuit_v + polarised_v + point[DIFFUSION] * young.slow_v)
