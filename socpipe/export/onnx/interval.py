"""`estimators.interval` as a graph."""

from socpipe.export.onnx.graph import Value
from socpipe.export.onnx.seam import Belief, Memory, Step
from socpipe.model.estimator import Estimator
from socpipe.model.interval import (
    COUNT_VARIANCE_PER_S,
    MOST_DEVIATIONS_APART,
    SETTLING_S,
    WIDENING,
)


def half_width(estimator: Estimator, memory: Memory, step: Step, belief: Belief) -> Value:
    interval, (lowest, highest, extent) = estimator._interval, estimator._ranges.T
    excess: Value = (abs(step.means - step.means.clip(lowest, highest)) / extent).sum()
    unsettled = (step.age_s / -SETTLING_S).exp() * interval.cold_start
    strayed = _apart(estimator.card.capacity_ah, memory, step, belief) * interval.discord
    variance = belief.deviation.square() + unsettled.square() + strayed.square()
    return (variance.sqrt() * interval.scale).at_least(interval.least) * (1 + excess * WIDENING)


def _apart(capacity_ah: float, memory: Memory, step: Step, belief: Belief) -> Value:
    counted, doubt = memory.slot(1), memory.slot(1)
    soc, variance = belief.soc.at_most(1.0), belief.deviation.square()
    charge = step.means[1] * step.elapsed_s / (3600 * capacity_ah)
    apart = step.cold.choose(0.0, soc - counted.value - charge)
    before = step.cold.choose(variance, doubt.value + step.elapsed_s * COUNT_VARIANCE_PER_S)
    most = belief.deviation * MOST_DEVIATIONS_APART
    apart = (variance < before).choose(apart * variance / before, apart).clip(-most, most)
    counted.value, doubt.value = soc - apart, before.at_most(variance)
    return apart
