"""Blanks, error codes and spikes in voltage and current, told from what a cell really did.

A cell's voltage and current move together. A jump in one that the other does not answer is the
sensor's; one that it answers is an event.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from socpipe.arrays import Array, Mask, Rows
from socpipe.logs.reading.evidence import STEP_SHARE, follows_gap, quantile
from socpipe.signals import SPIKE_ROWS, Runs, excursions, interpolated

_HIGHEST_CELL_V = 6.0
# Loggers write these for no reading, times whatever the last digit is worth.
_ERROR_CODES = np.outer(
    [999, 9999, 99999, 999999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1],
    10.0 ** -np.arange(7),
).ravel()
_STEADY_SHARE = 0.02
"""The load is steady if no more of the rows than this are steps."""


@dataclass(frozen=True)
class Usual:
    """What most of the log is like. A few wild values cannot move these."""

    voltage_v: float
    current_a: float
    digit_a: float
    longest_burst: int

    @property
    def spike_v(self) -> float:
        """The least that is worth calling a spike."""
        return max(0.02 * self.voltage_v, 0.05)

    @property
    def spike_a(self) -> float:
        return 0.1 * self.current_a

    def holds_for(self, voltage_v: Array, current_a: Array) -> bool:
        """A quick look, which spares most blocks of a sound log the search."""
        steps = np.flatnonzero(np.abs(np.diff(current_a)) > self.spike_a)
        return bool(
            np.abs(np.diff(voltage_v)).max(initial=0) <= self.spike_v
            and np.abs(current_a).max() <= 3 * self.current_a
            and (np.diff(steps) > self.longest_burst).all()
            and not np.isnan(voltage_v[0])
        )


class _Response:
    """How the voltage answers the current: the resistance at each clean step in load."""

    def __init__(self, voltage_v: Array, current_a: Array, usual_a: float) -> None:
        rise_v, rise_a = np.diff(voltage_v), np.diff(current_a)
        size_v, size_a = np.abs(rise_v), np.abs(rise_a)
        is_step = size_a > max(STEP_SHARE * usual_a, 10 * quantile(size_a, 0.25))
        steps = np.flatnonzero(is_step)
        finest_v = np.min(size_v, where=size_v > 1e-7, initial=0.02 * np.abs(voltage_v).max())
        self.noise_v = max(quantile(size_v[~is_step], 0.5), float(finest_v) / 2, 2e-4)
        self.is_steady = len(steps) <= max(_STEADY_SHARE * len(size_a), 2 * SPIKE_ROWS)
        answer_v = max(
            (rise_v.take(steps + lag, mode="clip") for lag in (0, 1, -1)),
            key=lambda each: np.abs(each).sum(),
        )
        is_clean = np.abs(answer_v) > 4 * self.noise_v
        is_clean &= np.abs(answer_v) > 0.2 * quantile(np.abs(answer_v[is_clean]), 0.9)
        self._rows, ohm = steps[is_clean], (answer_v / rise_a[steps])[is_clean]
        self.is_known = len(ohm) > 0
        self.sign = np.sign(np.median(ohm)) if self.is_known else 0
        # A voltage that is read at other moments than the current cannot vouch for each row.
        self.is_prompt = self.is_steady or np.mean(self.sign * answer_v * rise_a[steps] > 0) > 0.9
        if self.is_known:
            self._ohm = np.median(sliding_window_view(np.pad(np.abs(ohm), 7, "reflect"), 15), 1)

    def ohm(self, rows: Rows) -> Array:
        """NaN if no step shows it."""
        return np.interp(rows, self._rows, self._ohm) if self.is_known else rows * np.nan


class SpikeSearch:
    """One block of rows. Its arrays are replaced by repaired ones as faults are found."""

    def __init__(self, time_s: Array, voltage_v: Array, current_a: Array, usual: Usual) -> None:
        self._time_s, self._usual, self._rows = time_s, usual, len(voltage_v)
        self._bad_v, self._bad_a = np.isnan(voltage_v), np.isnan(current_a)
        self.voltage_v = interpolated(voltage_v, self._bad_v)
        self.current_a = interpolated(current_a, self._bad_a)

    def find_bad(self) -> tuple[Mask, Mask]:
        """The plainest faults go first, since each would hide or mimic the next kind."""
        usual, voltage_v, current_a = self._usual, self.voltage_v, self.current_a
        if self._bad_v.all() or self._bad_a.all() or self._rows <= 2 * SPIKE_ROWS:
            return self._bad_v, self._bad_a
        # A logger that gets no answer may write its 0 or its -1 into every column.
        is_suspect = (np.abs(voltage_v - current_a) < 0.1) | (
            np.abs(current_a) > 3 * usual.current_a
        )
        self._mask(voltage_v, self._impossible_voltages())
        self._mask(current_a, Runs.of(is_suspect & self._bad_v))
        self._response = _Response(voltage_v, current_a, usual.current_a)
        self._mask(current_a, self._wild_currents())
        self._mask(voltage_v, self._stray_ends())
        for runs in excursions(voltage_v, usual.spike_v):
            self._mask(voltage_v, runs.where(self._is_uncaused(runs)))
        if self._bad_v.any():
            self._response = _Response(voltage_v, current_a, usual.current_a)
        self._mask_current_spikes()
        if self._response.is_known and (rows := self._bad_a & ~self._bad_v).any():
            # What the voltage implies, moved so that it meets the good rows on either side.
            implied_a = (
                self._response.sign * voltage_v / np.median(self._response.ohm(rows.nonzero()[0]))
            )
            estimate_a = implied_a + interpolated(current_a - implied_a, self._bad_a)
            current_a[rows] = np.clip(estimate_a[rows], current_a.min(), current_a.max())
        return self._bad_v, self._bad_a

    def _mask(self, values: Array, runs: Runs) -> None:
        """In place, so that a search for excursions that is under way sees the result."""
        if len(runs.starts):
            bad = self._bad_v if values is self.voltage_v else self._bad_a
            bad |= runs.mask(self._rows)
            values[:] = interpolated(values, bad)

    def _around(self, runs: Runs, rows: int) -> Runs:
        return Runs((runs.starts - rows).clip(0), (runs.stops + rows).clip(max=self._rows))

    def _impossible_voltages(self) -> Runs:
        """Reached by a leap. A voltage that climbs out of bounds is real, and so is a short."""
        voltage_v, usual = self.voltage_v, self._usual
        is_wild = np.abs(voltage_v) > max(1.5 * usual.voltage_v, _HIGHEST_CELL_V)
        if usual.voltage_v > 1:
            is_short = np.abs(self.current_a) > 3 * usual.current_a
            is_wild |= voltage_v <= np.where(is_short, 0.003, 0.05) * usual.voltage_v
        if not len((runs := Runs.of(is_wild)).starts):
            return runs
        is_false = (runs.lengths <= usual.longest_burst) | _is_code(voltage_v, runs)
        return runs.where(is_false & (runs.heights(voltage_v) > 0.25 * usual.voltage_v))

    def _wild_currents(self) -> Runs:
        """Far above the usual load, with a voltage that hardly stirs."""
        current_a, usual = self.current_a, self._usual
        runs = Runs.of(np.abs(current_a) > 3 * usual.current_a)
        if not len(runs.starts):
            return runs
        range_v, range_a = map(self._around(runs, 3).ranges, (self.voltage_v, current_a))
        is_false = (runs.lengths <= usual.longest_burst) & self._can_judge(runs)
        is_false &= range_a > max(2 * usual.current_a or np.inf, 10 * usual.digit_a)
        if self._response.is_known:
            is_false &= range_v < 0.2 * self._response.ohm(runs.starts) * range_a
        if not (self._response.is_known and self._response.is_prompt):
            is_false &= runs.heights(current_a) > 10 * quantile(np.abs(current_a), 0.99)
        is_code = _is_code(current_a, runs) & (np.abs(current_a[runs.starts]) > 300)
        return runs.where(is_code | is_false)

    def _stray_ends(self) -> Runs:
        """The first or the last voltage, which has a neighbour on one side only."""
        runs = Runs(np.array([0, self._rows - 1]), np.array([1, self._rows]))
        voltage_v, usual = self.voltage_v, self._usual
        jump_v, next_v = runs.heights(voltage_v), np.abs(voltage_v[[1, -2]] - voltage_v[[2, -3]])
        # Under load, the knees at full and at empty are steep.
        rests = np.abs(self.current_a[[0, -1]]) <= 0.02 * usual.current_a
        shares = np.where(rests, 0.03, [0.12, 0.15 if voltage_v[-1] > voltage_v[-2] else 0.4])
        is_far = jump_v > np.maximum(shares * max(usual.voltage_v, 3), 10 * next_v)
        runs = runs.where(is_far & ~follows_gap(self._time_s)[[1, -1]])
        return runs.where(self._is_uncaused(runs)) if len(runs.starts) else runs

    def _is_uncaused(self, runs: Runs) -> Mask:
        """Of runs of voltage. A cycler may log the current a row early or late."""
        load_a, usual = self._around(runs, 2).ranges(self.current_a), self._usual
        most_v = 5 * self._response.ohm(runs.starts) * load_a
        if not (self._response.is_known and self._response.is_prompt):
            most_v = np.where(load_a > 0.05 * usual.current_a, 0.5 * usual.voltage_v, 0)
        before_v, after_v = (self.voltage_v[at] for at in runs.beside(self._rows))
        goes_on = np.abs(after_v - before_v) < most_v + 0.05 * usual.voltage_v
        is_far = runs.heights(self.voltage_v) > np.where(
            load_a > 3 * usual.current_a, np.inf, most_v
        )
        return is_far & goes_on & runs.returns(self.voltage_v)

    def _mask_current_spikes(self) -> None:
        """Those that the voltage ignores altogether. If they are many, it is the logger's way."""
        current_a, usual, response = self.current_a, self._usual, self._response
        before = current_a.copy(), self._bad_a.copy()
        least_a = max(10 * usual.digit_a, usual.spike_a)
        for runs in excursions(current_a, least_a) if response.is_prompt else ():
            height_a, ohm = runs.heights(current_a), response.ohm(runs.starts)
            # A steady current needs no resistance to show that a value is not its own.
            stands_out = self._is_abrupt(runs) & response.is_steady & ~(ohm > 0)
            stands_out |= (ohm * height_a > 5 * response.noise_v) & runs.returns(current_a)
            answer_v = np.zeros(len(height_a))
            direction = response.sign * np.sign(current_a[runs.starts] - current_a[runs.starts - 1])
            for outside, inside in (runs.starts - 1, runs.starts), (runs.stops, runs.stops - 1):
                # The load may step as well, at one end of the spike.
                own_v = ohm * (np.abs(current_a[inside] - current_a[outside]) - height_a)
                for lag in range(-1, 3):
                    ends_v = self.voltage_v.take([inside + lag, outside + lag], mode="clip")
                    answer_v = np.fmax(answer_v, direction * (ends_v[0] - ends_v[1]) - own_v)
            is_ignored = ~(
                answer_v > np.where(height_a > 2 * usual.current_a, 0.5, 0.12) * ohm * height_a
            )
            self._mask(current_a, runs.where(stands_out & is_ignored & self._can_judge(runs)))
        if (self._bad_a & ~before[1]).sum() > 2 * usual.longest_burst:
            current_a[:], self._bad_a = before

    def _is_abrupt(self, runs: Runs) -> Mask:
        """The current is level on both sides of the run."""
        before, after = runs.beside(self._rows)
        sides = [np.where(before > 0, before - 1, after), before, after, after + 1]
        sides[0] = np.where(runs.starts > 1, sides[0], after)
        is_level: Mask = 20 * np.ptp(
            self.current_a.take(sides, mode="clip"), axis=0
        ) < runs.heights(self.current_a)
        return is_level

    def _can_judge(self, runs: Runs) -> Mask:
        """The voltage cannot follow a current while a cycler holds it at a limit, or in a short."""
        voltage_v, (before, after) = self.voltage_v, runs.beside(self._rows)
        is_held = (voltage_v[before] < 1.015 * voltage_v.min()) | (
            voltage_v[before] > 0.995 * voltage_v.max()
        )
        is_held &= (runs.heights(self.current_a) < 20 * self._usual.current_a) & ~self._is_abrupt(
            runs
        )
        collapses = (
            np.minimum(voltage_v[runs.starts], voltage_v[runs.stops - 1]) < voltage_v[before] / 2
        )
        can_judge: Mask = ~(is_held | collapses | self._bad_v[before] | self._bad_v[after])
        return can_judge


def _is_code(values: Array, runs: Runs) -> Mask:
    """Each run stands at an error code, or is beyond all measure."""
    first, ranges = np.abs(values[runs.starts]), runs.ranges(values)
    is_listed = np.isclose(first[:, None], _ERROR_CODES, rtol=1e-7).any(axis=1) & (ranges == 0)
    is_code: Mask = is_listed | (np.maximum(first, ranges) > 1e6) & (
        first > 1e3 * quantile(np.abs(values), 0.9)
    )
    return is_code


def longest_burst(rows: int) -> int:
    """The most rows in a run that a passing fault may affect."""
    return int(np.clip(0.006 * rows + 1, SPIKE_ROWS, 2_000))


def among_numbers(find: Callable[[Array], Mask], values: Array) -> Mask:
    """The rows that `find` picks when it is shown no blanks."""
    is_picked = np.isfinite(values)
    if is_picked.any():
        is_picked[is_picked] = find(values[is_picked])
    return is_picked


def runs_of_rows(rows: Rows) -> Runs:
    """Like `Runs.of`, where a mask of the whole log would be too large."""
    return Runs(rows[~np.isin(rows - 1, rows)], rows[~np.isin(rows + 1, rows)] + 1)
