"""The 95% interval: a core's own standard deviation, calibrated on validation tests.

    half width = scale * sqrt(deviation² + (cold_start * exp(-age / settling))²) * (1 + 10 * excess)

`excess` is how far the step lies outside the training range, as a share of that range.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpipe.estimators.card import ValidRange
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, VOLTAGE
from socpipe.features.signals import Array

COVERAGE = 0.95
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
    return np.c_[limits, np.maximum(limits[:, 1] - limits[:, 0], _LEAST_RANGE)]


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


class Residuals(NamedTuple):
    """One run over a validation test, on its labelled steps."""

    steps: Array
    error: Array
    deviation: Array


def calibrate(runs: Sequence[Residuals], tests: int, ranges: Array) -> tuple[float, float]:
    """The `scale` and `cold_start` that give the narrowest interval at the wanted coverage.

    Errors last for minutes, so a run counts as one draw however long it is, and the quantile is
    raised as conformal prediction does for a small sample: a test is taken as ten draws.
    """
    steps, error, deviation = (np.concatenate(part) for part in zip(*runs, strict=True))
    weight = np.concatenate([np.full(len(run.error), 1 / len(run.error)) for run in runs])
    weight /= weight.sum()
    level = min(COVERAGE * (1 + 1 / (10 * tests)), 0.99)

    def scored(cold_start: float) -> tuple[float, float, float]:
        unit = np.maximum(half_widths(1.0, cold_start, ranges, steps, deviation), 1e-9)
        ratio = np.abs(error) / unit
        scale = max(float(np.quantile(ratio, level, weights=weight, method="inverted_cdf")), 1e-3)
        missed = np.maximum(np.abs(error) - scale * unit, 0)
        # The interval score of Gneiting and Raftery (2007): width, plus a price for each miss.
        return float(weight @ (scale * unit + missed / (1 - COVERAGE))), scale, cold_start

    typical = float(np.median(deviation))
    _, scale, cold_start = min(scored(typical * size) for size in (0.5, 1, 2, 4, 8))
    return scale, cold_start
