"""Blanks, error codes and spikes in voltage and current, told from what a cell really did.

A cell's voltage and current move together. A jump in one that the other does not answer is the
sensor's; one that it answers is an event.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.logs.repairs.evidence import (
    StepResponse,
    follows_gap,
    implied_current,
    quantile,
    with_bursts,
)
from socpipe.signals import SPIKE_ROWS, Runs, excursions, interpolated

_HIGHEST_CELL_V = 6.0
# Loggers write these for no reading, times whatever the last digit is worth.
_ERROR_CODES = np.outer(
    [999, 9999, 99999, 999999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1],
    10.0 ** -np.arange(7),
).ravel()
_COMMON_SHARE = 0.02
"""Small unanswered spikes in more of the rows than this are the logger's way, and no fault."""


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


class SpikeSearch:
    """One block of rows. Its arrays are replaced by repaired ones as faults are found."""

    def __init__(self, time_s: Array, voltage_v: Array, current_a: Array, usual: Usual) -> None:
        self._time_s, self.voltage_v, self.current_a = time_s, voltage_v, current_a
        self._usual = usual
        self._rows = len(voltage_v)
        self._bad_v, self._bad_a = np.isnan(voltage_v), np.isnan(current_a)
        self._found_response: StepResponse | None = None

    def find_bad(self) -> tuple[Mask, Mask]:
        """The plainest faults go first, since each would hide or mimic the next kind."""
        usual = self._usual
        if self._bad_v.all() or self._bad_a.all():
            return self._bad_v, self._bad_a
        self.voltage_v = interpolated(self.voltage_v, self._bad_v)
        self.current_a = interpolated(self.current_a, self._bad_a)
        if self._rows <= 2 * SPIKE_ROWS:
            return self._bad_v, self._bad_a
        is_same = self.voltage_v == self.current_a
        self._mask_voltage(self._impossible_voltages())
        # A logger that gets no answer may write its 0 or its -1 into every column.
        self._mask_current(Runs.of(is_same & self._bad_v))
        self._mask_current(self._wild_currents())
        self._mask_voltage(self._stray_ends())
        for runs in excursions(self.voltage_v, usual.spike_v):
            self._mask_voltage(runs.where(self._is_uncaused(runs)))
        if (
            self._find_current_spikes() + self._count_dropouts() >= 2
            and not self._response.is_steady
        ):
            self._find_hidden_spikes()
        if self._bad_v.any() or self._bad_a.any():
            self._mask_voltage(Runs.of(with_bursts(self._bad_v)))
            self._mask_current(Runs.of(with_bursts(self._bad_a)))
            self._estimate_currents()
        return self._bad_v, self._bad_a

    @property
    def _response(self) -> StepResponse:
        if self._found_response is None:
            self._found_response = StepResponse(
                self.voltage_v, self.current_a, self._usual.current_a
            )
        return self._found_response

    def _mask_voltage(self, runs: Runs) -> None:
        """In place, so that a search for excursions that is under way sees the result."""
        if len(runs.starts):
            self._bad_v |= runs.mask(self._rows)
            self._found_response = None
            self.voltage_v[:] = interpolated(self.voltage_v, self._bad_v)

    def _mask_current(self, runs: Runs) -> None:
        if len(runs.starts):
            self._bad_a |= runs.mask(self._rows)
            self.current_a[:] = interpolated(self.current_a, self._bad_a)

    def _impossible_voltages(self) -> Runs:
        """Reached by a leap. A voltage that climbs out of bounds is real."""
        voltage_v, usual = self.voltage_v, self._usual
        is_wild = np.abs(voltage_v) > max(1.5 * usual.voltage_v, _HIGHEST_CELL_V)
        if usual.voltage_v > 1:
            is_wild |= voltage_v <= 0.003 * usual.voltage_v
        if not len((runs := Runs.of(is_wild)).starts):
            return runs
        leaps = runs.heights(voltage_v) > 0.25 * usual.voltage_v
        is_brief = runs.lengths <= usual.longest_burst
        is_code = (runs.ranges(voltage_v) == 0) & _is_error_code(voltage_v[runs.starts])
        # A lasting 0 V at either end is a cell that is not connected yet, or no longer.
        at_end = (runs.starts == 0) | (runs.stops == self._rows)
        return runs.where(leaps & (is_brief | is_code | (at_end & (voltage_v[runs.starts] == 0))))

    def _wild_currents(self) -> Runs:
        """Far above the usual load, with a voltage that hardly stirs."""
        current_a, usual = self.current_a, self._usual
        runs = Runs.of(np.abs(current_a) > 3 * usual.current_a)
        if not len(runs.starts):
            return runs
        first_a, response = current_a[runs.starts], self._response
        is_code = (runs.ranges(current_a) == 0) & _is_error_code(first_a) & (np.abs(first_a) > 300)
        around = Runs((runs.starts - 3).clip(0), (runs.stops + 3).clip(max=self._rows))
        range_v, range_a = around.ranges(self.voltage_v), around.ranges(current_a)
        is_false = (runs.lengths <= usual.longest_burst) & (range_a > 2 * usual.current_a)
        if response.is_known:
            is_false &= range_v < 0.2 * response.ohm(runs.starts) * range_a
            is_false &= range_a > response.step_a
            is_false &= ~self._is_held(runs)
            is_false &= ~self._collapses(runs)
        else:
            least_a = max(10 * usual.digit_a, 50 * response.noise_a)
            is_false &= (range_a > least_a) & (usual.current_a > 0)
        return runs.where(is_code | is_false)

    def _stray_ends(self) -> Runs:
        """The first or the last voltage, which has a neighbour on one side only."""
        runs = Runs(np.array([0, self._rows - 1]), np.array([1, self._rows]))
        voltage_v, usual = self.voltage_v, self._usual
        jump_v, next_v = runs.heights(voltage_v), np.abs(voltage_v[[1, -2]] - voltage_v[[2, -3]])
        # Under load, the knees at full and at empty are steep.
        rests = np.abs(self.current_a[[0, -1]]) <= 0.02 * usual.current_a
        rises = voltage_v[-1] > voltage_v[-2]
        is_far = jump_v > np.where(rests, 0.03, [0.12, 0.15 if rises else 0.4]) * max(
            usual.voltage_v, 3
        )
        is_soon = ~follows_gap(self._time_s)[[1, -1]]
        runs = runs.where(is_far & is_soon & (jump_v > 10 * next_v))
        if not len(runs.starts):
            return runs
        # A short circuit would draw more than the usual load.
        is_gross = runs.heights(voltage_v) > 0.5 * usual.voltage_v
        is_gross &= np.abs(self.current_a[runs.starts]) <= 3 * usual.current_a
        return runs.where(is_gross | self._is_uncaused(runs))

    def _is_uncaused(self, runs: Runs) -> Mask:
        """Of runs of voltage. A cycler may log the current a row early or late."""
        near = runs.starts[:, None] + np.arange(-2, int(runs.lengths.max()) + 2)
        load_a = np.ptp(self.current_a[near.clip(0, self._rows - 1)], axis=1)
        height_v = runs.heights(self.voltage_v)
        most_v = np.where(load_a > 0.05 * self._usual.current_a, np.inf, 0)
        if self._response.is_known:
            most_v = 5 * self._response.ohm(runs.starts) * load_a
        before_v, after_v = (self.voltage_v[at] for at in runs.beside(self._rows))
        goes_on = np.abs(after_v - before_v) < most_v + 0.05 * self._usual.voltage_v
        return (height_v > most_v) & goes_on & runs.returns(self.voltage_v)

    def _find_current_spikes(self) -> int:
        """Those that the voltage ignores altogether. Gives their number."""
        usual, before = self._usual, (self.current_a.copy(), self._bad_a.copy())
        for runs in excursions(self.current_a, usual.spike_a, usual.longest_burst):
            if runs.lengths[0] > SPIKE_ROWS:
                runs = runs.where(runs.ranges(self.current_a) < runs.heights(self.current_a) / 20)
            runs = runs.where(~self._is_blind(runs) & ~self._collapses(runs))
            self._mask_current(runs.where(self._is_spike(runs)))
        found = self._bad_a & ~before[1]
        if found.sum() > max(_COMMON_SHARE * self._rows, usual.longest_burst):
            self.current_a, self._bad_a = before
            return 0
        return len(Runs.of(found).starts)

    def _count_dropouts(self) -> int:
        """Single rows of exactly no current, in a load that the voltage shows going on."""
        runs = Runs.of(self.current_a == 0)
        runs = runs.where((runs.lengths == 1) & ~self._is_blind(runs))
        runs = runs.where(runs.heights(self.current_a) > 0.3 * self._usual.current_a)
        if not len(runs.starts) or not self._response.is_known:
            return 0
        return int(np.sum(self._unanswered_share(runs, [self._response.lag]) > 0.88)) // 2

    def _is_blind(self, runs: Runs) -> Mask:
        """No voltage is left, in the run or beside it, to judge its current by."""
        before, after = runs.beside(self._rows)
        return self._bad_v[before] | self._bad_v[after]

    def _collapses(self, runs: Runs) -> Mask:
        """A shorted cell's voltage has only so far to fall, however large the current."""
        before, _ = runs.beside(self._rows)
        lowest_v = np.minimum(self.voltage_v[runs.starts], self.voltage_v[runs.stops - 1])
        return lowest_v < self.voltage_v[before] / 2

    def _find_hidden_spikes(self) -> None:
        """Those that a changing load hides. They are looked for only where others are plain."""
        implied_a = implied_current(self.voltage_v, self.current_a, self._bad_v | self._bad_a)
        off_a = interpolated(self.current_a - implied_a, self._bad_v | self._bad_a)
        is_moving = np.abs(np.diff(self.current_a)) > 0.02 * self._usual.current_a
        noise_a = quantile(np.abs(np.diff(off_a))[is_moving], 0.8)
        least_a = max(self._usual.spike_a, 3 * noise_a)
        runs = next(excursions(off_a, least_a), None)
        if runs and len(runs.starts) < _COMMON_SHARE * self._rows:
            # It must be the current that is out of line, and not the voltage.
            bends_a = (
                np.abs(x - interpolated(x, runs.mask(self._rows)))[runs.starts]
                for x in (self.current_a, implied_a)
            )
            self._mask_current(runs.where(np.greater(*bends_a) & ~self._is_blind(runs)))

    def _is_spike(self, runs: Runs) -> Mask:
        current_a, response = self.current_a, self._response
        height_a = runs.heights(current_a)
        # A steady current needs no resistance to show that a value is not its own.
        least_a = max(10 * self._usual.digit_a, self._usual.spike_a, 0.1 * response.step_a)
        stands_out: Mask = self._is_abrupt(runs) & (height_a > least_a) & response.is_steady
        if not response.is_known:
            return stands_out
        would_show = response.ohm(runs.starts) * height_a > 5 * response.noise_v
        would_show &= height_a > least_a
        would_show &= runs.returns(current_a) & ~self._is_held(runs)
        stands_out |= would_show
        return stands_out & (self._unanswered_share(runs, response.lags) > 0.88)

    def _is_abrupt(self, runs: Runs) -> Mask:
        """The current is level on both sides of the run."""
        before, after = runs.beside(self._rows)
        outer = (
            np.where((before < runs.starts) & (before > 0), before - 1, after),
            np.where(after >= runs.stops, after + 1, before),
        )
        sides_a = self.current_a.take([before, after, *outer], mode="clip")
        is_level: Mask = 20 * np.ptp(sides_a, axis=0) < runs.heights(self.current_a)
        return is_level

    def _is_held(self, runs: Runs) -> Mask:
        """At a voltage limit the cycler holds the voltage still, whatever the current does."""
        before, _ = runs.beside(self._rows)
        is_modest = runs.heights(self.current_a) < 20 * self._usual.current_a
        is_at_limit = self._response.is_at_limit(self.voltage_v[before])
        return is_at_limit & is_modest & ~self._is_abrupt(runs)

    def _unanswered_share(self, runs: Runs, lags: Iterable[int]) -> Array:
        """Of the jumps into and out of runs of current: how much the voltage fails to follow."""
        current_a, response = self.current_a, self._response
        before, after = runs.beside(self._rows)
        direction = np.sign(current_a[runs.starts] - current_a[before])
        unanswered_a = np.full(len(before), np.inf)
        for outside, inside in (before, runs.starts), (after, runs.stops - 1):
            jump_a = np.abs(current_a[inside] - current_a[outside])
            for lag in lags:
                jump_v = self._voltage_at(inside + lag) - self._voltage_at(outside + lag)
                answer_v = response.sign * direction * jump_v if response.sign else np.abs(jump_v)
                unanswered_a = np.minimum(unanswered_a, jump_a - answer_v / response.ohm(inside))
        share: Array = unanswered_a / runs.heights(current_a)
        return share

    def _voltage_at(self, rows: Rows) -> Array:
        return self.voltage_v.take(rows, mode="clip")

    def _estimate_currents(self) -> None:
        """What the voltage implies, moved so that it meets the good rows on either side."""
        rows = self._bad_a & ~self._bad_v
        if rows.any() and not self._bad_a.all() and self._response.is_known and self._response.sign:
            bad = self._bad_v | self._bad_a
            implied_a = implied_current(self.voltage_v, self.current_a, bad, only_near=rows)
            estimate_a = implied_a + interpolated(self.current_a - implied_a, bad)
            good_a = self.current_a[~self._bad_a]
            self.current_a[rows] = np.clip(estimate_a[rows], good_a.min(), good_a.max())


def _is_error_code(values: Array) -> Mask:
    is_code: Mask = np.abs(values) > 1e6
    is_code |= np.isclose(np.abs(values)[:, None], _ERROR_CODES, rtol=1e-7).any(axis=1)
    return is_code
