"""A bad sample costs that sample: blanks, error codes, and spikes that no cell would make.

A cell's voltage and current move together. A jump in one that the other does not answer is the
sensor's; one that it answers is an event, and is kept. Bad values are replaced by estimates at
first, so that no other repair is misled by them. Their rows are dropped last.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, NET_CAPACITY, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.counter import count_from_current
from socpipe.logs.repairs.intervals import SHORTEST_GAP_S, last_digit, quantile
from socpipe.logs.runs import (
    SPIKE_ROWS,
    Runs,
    bridged,
    excursions,
    heights,
    longest_burst,
    returns,
    with_bursts,
)
from socpipe.logs.signals import BAD_VALUE, DROPPED, FAULT, Fault, first_clock

MAX_BAD_SHARE = 0.05
_HIGHEST_CELL_V = 6.0
# Loggers write these for no reading, times whatever the last digit is worth.
_ERROR_CODES = np.outer(
    [999, 9999, 99999, 999999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1],
    10.0 ** -np.arange(7),
).ravel()
_STRETCH_ROWS = 200
_COMMON_SHARE = 0.02
"""Small unanswered spikes in more of the rows than this are the logger's way, and no fault."""


@dataclass(frozen=True)
class _Usual:
    """What most of the log is like. A few wild values cannot move these."""

    voltage_v: float
    current_a: float
    digit_a: float
    longest_burst: int
    longest_s: float
    """A longer interval is a gap, over which the voltage may do anything."""


def mend_samples(draft: Draft) -> None:
    """Mark the rows with a bad voltage or current, and put estimates in place of the values."""
    table, clock = draft.table, first_clock(draft.table.names)
    voltage_v, current_a = np.abs(table.sample(VOLTAGE)), table.sample(CURRENT)
    usual = _Usual(
        quantile(voltage_v, 0.5),
        quantile(np.abs(current_a), 0.93),
        last_digit(current_a),
        longest_burst(table.rows),
        10 * quantile(np.diff(table.sample(clock)), 0.9) + SHORTEST_GAP_S,
    )
    table.ensure(FAULT, BAD_VALUE)

    def mend(*columns: Array) -> list[Array] | None:
        time_s, voltage_v, current_a, fault, value = columns
        samples = _Samples(time_s, voltage_v, current_a, usual)
        bad_v, bad_a = samples.find_bad()
        if not (bad_v.any() or bad_a.any()):
            return None
        cases = [fault > 0, bad_v & bad_a, bad_v, bad_a]
        return [
            time_s,
            samples.voltage_v,
            samples.current_a,
            np.select(cases, [fault, Fault.BOTH, Fault.VOLTAGE, Fault.CURRENT]),
            np.select(cases, [value, voltage_v, voltage_v, current_a]),
        ]

    table.revise(mend, clock, VOLTAGE, CURRENT, FAULT, BAD_VALUE, margin=usual.longest_burst + 10)


def drop_bad_samples(draft: Draft) -> None:
    """Drop the marked rows. The charge that flowed during them stays in the count."""
    table = draft.table
    rows = table.marked(FAULT)
    if len(rows):
        _report(draft, rows)
        if NET_CAPACITY not in table and NET_CAPACITY not in draft.facts.left_out:
            count_from_current(draft, rows, unknown=_unknown_charge(draft, rows))
        runs = _runs_of(rows)
        table.assign(DROPPED, runs.beside(table.rows)[0], 1.0)
        table.keep(~(faults > 0) for (faults,) in table.blocks(FAULT))
    table.drop(FAULT, BAD_VALUE)


def report_events(draft: Draft) -> None:
    """A leap in voltage that was kept, since it lasts or the current goes with it."""
    table = draft.table
    usual_v = quantile(table.sample(VOLTAGE), 0.5)
    rows = table.find(lambda voltage_v: np.abs(np.diff(voltage_v)) > 0.5 * usual_v, VOLTAGE)
    time_s = table.at(TIME, rows)
    rows = rows[time_s - table.at(TIME, rows - 1) <= SHORTEST_GAP_S]
    if usual_v > 2 and len(rows):
        (before_v, after_v), (_, after_a), (_, time_s) = (
            table.at(name, [rows[0] - 1, rows[0]]) for name in (VOLTAGE, CURRENT, TIME)
        )
        cause = "a short circuit" if after_v + before_v < 2 * usual_v else "an over-voltage"
        draft.warn(
            f"At {time_s:,.10g} s the voltage leaps from {before_v:.4g} V to {after_v:.4g} V, at "
            f"{after_a:.4g} A. It may be {cause} or a loose lead, so the rows are kept."
        )


class _Samples:
    """One block of rows. Its arrays are replaced by mended ones as faults are found."""

    def __init__(self, time_s: Array, voltage_v: Array, current_a: Array, usual: _Usual) -> None:
        self._time_s, self.voltage_v, self.current_a = time_s, voltage_v, current_a
        self._usual = usual
        self._rows = len(voltage_v)
        self._bad_v, self._bad_a = np.isnan(voltage_v), np.isnan(current_a)
        self._found_response: _Response | None = None

    def find_bad(self) -> tuple[Mask, Mask]:
        """The plainest faults go first, since each would hide or mimic the next kind."""
        usual = self._usual
        if self._bad_v.all() or self._bad_a.all():
            return self._bad_v, self._bad_a
        self.voltage_v = bridged(self.voltage_v, self._bad_v)
        self.current_a = bridged(self.current_a, self._bad_a)
        if self._rows <= 2 * SPIKE_ROWS:
            return self._bad_v, self._bad_a
        is_same = self.voltage_v == self.current_a
        self._spoil_voltage(self._impossible_voltages())
        # A logger that gets no answer may write its 0 or its -1 into every column.
        self._spoil_current(Runs.of(is_same & self._bad_v))
        self._spoil_current(self._wild_currents())
        self._spoil_voltage(self._stray_ends())
        for runs in excursions(self.voltage_v, max(0.02 * usual.voltage_v, 0.05)):
            self._spoil_voltage(runs.where(self._is_uncaused(runs)))
        if (
            self._find_current_spikes() + self._count_dropouts() >= 2
            and not self._response.is_steady
        ):
            self._find_hidden_spikes()
        if self._bad_v.any() or self._bad_a.any():
            self._spoil_voltage(Runs.of(with_bursts(self._bad_v)))
            self._spoil_current(Runs.of(with_bursts(self._bad_a)))
            self._estimate_currents()
        return self._bad_v, self._bad_a

    @property
    def _response(self) -> "_Response":
        if self._found_response is None:
            self._found_response = _Response(self.voltage_v, self.current_a, self._usual.current_a)
        return self._found_response

    def _spoil_voltage(self, runs: Runs) -> None:
        if len(runs.starts):
            self._bad_v |= runs.mask(self._rows)
            self._found_response = None
            self.voltage_v = self._bridge(self.voltage_v, self._bad_v)

    def _spoil_current(self, runs: Runs) -> None:
        if len(runs.starts):
            self._bad_a |= runs.mask(self._rows)
            self.current_a = self._bridge(self.current_a, self._bad_a)

    @staticmethod
    def _bridge(values: Array, bad: Mask) -> Array:
        """In place, so that a search for excursions that is under way sees the result."""
        values[:] = bridged(values, bad)
        return values

    def _impossible_voltages(self) -> Runs:
        """Reached by a leap. A voltage that climbs out of bounds is real."""
        voltage_v, usual = self.voltage_v, self._usual
        is_wild = np.abs(voltage_v) > max(1.5 * usual.voltage_v, _HIGHEST_CELL_V)
        if usual.voltage_v > 1:
            is_wild |= voltage_v <= 0.003 * usual.voltage_v
        if not is_wild.any():
            return Runs.of(is_wild[:0])
        runs = Runs.of(is_wild)
        leaps = heights(voltage_v, runs) > 0.25 * usual.voltage_v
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
            before_v = self.voltage_v[around.starts]
            is_false &= range_v < 0.2 * response.ohm(runs.starts) * range_a
            is_false &= range_a > response.step_a
            is_false &= ~response.is_at_limit(before_v) | (range_a > 20 * usual.current_a)
            is_false &= ~self._collapses(runs)
        else:
            least_a = max(10 * usual.digit_a, 50 * response.noise_a)
            is_false &= (range_a > least_a) & (usual.current_a > 0)
        return runs.where(is_code | is_false)

    def _stray_ends(self) -> Runs:
        """The first or the last voltage, which has a neighbour on one side only."""
        runs = Runs(np.array([0, self._rows - 1]), np.array([1, self._rows]))
        voltage_v, usual = self.voltage_v, self._usual
        jump_v, next_v = heights(voltage_v, runs), np.abs(voltage_v[[1, -2]] - voltage_v[[2, -3]])
        # Under load, the knees at full and at empty are steep.
        rests = np.abs(self.current_a[[0, -1]]) <= 0.02 * usual.current_a
        is_far = jump_v > np.where(rests, 0.03, [0.12, 0.4]) * max(usual.voltage_v, 3)
        is_soon = ~(np.abs(self._time_s[[1, -1]] - self._time_s[[0, -2]]) > self._usual.longest_s)
        runs = runs.where(is_far & is_soon & (jump_v > 10 * next_v))
        if not len(runs.starts):
            return runs
        # A short circuit would draw more than the usual load.
        is_gross = heights(voltage_v, runs) > 0.5 * usual.voltage_v
        is_gross &= np.abs(self.current_a[runs.starts]) <= 3 * usual.current_a
        return runs.where(is_gross | self._is_uncaused(runs))

    def _is_uncaused(self, runs: Runs) -> Mask:
        """Of runs of voltage. A cycler may log the current a row early or late."""
        near = runs.starts[:, None] + np.arange(-2, int(runs.lengths.max()) + 2)
        load_a = np.ptp(self.current_a[near.clip(0, self._rows - 1)], axis=1)
        height_v = heights(self.voltage_v, runs)
        most_v = np.where(load_a > 0.05 * self._usual.current_a, np.inf, 0)
        if self._response.is_known:
            most_v = 5 * self._response.ohm(runs.starts) * load_a
        before_v, after_v = (self.voltage_v[at] for at in runs.beside(self._rows))
        goes_on = np.abs(after_v - before_v) < most_v + 0.05 * self._usual.voltage_v
        return (height_v > most_v) & goes_on & returns(self.voltage_v, runs)

    def _find_current_spikes(self) -> int:
        """Those that the voltage ignores altogether. Gives their number."""
        usual, before = self._usual, (self.current_a.copy(), self._bad_a.copy())
        for runs in excursions(self.current_a, 0.1 * usual.current_a, usual.longest_burst):
            if runs.lengths[0] > SPIKE_ROWS:
                runs = runs.where(runs.ranges(self.current_a) < heights(self.current_a, runs) / 20)
            runs = runs.where(~self._is_blind(runs) & ~self._collapses(runs))
            self._spoil_current(runs.where(self._is_spike(runs)))
        found = self._bad_a & ~before[1]
        if found.sum() > max(_COMMON_SHARE * self._rows, usual.longest_burst):
            self.current_a, self._bad_a = before
            return 0
        return len(Runs.of(found).starts)

    def _count_dropouts(self) -> int:
        """Single rows of exactly no current, in a load that the voltage shows going on."""
        runs = Runs.of(self.current_a == 0)
        runs = runs.where((runs.lengths == 1) & ~self._is_blind(runs))
        runs = runs.where(heights(self.current_a, runs) > 0.3 * self._usual.current_a)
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
        implied_a = _implied_current(self.voltage_v, self.current_a, self._bad_v | self._bad_a)
        off_a = bridged(self.current_a - implied_a, self._bad_v | self._bad_a)
        is_moving = np.abs(np.diff(self.current_a)) > 0.02 * self._usual.current_a
        noise_a = quantile(np.abs(np.diff(off_a))[is_moving], 0.8)
        least_a = max(0.1 * self._usual.current_a, 3 * noise_a)
        runs = next(excursions(off_a, least_a), None)
        if runs and len(runs.starts) < _COMMON_SHARE * self._rows:
            # It must be the current that is out of line, and not the voltage.
            bends_a = (
                np.abs(x - bridged(x, runs.mask(self._rows)))[runs.starts]
                for x in (self.current_a, implied_a)
            )
            self._spoil_current(runs.where(np.greater(*bends_a) & ~self._is_blind(runs)))

    def _is_spike(self, runs: Runs) -> Mask:
        current_a, response = self.current_a, self._response
        height_a = heights(current_a, runs)
        before, after = runs.beside(self._rows)
        # A steady current needs no resistance to show that a value is not its own.
        wobble_a = np.ptp(
            current_a[np.clip([before - 1, before, after, after + 1], 0, self._rows - 1)], axis=0
        )
        least_a = max(10 * self._usual.digit_a, 0.1 * self._usual.current_a, 0.1 * response.step_a)
        stands_out = (height_a > 20 * wobble_a) & (height_a > least_a) & response.is_steady
        if not response.is_known:
            return stands_out
        would_show = response.ohm(runs.starts) * height_a > 5 * response.noise_v
        would_show &= height_a > least_a
        # At a voltage limit the cycler holds the voltage still, whatever the current does.
        would_show &= returns(current_a, runs) & ~response.is_at_limit(self.voltage_v[before])
        return (self._unanswered_share(runs, response.lags) > 0.88) & (would_show | stands_out)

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
        share: Array = unanswered_a / heights(current_a, runs)
        return share

    def _voltage_at(self, rows: Rows) -> Array:
        return self.voltage_v[rows.clip(0, self._rows - 1)]

    def _estimate_currents(self) -> None:
        """What the voltage implies, moved so that it meets the good rows on either side."""
        rows = self._bad_a & ~self._bad_v
        if rows.any() and not self._bad_a.all() and self._response.is_known and self._response.sign:
            bad = self._bad_v | self._bad_a
            implied_a = _implied_current(self.voltage_v, self.current_a, bad, only_near=rows)
            estimate_a = implied_a + bridged(self.current_a - implied_a, bad)
            good_a = self.current_a[~self._bad_a]
            self.current_a[rows] = np.clip(estimate_a[rows], good_a.min(), good_a.max())


def _implied_current(
    voltage_v: Array, current_a: Array, bad: Mask, only_near: Mask | None = None
) -> Array:
    """The current as a linear filter of the voltage, fitted afresh to each stretch of good rows.

    This inverts an equivalent circuit without naming its parts. The fit is robust (Huber).
    """
    implied_a, rows = current_a.copy(), len(current_a)
    summed_v = np.append(0, np.cumsum(voltage_v - voltage_v[0]))
    for start in range(0, rows, _STRETCH_ROWS):
        if (
            only_near is not None
            and not only_near[max(start - 1, 0) : start + _STRETCH_ROWS + 1].any()
        ):
            continue
        near = np.arange(max(start - _STRETCH_ROWS, 0), min(start + 2 * _STRETCH_ROWS, rows))
        terms = [voltage_v[(near + lag).clip(0, rows - 1)] for lag in range(-2, 3)]
        for back in (6, 20, 60):
            first = (near - back).clip(0)
            terms.append((summed_v[near + 1] - summed_v[first]) / (near + 1 - first))
        inputs = np.column_stack([*terms, (near - start) / 1e4])
        inputs = np.column_stack([inputs - inputs.mean(axis=0), np.ones(len(near))])
        weights = ~bad[near] * 1.0
        for _ in range(3):
            weighted = inputs.T * weights
            ridge = 1e-5 * np.eye(inputs.shape[1])
            fitted_a = inputs @ np.linalg.solve(
                weighted @ inputs + ridge, weighted @ current_a[near]
            )
            off_a = np.abs(fitted_a - current_a[near]) + 1e-15
            weights = ~bad[near] * np.minimum(1, 2 * quantile(off_a, 0.8) / off_a)
        implied_a[start : start + _STRETCH_ROWS] = fitted_a[start - near[0] :][:_STRETCH_ROWS]
    return implied_a


class _Response:
    """How the voltage answers the current: the resistance at each clean step in load."""

    def __init__(self, voltage_v: Array, current_a: Array, usual_a: float) -> None:
        rise_v, rise_a = np.diff(voltage_v), np.diff(current_a)
        size_v, size_a = np.abs(rise_v), np.abs(rise_a)
        is_step = size_a > max(0.1 * usual_a, 10 * quantile(size_a, 0.25))
        steps = np.flatnonzero(is_step)
        finest_v = np.min(size_v, where=size_v > 1e-7, initial=0.02 * np.abs(voltage_v).max())
        least_v = max(float(finest_v) / 2, 2e-4)
        self.noise_v = max(quantile(size_v[~is_step], 0.5), least_v)
        self.noise_a = quantile(size_a, 0.5)
        self.is_steady = len(steps) <= max(_COMMON_SHARE * len(size_a), 2 * SPIKE_ROWS)
        self._limits_v = voltage_v.min(), voltage_v.max()

        def late(lag: int) -> Rows:
            return (steps + lag).clip(0, len(size_v) - 1)

        self.lag = max((0, 1, -1), key=lambda n: size_v[late(n)].sum())
        """By how many rows the voltage is usually late."""
        answer_v, step_a = rise_v[late(self.lag)], rise_a[steps]
        # A voltage that is brought up to date only now and then may be several rows late.
        is_slow = not self.is_steady and np.mean(answer_v == 0) > 0.2
        self.lags = range(-10, 11) if is_slow else range(-1, 3)

        is_clean = np.abs(answer_v) > np.maximum(4 * self.noise_v, 2 * size_v[late(self.lag - 2)])
        is_clean &= np.abs(answer_v) > 0.2 * quantile(np.abs(answer_v[is_clean]), 0.9)
        self.step_a = quantile(np.abs(step_a[is_clean]), 0.75)
        """A large step that the voltage answers."""
        is_clean &= np.abs(step_a) > 0.3 * self.step_a
        self._rows, ohm = steps[is_clean], (answer_v / step_a)[is_clean]
        self.is_known = len(ohm) > 0
        agreement = np.sign(ohm).mean() if self.is_known else 0
        self.sign = int(np.sign(agreement)) if abs(agreement) > 0.6 else 0
        """1 if positive current raises the voltage, -1 if it lowers it, 0 if it does both."""
        if self.is_known:
            windows = sliding_window_view(np.pad(np.abs(ohm), 7, "reflect"), 15)
            self._ohm = np.median(windows, axis=1)
            # In a load that never rests, even the small steps are not noise.
            left_v = np.roll(rise_v, -self.lag) - self.sign * np.median(self._ohm) * rise_a
            self.noise_v = min(self.noise_v, max(quantile(np.abs(left_v), 0.5), least_v))

    def ohm(self, rows: Rows) -> Array:
        return np.interp(rows, self._rows, self._ohm)

    def is_at_limit(self, voltage_v: Array) -> Mask:
        low_v, high_v = self._limits_v
        return (voltage_v < 1.015 * low_v) | (voltage_v > 0.995 * high_v)


def _is_error_code(values: Array) -> Mask:
    is_code: Mask = np.isclose(np.abs(values)[:, None], _ERROR_CODES, rtol=1e-7).any(axis=1)
    return is_code | (np.abs(values) > 1e6)


def _runs_of(rows: Rows) -> Runs:
    breaks = np.flatnonzero(np.diff(rows) > 1)
    return Runs(rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)] + 1)


def _unknown_charge(draft: Draft, rows: Rows) -> Rows:
    """The rows after long runs in which neither the current nor the voltage tells the load."""
    table = draft.table
    rows = rows[table.at(FAULT, rows) >= Fault.CURRENT]
    if not len(rows):
        return rows
    runs = _runs_of(rows)
    time_s, current_a = (
        np.array([table.at(name, runs.starts - 1), table.at(name, runs.stops)])
        for name in (TIME, CURRENT)
    )
    is_long = (np.ptp(time_s, axis=0) > SHORTEST_GAP_S) & (runs.lengths > SPIKE_ROWS)
    is_steady = np.ptp(current_a, axis=0) <= 0.02 * np.abs(current_a).max(axis=0)
    is_long &= (table.at(FAULT, runs.starts) == Fault.BOTH) | (
        runs.lengths > longest_burst(table.rows)
    )
    return runs.stops[is_long & ~is_steady & (runs.stops < table.rows)]


def _report(draft: Draft, rows: Rows) -> None:
    table = draft.table
    faults, values, time_s = (table.at(name, rows) for name in (FAULT, BAD_VALUE, TIME))
    faults[faults == Fault.BOTH] = Fault.VOLTAGE
    findings = []
    for fault, signal in ((Fault.TIME, TIME), (Fault.VOLTAGE, VOLTAGE), (Fault.CURRENT, CURRENT)):
        wild = "out of order" if fault == Fault.TIME else "an error code or a spike"
        for what, chosen in (("no number", np.isnan(values)), (wild, ~np.isnan(values))):
            if len(own := np.flatnonzero(chosen & (faults == fault))):
                value = "" if np.isnan(values[own[0]]) else f" ({values[own[0]]:.6g})"
                findings.append(
                    f"{draft.header(signal)} is {what} in {counted(len(own), 'row')}, "
                    f"first at {time_s[own[0]]:,.10g} s{value}"
                )
    share, limit = len(rows) / table.rows, draft.facts.max_bad_share
    limit, allowed = (MAX_BAD_SHARE, SPIKE_ROWS) if limit is None else (limit, 0)
    if (share > limit and len(rows) > allowed) or len(rows) == table.rows:
        raise LogError(
            f"{len(rows):,} of its {table.rows:,} samples are bad ({share:.1%}), and the limit is "
            f"{100 * limit:g}%: {'; '.join(findings)}.\n"
            "Check the sensor and its leads. To use the rest, raise max_bad_share in socpipe.toml."
        )
    draft.repaired(
        f"Dropped {counted(len(rows), 'bad sample')} of {table.rows:,}: {'; '.join(findings)}."
    )
