"""The equivalent-circuit model (ECM): the cell's voltage over one step.

    voltage = sum_k table[soc, temperature, k] * term_k + deviation[soc, temperature] * error
    terms   = 1, g * (current, BV(current), current trend, RC currents, BV(RC currents), warmed), h

The first table is the open-circuit voltage and the last is the hysteresis, whose state h moves
towards 1 with charge and towards -1 with discharge (Plett 2004). The others are polarisations,
which g = exp(-cooling * (temperature - reference)) takes most of the way from one temperature to
the next. Currents are C-rates. BV is the Butler-Volmer term. "Warmed" lets recent heat, which a
sensor on the surface sees late, lower the resistance.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.resample import (
    AGE,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    GAP,
    TEMPERATURE,
)

PAIRS = 4
# The state: SoC, the model's error in deviations, the RC currents, the mean square current, h.
SOC, ERROR, FIRST_RC, HEAT, HYSTERESIS, STATES = 0, 1, 2, 6, 7, 8
OCV, OHMIC, BV, TREND, FIRST_RC_TERM, FIRST_BV_RC_TERM, WARMED = 0, 1, 2, 3, 4, 8, 12
HYSTERESIS_TERM, TERMS = 13, 14
LOADS = 5
LEAST_LOAD = 0.1


class ButlerVolmer(NamedTuple):
    """BV(current) = scale * asinh(steepness * current)"""

    steepness: float
    scale: float


class Circuit(NamedTuple):
    """What the terms depend on. Tables are identified for one circuit, and fit no other."""

    capacity_ah: float
    cooling_per_c: float = 0.0
    reference_temperature_c: float = 25.0
    time_constants_s: tuple[float, ...] = (8.0, 40.0, 200.0, 1000.0)
    heat_time_constant_s: float = 150.0
    warmed_pair: int = 2
    instant: ButlerVolmer = ButlerVolmer(4.0, 4.0**-0.7)
    lagging: ButlerVolmer = ButlerVolmer(8.0, 8.0**-0.7)
    hysteresis_per_soc: float = 25.0
    """h covers 63% of its way while SoC moves by the inverse of this."""
    rest_c_rate: float = 0.05


class ColdStartPrior(NamedTuple):
    """What the first current says of the RC currents, and what it leaves open."""

    rc_without_current: Array
    rc_per_current: Array
    rc_covariance: Array
    typical_heat: float
    soc_points: int = 128
    rested_odds: float = 0.2
    rested_error_share: float = 0.25
    """The error of a rested cell's voltage, as a share of the polarisation that it lacks."""
    degrees_of_freedom: float = 31.0
    hysteresis_variance: float = 0.3
    full_odds: float = 0.03
    """That a voltage above the top of the tables is a full cell's."""


class Uncertainty(NamedTuple):
    """How the ECM's error grows with the load, and away from what its tests covered."""

    soc_axis: Array
    covariance_v2: Array
    """(soc, temperature, load, load): of the weights of `write_loads` in a local correction."""
    load_exponent: float
    """The deviation grows as (least_load + the recent load) to this power."""
    least_load: float = LEAST_LOAD
    beyond_per_c: float = 0.02
    """The share of the polarisation that each degree beyond the tables puts in doubt."""
    beyond_v_per_c: float = 0.0004
    beyond_v_per_soc: float = 1.0


class Ecm(NamedTuple):
    circuit: Circuit
    soc_axis: Array
    temperature_axis: Array
    """Rising knots. Tables are extended along SoC, and held beyond the temperatures."""
    tables_v: Array
    """(soc, temperature, term)"""
    deviation_v: Array
    """(soc, temperature): the size of the model's error."""
    prior: ColdStartPrior
    uncertainty: Uncertainty


class Voltage(NamedTuple):
    """What the model expects of a step, before its error."""

    terminal_v: float
    open_circuit_v: float
    """With the hysteresis."""
    ohmic_v: float
    lagging_v: float
    """The part of the polarisation that takes more than seconds to follow the current."""
    per_current_v: float
    """The slope of the part that follows the current at once."""
    deviation_v: float


class Place(NamedTuple):
    """An interval of an axis, and the share of it that lies below a value."""

    knot: int
    share: float


def no_uncertainty(temperatures: int) -> Uncertainty:
    covariance_v2 = np.zeros((2, temperatures, LOADS, LOADS))
    return Uncertainty(np.array([0.0, 1.0]), covariance_v2, 0.0, 1.0, 0.0, 0.0, 0.0)


@compiled
def advance_state(circuit: Circuit, state: Array, step: Array) -> None:
    """All but the error, for a current that is a straight line over the step."""
    current, trend = step[CURRENT] / circuit.capacity_ah, step[CURRENT_TREND] / circuit.capacity_ah
    state[SOC] += current * step[ELAPSED] / 3600
    for k in prange(PAIRS):
        lengths = step[ELAPSED] / circuit.time_constants_s[k]
        settled = -math.expm1(-lengths)
        state[FIRST_RC + k] += settled * (current - state[FIRST_RC + k])
        state[FIRST_RC + k] += trend * (1 - settled / 2 - settled / lengths)
    heat = current**2 + (step[CURRENT_SPREAD] / circuit.capacity_ah) ** 2
    state[HEAT] -= math.expm1(-step[ELAPSED] / circuit.heat_time_constant_s) * (heat - state[HEAT])
    moved = -math.expm1(-hysteresis_lifetimes(circuit, step))
    state[HYSTERESIS] += moved * ((1.0 if current > 0 else -1.0) - state[HYSTERESIS])


@compiled
def write_gap(circuit: Circuit, step: Array, gap: Array) -> None:
    """The gap before a step, as a step: a rest, or more of a charge at constant voltage."""
    gap[:] = 0.0
    gap[ELAPSED] = step[GAP]
    if step[AGE] > 0 and step[CURRENT] > circuit.rest_c_rate * circuit.capacity_ah:
        gap[CURRENT] = step[CURRENT]


@compiled
def hysteresis_lifetimes(circuit: Circuit, step: Array) -> float:
    charge = abs(step[CURRENT]) * step[ELAPSED] / (3600 * circuit.capacity_ah)
    return float(circuit.hysteresis_per_soc * charge)


@compiled
def write_terms(circuit: Circuit, state: Array, step: Array, terms: Array) -> float:
    """Fill `terms`, and return g, the share of the polarisations that this temperature leaves."""
    gain = math.exp(-circuit.cooling_per_c * (step[TEMPERATURE] - circuit.reference_temperature_c))
    current = step[CURRENT] / circuit.capacity_ah
    spread = step[CURRENT_SPREAD] / circuit.capacity_ah
    terms[OCV] = 1.0
    terms[OHMIC] = gain * current
    # Averaged over the step by two points, one deviation either side.
    high = butler_volmer(circuit.instant, current + spread)
    low = butler_volmer(circuit.instant, current - spread)
    terms[BV] = gain * (high + low) / 2
    terms[TREND] = gain * step[CURRENT_TREND] / circuit.capacity_ah
    for k in prange(PAIRS):
        terms[FIRST_RC_TERM + k] = gain * state[FIRST_RC + k]
        terms[FIRST_BV_RC_TERM + k] = gain * butler_volmer(circuit.lagging, state[FIRST_RC + k])
    terms[WARMED] = terms[FIRST_RC_TERM + circuit.warmed_pair] * math.log1p(state[HEAT])
    terms[HYSTERESIS_TERM] = state[HYSTERESIS]
    return gain


@compiled
def expected_voltage(ecm: Ecm, state: Array, step: Array, jacobian: Array) -> Voltage:
    """voltage = sum over k of table[soc, temperature, k] * term[k] + deviation * error

    `jacobian` receives its derivative by each of the ECM's states.
    """
    row, up = locate(ecm.soc_axis, state[SOC])
    column, right = locate(ecm.temperature_axis, step[TEMPERATURE])
    right = min(max(right, 0.0), 1.0)
    circuit, tables, errors, doubt = ecm.circuit, ecm.tables_v, ecm.deviation_v, ecm.uncertainty
    terms, values = np.empty(TERMS), np.empty(TERMS)
    gain = write_terms(circuit, state, step, terms)
    terminal_v = rise_v = 0.0
    for k in prange(TERMS):
        below = between(tables[row, column, k], tables[row, column + 1, k], right)
        above = between(tables[row + 1, column, k], tables[row + 1, column + 1, k], right)
        values[k] = between(below, above, up)
        terminal_v += values[k] * terms[k]
        rise_v += (above - below) * terms[k]

    below = between(errors[row, column], errors[row, column + 1], right)
    above = between(errors[row + 1, column], errors[row + 1, column + 1], right)
    jacobian[SOC] = rise_v / (ecm.soc_axis[row + 1] - ecm.soc_axis[row])
    by_load = math.pow(doubt.least_load + recent_load(state), doubt.load_exponent)
    jacobian[ERROR] = by_load * between(below, above, min(max(up, 0.0), 1.0))
    jacobian[HEAT], jacobian[HYSTERESIS] = 0.0, values[HYSTERESIS_TERM]
    lagging_v = values[WARMED] * terms[WARMED]
    for k in prange(1, PAIRS):
        lagging_v += values[FIRST_RC_TERM + k] * terms[FIRST_RC_TERM + k]
        lagging_v += values[FIRST_BV_RC_TERM + k] * terms[FIRST_BV_RC_TERM + k]
    for k in prange(PAIRS):
        slope = butler_volmer_slope(circuit.lagging, state[FIRST_RC + k])
        by_rc_v = values[FIRST_RC_TERM + k] + values[FIRST_BV_RC_TERM + k] * slope
        jacobian[FIRST_RC + k] = gain * by_rc_v
    jacobian[FIRST_RC + circuit.warmed_pair] += gain * values[WARMED] * math.log1p(state[HEAT])
    rms_current = math.sqrt(step[CURRENT] ** 2 + step[CURRENT_SPREAD] ** 2) / circuit.capacity_ah
    slope = butler_volmer_slope(circuit.instant, rms_current)
    per_current_v = gain * (values[OHMIC] + values[BV] * slope)
    ohmic_v = values[OHMIC] * terms[OHMIC]
    open_circuit_v = values[OCV] + values[HYSTERESIS_TERM] * state[HYSTERESIS]
    return Voltage(terminal_v, open_circuit_v, ohmic_v, lagging_v, per_current_v, jacobian[ERROR])


@compiled
def recent_load(state: Array) -> float:
    """As a C-rate, whatever its sign."""
    return float(math.sqrt(state[HEAT]) + abs(state[FIRST_RC + PAIRS - 1]))


@compiled
def write_loads(state: Array, loads: Array) -> None:
    """What tells one kind of use from another: rest, steady or changing load, and its direction."""
    slow = state[FIRST_RC + PAIRS - 2]
    loads[0], loads[1], loads[2] = 1.0, slow, max(slow, 0.0)
    loads[3], loads[4] = math.sqrt(state[HEAT]), state[HYSTERESIS]


@compiled
def extrapolation_variance(ecm: Ecm, state: Array, step: Array, polarisation_v: float) -> float:
    """What the tests leave unknown, in V²: loads' * covariance[soc, temperature] * loads

    It is near zero where the tests had such loads. Beyond the tables it grows with the distance.
    """
    doubt, temperatures_c = ecm.uncertainty, ecm.temperature_axis
    soc = min(max(state[SOC], doubt.soc_axis[0]), doubt.soc_axis[-1])
    temperature_c = min(max(step[TEMPERATURE], temperatures_c[0]), temperatures_c[-1])
    row, up = locate(doubt.soc_axis, soc)
    column, right = locate(temperatures_c, temperature_c)
    loads, table = np.empty(LOADS), doubt.covariance_v2
    write_loads(state, loads)
    variance = 0.0
    for j in prange(LOADS):
        for k in prange(LOADS):
            below = between(table[row, column, j, k], table[row, column + 1, j, k], right)
            above = between(table[row + 1, column, j, k], table[row + 1, column + 1, j, k], right)
            variance += loads[j] * between(below, above, up) * loads[k]
    per_c_v = doubt.beyond_per_c * abs(polarisation_v) + doubt.beyond_v_per_c
    beyond_v = per_c_v * abs(step[TEMPERATURE] - temperature_c)
    beyond_v += doubt.beyond_v_per_soc * abs(state[SOC] - soc)
    return float(max(variance, 0.0) + beyond_v**2)


@compiled
def butler_volmer(shape: ButlerVolmer, current: float) -> float:
    return shape.scale * math.asinh(shape.steepness * current)


@compiled
def butler_volmer_slope(shape: ButlerVolmer, current: float) -> float:
    return shape.scale * shape.steepness / math.sqrt(1 + (shape.steepness * current) ** 2)


@compiled
def between(start: float, end: float, share: float) -> float:
    return start + share * (end - start)


@compiled
def locate(axis: Array, value: float) -> Place:
    """The interval of the axis that is nearest to the value."""
    knot = 0
    for k in prange(1, len(axis) - 1):
        if axis[k] <= value:
            knot += 1
    return Place(knot, (value - axis[knot]) / (axis[knot + 1] - axis[knot]))
