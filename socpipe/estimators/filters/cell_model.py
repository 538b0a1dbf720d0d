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
from socpipe.features.resample import CURRENT, CURRENT_SPREAD, CURRENT_TREND, ELAPSED, TEMPERATURE, VOLTAGE
from socpipe.features.signals import Array

SOC, ERROR, FIRST_RC = range(3)
FIRST_RC_TERM = 4


class CellModel(NamedTuple):
    capacity_ah: float
    soc_axis: Array
    temperature_axis: Array
    """Evenly spaced knots. Tables are extended along SoC, and held beyond the temperatures."""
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
    position = (value - axis[0]) / (axis[1] - axis[0])
    index = int(min(max(position, 0.0), len(axis) - 2))
    return index, position - index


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
    terms[1] = gain * step[CURRENT]
    terms[2] = gain * capacity_ah * (math.asinh(high) + math.asinh(low)) / 4
    terms[3] = gain * step[CURRENT_TREND]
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
    write_terms(cell.capacity_ah, cell.cooling_per_c, state[FIRST_RC:], step, terms)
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
    gradient[SOC] = rise_v / (cell.soc_axis[1] - cell.soc_axis[0])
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
def first_state(cell: CellModel, step: Array, state: Array) -> float:
    """Set `state` from one sample, with SoC at its posterior mean; return SoC's variance."""
    terms, gradient = np.empty(cell.tables.shape[2]), np.empty(len(state))
    state[ERROR] = 0.0
    for k in range(len(cell.rc_per_ampere)):
        state[FIRST_RC + k] = cell.rc_per_ampere[k] * step[CURRENT]
    total = first = second = 0.0
    points = 8 * len(cell.soc_axis)
    spacing = (cell.soc_axis[-1] - cell.soc_axis[0]) / (points - 1)
    for point in range(points):
        soc = state[SOC] = cell.soc_axis[0] + point * spacing
        miss_v = step[VOLTAGE] - expected_voltage(cell, state, step, terms, gradient)
        variance = gradient[ERROR] ** 2
        for j in range(len(cell.rc_per_ampere)):
            for k in range(len(cell.rc_per_ampere)):
                variance += gradient[FIRST_RC + j] * cell.rc_covariance[j, k] * gradient[FIRST_RC + k]
        # Student's t, so that a voltage beyond the tables still picks their nearer end.
        weight = (1 + miss_v**2 / (9 * variance)) ** -5
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    state[SOC] = first / total
    return max(second / total - float(state[SOC]) ** 2, 0.0) + spacing**2
