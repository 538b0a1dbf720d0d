"""What one sample says of a cell whose past is unknown."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import CURRENT, VOLTAGE
from socpipe.model.cell.model import FIRST_RC, HEAT, PAIRS, SOC, CellModel, expected_voltage

POINTS = 256
RESTED_ODDS = 0.2


@compiled
def assume_in_use(cell: CellModel, step: Array, state: Array) -> None:
    """RC currents and heat as the training tests have them at this current."""
    state[:] = 0.0
    for k in range(PAIRS):
        by_current = cell.rc_per_current[k] * step[CURRENT] / cell.capacity_ah
        state[FIRST_RC + k] = cell.rc_without_current[k] + by_current
    state[HEAT] = cell.typical_heat


@compiled
def first_state(cell: CellModel, step: Array, state: Array) -> float:
    """Set `state` to its posterior mean, and return SoC's variance.

    Either the cell is in use, or it has rested until this moment, and its voltage has not yet
    sunk under the load.
    """
    gradient = np.empty(len(state))
    assume_in_use(cell, step, state)
    spacing = (cell.soc_axis[-1] - cell.soc_axis[0]) / (POINTS - 1)
    in_use = total = first = second = 0.0
    for point in range(POINTS):
        soc = state[SOC] = cell.soc_axis[0] + point * spacing
        expected = expected_voltage(cell, state, step, gradient)
        variance = expected.deviation_v**2 + (gradient[SOC] * spacing) ** 2
        rc_variance = 0.0
        for j in range(PAIRS):
            for k in range(PAIRS):
                both = gradient[FIRST_RC + j] * gradient[FIRST_RC + k]
                rc_variance += both * cell.rc_covariance[j, k]
        weight = _density(step[VOLTAGE] - expected.terminal_v, variance + rc_variance)
        in_use += weight
        rested_v = expected.open_circuit_v + expected.ohmic_v
        doubt = ((expected.terminal_v - rested_v) / 4) ** 2
        weight += RESTED_ODDS * _density(step[VOLTAGE] - rested_v, variance + doubt)
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    for k in range(FIRST_RC, HEAT + 1):
        state[k] *= in_use / total
    state[SOC] = first / total
    return float(max(second / total - state[SOC] ** 2, 0.0) + spacing**2)


@compiled
def _density(miss_v: float, variance: float) -> float:
    """Student's t, so that a voltage beyond the tables still picks their nearer end."""
    return float((1 + miss_v**2 / (31 * variance)) ** -16 / math.sqrt(variance)) + 1e-300
