"""The filter's update, and what it measures besides the voltage: a full cell, a zero, a network.

Each is linearised about the mean that is averaged over the hypotheses.
"""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    CYCLED,
    FADE,
    JUMP,
    LEADS,
    NETWORK_ERROR,
    OFFSET,
    SOC_VARIANCE,
    STILL_S,
    UNFAMILIAR,
    VOLTAGE_GAIN,
    Belief,
    Fused,
    Noise,
    first_warp,
)
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import SOC, Ecm, lasting_pair, open_circuit_v
from socpipe.runtime.resample import (
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    TEMPERATURE,
    VOLTAGE,
)
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC
from socpipe.signals import LIGHT_LOAD_C_RATE, REST_C_RATE

WHITE_STEP_S = 10.0
"""White noise is stated for a mean over this long."""
NEAR_FULL_V = 0.02
MISREAD_V = 0.02
LONGEST_TAPER_S, SETTLED_S = 3600.0, 7200.0


@compiled
def measure_full(fused: Fused, belief: Belief, step: Array) -> None:
    """SoC = 1 - time constant * (current - C/40), while the voltage of a full cell is held

    That is what full means, however the cell has aged. The current dies away exponentially, and
    its lag behind an RC pair gives the time constant. No cell is more than full, either.
    """
    ecm, noise, point = fused.ecm, fused.noise, belief.averaged
    pairs, pair = len(ecm.circuit.time_constants_s), lasting_pair(ecm.circuit)
    current = step[CURRENT] / ecm.circuit.capacity_ah - point[OFFSET]
    lagged = point[len(point) - pairs + pair] - point[OFFSET]
    taper_s = ecm.circuit.time_constants_s[pair] * lagged / max(lagged - current, 1e-9)
    is_steady = step[CURRENT_SPREAD] < REST_C_RATE * ecm.circuit.capacity_ah
    is_dying = is_steady and current > 2 * REST_C_RATE and 0 < taper_s < LONGEST_TAPER_S
    below_v = open_circuit_v(ecm, 1.0, step[TEMPERATURE]) - at_cell_v(fused, point, step)
    if is_dying and below_v < NEAR_FULL_V:
        to_come = max(current - LIGHT_LOAD_C_RATE, 0.0) * taper_s / 3600
        white = white_variance(noise, step, 2 * (to_come + noise.full_soc))
        _measure_state(noise, belief, SOC, 1 - to_come, white)
    elif point[SOC] > 1 + noise.full_soc:
        _measure_state(noise, belief, SOC, 1.0, white_variance(noise, step, noise.full_soc))


@compiled
def measure_zero(fused: Fused, belief: Belief, step: Array) -> None:
    """A sensor that reads a steady zero has no more offset than a rest can hide."""
    unsteady_a = abs(step[CURRENT]) + step[CURRENT_SPREAD] + WHITE_STEP_S * abs(step[CURRENT_TREND])
    is_zero = step[ELAPSED] > 0 and unsteady_a < REST_C_RATE / 5 * fused.ecm.circuit.capacity_ah
    excess = belief.covariance[OFFSET, OFFSET] / REST_C_RATE**2 - 1
    if is_zero and excess > 1 and abs(belief.averaged[OFFSET]) < 2 * REST_C_RATE:
        _measure_state(fused.noise, belief, OFFSET, 0.0, REST_C_RATE**2 * (1 + 1 / excess))


@compiled
def measure_network(fused: Fused, belief: Belief, step: Array, learned: Array) -> None:
    """A network does not know when its input is new to it. The circuit does, and tells it."""
    noise, point, jacobian = fused.noise, belief.averaged, np.zeros(len(belief.mean))
    variance = learned[OUT_DEVIATION] ** 2 * belief.summary[UNFAMILIAR]
    variance += (noise.network_per_fade * point[FADE]) ** 2
    # Student's t: one that strays far has a larger error, and so cannot hold the estimate still.
    strayed = max((learned[OUT_SOC] - point[SOC]) ** 2 - belief.summary[SOC_VARIANCE], 0.0)
    variance = (noise.freedom * variance + strayed) / (noise.freedom + 1)
    jacobian[SOC] = 1.0
    # It makes the same errors in every cycle, and they must not add up as evidence.
    jacobian[NETWORK_ERROR] = math.sqrt(variance) * max(belief.summary[CYCLED], 1.0)
    # It learned from the same tests, so it shares their error along SoC.
    soc = point[SOC] + warp_at(fused.ecm, point, point[SOC], jacobian)
    innovation = learned[OUT_SOC] - soc - jacobian[NETWORK_ERROR] * point[NETWORK_ERROR]
    update(
        noise, belief, jacobian, innovation, white_variance(noise, step, jacobian[NETWORK_ERROR])
    )


@compiled
def is_misread(fused: Fused, belief: Belief, step: Array) -> bool:
    return bool(abs(step[VOLTAGE] - at_cell_v(fused, belief.averaged, step)) > MISREAD_V)


@compiled
def at_cell_v(fused: Fused, point: Array, step: Array) -> float:
    """The reading, less what the sensor and the leads add to it."""
    leads_v = point[LEADS] * step[CURRENT] / fused.ecm.circuit.capacity_ah
    return float(step[VOLTAGE] * (1 - point[VOLTAGE_GAIN]) - leads_v)


@compiled
def warp_at(ecm: Ecm, point: Array, soc: float, jacobian: Array) -> float:
    """A straight line between each two knots, which ends at zero where the cell is full."""
    knots, first, warp = ecm.warp_soc_axis, first_warp(ecm), 0.0
    for k in prange(len(knots) - 1):
        falling = (knots[k + 1] - soc) / (knots[k + 1] - knots[k])
        rising = (soc - knots[max(k - 1, 0)]) / max(knots[k] - knots[max(k - 1, 0)], 1e-9)
        jacobian[first + k] = max(min(falling, rising if k > 0 else 1.0), 0.0)
        warp += jacobian[first + k] * point[first + k]
    return warp


@compiled
def white_variance(noise: Noise, step: Array, usual: float) -> float:
    shortness = WHITE_STEP_S / step[ELAPSED] if 0 < step[ELAPSED] < WHITE_STEP_S else 1.0
    return float((noise.white * usual) ** 2 * shortness)


@compiled
def update(noise: Noise, belief: Belief, jacobian: Array, innovation: float, white: float) -> None:
    """Given the innovation at the averaged mean. One of many deviations weighs less (Huber)."""
    cross, at_mean = np.empty(len(jacobian)), innovation
    for k in prange(len(jacobian)):
        at_mean -= jacobian[k] * (belief.mean[k] - belief.averaged[k])
    variance = kalman.project(belief.covariance, jacobian, cross) + white
    variance *= max(1.0, abs(at_mean) / (noise.outlier * math.sqrt(variance)))
    kalman.correct(belief.mean, belief.covariance, cross, at_mean, variance)
    if belief.summary[STILL_S] > SETTLED_S:
        # A long rest tells no more of the cell, and its noise would add up as evidence (Schmidt).
        cross[SOC] = cross[JUMP] = cross[OFFSET] = 0.0
        kalman.correct(belief.mean, belief.covariance, cross, at_mean, -variance)


@compiled
def _measure_state(noise: Noise, belief: Belief, index: int, value: float, white: float) -> None:
    jacobian = np.zeros(len(belief.mean))
    jacobian[index] = 1.0
    update(noise, belief, jacobian, value - belief.averaged[index], white)
