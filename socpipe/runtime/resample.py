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
# What the samples do not show: the mean current that only a hardware counter saw, the variance of
# the count in (As)², and how far the current may have strayed between them. Then 1 for each sensor
# that gave no reading.
HIDDEN_CURRENT, COUNT_VARIANCE, ALIASING, NO_VOLTAGE, NO_CURRENT = range(8, 13)
# The seconds just before this step that no step covers, and their mean current. They are unwatched
# (1) if the device was off, or slept through a changing load. With AGE 0 the gap is the whole
# silence. Otherwise the cell rested or was held, and it is the part that is not bridged.
GAP, GAP_CURRENT, UNWATCHED, STEP_WIDTH = range(13, 17)

# The resampler's state: the last usable sample, how far along the line to it the steps have come,
# and what holds on that line. Then the next step's gap, and integrals over the open step. Those are
# of the signals less their values at its start, so that a small spread keeps its digits.
STARTED, STARTS_COLD, STEPS, SKIPPED_S, PENDING_S, FILLED_S, COUNTED_AS, UNCOUNTED = range(8)
SAMPLE_V, SAMPLE_I, SAMPLE_T, REACHED_V, REACHED_I, REACHED_T, START_V, START_I = range(8, 16)
LAST_SILENCE_S, LAST_CHANGE_A, HIDDEN_A, ALIASING_A2, LACKS_V, LACKS_I, LAST_LOAD_A = range(16, 23)
GAP_S, GAP_AS, GAP_UNWATCHED, UNTOLD_VARIANCE, SUM_HIDDEN, SUM_LACKS_V, SUM_LACKS_I = range(23, 30)
SUM_V, SUM_I, SUM_T, SUM_II, SUM_VI, SUM_TIME_I, ROUNDED_OFF_S, RESAMPLER_WIDTH = range(30, 38)
_SAME_PACE = 3.0
"""A silence that is no more than this times the one before it is the device's own period."""
_LONGEST_SILENCE_S = 1e9
_ROUNDING_V = 3e-6
"""A drift of whole millivolts may be just at its limit, where rounding must not decide."""
_STEPS_AT_ONCE = 1024


class Sampling(NamedTuple):
    step_s: float
    lowest_voltage_v: float
    highest_voltage_v: float
    highest_current_a: float
    """Beyond these three a reading is absurd, and counts as missing."""
    rest_current_a: float
    assumed_temperature_c: float
    """Stands in until the first plausible temperature; after that the last one is held."""
    lowest_temperature_c: float = -70.0
    highest_temperature_c: float = 130.0
    max_gap_s: float = 300.0
    """After a longer silence the steps start cold, unless the cell only rested meanwhile."""
    rested_drift_v: float = 0.03
    """A resting voltage may relax by this much, or go a third as far the last load's way."""
    clock_tolerance_s: float = 4e-4
    longest_hold_s: float = 1800.0
    held_drift_v: float = 0.005
    """A constant-voltage charge may be logged this thinly, and is not broken off by that."""
    jump_after_s: float = 15.0
    jump_share: float = 0.4
    """Cyclers log the end of each step. So if the current changes by this share between samples
    this far apart, it did so just after the first."""
    longest_dropout_s: float = 30.0
    wake_period_s: float = 0.0
    """A silence of this length is usual for the device, whatever went before it."""
    longest_bridge_s: float = 1e9
    """A longer silence is no gap until `max_gap_s`, but costs as few steps as one."""

    @property
    def most_steps(self) -> int:
        """How many steps one sample can complete."""
        return math.ceil(min(self.max_gap_s, self.longest_bridge_s) / self.step_s) + 1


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
        counted_as = np.cumsum(
            self.steps[:, [CURRENT, HIDDEN_CURRENT]].sum(1) * self.steps[:, ELAPSED]
        )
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
    counter_ah = np.nan * dt_s if signals.counter_ah is None else signals.counter_ah
    readings = (voltage_v, current_a, temperature_c, dt_s, np.diff(counter_ah, prepend=np.nan))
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
    charge_ah: float,
) -> None:
    """`charge_ah` is what a hardware counter saw since the last call, or NaN.

    A sample with an absurd voltage or current is dropped, but its time counts. After the longest
    dropout, the steps go on without that sensor. NaN fails every comparison, so it is absurd.
    """
    elapsed_s = min(dt_s, _LONGEST_SILENCE_S) if 0.0 < dt_s < math.inf else 0.0
    state[SKIPPED_S] = min(state[SKIPPED_S] + elapsed_s, _LONGEST_SILENCE_S)
    if abs(3600 * charge_ah) <= sampling.highest_current_a * elapsed_s:
        state[COUNTED_AS] += 3600 * charge_ah
    elif elapsed_s > 0:
        state[UNCOUNTED] = 1.0
    has_voltage = max(sampling.lowest_voltage_v, 0.1) <= voltage_v <= sampling.highest_voltage_v
    has_current = abs(current_a) <= sampling.highest_current_a
    is_lasting = state[SKIPPED_S] > sampling.longest_dropout_s + sampling.clock_tolerance_s
    is_lasting = is_lasting or state[LACKS_V] + state[LACKS_I] > 1
    if (has_voltage and has_current) or (is_lasting and not has_work(state)):
        # The line to the next sample begins at this one, and so lacks that sensor too.
        state[LACKS_V] = max(state[LACKS_V] - 1, 0.0) if has_voltage else 2.0
        state[LACKS_I] = max(state[LACKS_I] - 1, 0.0) if has_current else 2.0
        state[SAMPLE_V] = voltage_v if has_voltage else state[SAMPLE_V]
        state[SAMPLE_I] = current_a if has_current else 0.0
        if sampling.lowest_temperature_c <= temperature_c <= sampling.highest_temperature_c:
            state[SAMPLE_T] = temperature_c
        elif state[STARTED] == 0:
            state[SAMPLE_T] = sampling.assumed_temperature_c
        if state[STARTED] == 0:
            state[STARTED], state[STARTS_COLD] = 1.0, 1.0
        elif state[PENDING_S] + state[SKIPPED_S] > 0:
            _bridge(sampling, state, state[PENDING_S] + state[SKIPPED_S])
        else:
            for signal in prange(3):
                state[REACHED_V + signal] = state[SAMPLE_V + signal]
        state[SKIPPED_S], state[COUNTED_AS], state[UNCOUNTED] = 0.0, 0.0, 0.0


@compiled
def _bridge(sampling: Sampling, state: Array, silence_s: float) -> None:
    """Say what happened between the last two samples, and how well that is known."""
    before_a, now_a = state[REACHED_I], state[SAMPLE_I]
    change_a, larger_a = abs(now_a - before_a), max(abs(before_a), abs(now_a))
    rise_v, quiet = state[SAMPLE_V] - state[REACHED_V], larger_a <= sampling.rest_current_a
    drift_v = abs(rise_v) - _ROUNDING_V
    state[LAST_LOAD_A] = state[LAST_LOAD_A] if quiet else before_a + now_a
    relaxes = rise_v * state[LAST_LOAD_A] <= 0
    rested = quiet and drift_v <= sampling.rested_drift_v / (1.0 if relaxes else 3.0)
    held = 0 < now_a < 1.1 * before_a and silence_s <= sampling.longest_hold_s
    held = held and drift_v <= sampling.held_drift_v
    is_gap = silence_s > sampling.max_gap_s + sampling.clock_tolerance_s
    jumps = change_a > sampling.jump_share * larger_a and silence_s > sampling.jump_after_s
    if jumps and not (quiet or held or is_gap):
        state[REACHED_V], state[REACHED_I] = state[SAMPLE_V], now_a

    # One change may have come at any moment. Changes in a row mean a load that thin samples miss.
    last_s = state[LAST_SILENCE_S] if state[LAST_SILENCE_S] > 0 else silence_s
    lively_a2 = change_a * state[LAST_CHANGE_A] / 2
    lively_a2 = max(lively_a2 / 2, lively_a2 + 0.75 * (state[ALIASING_A2] - lively_a2))
    state[ALIASING_A2] = lively_a2 * min(last_s / silence_s, 1.0)
    state[LAST_SILENCE_S], state[LAST_CHANGE_A], state[HIDDEN_A] = silence_s, change_a, 0.0
    variance_a2 = _unsampled_a2(sampling, state)
    line_a = mean_a = (state[REACHED_I] + now_a) / 2
    is_counted = state[UNCOUNTED] + state[PENDING_S] == 0
    is_usual = silence_s <= _SAME_PACE * max(last_s, sampling.wake_period_s)
    if is_counted:
        mean_a, variance_a2 = state[COUNTED_AS] / silence_s, 0.0
        state[HIDDEN_A] = mean_a - line_a
        state[ALIASING_A2] = max(state[ALIASING_A2], state[HIDDEN_A] ** 2)
    elif is_gap and not (is_usual or held):
        # The device was off. A load that is there at both ends may have gone on.
        mean_a, variance_a2 = 0.0, 0.0 if quiet else min(before_a**2, now_a**2)
        state[GAP_UNWATCHED] = 1.0
    elif is_gap and not (held or rested) and larger_a < sampling.rest_current_a / 5 + 5 * change_a:
        # It slept as usual, but its samples show no steady load that explains the voltage.
        state[GAP_UNWATCHED] = 1.0
    state[UNTOLD_VARIANCE] += variance_a2 * silence_s**2
    state[PENDING_S] = min(silence_s, min(sampling.max_gap_s, sampling.longest_bridge_s))
    unbridged_s = silence_s - state[PENDING_S]
    is_long = unbridged_s > sampling.clock_tolerance_s
    if is_long and (held or rested):
        state[GAP_S] += unbridged_s
        state[GAP_AS] += mean_a * unbridged_s
    elif is_long:
        state[STARTS_COLD], state[GAP_S] = 1.0, state[FILLED_S] + silence_s
        state[GAP_AS] = open_step_charge_as(state) + mean_a * silence_s


@compiled
def _unsampled_a2(sampling: Sampling, state: Array) -> float:
    """The variance of the mean current between the last two samples. Close ones miss little."""
    thinness = state[LAST_SILENCE_S] / (state[LAST_SILENCE_S] + sampling.jump_after_s)
    return float(thinness**2 * (state[ALIASING_A2] + state[LAST_CHANGE_A] ** 2 / 8))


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
        step[NO_VOLTAGE] = max(state[LACKS_V] - 1, 0.0)
        step[NO_CURRENT] = max(state[LACKS_I] - 1, 0.0)
        state[STARTS_COLD], state[STEPS], state[PENDING_S] = 0.0, 0.0, 0.0
    else:
        _integrate(state, next_piece_s(sampling, state))
        complete = state[FILLED_S] >= sampling.step_s - sampling.clock_tolerance_s
        if complete:
            _summarise(state, step, sampling.step_s)
    if complete:
        # What a silence hid goes with its last step, whose voltage is the one that it came to.
        step[GAP], step[GAP_CURRENT], step[UNWATCHED], step[COUNT_VARIANCE] = 0.0, 0.0, 0.0, 0.0
        if state[PENDING_S] < sampling.step_s - sampling.clock_tolerance_s:
            step[GAP], step[UNWATCHED] = state[GAP_S], state[GAP_UNWATCHED]
            step[GAP_CURRENT] = state[GAP_AS] / max(state[GAP_S], sampling.clock_tolerance_s)
            state[GAP_S], state[GAP_AS], state[GAP_UNWATCHED] = 0.0, 0.0, 0.0
            step[COUNT_VARIANCE], state[UNTOLD_VARIANCE] = state[UNTOLD_VARIANCE], 0.0
        step[ALIASING] = math.sqrt(_unsampled_a2(sampling, state))
        state[FILLED_S], state[START_V], state[START_I] = 0.0, state[REACHED_V], state[REACHED_I]
        for k in prange(SUM_HIDDEN, RESAMPLER_WIDTH):
            state[k] = 0.0
    return complete


@compiled
def open_step_charge_as(state: Array) -> float:
    return float(state[START_I] * state[FILLED_S] + state[SUM_I] + state[SUM_HIDDEN])


@compiled
def _integrate(state: Array, piece_s: float) -> None:
    """By the trapezoid rule."""
    v0, i0 = state[REACHED_V] - state[START_V], state[REACHED_I] - state[START_I]
    t0, to_go = state[REACHED_T], 1 - piece_s / state[PENDING_S]
    for signal in prange(3):
        sample = state[SAMPLE_V + signal]
        state[REACHED_V + signal] = sample - to_go * (sample - state[REACHED_V + signal])
    v1, i1 = state[REACHED_V] - state[START_V], state[REACHED_I] - state[START_I]
    half_s, moved_as = piece_s / 2, piece_s / 2 * (i0 + i1)
    state[SUM_V] += half_s * (v0 + v1)
    state[SUM_I] += moved_as
    state[SUM_T] += half_s * (t0 + state[REACHED_T])
    state[SUM_II] += half_s * (i0 * i0 + i1 * i1)
    state[SUM_VI] += half_s * (v0 * i0 + v1 * i1)
    state[SUM_TIME_I] += moved_as * (state[FILLED_S] + half_s)
    state[SUM_HIDDEN] += piece_s * state[HIDDEN_A]
    state[SUM_LACKS_V] += piece_s * state[LACKS_V]
    state[SUM_LACKS_I] += piece_s * state[LACKS_I]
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
    step[HIDDEN_CURRENT] = state[SUM_HIDDEN] / filled_s
    step[NO_VOLTAGE] = 1.0 if state[SUM_LACKS_V] > 0 else 0.0
    step[NO_CURRENT] = 1.0 if state[SUM_LACKS_I] > 0 else 0.0


@compiled
def _take_rows(
    sampling: Sampling,
    state: Array,
    voltage_v: Array,
    current_a: Array,
    temperature_c: Array,
    dt_s: Array,
    counted_ah: Array,
    row: int,
    steps: Array,
    step_of_row: NDArray[np.int64],
    charge_as: Array,
) -> tuple[int, int]:
    """From `row` on, until there are `_STEPS_AT_ONCE`. Returns the next row, and how many."""
    count, last_step = 0, step_of_row[row - 1] if row else -1
    while row < len(dt_s) and count < _STEPS_AT_ONCE:
        volts, amperes, celsius = voltage_v[row], current_a[row], temperature_c[row]
        accept_sample(sampling, state, volts, amperes, celsius, dt_s[row], counted_ah[row])
        while has_work(state):
            count += fill_step(sampling, state, steps[count])
        step_of_row[row], charge_as[row] = last_step + count, open_step_charge_as(state)
        row += 1
    return row, count
