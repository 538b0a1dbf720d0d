"""The 95% interval: a core's own standard deviation, calibrated on validation tests.

    half width = scale * sqrt(deviation² + (cold_start * exp(-age / settling))²) * (1 + 10 * excess)

`excess` is how far the step lies outside the training range, as a share of that range.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.estimators.card import ValidRange
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, VOLTAGE
from socpipe.features.signals import Array

SETTLING_S = 200.0
WIDENING = 10.0
# A model of one chamber setting still holds a few degrees off; that is the least range.
_LEAST_RANGE = (0.5, 1.0, 20.0)


class Interval(NamedTuple):
    scale: float
    cold_start: float
    lowest_soc: float
    """0, or the lowest training label of a cell that gives more than its stated capacity."""


def range_table(valid: ValidRange) -> Array:
    """Rows of lowest, highest and range, for voltage, current and temperature."""
    limits = np.array([valid.voltage_v, valid.current_a, valid.temperature_c or (-1e3, 1e3)])
    return np.column_stack([limits, np.maximum(limits[:, 1] - limits[:, 0], _LEAST_RANGE)])


@compiled
def half_width(
    scale: float, cold_start: float, ranges: Array, step: Array, deviation: float
) -> float:
    excess = 0.0
    for signal in range(3):
        value = step[VOLTAGE + signal]
        beyond = max(ranges[signal, 0] - value, value - ranges[signal, 1], 0.0)
        excess += beyond / ranges[signal, 2]
    unsettled = cold_start * math.exp(-step[AGE] / SETTLING_S)
    return scale * math.sqrt(deviation**2 + unsettled**2) * (1 + WIDENING * excess)


@compiled
def half_widths(
    scale: float, cold_start: float, ranges: Array, steps: Array, deviation: Array
) -> Array:
    widths = np.empty(len(steps))
    for row in range(len(steps)):
        widths[row] = half_width(scale, cold_start, ranges, steps[row], deviation[row])
    return widths
