"""`features.resample.take_sample` as a graph: a loop over the steps that one sample completes."""

import math
from collections.abc import Callable
from typing import NamedTuple

from socpipe.export.onnx.graph import Value, joined
from socpipe.export.onnx.seam import Step
from socpipe.features.resample import (
    CLOCK_TOLERANCE_S,
    MAX_GAP_S,
    PLAUSIBLE_TEMPERATURE_C,
    RESTED_DRIFT_V,
    Sampling,
)

# The resampler's state. The open step's sums are its time, then the integrals over that time.
_STARTED, _SKIPPED_S, _STEPS, _LAST, _SUMS = 0, 1, 2, slice(3, 6), slice(6, 13)
_FILLED_S, _SUM_V, _SUM_I, _SUM_T, _SUM_II, _SUM_VI, _SUM_TIME_I = range(7)
RESAMPLER_SIZE = _SUMS.stop


class Taken(NamedTuple):
    resampler: Value
    model: Value
    started: Value
    charge_since_step_as: Value


def take_sample(
    sampling: Sampling, sample: Value, state: Value, advance: Callable[[Value, Step], Value]
) -> Taken:
    """`state` is the resampler's and then the model's, which `advance` takes through one step."""
    graph, started, dt_s = sample.graph, state[_STARTED] > 0.0, sample[3]
    skipped_s = state[_SKIPPED_S] + ((dt_s > 0.0) & (dt_s < math.inf)).choose(dt_s, 0.0)
    reading, usable = _reading(sampling, sample, state[_LAST], started)
    lost = (skipped_s > MAX_GAP_S + CLOCK_TOLERANCE_S) & ~_rested(sampling, state[_LAST], reading)
    cold = usable & (~started | lost)
    state = cold.choose(0.0, state)

    def close(sums: Value, steps: Value, model: Value) -> list[Value]:
        steps += cold.choose(0.0, 1.0)
        step = _summary(sums, cold, reading, steps * sampling.step_s)
        return [sums * 0.0, steps, advance(model, step)]

    def fill(left_s: Value, last: Value, sums: Value, steps: Value, model: Value) -> list[Value]:
        piece_s = left_s.at_most(sampling.step_s - sums[_FILLED_S])
        reached = last + cold.choose(0.0, piece_s / left_s) * (reading - last)
        sums += _integrals(last, reached, sums[_FILLED_S], piece_s)
        full = cold | (sums[_FILLED_S] >= sampling.step_s - CLOCK_TOLERANCE_S)
        kept = graph.branch(full, lambda: close(sums, steps, model), lambda: [sums, steps, model])
        left_s -= piece_s
        return [left_s > 0.0, left_s, reached, *kept]

    left_s = (usable & ~cold).choose(skipped_s.at_most(MAX_GAP_S), 0.0)
    carried = (left_s, state[_LAST], state[_SUMS], state[_STEPS], state[RESAMPLER_SIZE:])
    _, last, sums, steps, model = graph.loop(cold | (left_s > 0.0), fill, *carried)
    started |= usable
    resampler = joined(
        started.choose(1.0, 0.0),
        usable.choose(0.0, skipped_s),
        steps,
        usable.choose(reading, last),
        sums,
    )
    return Taken(resampler, model, started, sums[_SUM_I])


def _reading(sampling: Sampling, sample: Value, last: Value, started: Value) -> tuple[Value, Value]:
    """Voltage, current and a plausible temperature, and whether the first two can be used."""
    voltage_v, current_a, temperature_c = sample[0], sample[1], sample[2]
    held_c = started.choose(last[2], sampling.assumed_temperature_c)
    temperature_c = temperature_c.within(*PLAUSIBLE_TEMPERATURE_C).choose(temperature_c, held_c)
    usable = voltage_v.within(sampling.lowest_voltage_v, sampling.highest_voltage_v)
    usable &= abs(current_a) <= sampling.highest_current_a
    return joined(voltage_v, current_a, temperature_c), usable


def _rested(sampling: Sampling, last: Value, reading: Value) -> Value:
    quiet = abs(last[1]).at_least(abs(reading[1])) <= sampling.rest_current_a
    return quiet & (abs(reading - last)[0] <= RESTED_DRIFT_V)


def _integrals(start: Value, end: Value, filled_s: Value, piece_s: Value) -> Value:
    middle = (start + end) / 2
    with_current = (start * start[1] + end * end[1])[1, 0] / 2
    return piece_s * joined(1.0, middle, with_current, (filled_s + piece_s / 2) * middle[1])


def _summary(sums: Value, cold: Value, reading: Value, age_s: Value) -> Step:
    filled_s = sums[_FILLED_S]
    # A cold start's sums are zero, and so are its spread, trend and covariance.
    divisor_s = cold.choose(1.0, filled_s)
    means = sums / divisor_s
    current_a = means[_SUM_I]
    return Step(
        cold=cold,
        age_s=age_s,
        elapsed_s=filled_s,
        means=cold.choose(reading, means[_SUM_V, _SUM_I, _SUM_T]),
        current_spread_a=(means[_SUM_II] - current_a.square()).at_least(0.0).sqrt(),
        current_trend_a=12 * (means[_SUM_TIME_I] / divisor_s - current_a / 2),
        covariance_va=means[_SUM_VI] - means[_SUM_V] * current_a,
    )
