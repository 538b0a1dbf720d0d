"""What one sample says of a cell whose past is unknown."""

import math

import numpy as np

from socpipe.estimators.filters.cell_model import (
    BENT_TERM,
    ERROR,
    FIRST_RC,
    SOC,
    CellModel,
    expected_voltage,
    resistance_ohm,
)
from socpipe.features.compiled import compiled
from socpipe.features.resample import CURRENT, VOLTAGE
from socpipe.features.signals import Array

POINTS = 256
RESTED_ODDS = 0.2


@compiled
def first_state(cell: CellModel, step: Array, state: Array) -> float:
    """Set `state` to its posterior mean, and return SoC's variance.

    Either the cell is in use, with RC currents as in the training tests, or it has rested until
    this moment, and its voltage has not yet sunk under the load.
    """
    terms, gradient = np.empty(cell.tables.shape[2]), np.empty(len(state))
    pairs = len(cell.rc_per_ampere)
    state[:] = 0.0
    for k in range(pairs):
        state[FIRST_RC + k] = cell.rc_per_ampere[k] * step[CURRENT]
    spacing = (cell.soc_axis[-1] - cell.soc_axis[0]) / (POINTS - 1)
    in_use = total = first = second = 0.0
    for point in range(POINTS):
        soc = state[SOC] = cell.soc_axis[0] + point * spacing
        miss_v = step[VOLTAGE] - expected_voltage(cell, state, step, terms, gradient)
        slow_v = resistance_ohm(cell, soc, step, BENT_TERM, BENT_TERM) * step[CURRENT]
        variance = gradient[ERROR] ** 2 + (gradient[SOC] * spacing) ** 2
        rc_variance = 0.0
        for j in range(pairs):
            slow_v += gradient[FIRST_RC + j] * state[FIRST_RC + j]
            for k in range(pairs):
                both = gradient[FIRST_RC + j] * gradient[FIRST_RC + k]
                rc_variance += both * cell.rc_covariance[j, k]
        weight = _density(miss_v, variance + rc_variance)
        in_use += weight
        weight += RESTED_ODDS * _density(miss_v + slow_v, variance + (slow_v / 4) ** 2)
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    for k in range(pairs):
        state[FIRST_RC + k] *= in_use / total
    state[SOC] = first / total
    return max(second / total - float(state[SOC]) ** 2, 0.0) + spacing**2


@compiled
def _density(miss_v: float, variance: float) -> float:
    """Student's t, so that a voltage beyond the tables still picks their nearer end."""
    return float((1 + miss_v**2 / (31 * variance)) ** -16 / math.sqrt(variance)) + 1e-300
