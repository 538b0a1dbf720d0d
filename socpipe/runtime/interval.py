"""The 95% interval: a core's own standard deviation, calibrated on validation tests."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.card import ValidRange
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import clip
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, NO_CURRENT, NO_VOLTAGE, VOLTAGE
from socpipe.runtime.stage import (
    OUT_CURRENT_MISSING,
    OUT_DEVIATION,
    OUT_HALF_WIDTH,
    OUT_SOC,
    OUT_VOLTAGE_MISSING,
    Stage,
)

DEVIATIONS_TO_BOUND = 1.96
COUNT_SOC, COUNT_VARIANCE = range(2)
LOWEST, HIGHEST, EXTENT = range(3)
# A model of one chamber setting still holds a few degrees off; that is the least range.
_LEAST_EXTENTS = (0.5, 1.0, 20.0)


class Interval(NamedTuple):
    capacity_ah: float
    ranges: Array
    """Rows of lowest, highest and extent, for voltage, current and temperature in training."""
    scale: float
    cold_start: float
    lowest_soc: float
    """0, or the lowest training label of a cell that gives more than its stated capacity."""
    disagreement_weight: float
    least_half_width: float
    settling_s: float = 200.0
    widening: float = 10.0
    count_variance_per_s: float = 3e-10
    most_deviations_apart: float = 5.0


class IntervalState(NamedTuple):
    counted: Array
    """A counted SoC and its variance. It follows the estimate as that grows surer."""


class Estimate(NamedTuple):
    """SoC and its 95% interval, as fractions."""

    soc: float
    soc_lower: float
    soc_upper: float


def range_table(valid: ValidRange, least_extents: tuple[float, ...] = _LEAST_EXTENTS) -> Array:
    limits = np.array([valid.voltage_v, valid.current_a, valid.temperature_c or (-1e3, 1e3)])
    return np.column_stack([limits, np.maximum(limits[:, 1] - limits[:, 0], least_extents)])


@compiled
def advance(interval: Interval, state: IntervalState, step: Array, outputs: Array) -> None:
    """variance   = deviation^2 + (cold_start * exp(-age / settling))^2 + (weight * disagreement)^2
    half width = max(scale * sqrt(variance), least) * (1 + widening * excess)

    The disagreement is that of the estimate with counted charge: one of the two is then wrong,
    which no deviation learned in training can know. The excess is how far the step lies outside
    the training range, as a share of that range.
    """
    soc, deviation = min(outputs[OUT_SOC], 1.0), outputs[OUT_DEVIATION]
    if interval.cold_start or interval.disagreement_weight:
        unsettled = interval.cold_start * math.exp(-step[AGE] / interval.settling_s)
        apart = _disagreement(interval, state.counted, step, soc, deviation)
        deviation = math.sqrt(
            deviation**2 + unsettled**2 + (interval.disagreement_weight * apart) ** 2
        )
    outputs[OUT_HALF_WIDTH] = max(interval.scale * deviation, interval.least_half_width)
    if interval.widening:
        ranges, excess = interval.ranges, 0.0
        for signal in prange(3):
            value = step[VOLTAGE + signal]
            beyond = max(ranges[signal, LOWEST] - value, value - ranges[signal, HIGHEST], 0.0)
            excess += beyond / ranges[signal, EXTENT]
        outputs[OUT_HALF_WIDTH] *= 1 + interval.widening * excess
    if (
        step[NO_VOLTAGE] > outputs[OUT_VOLTAGE_MISSING]
        or step[NO_CURRENT] > outputs[OUT_CURRENT_MISSING]
    ):
        # This estimator cannot do without a sensor.
        outputs[OUT_HALF_WIDTH] = 1.0


@compiled
def _disagreement(
    interval: Interval, counted: Array, step: Array, soc: float, deviation: float
) -> float:
    charge = step[CURRENT] * step[ELAPSED] / (3600 * interval.capacity_ah)
    apart = soc - counted[COUNT_SOC] - charge
    variance = counted[COUNT_VARIANCE] + interval.count_variance_per_s * step[ELAPSED]
    if step[AGE] == 0:
        apart, variance = 0.0, deviation**2
    if deviation**2 < variance:
        apart, variance = apart * deviation**2 / variance, deviation**2
    most = interval.most_deviations_apart * deviation
    apart = clip(apart, -most, most)
    counted[COUNT_SOC], counted[COUNT_VARIANCE] = soc - apart, variance
    return float(apart)


@compiled
def present_estimate(interval: Interval, outputs: Array, charge_as: float) -> Estimate:
    """The last step's estimate, moved by the charge that has flowed since."""
    soc, half_width = outputs[OUT_SOC], outputs[OUT_HALF_WIDTH]
    if half_width == 0:
        # No step has been taken, so nothing is known.
        soc, half_width = 0.5, 0.5
    soc = clip(soc + charge_as / (3600 * interval.capacity_ah), interval.lowest_soc, 1.0)
    return Estimate(soc, max(soc - half_width, interval.lowest_soc), min(soc + half_width, 1.0))


INTERVAL = Stage("interval", Interval, lambda interval: IntervalState(np.zeros(2)), advance)
