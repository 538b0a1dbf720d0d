"""Whether the readings are those of a cell like the model's, from sensors that work."""

import math

from socpipe.arrays import Array
from socpipe.runtime.belief import (
    CYCLED,
    FADE,
    IMPLAUSIBLE,
    IS_FROZEN,
    KEPT_CYCLED,
    KEPT_FADE,
    KEPT_MEAN,
    KEPT_SOC,
    KEPT_VARIANCE,
    LAST_POLARISATION_V,
    LAST_V,
    LEADS,
    LEAP_SIGN,
    LEAPS,
    OFFSET,
    OPPOSED,
    READS_HIGH,
    RESISTANCE,
    RISING_AGE_S,
    STEADY_A,
    STEADY_S,
    STILL_S,
    STILL_SOC,
    SURPRISES,
    VOLTAGE_GAIN,
    Belief,
    Fused,
    resistance_ratio,
)
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import SOC, lerp, lost_after, open_circuit_v
from socpipe.runtime.hypotheses import fault_variance
from socpipe.runtime.resample import (
    AGE,
    ALIASING,
    CURRENT,
    CURRENT_SPREAD,
    ELAPSED,
    GAP,
    NO_CURRENT,
    NO_VOLTAGE,
    TEMPERATURE,
    UNWATCHED,
    VOLTAGE,
)
from socpipe.signals import IDLE_C_RATE, REST_C_RATE

LEAST_LEAP_V = 0.01
FELT_C_RATE = 0.4
"""A change of load that no working voltage sensor can miss."""
MOST_LEAPS = 2
"""A glitch makes two. More, while the current reading stands still, mean that it is stuck."""
NEW_LOAD_S, STILL_WITHIN = 90.0, 0.05
POWER_UP_S, POWER_UP_V = 30.0, 0.05
LEAST_V_PER_C_RATE, MOST_V_PER_C_RATE = 0.005, 0.5
CONFIRMED = 2.0
"""So many surprises in a row mean that SoC is not where it was believed to be."""


@compiled
def has_rebounded(fused: Fused, belief: Belief, step: Array) -> bool:
    """The voltage has risen further than any cell's would, just after a cold start or a surprise.

    So the reading by which SoC was last guessed was still powering up, or was a dip.
    """
    summary = belief.summary
    eased = max(step[CURRENT] - summary[STEADY_A], 0.0) / fused.ecm.circuit.capacity_ah
    most_v = POWER_UP_V + (MOST_V_PER_C_RATE + belief.averaged[LEADS]) * eased
    is_rising = step[VOLTAGE] - summary[LAST_V] > most_v
    is_waking = is_rising and 0 < step[AGE] <= summary[RISING_AGE_S] + POWER_UP_S
    summary[RISING_AGE_S] = step[AGE] if is_waking or step[AGE] == 0 else summary[RISING_AGE_S]
    was_dip = is_rising and summary[IMPLAUSIBLE] > 0.3 and summary[LEAPS] <= MOST_LEAPS
    return bool(is_waking or was_dip)


@compiled
def watch_sensors(fused: Fused, belief: Belief, step: Array) -> bool:
    """True if the current reading is sound again, after a time in which nothing fitted."""
    summary, capacity_ah = belief.summary, fused.ecm.circuit.capacity_ah
    rise_a, rise_v = step[CURRENT] - summary[STEADY_A], step[VOLTAGE] - summary[LAST_V]
    change, lasted_s = (abs(rise_a) + step[CURRENT_SPREAD]) / capacity_ah, step[ELAPSED] + step[GAP]
    is_same = abs(rise_v) < 1e-6 and step[GAP] == 0
    is_frozen = is_same and (summary[IS_FROZEN] > 0 or change > FELT_C_RATE)
    summary[IS_FROZEN] = 1.0 if is_frozen else 0.0
    summary[STILL_S] += min(lasted_s, fused.noise.misfit_s)
    if abs(belief.averaged[SOC] - summary[STILL_SOC]) > STILL_WITHIN or change > FELT_C_RATE / 2:
        summary[STILL_SOC], summary[STILL_S] = belief.averaged[SOC], 0.0
    full_v = open_circuit_v(fused.ecm, 1.0, step[TEMPERATURE])
    if step[CURRENT] <= 0 and step[VOLTAGE] > (1 + fused.noise.voltage_gain) * full_v:
        summary[READS_HIGH] = 1.0

    # However little is known of a cell, its voltage goes the way of its current.
    was_reversed, has_died = summary[OPPOSED] > 0.5 and not fits(belief), False
    if step[ELAPSED] > 0 and step[GAP] + step[NO_VOLTAGE] == 0:
        both_w = rise_a * rise_v
        felt = both_w / (FELT_C_RATE * capacity_ah * 2 * LEAST_LEAP_V)
        # Noise goes either way, and must not add up to one half.
        opposed = -0.5 if felt > 0 else 1.0
        summary[OPPOSED] = lerp(summary[OPPOSED], opposed, min(abs(felt), 1.0) / 4)
        # A discharge that has truly ended lets the voltage rise, unless the samples missed a load.
        was_loaded = summary[STEADY_A] + 3 * step[ALIASING] < -FELT_C_RATE / 2 * capacity_ah
        is_zero = abs(step[CURRENT]) + step[CURRENT_SPREAD] < REST_C_RATE * capacity_ah
        is_unfelt = both_w < LEAST_V_PER_C_RATE * capacity_ah * change**2 and not is_same
        has_died = was_loaded and is_zero and is_unfelt and step[NO_CURRENT] == 0

    was_stuck = summary[STEADY_S] > fused.noise.misfit_s and not fits(belief)
    has_changed = change > 2 * REST_C_RATE
    summary[STEADY_S] += lasted_s
    if has_changed:
        if (
            summary[LEAPS] <= MOST_LEAPS
            and not was_stuck
            and (summary[IMPLAUSIBLE] < 0.1 or summary[LEAPS] == 1)
        ):
            keep_fade(belief)
        summary[STEADY_A], summary[STEADY_S] = step[CURRENT], 0.0
        summary[LEAPS] = MOST_LEAPS + 1.0 if has_died else 0.0
        summary[KEPT_SOC], summary[LEAP_SIGN] = belief.averaged[SOC], 0.0
    return bool((has_changed and was_stuck) or (was_reversed and summary[OPPOSED] <= 0.5))


@compiled
def keep_fade(belief: Belief) -> None:
    summary = belief.summary
    summary[KEPT_MEAN], summary[KEPT_VARIANCE] = belief.mean[FADE], belief.covariance[FADE, FADE]
    summary[KEPT_FADE], summary[KEPT_CYCLED] = belief.averaged[FADE], summary[CYCLED]


@compiled
def watch_leaps(
    fused: Fused, belief: Belief, step: Array, polarised_v: float, usual_v: float
) -> None:
    """At a steady current the voltage cannot leap to and fro.

    Under a load, leaps in one direction are one, as at a knee. At rest, a lasting surprise counts
    as one too.
    """
    summary, moved_v = belief.summary, step[VOLTAGE] - belief.summary[LAST_V]
    most_v = LEAST_LEAP_V + 2 * usual_v + fused.noise.outlier * fused.sensors.voltage_noise_v
    most_v += 2 * abs(polarised_v - summary[LAST_POLARISATION_V])
    is_watched = summary[STEADY_S] > step[ELAPSED] + step[GAP] and step[UNWATCHED] == 0
    is_watched = is_watched and (step[AGE] == 0 or step[AGE] > summary[RISING_AGE_S])
    sign = (1.0 if moved_v > 0 else -1.0) if is_watched and abs(moved_v) > most_v else 0.0
    has_crept = is_watched and summary[SURPRISES] == CONFIRMED and summary[LEAP_SIGN] == 0
    if (sign != 0 and sign != summary[LEAP_SIGN]) or (has_crept and is_idle(fused, step)):
        summary[LEAPS] += 1
    if sign != 0 or (summary[SURPRISES] == 0 and is_idle(fused, step)):
        summary[LEAP_SIGN] = sign
    summary[LAST_V], summary[LAST_POLARISATION_V] = step[VOLTAGE], polarised_v


@compiled
def watch_fit(fused: Fused, belief: Belief, step: Array, deviations: float) -> bool:
    """Given the voltage's residual over its deviation. True if the step may teach."""
    noise, point, summary = fused.noise, belief.averaged, belief.summary
    is_surprise = abs(deviations) > noise.outlier
    # More resistance to a new load may explain it, and that takes a few steps to learn.
    is_resistance = summary[STEADY_S] < NEW_LOAD_S and deviations * step[CURRENT] > 0
    is_resistance = is_resistance and not is_idle(fused, step)
    most = CONFIRMED if summary[SURPRISES] < CONFIRMED else CONFIRMED + 1.0
    more = summary[SURPRISES] + (0.25 if is_resistance else 1.0)
    summary[SURPRISES] = min(more, most) if is_surprise else 0.0

    # Any one fault may be large in a sound log, but another kind of cell needs several.
    faults = max(-point[FADE] / noise.fade, point[FADE] / (2 * noise.fade) - 1, 0.0)
    faults += _in_deviations(fused, point, OFFSET) + _in_deviations(fused, point, VOLTAGE_GAIN)
    leads = point[LEADS] / noise.leads_v
    faults += max(leads, 0.0) / (0.75 * (1 + fused.ecm.spreads[2]))
    # Leads below zero are less resistance, and no cell has far less than a new one.
    less, deviation = min(leads, 0.0), math.sqrt(fault_variance(fused, RESISTANCE))
    faults += abs(point[RESISTANCE] + less) / deviation
    is_absurd = resistance_ratio(noise, point) + less < math.exp(-1.6 * deviation)
    is_far = (deviations / noise.outlier) ** 2 + (faults / noise.most_faults) ** 2 > 1
    is_implausible = is_absurd or is_far or summary[OPPOSED] > 0.5
    lasted = min((step[ELAPSED] + step[GAP]) / noise.misfit_s, 0.3)
    now = 1.0 if is_implausible else 0.0
    summary[IMPLAUSIBLE] = lerp(summary[IMPLAUSIBLE], now, lost_after(lasted))

    # Any other surprise teaches nothing until it is confirmed.
    return bool(not 0 < summary[SURPRISES] <= CONFIRMED or is_resistance)


@compiled
def fits(belief: Belief) -> bool:
    return bool(belief.summary[IMPLAUSIBLE] < 0.5)


@compiled
def is_idle(fused: Fused, step: Array) -> bool:
    return bool(abs(step[CURRENT]) <= IDLE_C_RATE * fused.ecm.circuit.capacity_ah)


@compiled
def _in_deviations(fused: Fused, point: Array, index: int) -> float:
    return float(abs(point[index]) / math.sqrt(fault_variance(fused, index)))
