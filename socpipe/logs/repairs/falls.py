"""Time that falls: a step's clock, a stray value, a clock that wraps, or the next test."""

from collections.abc import Callable

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CYCLE, STEP_COUNT, STEP_ID, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.clock import HOUR_S
from socpipe.logs.repairs.intervals import changes, median_positive
from socpipe.logs.runs import longest_burst
from socpipe.logs.signals import BAD_VALUE, FAULT, STATE, STEP_TIME, Fault
from socpipe.logs.table import Table
from socpipe.logs.values.durations import DAY_S
from socpipe.signals import SPIKE_ROWS, interpolated

_WRAPS = {
    DAY_S: "a day",
    HOUR_S: "an hour",
    2**32 / 1e3: "2³² milliseconds",
    2**32 / 1e6: "2³² microseconds",
}
_STRAY, _STRAY_TIME = "stray", "stray time"


def mend_stray_dates(draft: Draft) -> None:
    table = draft.table
    if UNIX_TIME in table:
        falls = _falls(table, UNIX_TIME)
        fall_s = table.at(UNIX_TIME, falls - 1) - table.at(UNIX_TIME, falls)
        is_second_clock = bool(table.names & {TIME, STEP_TIME})
        rows = _strays(draft, UNIX_TIME, is_second_clock)
        # A computer's clock is set back by a second now and then.
        if len(rows) and is_second_clock and not 0 < fall_s.max(initial=0) < 5:
            draft.repaired(
                f"{draft.header(UNIX_TIME)} is out of order in {counted(len(rows), 'row')}, first "
                f"in row {rows[0] + 1:,}. They were dated by their neighbours."
            )


def join_step_times(draft: Draft) -> None:
    """Make test time of a clock that restarts at each step, whatever its header says."""
    table = draft.table
    clock = TIME if TIME in table else STEP_TIME
    if clock not in table:
        return
    if clock == TIME and not len(_falls(table, clock)):
        return
    _mend_within_steps(draft, clock)
    falls, steps = _falls(table, clock), _step_starts(table)
    # A wrong step number in one row makes two starts, at neither of which time falls.
    runs_on = np.setdiff1d(steps, falls)
    wrong = np.intersect1d(runs_on, runs_on - 1)
    steps = np.setdiff1d(steps, np.union1d(wrong, wrong + 1))
    if clock == TIME and not len(falls):
        return
    restarting = np.isin(steps, falls)
    # Two tests in a file also restart at a step, but then the other steps do not.
    by_steps = restarting.sum() >= 2 and restarting.mean() > 0.5
    if clock == TIME:
        strays = table.at(TIME, falls + 1) >= table.at(TIME, falls - 1)
        goes_on = len(steps) == restarting.sum() == 1 and not _is_new_test(table, steps).any()
        if not (by_steps or goes_on) or strays.mean() > 0.5:
            return
    rows = np.union1d(falls, steps if restarting.sum() >= len(steps) / 2 else []).astype(np.intp)
    table.compute(TIME, np.asarray, clock)
    table.drop(STEP_TIME)
    if len(rows):
        _carry_on(table, rows)
        draft.repaired(
            f"{draft.header(clock)} restarts at each step ({counted(len(rows), 'time')}). "
            "The steps were added up to test time."
        )


def mend_falls(draft: Draft) -> list[Draft]:
    """The tests in the draft, in none of which time falls."""
    table = draft.table
    _strays(draft, TIME)
    if len(rows := _falls(table, TIME)):
        _unwrap(draft)
        rows = _falls(table, TIME)
    if not len(rows):
        return [draft]
    before_s, after_s = table.at(TIME, rows - 1), table.at(TIME, rows)
    has_dates = UNIX_TIME in table and TIME in draft.layout.columns
    wall_s = (
        table.at(UNIX_TIME, rows) - table.at(UNIX_TIME, rows - 1) if has_dates else np.nan * rows
    )
    pace_s = median_positive(np.diff(table.sample(TIME)))
    runs_on = (wall_s >= 0) & (wall_s <= max(5 * pace_s, 60))
    is_new = ~runs_on & (_is_new_test(table, rows) | (has_dates & np.isfinite(wall_s)))
    if not (runs_on | is_new).all():
        first = int((runs_on | is_new).argmin())
        raise LogError(
            f"row {rows[first] + 1}: time falls from {before_s[first]:.10g} s to "
            f"{after_s[first]:.10g} s, and no step column explains it.\n"
            "If the file joins two tests, split it there; if this is the time within a step, "
            f"state columns.{STEP_TIME} in socpipe.toml."
        )
    if runs_on.any():
        table.shift(TIME, rows[runs_on], (before_s - after_s + wall_s)[runs_on])
        draft.repaired(
            f"Time restarts at row {rows[runs_on][0] + 1:,} while the dates run on. "
            "It was carried on by them."
        )
    return _split(draft, rows[is_new]) if is_new.any() else [draft]


def _step_starts(table: Table) -> Rows:
    names = [name for name in (STEP_ID, STEP_COUNT) if name in table]
    names = names or [name for name in (STATE, CYCLE) if name in table]
    return table.find(changes, *names) if names else np.empty(0, np.intp)


def _falls(table: Table, clock: str) -> Rows:
    return table.find(lambda time_s: time_s[1:] < time_s[:-1], clock)


def _carry_on(table: Table, rows: Rows) -> None:
    """Each step begins where the last ended, or later if the dates say so."""
    amounts_s = table.at(TIME, rows - 1)
    if UNIX_TIME in table:
        joined_s = table.at(TIME, rows) + np.cumsum(amounts_s) - table.at(TIME, [0])
        late_s = table.at(UNIX_TIME, rows) - table.at(UNIX_TIME, [0]) - joined_s
        # Less than a second may be the dates' rounding.
        late_s = np.maximum.accumulate(np.where(late_s > 0.999, late_s, 0))
        amounts_s = amounts_s + np.diff(late_s, prepend=0)
    table.shift(TIME, rows, amounts_s)
    # Sums of floats can leave a step's first row a hair before the row above it.
    table.compute(TIME, lambda time_s: time_s.round(6))
    _hold(table)


def _mend_strays(table: Table, clock: str, find: Callable[[Array], Mask]) -> Rows:
    """Give the rows that are out of line a time between their neighbours'."""

    def mend(time_s: Array, stray_s: Array, marks: Array) -> list[Array] | None:
        known = np.flatnonzero(np.isfinite(time_s))
        is_stray = np.zeros(len(time_s), bool)
        is_stray[known] = find(time_s[known]) if len(known) > 2 else False
        if not is_stray.any():
            return None
        mended_s = np.where(is_stray, interpolated(time_s, is_stray | np.isnan(time_s)), time_s)
        return [mended_s, time_s, is_stray * 1.0]

    table.ensure(_STRAY_TIME, _STRAY)
    table.revise(mend, clock, _STRAY_TIME, _STRAY, margin=2 * longest_burst(table.rows) + 20)
    return table.marked(_STRAY)


def _drop_or_hold(draft: Draft, clock: str, rows: Rows) -> None:
    """Some cyclers give the first row of every step a wrong time. That row is sound otherwise."""
    table = draft.table
    opens_step = np.isin(rows, _step_starts(table)) & ~np.isin(rows - 1, rows)
    if opens_step.mean() < 0.5:
        opens_step[:] = False
    bad, held = rows[~opens_step], rows[opens_step]
    table.assign(FAULT, bad, Fault.TIME)
    table.assign(BAD_VALUE, bad, table.at(_STRAY_TIME, bad))
    if len(held):
        table.assign(clock, held, table.at(clock, held - 1))
        draft.repaired(
            f"Time steps backwards {counted(len(held), 'time')} as a step begins, first at row "
            f"{held[0] + 1:,}, and goes on as before. They took the time of the row above."
        )


def _out_of_line(time_s: Array, longest: int) -> Mask:
    """The fewest rows around each fall without which time would run on, if they are few."""
    is_stray = np.zeros(len(time_s), bool)
    for _ in range(longest):
        rows = np.flatnonzero(~is_stray)
        left_s, found = np.concatenate([[-np.inf], time_s[rows], [np.inf]]), is_stray.sum()
        falls = np.flatnonzero(left_s[1:] < left_s[:-1]) + 1
        for fall in falls if len(falls) < 0.2 * len(rows) + 1 else []:
            before_s = np.minimum.accumulate(left_s[max(fall - longest - 1, 0) : fall][::-1])
            # For each number of rows that are given up after the fall, those before it.
            earlier = np.searchsorted(-before_s, -left_s[fall : fall + longest + 1])
            counts = np.where(earlier < len(before_s), earlier + np.arange(len(earlier)), np.inf)
            later = len(counts) - 1 - int(counts[::-1].argmin())
            if counts[later] <= min(longest, len(rows) / 2):
                is_stray[rows[fall - 1 - earlier[later] : fall - 1 + later]] = True
        if is_stray.sum() == found:
            break
    return is_stray


def _far_ends(time_s: Array) -> Mask:
    """A first or a last time that lies far beyond all the others, and so makes no fall."""
    is_far = np.zeros(len(time_s), bool)
    if len(time_s) > 20 and (span_s := time_s[-2] - time_s[1]) > 0:
        # A long rest may be logged at its ends only, but time does not begin before zero.
        longest_s = max(20 * span_s, DAY_S / 4)
        is_far[0] = time_s[1] - time_s[0] > (
            span_s / 10 if time_s[0] < 0 <= time_s[1] else longest_s
        )
        is_far[-1] = time_s[-1] - time_s[-2] > longest_s
    return is_far


def _strays(draft: Draft, clock: str, is_second_clock: bool = False) -> Rows:
    table = draft.table
    ends_s = table.at(clock, [0, 1, *[table.rows // 2] * 20, table.rows - 2, table.rows - 1])
    if not (len(_falls(table, clock)) or (table.rows > 20 and _far_ends(ends_s).any())):
        return np.empty(0, np.intp)
    longest = max(longest_burst(table.rows), min(table.rows // 20, 6))
    longest = SPIKE_ROWS if is_second_clock else longest

    def find(time_s: Array) -> Mask:
        is_stray = _out_of_line(time_s, longest)
        is_stray[~is_stray] = _far_ends(time_s[~is_stray])
        return is_stray

    rows = _mend_strays(table, clock, find)
    if len(rows) and not is_second_clock:
        _drop_or_hold(draft, clock, rows)
    table.drop(_STRAY_TIME, _STRAY)
    return rows


def _mend_within_steps(draft: Draft, clock: str) -> None:
    """Single rows out of line inside a step, which would pass for the start of another."""
    table, steps = draft.table, _step_starts(draft.table)
    falls = _falls(table, clock)
    rows = np.setdiff1d(np.union1d(falls - 1, falls), np.union1d(steps - 1, steps))
    rows = rows[(rows > 0) & (rows < table.rows - 1)]
    earlier_s, before_s, own_s, after_s = (table.at(clock, rows + n) for n in (-2, -1, 0, 1))
    is_stray = (before_s < after_s) & ((own_s < before_s) | (own_s > after_s))
    # The row beside a stray one looks out of line too, but its neighbours are not a pace apart.
    pace_s = np.fmax(np.abs(before_s - earlier_s), median_positive(np.diff(table.sample(clock))))
    is_stray &= (after_s - before_s <= 3 * pace_s) & (
        after_s - before_s > 1.2 * np.minimum(pace_s, before_s - earlier_s)
    )
    if len(steps) and len(rows := rows[is_stray]):
        table.assign(FAULT, rows, Fault.TIME)
        table.assign(BAD_VALUE, rows, own_s[is_stray])
        table.assign(clock, rows, (before_s + after_s)[is_stray] / 2)


def _hold(table: Table) -> None:
    latest_s = -np.inf

    def held(time_s: Array) -> Array:
        nonlocal latest_s
        time_s = np.maximum.accumulate(np.maximum(time_s, latest_s))
        latest_s = time_s[-1]
        return time_s

    table.compute(TIME, held)


def _unwrap(draft: Draft) -> None:
    """A time of day wraps at midnight, a spreadsheet's mm:ss at the hour, a local one in autumn."""
    table = draft.table
    rows = _falls(table, TIME)
    before_s = table.at(TIME, rows - 1)
    fall_s = before_s - table.at(TIME, rows)
    pace_s = np.maximum(
        before_s - table.at(TIME, rows - 2), table.at(TIME, rows + 1) - table.at(TIME, rows)
    )
    column = draft.layout.columns.get(TIME)
    is_clock = column is not None and column.writing != "number"
    for period_s, name in _WRAPS.items():
        wraps = (fall_s <= period_s) & (period_s - fall_s <= 2 * pace_s)
        wraps &= is_clock | (before_s > 1.1 * period_s) | (period_s % HOUR_S > 0)
        if wraps.any():
            table.shift(TIME, rows[wraps], np.full(wraps.sum(), period_s))
            draft.repaired(
                f"Its clock goes back {name} at row {rows[wraps][0] + 1:,}. It was made to run on."
            )


def _is_new_test(table: Table, rows: Rows) -> Mask:
    """The cell or the schedule is back at a start that the row before cannot have led to."""
    after_v = table.at(VOLTAGE, rows)
    jump_v = np.abs(after_v - table.at(VOLTAGE, rows - 1))
    is_new: Mask = (jump_v > 0.15 * after_v) | (
        jump_v > 0.05 + 2 * np.abs(after_v - table.at(VOLTAGE, [0]))
    )
    for name in {STEP_ID, STEP_COUNT, CYCLE} & table.names:
        after = table.at(name, rows)
        is_new |= (after < table.at(name, rows - 1)) & (after <= table.at(name, [0]))
    return is_new


def _split(draft: Draft, rows: Rows) -> list[Draft]:
    limits.check_parts(len(rows) + 1)
    keys = (np.searchsorted(rows, numbers, "right") for numbers in draft.table.row_numbers())
    draft.repaired(
        f"Time starts afresh at row {rows[0] + 1:,}, so the file was split into "
        f"{len(rows) + 1} tests."
    )
    return [draft.piece(table, f"test {n + 1}") for n, table in draft.table.split(keys).items()]
