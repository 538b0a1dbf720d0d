"""The cell model that all filters share.

    voltage = sum_k table[soc, temperature, k] * term_k + error
    terms   = 1, g * (current, bent current, current trend, RC currents...)

The first table is the open-circuit voltage and the others are resistances, which
g = exp(-cooling * (temperature - 25)) takes most of the way from one temperature to the next.
A filter's state is SoC, the model's slowly varying error, and the current through each RC pair.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from socpipe.estimators.seam import Weights
from socpipe.features.compiled import compiled
from socpipe.features.resample import (
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    TEMPERATURE,
)
from socpipe.features.signals import Array

SOC, ERROR, FIRST_RC = range(3)
OHMIC_TERM, BENT_TERM, TREND_TERM, FIRST_RC_TERM = range(1, 5)


class CellModel(NamedTuple):
    capacity_ah: float
    soc_axis: Array
    temperature_axis: Array
    """Rising knots. Tables are extended along SoC, and held beyond the temperatures."""
    tables: Array
    """(soc, temperature, term)"""
    deviation_v: Array
    """(soc, temperature): the size of the model's error."""
    cooling_per_c: float
    time_constants_s: Array
    rc_per_ampere: Array
    rc_covariance: Array
    """What the first current says of the RC currents at a cold start, and what it leaves open."""

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        values = (weights[f"cell.{name}"] for name in cls._fields)
        return cls(*(value if value.ndim else float(value) for value in values))  # type: ignore[arg-type]

    def to_weights(self) -> Weights:
        return {f"cell.{name}": np.asarray(value) for name, value in self._asdict().items()}


@compiled
def locate(axis: Array, value: float) -> tuple[int, float]:
    """The interval of `axis` that is nearest to `value`, and the share of it that lies below."""
    index = 0
    for knot in range(1, len(axis) - 1):
        index += axis[knot] <= value
    return index, (value - axis[index]) / (axis[index + 1] - axis[index])


@compiled
def advance_rc(time_constants_s: Array, rc_current_a: Array, step: Array) -> None:
    """The exact response of each RC pair to a current that is a straight line over the step."""
    for k in range(len(time_constants_s)):
        steps = step[ELAPSED] / time_constants_s[k]
        settled = -math.expm1(-steps)
        rc_current_a[k] += settled * (step[CURRENT] - rc_current_a[k])
        rc_current_a[k] += step[CURRENT_TREND] * (1 - settled / 2 - settled / steps)


@compiled
def write_terms(
    capacity_ah: float, cooling_per_c: float, rc_current_a: Array, step: Array, terms: Array
) -> None:
    gain = math.exp(-cooling_per_c * (step[TEMPERATURE] - 25))
    # Butler-Volmer bending, averaged over the step by two points one deviation either side.
    high = (step[CURRENT] + step[CURRENT_SPREAD]) * 2 / capacity_ah
    low = (step[CURRENT] - step[CURRENT_SPREAD]) * 2 / capacity_ah
    terms[0] = 1.0
    terms[OHMIC_TERM] = gain * step[CURRENT]
    terms[BENT_TERM] = gain * capacity_ah * (math.asinh(high) + math.asinh(low)) / 4
    terms[TREND_TERM] = gain * step[CURRENT_TREND]
    for k in range(len(rc_current_a)):
        terms[FIRST_RC_TERM + k] = gain * rc_current_a[k]


@compiled
def expected_voltage(
    cell: CellModel, state: Array, step: Array, terms: Array, gradient: Array
) -> float:
    """The voltage of `state`; `gradient` receives its derivative. `terms` is scratch space."""
    row, up = locate(cell.soc_axis, state[SOC])
    column, right = locate(cell.temperature_axis, step[TEMPERATURE])
    right = min(max(right, 0.0), 1.0)
    rc_current_a = state[FIRST_RC : FIRST_RC + len(cell.time_constants_s)]
    write_terms(cell.capacity_ah, cell.cooling_per_c, rc_current_a, step, terms)
    gain = math.exp(-cell.cooling_per_c * (step[TEMPERATURE] - 25))
    tables = cell.tables
    voltage_v = rise_v = 0.0
    for k in range(len(terms)):
        below = (1 - right) * tables[row, column, k] + right * tables[row, column + 1, k]
        above = (1 - right) * tables[row + 1, column, k] + right * tables[row + 1, column + 1, k]
        coefficient = below + up * (above - below)
        voltage_v += coefficient * terms[k]
        rise_v += (above - below) * terms[k]
        if k >= FIRST_RC_TERM:
            gradient[FIRST_RC + k - FIRST_RC_TERM] = coefficient * gain
    gradient[SOC] = rise_v / (cell.soc_axis[row + 1] - cell.soc_axis[row])
    gradient[ERROR] = deviation_v(cell, state[SOC], step)
    return float(voltage_v + gradient[ERROR] * state[ERROR])


@compiled
def deviation_v(cell: CellModel, soc: float, step: Array) -> float:
    row, up = locate(cell.soc_axis, soc)
    column, right = locate(cell.temperature_axis, step[TEMPERATURE])
    up, right = min(max(up, 0.0), 1.0), min(max(right, 0.0), 1.0)
    table = cell.deviation_v
    below = (1 - right) * table[row, column] + right * table[row, column + 1]
    above = (1 - right) * table[row + 1, column] + right * table[row + 1, column + 1]
    return float(below + up * (above - below))


@compiled
def resistance_ohm(cell: CellModel, soc: float, step: Array, first: int, last: int) -> float:
    """The sum of the tables of terms `first` to `last`, at the step's temperature."""
    row, up = locate(cell.soc_axis, soc)
    column, right = locate(cell.temperature_axis, step[TEMPERATURE])
    right = min(max(right, 0.0), 1.0)
    tables, total = cell.tables, 0.0
    for k in range(first, last + 1):
        below = (1 - right) * tables[row, column, k] + right * tables[row, column + 1, k]
        above = (1 - right) * tables[row + 1, column, k] + right * tables[row + 1, column + 1, k]
        total += below + up * (above - below)
    return float(total * math.exp(-cell.cooling_per_c * (step[TEMPERATURE] - 25)))
