"""Time that falls: a step's clock, a stray value, a clock that wraps, or the next test."""

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CYCLE, STEP_COUNT, STEP_ID, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.clock import HOUR_S
from socpipe.logs.repairs.intervals import changes, median_positive
from socpipe.logs.signals import STATE, STEP_TIME
from socpipe.logs.table import Table
from socpipe.logs.values.durations import DAY_S

_LONGEST_STRAY = 3


def join_step_times(draft: Draft) -> None:
    """Make test time of a clock that restarts at each step, whatever its header says."""
    table = draft.table
    clock = TIME if TIME in table else STEP_TIME
    if clock not in table:
        return
    falls = _falls(table, clock)
    if clock == TIME and not len(falls):
        return
    steps = _step_starts(table)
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
    if len(rows := _falls(table, TIME)):
        _mend_strays(draft, rows)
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


def _mend_strays(draft: Draft, falls: Rows) -> None:
    """A row or three out of line, after which time goes on as if they had not been."""
    table = draft.table
    before_s, after_s = table.at(TIME, falls - 1), table.at(TIME, falls)
    dips = table.at(TIME, falls + _LONGEST_STRAY) >= before_s
    dips |= (falls == table.rows - 1) & (falls > 1)
    spikes = ~dips & (after_s >= table.at(TIME, falls - 2))
    if not (dips | spikes).all():
        return
    rows = falls[spikes] - 1
    drops_s = table.at(TIME, rows - 1) - before_s[spikes]
    table.shift(TIME, np.column_stack([rows, rows + 1]).ravel(), np.outer(drops_s, [1, -1]).ravel())
    _hold(table)
    draft.repaired(
        f"Time steps backwards {counted(len(falls), 'time')}, first at row {falls[0] + 1:,}, and "
        "goes on as before. The rows out of line were given the time of the row above."
    )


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
    for period_s, name in ((DAY_S, "a day"), (HOUR_S, "an hour")):
        wraps = (fall_s <= period_s) & (period_s - fall_s <= 2 * pace_s)
        wraps &= is_clock | (before_s > 1.1 * period_s)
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
