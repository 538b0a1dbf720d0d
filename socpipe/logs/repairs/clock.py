"""Elapsed time against the wall clock: its unit, daylight saving, pauses and coarse ticks."""

from datetime import UTC, datetime

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.intervals import gap_rows, median_positive, near, typical_ratio
from socpipe.logs.signals import STEP_TIME
from socpipe.logs.values.durations import DAY_S

HOUR_S = 3600.0
TIME_UNITS = {
    1e-9: "nanoseconds",
    1e-6: "microseconds",
    1e-3: "milliseconds",
    1 / 3600: "3600ths of a second",
    1 / 60: "60ths of a second",
    1.0: "seconds",
    60.0: "minutes",
    HOUR_S: "hours",
    DAY_S: "days",
}
_CHANGEOVER_MONTHS = (3, 4, 9, 10, 11)


def put_oldest_first(draft: Draft) -> None:
    clock = UNIX_TIME if TIME not in draft.table else TIME
    if clock in draft.table:
        intervals = np.diff(draft.table.sample(clock))
        if (intervals < 0).sum() > max(2, 20 * (intervals > 0).sum()):
            draft.table.reverse()
            draft.repaired("Its rows ran from newest to oldest, and were turned round.")


def check_time_unit(draft: Draft) -> None:
    """The wall clock tells what a count of elapsed time is worth."""
    table = draft.table
    clock = TIME if TIME in table else STEP_TIME
    column = draft.layout.columns.get(clock)
    draft.time_is_certain = (
        clock not in table or not column or column.is_stated or column.writing == "duration"
    )
    if clock not in table or UNIX_TIME not in table or draft.unit_is_stated(clock):
        return
    elapsed, wall = np.diff(table.sample(clock)), np.diff(table.sample(UNIX_TIME))
    # A stray time is a leap beside a fall, and neither counts.
    falls = (elapsed < 0) | (wall < 0)
    elapsed[falls | np.roll(falls, 1) | np.roll(falls, -1)] = np.nan
    ratio = typical_ratio(wall, elapsed)
    scale = draft.header_scale(clock) or 1.0
    worth = near(ratio and ratio * scale, TIME_UNITS, within=1.5)
    if worth and worth != scale:
        draft.rescale(worth / scale, clock)
        draft.repaired(f"{draft.header(clock)} is in {TIME_UNITS[worth]}, as the dates show.")
    elif ratio and not worth:
        draft.warn(
            f"The dates run {ratio:.3g} times as fast as {draft.header(clock)}, which is believed. "
            f"If its unit is wrong, state units.{clock} in socpipe.toml."
        )
    draft.time_is_certain |= worth is not None


def undo_daylight_saving(draft: Draft) -> None:
    table = draft.table
    if UNIX_TIME not in table:
        return
    rows = table.find(lambda wall: np.abs(np.diff(wall)) > HOUR_S / 2, UNIX_TIME)
    before_s = table.at(UNIX_TIME, rows - 1)
    jump_s = table.at(UNIX_TIME, rows) - before_s
    if TIME in table:
        elapsed_s = np.maximum(table.at(TIME, rows) - table.at(TIME, rows - 1), 0)
        is_change = np.abs(np.abs(jump_s - elapsed_s) - HOUR_S) < 2
    else:
        # With no second clock, an hour's jump forwards could as well be a pause.
        pace_s = np.fmax(
            before_s - table.at(UNIX_TIME, rows - 2),
            table.at(UNIX_TIME, rows + 1) - before_s - jump_s,
        )
        rest_s = jump_s - np.sign(jump_s) * HOUR_S
        is_change = (rest_s >= 0) & (rest_s <= 2 * pace_s + 1) & (pace_s < HOUR_S / 4)
    is_change &= (jump_s < 0) | np.array([*map(_is_changeover, before_s)], dtype=bool)
    if is_change.any():
        table.shift(UNIX_TIME, rows[is_change], -np.sign(jump_s[is_change]) * HOUR_S)
        draft.repaired(
            f"The dates jump by an hour at row {rows[is_change][0] + 1:,}, for daylight saving. "
            "They were made to run on."
        )


def time_from_dates(draft: Draft) -> None:
    table = draft.table
    if TIME not in table:
        start_s = table.at(UNIX_TIME, [0])[0]
        table.compute(TIME, lambda wall: np.round(wall - start_s, 6), UNIX_TIME)


def spread_coarse_ticks(draft: Draft) -> None:
    """A clock that ticks slower than the rows come gives many of them the same time."""
    table = draft.table
    intervals = np.diff(table.sample(TIME))
    tick_s = median_positive(intervals)
    if table.rows > 20 and table.at(TIME, [0]) == table.at(TIME, [table.rows - 1]):
        raise LogError(
            f"its clock stands still through all {table.rows:,} rows. "
            f"State columns.{TIME} in socpipe.toml, or export the log with its time."
        )
    repeated = float(np.mean(intervals == 0)) if len(intervals) > 20 else 0
    if repeated < 0.3 or tick_s not in (1, 60):
        if repeated > 0.05:
            draft.warn(f"{repeated:.0%} of its rows have the same time as the row before.")
        return
    firsts = np.append(0, table.find(lambda time_s: np.diff(time_s) > 0, TIME))
    counts = np.diff(firsts, append=table.rows)
    room_s = np.minimum(np.diff(table.at(TIME, firsts), append=np.inf), tick_s)
    spacing_s = room_s / np.maximum(counts, np.median(counts))

    def spread(time_s: Array, rows: Rows) -> Array:
        tick: Rows = np.searchsorted(firsts, rows, "right") - 1
        later_s: Array = (rows - firsts[tick]) * spacing_s[tick]
        return time_s + later_s

    pairs = zip(table.blocks(TIME), table.row_numbers(), strict=True)
    table.put(TIME, (spread(time_s, rows) for (time_s,), rows in pairs))
    draft.repaired(
        f"Its clock counts whole {TIME_UNITS[tick_s]}, and rows come faster. "
        "Those that share a time were spread evenly."
    )


def report_gaps(draft: Draft) -> None:
    """Gaps in which something happened. A cycler may well log a quiet rest at its ends only."""
    table = draft.table
    rows = gap_rows(table)
    gap_s = table.at(TIME, rows) - table.at(TIME, rows - 1)
    loaded = (table.at(CURRENT, rows - 1) != 0) & (table.at(CURRENT, rows) != 0)
    moved = np.abs(table.at(VOLTAGE, rows) - table.at(VOLTAGE, rows - 1)) > 0.05
    is_gap: Mask = loaded | (moved & (gap_s > HOUR_S))
    if is_gap.any():
        longest = int(np.argmax(gap_s * is_gap))
        draft.warn(
            f"It has {counted(int(is_gap.sum()), 'gap')} in time; the longest, of "
            f"{gap_s[longest]:,.0f} s, is before row {rows[longest] + 1:,}."
        )


def report_pauses(draft: Draft) -> None:
    table = draft.table
    if UNIX_TIME in table:
        rows = table.find(lambda wall, time_s: np.diff(wall - time_s) > 600, UNIX_TIME, TIME)
        ahead_s = [table.at(UNIX_TIME, at) - table.at(TIME, at) for at in (rows - 1, rows)]
        if len(rows):
            draft.warn(
                f"The dates show {counted(len(rows), 'pause')} that test time leaves out, of "
                f"{np.sum(ahead_s[1] - ahead_s[0]):,.0f} s in all; the first is before row "
                f"{rows[0] + 1:,}."
            )


def _is_changeover(wall_s: float) -> bool:
    """Clocks change in the small hours of a Sunday, in spring or autumn."""
    if not 0 < wall_s < 4e9:
        return False
    moment = datetime.fromtimestamp(wall_s, UTC)
    return moment.month in _CHANGEOVER_MONTHS and moment.weekday() == 6 and moment.hour < 4
