"""Causal resampling of raw samples to steps of a fixed length.

Signals are taken as straight lines between samples, and a step is complete at the first sample
that reaches its end. A whole log and a stream go through the same compiled `take_sample`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.signals import Signals

# A step's columns. The step at a cold start is that one sample: its AGE and ELAPSED are 0.
AGE, ELAPSED, VOLTAGE, CURRENT, TEMPERATURE, CURRENT_SPREAD, CURRENT_TREND, COVARIANCE = range(8)
STEP_WIDTH = 8

MAX_GAP_S = 300.0
"""After a longer silence the estimator starts cold, unless the cell only rested meanwhile."""
RESTED_DRIFT_V = 0.03
CLOCK_TOLERANCE_S = 4e-4
PLAUSIBLE_TEMPERATURE_C = (-70.0, 130.0)

# The resampler's state.
STARTED, LAST_VOLTAGE, LAST_CURRENT, LAST_TEMPERATURE, SKIPPED_S, FILLED_S, STEPS = range(7)
SUM_V, SUM_I, SUM_T, SUM_II, SUM_VI, SUM_TIME_I = range(7, 13)
STATE_WIDTH = 13


class Sampling(NamedTuple):
    step_s: float
    lowest_voltage_v: float
    highest_voltage_v: float
    highest_current_a: float
    """Beyond these three a reading is absurd, and its sample counts as dropped."""
    rest_current_a: float
    assumed_temperature_c: float
    """Stands in until the first plausible temperature; after that the last one is held."""

    def step_buffer(self) -> Array:
        """Room for all the steps that one sample can complete."""
        return np.zeros((math.ceil(MAX_GAP_S / self.step_s) + 1, STEP_WIDTH))


@dataclass(frozen=True)
class Resampled:
    steps: Array
    """(steps, STEP_WIDTH)"""
    step_of_row: NDArray[np.int64]
    """The last step that is complete at each row; -1 before the first usable sample."""
    charge_since_step_as: Array
    """At each row, the ampere-seconds that have flowed since that step's end."""

    def at_step_ends(self, soc_by_row: Array, capacity_ah: float) -> Array:
        """SoC at the end of each step: that of the row that completed it, counted back."""
        row = np.searchsorted(self.step_of_row, np.arange(len(self.steps)))
        counted_as = np.cumsum(self.steps[:, CURRENT] * self.steps[:, ELAPSED])
        later_as = counted_as[self.step_of_row[row]] - counted_as + self.charge_since_step_as[row]
        soc: Array = soc_by_row[row] - later_as / (3600 * capacity_ah)
        return soc


def resample(signals: Signals, sampling: Sampling) -> Resampled:
    elapsed_s = np.diff(signals.time_s, prepend=signals.time_s[:1])
    return Resampled(
        *_take_all(
            np.array(sampling),
            sampling.step_buffer(),
            elapsed_s,
            np.ascontiguousarray(signals.voltage_v),
            np.ascontiguousarray(signals.current_a),
            np.ascontiguousarray(signals.temperature_c),
        )
    )


@compiled
def take_sample(
    sampling: Array,
    state: Array,
    steps: Array,
    elapsed_s: float,
    voltage_v: float,
    current_a: float,
    temperature_c: float,
) -> int:
    """Write the steps that this sample completes into `steps`, and return their number."""
    step_s, lowest_v, highest_v = sampling[0], sampling[1], sampling[2]
    highest_a, rest_a, assumed_c = sampling[3], sampling[4], sampling[5]
    if 0.0 < elapsed_s < math.inf:
        state[SKIPPED_S] += elapsed_s
    if not (lowest_v <= voltage_v <= highest_v and abs(current_a) <= highest_a):
        return 0
    if not PLAUSIBLE_TEMPERATURE_C[0] <= temperature_c <= PLAUSIBLE_TEMPERATURE_C[1]:
        temperature_c = state[LAST_TEMPERATURE] if state[STARTED] else assumed_c

    left_s = state[SKIPPED_S]
    v0, i0, t0 = state[LAST_VOLTAGE], state[LAST_CURRENT], state[LAST_TEMPERATURE]
    rested = max(abs(i0), abs(current_a)) <= rest_a and abs(voltage_v - v0) <= RESTED_DRIFT_V
    completed = 0
    if not state[STARTED] or (left_s > MAX_GAP_S + CLOCK_TOLERANCE_S and not rested):
        state[:] = 0.0
        steps[0, :] = 0.0
        steps[0, VOLTAGE], steps[0, CURRENT] = voltage_v, current_a
        steps[0, TEMPERATURE] = temperature_c
        completed, left_s = 1, 0.0
    left_s = min(left_s, MAX_GAP_S)

    while left_s > 0.0:
        piece_s = min(left_s, step_s - state[FILLED_S])
        share = piece_s / left_s
        v1 = v0 + share * (voltage_v - v0)
        i1 = i0 + share * (current_a - i0)
        t1 = t0 + share * (temperature_c - t0)
        state[SUM_V] += piece_s * (v0 + v1) / 2
        state[SUM_I] += piece_s * (i0 + i1) / 2
        state[SUM_T] += piece_s * (t0 + t1) / 2
        state[SUM_II] += piece_s * (i0 * i0 + i1 * i1) / 2
        state[SUM_VI] += piece_s * (v0 * i0 + v1 * i1) / 2
        state[SUM_TIME_I] += piece_s * (state[FILLED_S] + piece_s / 2) * (i0 + i1) / 2
        state[FILLED_S] += piece_s
        v0, i0, t0, left_s = v1, i1, t1, left_s - piece_s
        if state[FILLED_S] >= step_s - CLOCK_TOLERANCE_S:
            _close_step(state, steps[completed], step_s)
            completed += 1

    state[STARTED], state[SKIPPED_S] = 1.0, 0.0
    state[LAST_VOLTAGE], state[LAST_CURRENT] = voltage_v, current_a
    state[LAST_TEMPERATURE] = temperature_c
    return completed


@compiled
def _close_step(state: Array, step: Array, step_s: float) -> None:
    filled_s = state[FILLED_S]
    voltage_v, current_a = state[SUM_V] / filled_s, state[SUM_I] / filled_s
    state[STEPS] += 1
    step[AGE], step[ELAPSED] = state[STEPS] * step_s, filled_s
    step[VOLTAGE], step[CURRENT], step[TEMPERATURE] = voltage_v, current_a, state[SUM_T] / filled_s
    step[CURRENT_SPREAD] = math.sqrt(max(state[SUM_II] / filled_s - current_a**2, 0.0))
    # The rise of the current over the step, by least squares.
    step[CURRENT_TREND] = 12 * (state[SUM_TIME_I] / filled_s**2 - current_a / 2)
    step[COVARIANCE] = state[SUM_VI] / filled_s - voltage_v * current_a
    state[FILLED_S] = 0.0
    state[SUM_V:] = 0.0


@compiled
def _take_all(
    sampling: Array,
    buffer: Array,
    elapsed_s: Array,
    voltage_v: Array,
    current_a: Array,
    temperature_c: Array,
) -> tuple[Array, NDArray[np.int64], Array]:
    rows = len(elapsed_s)
    state = np.zeros(STATE_WIDTH)
    steps = np.empty((1024, STEP_WIDTH))
    step_of_row, charge_as = np.empty(rows, np.int64), np.empty(rows)
    count = 0
    for row in range(rows):
        completed = take_sample(
            sampling,
            state,
            buffer,
            elapsed_s[row],
            voltage_v[row],
            current_a[row],
            temperature_c[row],
        )
        for position in range(completed):
            if count == len(steps):
                steps = np.concatenate((steps, steps))
            for column in range(STEP_WIDTH):
                steps[count, column] = buffer[position, column]
            count += 1
        step_of_row[row], charge_as[row] = count - 1, state[SUM_I]
    return steps[:count], step_of_row, charge_as
