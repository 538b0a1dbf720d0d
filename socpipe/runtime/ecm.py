"""The equivalent-circuit model (ECM): the cell's mean voltage over one step.

    voltage = OCV[soc, temperature] + sum_k table[soc, temperature, k] * term_k
    terms   = h, g * (current, BV(current), trend, heated, charging, RC currents, BV(RC currents))

The hysteresis state h moves towards 1 with charge and towards -1 with discharge (Plett 2004).
g = exp(-coefficient * (temperature - 25)) takes the polarisation most of the way from one
temperature to the next. Currents are C-rates, and BV is the Butler-Volmer term. "Heated" lets
recent heat, which a sensor on the surface sees late, lower the resistance. "Charging" lets a
lasting charge meet another resistance than a discharge does.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.resample import (
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    GAP,
    GAP_CURRENT,
    HIDDEN_CURRENT,
    TEMPERATURE,
)

REFERENCE_C = 25.0
# A state begins with SoC, h and the recent mean square current, and ends with the RC currents.
# A filter's own states stand between, so these functions take any filter's state.
SOC, HYSTERESIS, HEAT, FIRST_OWN = range(4)
# Each pair has two terms: its current, then that current's Butler-Volmer term.
HYSTERESIS_TERM, OHMIC, BUTLER_VOLMER, TREND, HEATED, CHARGING, FIRST_PAIR = range(7)
# What an error of the tables is proportional to: each part of the polarisation, 1, h, and charging.
BY_FAST, BY_MIDDLE, BY_SLOW, BY_ONE, BY_HYSTERESIS, BY_CHARGING, LOADS = range(7)
# The error table: the mismatch at rest and for each C-rate, then a lower triangle, row by row.
MISMATCH_AT_REST, MISMATCH_PER_LOAD, FIRST_FACTOR = range(3)
ERROR_COLUMNS = FIRST_FACTOR + LOADS * (LOADS + 1) // 2


class Circuit(NamedTuple):
    """What the terms depend on. Tables are identified for one circuit, and fit no other."""

    capacity_ah: float
    time_constants_s: Array = np.array([8.0, 40.0, 200.0, 1000.0])
    """One for each RC pair, rising."""
    temperature_coefficient_per_c: float = 0.02
    heat_time_constant_s: float = 150.0
    exchange_c_rate: float = 0.2
    """BV(current) = this * asinh(current / this)"""
    hysteresis_per_soc: float = 25.0
    """h covers 63% of its way while SoC moves by the inverse of this."""
    read_at: float = 0.5
    """The tables are read at the SoC that this share of the step has reached."""
    is_reduced: bool = False
    """For the smallest chips. Its slow pair is linear, and it has no term for heat or charging. The
    tables' error has two parts: a voltage, and a share of the polarisation."""


class Ecm(NamedTuple):
    """A cell model's tables. The open-circuit voltage is extended along SoC. All else is held."""

    circuit: Circuit
    ocv_soc_axis: Array
    soc_axis: Array
    temperature_axis: Array
    ocv_v: Array
    """(ocv_soc, temperature)"""
    tables_v: Array
    """(soc, temperature, term)"""
    errors: Array
    """(soc, temperature, ERROR_COLUMNS): what no table of this circuit explains, and the Cholesky
    factor of what the tests left unknown of the tables."""
    warp_soc_axis: Array
    warp_covariance: Array
    """Of how far along SoC the tables are off, at each knot but the last, which is full."""
    usual_rc: Array
    """(pair, 2): an RC current in use is the first column, plus the second times the current."""
    rc_covariance: Array
    usual_heat: float
    usual_hysteresis: float
    """These four say what to expect of a cell whose past is unknown."""
    ageing: Array = np.zeros((16, 2))
    """(soc, 2): how far along SoC the tables move for each unit of fade: the mean over the ways in
    which electrodes age, and the deviation."""
    spreads: Array = np.zeros(3)
    """How far this cell's capacity, diffusion and resistance may be from the tables', as shares."""


class Voltage(NamedTuple):
    open_circuit_v: float
    """With the hysteresis."""
    fast_v: float
    middle_v: float
    slow_v: float
    """The polarisation that follows the current within seconds, a minute, and longer."""


class GridPoint(NamedTuple):
    """For SoC and for temperature: the index of an interval, and a fraction of it."""

    row: int
    up: float
    column: int
    right: float


def rested_state(circuit: Circuit, own_states: int = 0) -> Array:
    return np.zeros(FIRST_OWN + own_states + len(circuit.time_constants_s))


@compiled
def copy_into(source: Array, target: Array) -> None:
    """In C, this takes a fifth of the flash of the library's copy."""
    for k in prange(len(source)):
        target[k] = source[k]


@compiled
def copy_circuit(circuit: Circuit, source: Array, target: Array) -> None:
    """All but SoC, between states of any two sizes."""
    target[HYSTERESIS], target[HEAT] = source[HYSTERESIS], source[HEAT]
    for k in prange(len(circuit.time_constants_s)):
        target[len(target) - 1 - k] = source[len(source) - 1 - k]


@compiled
def advance_state(circuit: Circuit, state: Array, step: Array) -> None:
    """From the step's start to its end, for a current that is a straight line over it."""
    current, trend = mean_c_rate(circuit, step), step[CURRENT_TREND] / circuit.capacity_ah
    first_rc = len(state) - len(circuit.time_constants_s)
    state[SOC] += current * step[ELAPSED] / 3600
    for k in prange(len(circuit.time_constants_s)):
        lengths = _lengths(circuit, step, k)
        settled = lost_after(lengths)
        by_trend = 1 - settled / 2 - settled / lengths
        state[first_rc + k] = lerp(state[first_rc + k], current, settled) + trend * by_trend
    heat = current**2 + (step[CURRENT_SPREAD] / circuit.capacity_ah) ** 2
    state[HEAT] = lerp(state[HEAT], heat, lost_after(step[ELAPSED] / circuit.heat_time_constant_s))
    moved = 1 - hysteresis_kept(circuit, step)
    state[HYSTERESIS] = lerp(state[HYSTERESIS], 1.0 if current > 0 else -1.0, moved)


@compiled
def _lengths(circuit: Circuit, step: Array, pair: int) -> float:
    """The step's time over the pair's time constant."""
    return float(max(step[ELAPSED] / circuit.time_constants_s[pair], 1e-9))


@compiled
def hysteresis_kept(circuit: Circuit, step: Array) -> float:
    per_s = circuit.hysteresis_per_soc / 3600 * abs(mean_c_rate(circuit, step))
    return kept_after(per_s * step[ELAPSED])


@compiled
def mean_c_rate(circuit: Circuit, step: Array) -> float:
    return float(step[CURRENT] + step[HIDDEN_CURRENT]) / circuit.capacity_ah


@compiled
def write_gap(step: Array, gap: Array) -> None:
    """The gap before a step, as a step."""
    gap[:] = 0.0
    gap[ELAPSED], gap[CURRENT] = step[GAP], step[GAP_CURRENT]


@compiled
def write_terms(circuit: Circuit, state: Array, step: Array, terms: Array) -> None:
    """Their means over the step that begins in this state."""
    gain, pairs = temperature_gain(circuit, step[TEMPERATURE]), len(circuit.time_constants_s)
    current, trend = step[CURRENT] / circuit.capacity_ah, step[CURRENT_TREND] / circuit.capacity_ah
    spread = step[CURRENT_SPREAD] / circuit.capacity_ah
    terms[HYSTERESIS_TERM], terms[OHMIC] = state[HYSTERESIS], gain * current
    # Averaged over the step by two points, one deviation either side.
    curved = butler_volmer(circuit, current + spread)
    curved = (curved + butler_volmer(circuit, current - spread)) / 2 if spread > 0 else curved
    terms[BUTLER_VOLMER], terms[TREND] = gain * curved, gain * trend
    for k in prange(pairs):
        rc = state[len(state) - pairs + k]
        if step[ELAPSED] > 0:
            lengths = _lengths(circuit, step, k)
            kept = lost_after(lengths) / lengths
            rc = lerp(current, rc, kept) + trend * (kept / 2 - (1 - kept) / lengths)
        terms[FIRST_PAIR + 2 * k] = gain * rc
        is_linear = circuit.is_reduced and k > 0
        terms[FIRST_PAIR + 2 * k + 1] = 0.0 if is_linear else gain * butler_volmer(circuit, rc)
    terms[HEATED] = terms[CHARGING] = 0.0
    if not circuit.is_reduced:
        lasting = terms[FIRST_PAIR + 2 * lasting_pair(circuit)]
        terms[HEATED], terms[CHARGING] = lasting * math.log1p(state[HEAT]), max(lasting, 0.0)


@compiled
def expected_voltage(ecm: Ecm, state: Array, step: Array) -> Voltage:
    """The mean over the step that begins in this state."""
    terms = np.empty(ecm.tables_v.shape[2])
    write_terms(ecm.circuit, state, step, terms)
    return voltage_from(ecm, state[SOC], step, terms)


@compiled
def voltage_from(ecm: Ecm, soc: float, step: Array, terms: Array) -> Voltage:
    return voltage_of(ecm, mid_step_soc(ecm.circuit, soc, step), step[TEMPERATURE], terms)


@compiled
def mid_step_soc(circuit: Circuit, soc: float, step: Array) -> float:
    per_as = circuit.read_at / (3600 * circuit.capacity_ah)
    return float(soc + step[CURRENT] * step[ELAPSED] * per_as)


@compiled
def voltage_of(ecm: Ecm, soc: float, temperature_c: float, terms: Array) -> Voltage:
    at = locate(ecm.soc_axis, ecm.temperature_axis, soc, temperature_c)
    hysteresis_v = fast_v = middle_v = slow_v = 0.0
    for k in prange(ecm.tables_v.shape[2]):
        part_v = look_up(ecm.tables_v, at, k) * terms[k] if terms[k] != 0 else 0.0
        if k == HYSTERESIS_TERM:
            hysteresis_v += part_v
        elif k < HEATED:
            fast_v += part_v
        elif FIRST_PAIR <= k < FIRST_PAIR + 2 * lasting_pair(ecm.circuit):
            middle_v += part_v
        else:
            slow_v += part_v
    return Voltage(_curve_v(ecm, soc, at) + hysteresis_v, fast_v, middle_v, slow_v)


@compiled
def open_circuit_v(ecm: Ecm, soc: float, temperature_c: float) -> float:
    return _curve_v(ecm, soc, locate(ecm.soc_axis, ecm.temperature_axis, soc, temperature_c))


@compiled
def _curve_v(ecm: Ecm, soc: float, at: GridPoint) -> float:
    knots, row = ecm.ocv_soc_axis, interval_of(ecm.ocv_soc_axis, soc)
    below_v = lerp(ecm.ocv_v[row, at.column], ecm.ocv_v[row, at.column + 1], at.right)
    above_v = lerp(ecm.ocv_v[row + 1, at.column], ecm.ocv_v[row + 1, at.column + 1], at.right)
    return lerp(below_v, above_v, fraction(soc, knots[row], knots[row + 1]))


@compiled
def terminal_v(voltage: Voltage) -> float:
    return voltage.open_circuit_v + polarisation_v(voltage)


@compiled
def polarisation_v(voltage: Voltage) -> float:
    return voltage.fast_v + voltage.middle_v + voltage.slow_v


@compiled
def write_slopes(ecm: Ecm, at: GridPoint, state: Array, step: Array, jacobian: Array) -> float:
    """The voltage's derivatives by h and the RC currents. Returns that by a steady C-rate."""
    circuit, tables_v = ecm.circuit, ecm.tables_v
    gain = temperature_gain(circuit, step[TEMPERATURE])
    by_current_v = 0.0
    jacobian[HYSTERESIS] = look_up(tables_v, at, HYSTERESIS_TERM)
    first_rc = len(state) - len(circuit.time_constants_s)
    for k in prange(len(circuit.time_constants_s)):
        rc, by_rc_v = state[first_rc + k], look_up(tables_v, at, FIRST_PAIR + 2 * k)
        if k == 0 or not circuit.is_reduced:
            curved_v = look_up(tables_v, at, FIRST_PAIR + 2 * k + 1)
            by_rc_v += curved_v * butler_volmer_slope(circuit, rc)
        if k == lasting_pair(circuit) and not circuit.is_reduced:
            by_rc_v += look_up(tables_v, at, HEATED) * math.log1p(state[HEAT])
            by_rc_v += look_up(tables_v, at, CHARGING) if rc > 0 else 0.0
        lengths = _lengths(circuit, step, k)
        jacobian[first_rc + k] = lost_after(lengths) / lengths * gain * by_rc_v
        by_current_v += by_rc_v
    return gain * by_current_v + instant_slope_v(ecm, at, step)


@compiled
def instant_slope_v(ecm: Ecm, at: GridPoint, step: Array) -> float:
    """The derivative by the C-rate of the voltage that follows the current at once."""
    circuit = ecm.circuit
    rms_current = math.sqrt(_mean_square(circuit, step))
    curved_v = look_up(ecm.tables_v, at, BUTLER_VOLMER) * butler_volmer_slope(circuit, rms_current)
    gain = temperature_gain(circuit, step[TEMPERATURE])
    return gain * (look_up(ecm.tables_v, at, OHMIC) + curved_v)


@compiled
def write_error_slopes(
    ecm: Ecm, at: GridPoint, voltage: Voltage, terms: Array, slopes_v: Array
) -> None:
    """The tables' error is the sum of `slopes_v` times independent standard normal errors."""
    slopes_v[:] = 0.0
    if ecm.circuit.is_reduced:
        slopes_v[0] = look_up(ecm.errors, at, FIRST_FACTOR)
        slopes_v[1] = look_up(ecm.errors, at, FIRST_FACTOR + 1) * polarisation_v(voltage)
        return
    loads = np.empty(LOADS)
    loads[BY_FAST], loads[BY_MIDDLE] = voltage.fast_v, voltage.middle_v
    loads[BY_SLOW], loads[BY_ONE] = voltage.slow_v, 1.0
    loads[BY_HYSTERESIS], loads[BY_CHARGING] = terms[HYSTERESIS_TERM], terms[CHARGING]
    for j in range(LOADS):
        for k in prange(j + 1):
            slopes_v[k] += loads[j] * look_up(ecm.errors, at, FIRST_FACTOR + j * (j + 1) // 2 + k)


@compiled
def mismatch_v(ecm: Ecm, at: GridPoint, state: Array, step: Array) -> float:
    """The deviation of what the circuit cannot explain. It grows with the recent load."""
    loaded_v = look_up(ecm.errors, at, MISMATCH_PER_LOAD) * recent_load(ecm.circuit, state, step)
    return math.sqrt(look_up(ecm.errors, at, MISMATCH_AT_REST) ** 2 + loaded_v**2)


@compiled
def error_variance(ecm: Ecm, state: Array, step: Array) -> float:
    """Of the expected voltage: the mismatch and the tables' errors together, in V²."""
    terms = np.empty(ecm.tables_v.shape[2])
    write_terms(ecm.circuit, state, step, terms)
    return error_variance_at(ecm, state[SOC], state, step, terms)


@compiled
def error_variance_at(ecm: Ecm, soc: float, state: Array, step: Array, terms: Array) -> float:
    at = locate(ecm.soc_axis, ecm.temperature_axis, soc, step[TEMPERATURE])
    voltage, slopes_v = voltage_of(ecm, soc, step[TEMPERATURE], terms), np.empty(LOADS)
    write_error_slopes(ecm, at, voltage, terms, slopes_v)
    variance = mismatch_v(ecm, at, state, step) ** 2
    for k in prange(LOADS):
        variance += slopes_v[k] ** 2
    return variance


@compiled
def recent_load(circuit: Circuit, state: Array, step: Array) -> float:
    """A C-rate, whatever its sign: the root mean square of now, of minutes ago, and of longer."""
    return math.sqrt((_mean_square(circuit, step) + state[HEAT] + state[-1] ** 2) / 3)


@compiled
def _mean_square(circuit: Circuit, step: Array) -> float:
    return float(step[CURRENT] ** 2 + step[CURRENT_SPREAD] ** 2) / circuit.capacity_ah**2


@compiled
def lasting_pair(circuit: Circuit) -> int:
    """The first of the slower half of the pairs."""
    return len(circuit.time_constants_s) // 2


@compiled
def temperature_gain(circuit: Circuit, temperature_c: float) -> float:
    return kept_after(circuit.temperature_coefficient_per_c * (temperature_c - REFERENCE_C))


@compiled
def butler_volmer(circuit: Circuit, current: float) -> float:
    return circuit.exchange_c_rate * math.asinh(current / circuit.exchange_c_rate)


@compiled
def butler_volmer_slope(circuit: Circuit, current: float) -> float:
    return 1 / math.sqrt(1 + (current / circuit.exchange_c_rate) ** 2)


@compiled
def lerp(start: float, end: float, share: float) -> float:
    return start + share * (end - start)


@compiled
def clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


@compiled
def kept_after(time_constants: float) -> float:
    return math.exp(-time_constants)


@compiled
def lost_after(time_constants: float) -> float:
    return -math.expm1(-time_constants)


@compiled
def look_up(table: Array, at: GridPoint, k: int) -> float:
    below = lerp(table[at.row, at.column, k], table[at.row, at.column + 1, k], at.right)
    above = lerp(table[at.row + 1, at.column, k], table[at.row + 1, at.column + 1, k], at.right)
    return lerp(below, above, at.up)


@compiled
def locate(soc_axis: Array, temperature_axis: Array, soc: float, temperature_c: float) -> GridPoint:
    row, column = interval_of(soc_axis, soc), interval_of(temperature_axis, temperature_c)
    up = fraction(soc, soc_axis[row], soc_axis[row + 1])
    right = fraction(temperature_c, temperature_axis[column], temperature_axis[column + 1])
    return GridPoint(row, clip(up, 0.0, 1.0), column, clip(right, 0.0, 1.0))


@compiled
def fraction(value: float, start: float, end: float) -> float:
    return (value - start) / (end - start)


@compiled
def interval_of(axis: Array, value: float) -> int:
    """The one that is nearest to the value."""
    index = 0
    for k in prange(1, len(axis) - 1):
        if axis[k] <= value:
            index += 1
    return index
