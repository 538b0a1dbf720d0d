"""The cell's voltage over one step.

    voltage = sum_k table[soc, temperature, k] * term_k + deviation[soc, temperature] * error
    terms   = 1, g * (current, bent current, current trend, RC currents, bent RC currents, warmed)

The first table is the open-circuit voltage and the others are polarisations, which
g = exp(-cooling * (temperature - 25)) takes most of the way from one temperature to the next.
Currents are C-rates. "Bent" is Butler-Volmer's asinh. "Warmed" lets recent heat, which a sensor
on the surface sees late, lower the resistance.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import CURRENT, CURRENT_SPREAD, CURRENT_TREND, ELAPSED, TEMPERATURE
from socpipe.model.seam import Weights

# Stored tables are made for these constants.
TIME_CONSTANTS_S = (8.0, 40.0, 200.0, 1000.0)
PAIRS, WARMED_PAIR = 4, 2
HEAT_LASTS_S = 150.0
CURRENT_BEND, RC_BEND = 4.0, 8.0

# The state: SoC, the model's error in deviations, the RC currents, the mean square current.
SOC, ERROR, FIRST_RC, HEAT, STATES = 0, 1, 2, 6, 7
OCV, OHMIC, BENT, TREND, FIRST_RC_TERM, FIRST_BENT_RC_TERM, WARMED, TERMS = 0, 1, 2, 3, 4, 8, 12, 13


class CellModel(NamedTuple):
    capacity_ah: float
    soc_axis: Array
    temperature_axis: Array
    """Rising knots. Tables are extended along SoC, and held beyond the temperatures."""
    tables_v: Array
    """(soc, temperature, term)"""
    deviation_v: Array
    """(soc, temperature): the size of the model's error."""
    cooling_per_c: float
    rc_without_current: Array
    rc_per_current: Array
    rc_covariance: Array
    """What the first current says of the RC currents at a cold start, and what it leaves open."""
    typical_heat: float

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        values = (weights[f"cell.{name}"] for name in cls._fields)
        return cls(*(value if value.ndim else float(value) for value in values))  # type: ignore[arg-type]

    def to_weights(self) -> Weights:
        return {f"cell.{name}": np.asarray(value) for name, value in self._asdict().items()}


class Voltage(NamedTuple):
    """What the model expects of a step, before its error."""

    terminal_v: float
    open_circuit_v: float
    ohmic_v: float
    per_current_v: float
    """The slope of the part that follows the current at once."""
    deviation_v: float


@compiled
def advance_state(capacity_ah: float, state: Array, step: Array) -> None:
    """SoC, RC currents and heat, for a current that is a straight line over the step."""
    current, trend = step[CURRENT] / capacity_ah, step[CURRENT_TREND] / capacity_ah
    state[SOC] += current * step[ELAPSED] / 3600
    for k in range(PAIRS):
        lengths = step[ELAPSED] / TIME_CONSTANTS_S[k]
        settled = -math.expm1(-lengths)
        state[FIRST_RC + k] += settled * (current - state[FIRST_RC + k])
        state[FIRST_RC + k] += trend * (1 - settled / 2 - settled / lengths)
    square = current**2 + (step[CURRENT_SPREAD] / capacity_ah) ** 2
    state[HEAT] -= math.expm1(-step[ELAPSED] / HEAT_LASTS_S) * (square - state[HEAT])


@compiled
def write_terms(
    capacity_ah: float, cooling_per_c: float, state: Array, step: Array, terms: Array
) -> float:
    """Fill `terms`, and return g."""
    gain = math.exp(-cooling_per_c * (step[TEMPERATURE] - 25))
    current, spread = step[CURRENT] / capacity_ah, step[CURRENT_SPREAD] / capacity_ah
    terms[OCV] = 1.0
    terms[OHMIC] = gain * current
    # Averaged over the step by two points, one deviation either side.
    high, low = _bent(current + spread, CURRENT_BEND), _bent(current - spread, CURRENT_BEND)
    terms[BENT] = gain * (high + low) / 2
    terms[TREND] = gain * step[CURRENT_TREND] / capacity_ah
    for k in range(PAIRS):
        terms[FIRST_RC_TERM + k] = gain * state[FIRST_RC + k]
        terms[FIRST_BENT_RC_TERM + k] = gain * _bent(state[FIRST_RC + k], RC_BEND)
    terms[WARMED] = terms[FIRST_RC_TERM + WARMED_PAIR] * math.log1p(state[HEAT])
    return gain


@compiled
def expected_voltage(cell: CellModel, state: Array, step: Array, gradient: Array) -> Voltage:
    """`gradient` receives the terminal voltage's derivative by each of the model's states."""
    row, up = _locate(cell.soc_axis, state[SOC])
    column, right = _locate(cell.temperature_axis, step[TEMPERATURE])
    right = min(max(right, 0.0), 1.0)
    work = np.empty(2 * TERMS)
    terms, values, tables = work[:TERMS], work[TERMS:], cell.tables_v
    gain = write_terms(cell.capacity_ah, cell.cooling_per_c, state, step, terms)
    terminal_v = rise_v = 0.0
    for k in range(TERMS):
        below = (1 - right) * tables[row, column, k] + right * tables[row, column + 1, k]
        above = (1 - right) * tables[row + 1, column, k] + right * tables[row + 1, column + 1, k]
        values[k] = below + up * (above - below)
        terminal_v += values[k] * terms[k]
        rise_v += (above - below) * terms[k]

    up, sizes = min(max(up, 0.0), 1.0), cell.deviation_v
    below = (1 - right) * sizes[row, column] + right * sizes[row, column + 1]
    above = (1 - right) * sizes[row + 1, column] + right * sizes[row + 1, column + 1]
    gradient[SOC] = rise_v / (cell.soc_axis[row + 1] - cell.soc_axis[row])
    gradient[ERROR], gradient[HEAT] = below + up * (above - below), 0.0
    for k in range(PAIRS):
        bent_v = values[FIRST_BENT_RC_TERM + k] * _bent_slope(state[FIRST_RC + k], RC_BEND)
        gradient[FIRST_RC + k] = gain * (values[FIRST_RC_TERM + k] + bent_v)
    gradient[FIRST_RC + WARMED_PAIR] += gain * values[WARMED] * math.log1p(state[HEAT])
    size = math.sqrt(step[CURRENT] ** 2 + step[CURRENT_SPREAD] ** 2) / cell.capacity_ah
    per_current_v = gain * (values[OHMIC] + values[BENT] * _bent_slope(size, CURRENT_BEND))
    ohmic_v = values[OHMIC] * terms[OHMIC]
    return Voltage(terminal_v, values[OCV], ohmic_v, per_current_v, gradient[ERROR])


@compiled
def _bent(current: float, bend: float) -> float:
    return float(math.asinh(bend * current) / bend**0.7)


@compiled
def _bent_slope(current: float, bend: float) -> float:
    return float(bend**0.3 / math.sqrt(1 + (bend * current) ** 2))


@compiled
def _locate(axis: Array, value: float) -> tuple[int, float]:
    """The interval of `axis` that is nearest to `value`, and the share of it that lies below."""
    index = 0
    for knot in range(1, len(axis) - 1):
        index += axis[knot] <= value
    return index, (value - axis[index]) / (axis[index + 1] - axis[index])
