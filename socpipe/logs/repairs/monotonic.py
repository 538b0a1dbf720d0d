"""Non-monotonic time: a step's clock, a stray value, a clock that wraps, or the next test."""

from functools import partial, reduce

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CYCLE, STEP_COUNT, STEP_ID, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import RowError
from socpipe.logs import limits
from socpipe.logs.blocks import ROW, BlockTable
from socpipe.logs.dates import DAY_S, HOUR_S
from socpipe.logs.log import Log, in_rows
from socpipe.logs.quantities import ELAPSED_CLOCKS, STATE, STEP_TIME
from socpipe.logs.repairs.samples import longest_burst
from socpipe.logs.robust import among_numbers, median_positive
from socpipe.notes import counted
from socpipe.signals import SPIKE_ROWS

_WRAPS = {
    DAY_S: "a day",
    HOUR_S: "an hour",
    DAY_S / 60: "a day",  # Of hours and minutes, until their unit is settled.
    2**32 / 1e3: "2³² milliseconds",
    2**32 / 1e6: "2³² microseconds",
}


def repair_stray_dates(log: Log) -> None:
    table = log.table
    if table.names.isdisjoint(ELAPSED_CLOCKS):
        _drop_strays(log, UNIX_TIME)
    elif UNIX_TIME in table and len(rows := _find_strays(table, UNIX_TIME, SPIKE_ROWS)):
        decrease_s = -table.change(UNIX_TIME, table.decreases(UNIX_TIME))
        _interpolate(table, UNIX_TIME, rows)
        # A computer's clock is set back by a second now and then.
        if not 0 < decrease_s.max(initial=0) < 5:
            log.repaired(
                f"{log.header(UNIX_TIME)} is out of order {in_rows(rows)}. "
                "They were dated by their neighbours."
            )


def make_test_time(log: Log) -> list[Log]:
    """The tests in the log, each with a time that never falls."""
    table = log.table
    if STEP_TIME in table or (TIME in table and len(table.decreases(TIME))):
        _join_step_times(log, STEP_TIME if STEP_TIME in table else TIME)
    if TIME not in table:
        start_s = table.at(UNIX_TIME, [0])[0]
        table.compute(TIME, lambda unix_s: np.round(unix_s - start_s, 6), UNIX_TIME)
    _drop_strays(log, TIME)
    _unwrap(log)
    if not len(rows := table.decreases(TIME)):
        return [log]
    before_s, after_s = table.at(TIME, rows - 1), table.at(TIME, rows)
    wall_s = table.change(UNIX_TIME, rows) if TIME in log.layout.columns else np.nan * rows
    runs_on = (wall_s >= 0) & (wall_s <= max(5 * _pace_s(table, TIME), 60))
    is_new = ~runs_on & (_is_new_test(table, rows) | np.isfinite(wall_s))
    if not (runs_on | is_new).all():
        first = int((runs_on | is_new).argmin())
        raise RowError(
            f"row {rows[first] + 1}: time falls from {before_s[first]:.10g} s to "
            f"{after_s[first]:.10g} s, and no step column explains it.\n"
            "If the file joins two tests, split it there; if this is the time within a step, "
            f"state columns.{STEP_TIME} in socpipe.toml."
        )
    if runs_on.any():
        table.offset(TIME, rows[runs_on], (before_s - after_s + wall_s)[runs_on])
        log.repaired(
            f"Time restarts at row {rows[runs_on][0] + 1:,} while the dates run on. "
            "It was carried on by them."
        )
    return _split(log, rows[is_new]) if is_new.any() else [log]


def _join_step_times(log: Log, clock: str) -> None:
    """Make test time of a clock that restarts at each step, whatever its header says."""
    table, steps = log.table, _step_starts(log.table)
    if len(steps):
        _drop_strays_within_steps(log, clock, steps)
    decreases = table.decreases(clock)
    # A wrong step number in one row makes two starts, at neither of which time falls.
    runs_on = np.setdiff1d(steps, decreases)
    wrong = np.intersect1d(runs_on, runs_on - 1)
    steps = np.setdiff1d(steps, np.union1d(wrong, wrong + 1))
    restarts = np.isin(steps, decreases).sum()
    if clock == TIME:
        # Two tests in a file also restart at a step, but then the other steps do not.
        by_steps = restarts >= 2 and restarts > len(steps) / 2
        goes_on = len(steps) == restarts == 1 and not _is_new_test(table, steps).any()
        strays = table.at(TIME, decreases + 1) >= table.at(TIME, decreases - 1)
        if not (by_steps or goes_on) or strays.mean() > 0.5:
            return
    table.compute(TIME, np.asarray, clock)
    table.drop(STEP_TIME)
    if len(rows := np.union1d(decreases, steps) if restarts >= len(steps) / 2 else decreases):
        _carry_on(table, rows)
        log.repaired(
            f"{log.header(clock)} restarts at each step ({counted(len(rows), 'time')}). "
            "The steps were added up to test time.",
            is_routine=clock != TIME,
        )


def _pace_s(table: BlockTable, clock: str) -> float:
    return median_positive(np.diff(table.sample(clock)))


def _step_starts(table: BlockTable) -> Rows:
    names = table.names & {STEP_ID, STEP_COUNT} or table.names & {STATE, CYCLE}
    starts = (table.find_changes(lambda change: np.abs(change) > 0, name) for name in names)
    return reduce(np.union1d, starts, np.empty(0, np.intp))


def _carry_on(table: BlockTable, rows: Rows) -> None:
    """Each step begins where the last ended, or later if the dates say so."""
    amounts_s = table.at(TIME, rows - 1)
    joined_s = table.at(TIME, rows) + np.cumsum(amounts_s) - table.at(TIME, [0])
    late_s = table.at(UNIX_TIME, rows) - table.at(UNIX_TIME, [0]) - joined_s
    # Less than a second may be the dates' rounding.
    late_s = np.maximum.accumulate(np.where(late_s > 0.999, late_s, 0))
    table.offset(TIME, rows, amounts_s + np.diff(late_s, prepend=0))
    # Sums of floats can leave a step's first row a hair before the row above it.
    table.compute(TIME, lambda time_s: time_s.round(6))
    table.accumulate(TIME, np.maximum, -np.inf)


def _drop_strays(log: Log, clock: str) -> None:
    table = log.table
    rows = _find_strays(table, clock, max(longest_burst(table.rows), min(table.rows // 20, 6)))
    if not len(rows):
        return
    # Some cyclers give the first row of every step a wrong time. That row is sound otherwise.
    opens_step = np.isin(rows, _step_starts(table)) & ~np.isin(rows - 1, rows)
    opens_step &= opens_step.mean() >= 0.5
    log.mark_bad(clock, rows[~opens_step], "out of order")
    _interpolate(table, clock, rows)
    if len(held := rows[opens_step]):
        table.assign(clock, held, table.at(clock, held - 1))
        log.repaired(
            f"Time steps backwards {counted(len(held), 'time')} as a step begins, first at row "
            f"{held[0] + 1:,}, and goes on as before. They took the time of the row above."
        )


def _drop_strays_within_steps(log: Log, clock: str, steps: Rows) -> None:
    """Single rows out of line inside a step, which would pass for the start of another."""
    table, decreases = log.table, log.table.decreases(clock)
    rows = np.setdiff1d(np.union1d(decreases - 1, decreases), np.union1d(steps - 1, steps))
    rows = rows[(rows > 0) & (rows < table.rows - 1)]
    earlier_s, before_s, own_s, after_s = (table.at(clock, rows + n) for n in (-2, -1, 0, 1))
    # The row beside a stray one looks out of line too, but its neighbours are not a pace apart.
    span_s, last_s = after_s - before_s, before_s - earlier_s
    usual_s = np.fmax(np.abs(last_s), _pace_s(table, clock))
    is_stray = (span_s > 0) & ((own_s < before_s) | (own_s > after_s))
    is_stray &= (span_s <= 3 * usual_s) & (span_s > 1.2 * np.minimum(usual_s, last_s))
    log.mark_bad(clock, rows[is_stray], "out of order")
    _interpolate(table, clock, rows[is_stray])


def _interpolate(table: BlockTable, clock: str, rows: Rows) -> None:
    beside = np.setdiff1d(np.union1d(rows - 1, rows + 1).clip(0, table.rows - 1), rows)
    if len(rows) and len(beside):
        table.assign(clock, rows, np.interp(rows, beside, table.at(clock, beside)))


def _find_strays(table: BlockTable, clock: str, longest: int) -> Rows:
    ends_s = table.at(clock, [0, 1, table.rows - 2, table.rows - 1])
    far = np.array([0, table.rows - 1])[_are_far(ends_s) & (table.rows > 20)]
    if not len(table.decreases(clock)):
        return far

    def find(time_s: Array) -> Mask:
        is_stray = _out_of_line(time_s, longest)
        if len(rest := np.flatnonzero(~is_stray)) > 20:
            is_stray[rest[[0, -1]]] = _are_far(time_s[rest])
        return is_stray

    return table.find(partial(among_numbers, find), clock, margin=2 * longest + 20)


def _out_of_line(time_s: Array, longest: int) -> Mask:
    """The fewest rows around each decrease without which time would run on, if they are few."""
    is_stray = np.zeros(len(time_s), bool)
    for _ in range(longest if len(time_s) > 2 else 0):
        rows = np.flatnonzero(~is_stray)
        left_s, found = np.concatenate([[-np.inf], time_s[rows], [np.inf]]), is_stray.sum()
        decreases = np.flatnonzero(left_s[1:] < left_s[:-1]) + 1
        for at in decreases if len(decreases) < 0.2 * len(rows) + 1 else []:
            before_s = np.minimum.accumulate(left_s[max(at - longest - 1, 0) : at][::-1])
            # For each number of rows that are given up after the decrease, those before it.
            earlier = np.searchsorted(-before_s, -left_s[at : at + longest + 1])
            counts = np.where(earlier < len(before_s), earlier + np.arange(len(earlier)), np.inf)
            later = len(counts) - 1 - int(counts[::-1].argmin())
            if counts[later] <= min(longest, len(rows) / 2):
                is_stray[rows[at - 1 - earlier[later] : at - 1 + later]] = True
        if is_stray.sum() == found:
            break
    return is_stray


def _are_far(time_s: Array) -> Mask:
    """Whether the first time, and the last, lie far beyond all the others, though in order."""
    span_s = time_s[-2] - time_s[1]
    # A long rest may be logged at its ends only, but time does not begin before zero.
    last_s = max(20 * span_s, DAY_S / 4)
    first_s = span_s / 10 if time_s[0] < 0 <= time_s[1] else last_s
    are_far: Mask = (time_s[[1, -1]] - time_s[[0, -2]] > [first_s, last_s]) & (span_s > 0)
    return are_far


def _unwrap(log: Log) -> None:
    """A time of day wraps at midnight, a spreadsheet's mm:ss at the hour, a local one in autumn."""
    table, column = log.table, log.layout.columns.get(TIME)
    rows = table.decreases(TIME)
    before_s, decrease_s = table.at(TIME, rows - 1), -table.change(TIME, rows)
    usual_s = np.maximum(table.change(TIME, rows - 1), table.change(TIME, rows + 1))
    is_clock = column is not None and column.writing != "number"
    for period_s, name in _WRAPS.items():
        wraps = (decrease_s <= period_s) & (period_s - decrease_s <= 2 * usual_s)
        wraps &= is_clock | (before_s > 1.1 * period_s) | (period_s % 60 > 0)
        if wraps.any():
            table.offset(TIME, rows[wraps], np.full(wraps.sum(), period_s))
            row = rows[wraps][0] + 1
            log.repaired(f"Its clock goes back {name} at row {row:,}. It was made to run on.")


def _is_new_test(table: BlockTable, rows: Rows) -> Mask:
    """The cell or the schedule is back at a start that the row before cannot have led to."""
    after_v, jump_v = table.at(VOLTAGE, rows), np.abs(table.change(VOLTAGE, rows))
    from_first_v = np.abs(after_v - table.at(VOLTAGE, [0]))
    is_new: Mask = (jump_v > 0.15 * after_v) | (jump_v > 0.05 + 2 * from_first_v)
    for name in {STEP_ID, STEP_COUNT, CYCLE} & table.names:
        is_new |= (table.change(name, rows) < 0) & (table.at(name, rows) <= table.at(name, [0]))
    return is_new


def _split(log: Log, rows: Rows) -> list[Log]:
    limits.PARTS.check(len(rows) + 1)
    log.repaired(
        f"Time starts afresh at row {rows[0] + 1:,}, so the file was split into "
        f"{len(rows) + 1} tests."
    )
    log.table.compute("test", lambda numbers: np.digitize(numbers, rows).astype(float) + 1, ROW)
    return [log.piece(table, f"test {n}") for n, table in log.table.split("test").items()]
