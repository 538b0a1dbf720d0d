"""The 95% interval: a core's own standard deviation, calibrated on validation tests.

    variance   = deviation² + (cold_start * exp(-age / settling))² + (discord * apart)²
    half width = max(scale * sqrt(variance), least) * (1 + 10 * excess)

`apart` is how far the estimate has strayed from counted charge: one of the two is then wrong, which
no deviation learned in training can know. `excess` is how far the step lies outside the training
range, as a share of that range.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, CURRENT, ELAPSED, VOLTAGE
from socpipe.model.card import ValidRange

SETTLING_S = 200.0
WIDENING = 10.0
COUNT_VARIANCE_PER_S = 3e-10
MOST_DEVIATIONS_APART = 5.0
# A model of one chamber setting still holds a few degrees off; that is the least range.
_LEAST_RANGE = (0.5, 1.0, 20.0)


class Interval(NamedTuple):
    scale: float
    cold_start: float
    lowest_soc: float
    """0, or the lowest training label of a cell that gives more than its stated capacity."""
    discord: float = 0.0
    least: float = 0.0
    """A stored model may lack these two."""


def range_table(valid: ValidRange) -> Array:
    """Rows of lowest, highest and range, for voltage, current and temperature."""
    limits = np.array([valid.voltage_v, valid.current_a, valid.temperature_c or (-1e3, 1e3)])
    return np.column_stack([limits, np.maximum(limits[:, 1] - limits[:, 0], _LEAST_RANGE)])


class HalfWidths:
    """The half width after each of a core's steps, which must come in order."""

    def __init__(self, interval: Interval, ranges: Array, capacity_ah: float) -> None:
        # An array, because a compiled call that takes a tuple is slower to start.
        self._arguments = (np.array(interval), ranges, float(capacity_ah), np.zeros(2))

    def advance(self, step: Array, soc: float, deviation: float) -> float:
        return _advance(*self._arguments, step, soc, deviation)

    def run(self, steps: Array, soc: Array, deviation: Array) -> Array:
        return _run(*self._arguments, steps, soc, deviation)


@compiled
def _advance(
    interval: Array,
    ranges: Array,
    capacity_ah: float,
    count: Array,
    step: Array,
    soc: float,
    deviation: float,
) -> float:
    scale, cold_start, _, discord, least = interval
    excess = 0.0
    for signal in range(3):
        value = step[VOLTAGE + signal]
        beyond = max(ranges[signal, 0] - value, value - ranges[signal, 1], 0.0)
        excess += beyond / ranges[signal, 2]
    unsettled = cold_start * math.exp(-step[AGE] / SETTLING_S)
    strayed = discord * _apart(capacity_ah, count, step, min(soc, 1.0), deviation)
    settled = scale * math.sqrt(deviation**2 + unsettled**2 + strayed**2)
    return float(max(settled, least) * (1 + WIDENING * excess))


@compiled
def _apart(capacity_ah: float, count: Array, step: Array, soc: float, deviation: float) -> float:
    """`count` is a counted SoC and its variance. It follows the estimate as that grows surer."""
    counted = count[0] + step[CURRENT] * step[ELAPSED] / (3600 * capacity_ah)
    variance = count[1] + COUNT_VARIANCE_PER_S * step[ELAPSED]
    if step[AGE] == 0:
        counted, variance = soc, deviation**2
    apart, most = soc - counted, MOST_DEVIATIONS_APART * deviation
    if deviation**2 < variance:
        apart, variance = apart * deviation**2 / variance, deviation**2
    apart = min(max(apart, -most), most)
    count[0], count[1] = soc - apart, variance
    return float(apart)


@compiled
def _run(
    interval: Array,
    ranges: Array,
    capacity_ah: float,
    count: Array,
    steps: Array,
    soc: Array,
    deviation: Array,
) -> Array:
    widths = np.empty(len(steps))
    for row, step in enumerate(steps):
        widths[row] = _advance(interval, ranges, capacity_ah, count, step, soc[row], deviation[row])
    return widths
