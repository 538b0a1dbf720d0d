"""Causal resampling of raw samples to steps of a fixed length.

Signals are taken as straight lines between samples, and a step is complete at the first sample
that reaches its end. A whole log, a stream and the exports all run this code:

    accept_sample(...)
    while has_work(...):
        if fill_step(...):
            ...  # one step of the model
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.signals import Signals

# A step's columns. Voltage, current and temperature are means, and the covariance is that of
# voltage and current. The step at a cold start is one sample: its AGE and ELAPSED are 0.
AGE, ELAPSED, VOLTAGE, CURRENT, TEMPERATURE, CURRENT_SPREAD, CURRENT_TREND, COVARIANCE = range(8)
GAP = 8
"""The seconds just before this step that no step covers.

With AGE 0 they are a gap in which anything may have happened, or 0 at the very first sample.
Otherwise the cell rested or was held at its voltage, and they are the part beyond `max_gap_s`.
"""
STEP_WIDTH = 9

# The resampler's state: the last usable sample, how far along the line to it the steps have come,
# and integrals over the open step. Those are of the signals less their values at its start, so
# that a small spread keeps its digits in single precision.
STARTED, STARTS_COLD, STEPS, SKIPPED_S, PENDING_S, FILLED_S, GAP_S = range(7)
SAMPLE_V, SAMPLE_I, SAMPLE_T, REACHED_V, REACHED_I, REACHED_T, START_V, START_I = range(7, 15)
SUM_V, SUM_I, SUM_T, SUM_II, SUM_VI, SUM_TIME_I, ROUNDED_OFF_S = range(15, 22)
RESAMPLER_WIDTH = 22
_LONGEST_SILENCE_S = 1e9
_STEPS_AT_ONCE = 1024


class Sampling(NamedTuple):
    step_s: float
    lowest_voltage_v: float
    highest_voltage_v: float
    highest_current_a: float
    """Beyond these three a reading is absurd, and its sample counts as dropped."""
    rest_current_a: float
    assumed_temperature_c: float
    """Stands in until the first plausible temperature; after that the last one is held."""
    lowest_temperature_c: float = -70.0
    highest_temperature_c: float = 130.0
    max_gap_s: float = 300.0
    """After a longer silence the steps start cold, unless the cell only rested meanwhile."""
    rested_drift_v: float = 0.03
    clock_tolerance_s: float = 4e-4
    longest_hold_s: float = 1800.0
    held_drift_v: float = 0.005
    """A constant-voltage charge may be logged this thinly, and is not broken off by that."""
    jump_after_s: float = 15.0
    jump_share: float = 0.4
    """Cyclers log the end of each step. So if the current changes by this share between samples
    this far apart, it did so just after the first."""

    @property
    def most_steps(self) -> int:
        """How many steps one sample can complete."""
        return math.ceil(self.max_gap_s / self.step_s) + 1


@dataclass(frozen=True)
class Resampled:
    steps: Array
    """(steps, STEP_WIDTH)"""
    step_of_row: NDArray[np.int64]
    """The last step that is complete at each row; -1 before the first one."""
    charge_since_step_as: Array
    """At each row, the ampere-seconds that have flowed since that step's end."""

    def at_step_ends(self, soc_by_row: Array, capacity_ah: float) -> Array:
        """SoC at the end of each step: that of the row that completed it, counted back."""
        row = np.searchsorted(self.step_of_row, np.arange(len(self.steps)))
        counted_as = np.cumsum(self.steps[:, CURRENT] * self.steps[:, ELAPSED])
        later_as = counted_as[self.step_of_row[row]] - counted_as + self.charge_since_step_as[row]
        soc: Array = soc_by_row[row] - later_as / (3600 * capacity_ah)
        return soc


def resample(
    signals: Signals, sampling: Sampling, state: Array | None = None, first_dt_s: float = 0.0
) -> Resampled:
    """Given a resampler's `state`, the log goes on from it, `first_dt_s` after its last sample."""
    dt_s = np.diff(signals.time_s, prepend=signals.time_s[:1] - first_dt_s)
    voltage_v, current_a, temperature_c = map(
        np.ascontiguousarray, (signals.voltage_v, signals.current_a, signals.temperature_c)
    )
    readings = (voltage_v, current_a, temperature_c, dt_s)
    state = np.zeros(RESAMPLER_WIDTH) if state is None else state
    step_of_row, charge_as = np.empty(len(dt_s), np.int64), np.empty(len(dt_s))
    room = np.empty((_STEPS_AT_ONCE + 2 * sampling.most_steps, STEP_WIDTH))
    row, steps = 0, [room[:0]]
    while row < len(dt_s):
        row, count = _take_rows(sampling, state, *readings, row, room, step_of_row, charge_as)
        steps.append(room[:count].copy())
    return Resampled(np.concatenate(steps), step_of_row, charge_as)


@compiled
def accept_sample(
    sampling: Sampling,
    state: Array,
    voltage_v: float,
    current_a: float,
    temperature_c: float,
    dt_s: float,
) -> None:
    """A sample with an absurd voltage or current is dropped, but its time counts.

    NaN fails every comparison, and so is absurd too.
    """
    if 0.0 < dt_s < math.inf:
        state[SKIPPED_S] = min(state[SKIPPED_S] + dt_s, _LONGEST_SILENCE_S)
    plausible = sampling.lowest_voltage_v <= voltage_v <= sampling.highest_voltage_v
    if plausible and abs(current_a) <= sampling.highest_current_a:
        state[SAMPLE_V], state[SAMPLE_I] = voltage_v, current_a
        if sampling.lowest_temperature_c <= temperature_c <= sampling.highest_temperature_c:
            state[SAMPLE_T] = temperature_c
        elif state[STARTED] == 0:
            state[SAMPLE_T] = sampling.assumed_temperature_c

        silence_s = state[PENDING_S] + state[SKIPPED_S]
        is_gap = silence_s > sampling.max_gap_s + sampling.clock_tolerance_s
        quiet = max(abs(state[REACHED_I]), abs(current_a)) <= sampling.rest_current_a
        rested = quiet and abs(voltage_v - state[REACHED_V]) <= sampling.rested_drift_v
        held = min(state[REACHED_I], current_a) > 0 and silence_s <= sampling.longest_hold_s
        held = held and abs(voltage_v - state[REACHED_V]) <= sampling.held_drift_v
        larger_a = max(abs(state[REACHED_I]), abs(current_a))
        jumps = abs(current_a - state[REACHED_I]) > sampling.jump_share * larger_a
        if jumps and silence_s > sampling.jump_after_s and not quiet and not held:
            state[REACHED_V], state[REACHED_I] = voltage_v, current_a
        state[PENDING_S], state[SKIPPED_S] = min(silence_s, sampling.max_gap_s), 0.0
        if state[STARTED] == 0:
            state[STARTED], state[STARTS_COLD] = 1.0, 1.0
        elif is_gap and not rested and not held:
            state[STARTS_COLD], state[GAP_S] = 1.0, state[FILLED_S] + silence_s
        elif is_gap:
            state[GAP_S] += silence_s - sampling.max_gap_s
        elif silence_s == 0:
            for signal in prange(3):
                state[REACHED_V + signal] = state[SAMPLE_V + signal]


@compiled
def has_work(state: Array) -> bool:
    return bool(state[STARTS_COLD] > 0 or state[PENDING_S] > 0)


@compiled
def completes_step(sampling: Sampling, state: Array) -> bool:
    """Whether the work that is left includes a step of the model."""
    reach_s = state[FILLED_S] + state[PENDING_S]
    return bool(state[STARTS_COLD] > 0 or reach_s >= sampling.step_s - sampling.clock_tolerance_s)


@compiled
def next_piece_s(sampling: Sampling, state: Array) -> float:
    """The time to the sample, or to the end of the open step if that comes first."""
    return float(min(state[PENDING_S], sampling.step_s - state[FILLED_S] - state[ROUNDED_OFF_S]))


@compiled
def fill_step(sampling: Sampling, state: Array, step: Array) -> bool:
    """Go towards the sample as far as the open step has room. True if `step` is now complete."""
    complete = True
    if state[STARTS_COLD] > 0:
        step[:] = 0.0
        for signal in prange(3):
            step[VOLTAGE + signal] = state[SAMPLE_V + signal]
            state[REACHED_V + signal] = state[SAMPLE_V + signal]
        state[STARTS_COLD], state[STEPS], state[PENDING_S] = 0.0, 0.0, 0.0
    else:
        _integrate(state, next_piece_s(sampling, state))
        complete = state[FILLED_S] >= sampling.step_s - sampling.clock_tolerance_s
        if complete:
            _summarise(state, step, sampling.step_s)
    if complete:
        # A rest's length goes with its last step, whose voltage is the one that it came to.
        step[GAP] = 0.0
        if state[PENDING_S] < sampling.step_s - sampling.clock_tolerance_s:
            step[GAP], state[GAP_S] = state[GAP_S], 0.0
        state[FILLED_S], state[START_V], state[START_I] = 0.0, state[REACHED_V], state[REACHED_I]
        for k in prange(SUM_V, RESAMPLER_WIDTH):
            state[k] = 0.0
    return complete


@compiled
def open_step_charge_as(state: Array) -> float:
    return float(state[START_I] * state[FILLED_S] + state[SUM_I])


@compiled
def _integrate(state: Array, piece_s: float) -> None:
    """By the trapezoid rule."""
    v0, i0 = state[REACHED_V] - state[START_V], state[REACHED_I] - state[START_I]
    t0, to_go = state[REACHED_T], 1 - piece_s / state[PENDING_S]
    for signal in prange(3):
        sample = state[SAMPLE_V + signal]
        state[REACHED_V + signal] = sample - to_go * (sample - state[REACHED_V + signal])
    v1, i1 = state[REACHED_V] - state[START_V], state[REACHED_I] - state[START_I]
    half_s = piece_s / 2
    state[SUM_V] += half_s * (v0 + v1)
    state[SUM_I] += half_s * (i0 + i1)
    state[SUM_T] += half_s * (t0 + state[REACHED_T])
    state[SUM_II] += half_s * (i0 * i0 + i1 * i1)
    state[SUM_VI] += half_s * (v0 * i0 + v1 * i1)
    state[SUM_TIME_I] += half_s * (state[FILLED_S] + half_s) * (i0 + i1)
    # Kahan's summation, or a clock in single precision would drift from step to step.
    before_s, added_s = state[FILLED_S], piece_s + state[ROUNDED_OFF_S]
    state[FILLED_S] = before_s + added_s
    state[ROUNDED_OFF_S] = added_s - (state[FILLED_S] - before_s)
    state[PENDING_S] -= piece_s


@compiled
def _summarise(state: Array, step: Array, step_s: float) -> None:
    filled_s = state[FILLED_S]
    v, i = state[SUM_V] / filled_s, state[SUM_I] / filled_s
    state[STEPS] += 1
    step[AGE], step[ELAPSED] = state[STEPS] * step_s, filled_s
    step[VOLTAGE], step[CURRENT] = state[START_V] + v, state[START_I] + i
    step[TEMPERATURE] = state[SUM_T] / filled_s
    step[CURRENT_SPREAD] = math.sqrt(max(state[SUM_II] / filled_s - i**2, 0.0))
    # The rise of the current over the step, by least squares.
    step[CURRENT_TREND] = 12 * (state[SUM_TIME_I] / filled_s**2 - i / 2)
    step[COVARIANCE] = state[SUM_VI] / filled_s - v * i


@compiled
def _take_rows(
    sampling: Sampling,
    state: Array,
    voltage_v: Array,
    current_a: Array,
    temperature_c: Array,
    dt_s: Array,
    row: int,
    steps: Array,
    step_of_row: NDArray[np.int64],
    charge_as: Array,
) -> tuple[int, int]:
    """From `row` on, until there are `_STEPS_AT_ONCE`. Returns the next row, and how many."""
    count, last_step = 0, step_of_row[row - 1] if row else -1
    while row < len(dt_s) and count < _STEPS_AT_ONCE:
        accept_sample(
            sampling, state, voltage_v[row], current_a[row], temperature_c[row], dt_s[row]
        )
        while has_work(state):
            count += fill_step(sampling, state, steps[count])
        step_of_row[row], charge_as[row] = last_step + count, open_step_charge_as(state)
        row += 1
    return row, count
