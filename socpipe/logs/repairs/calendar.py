"""Dates to Unix time: the order of day and month, counts from an epoch, and the time zone."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import TIME, UNIX_TIME
from socpipe.errors import LogError
from socpipe.logs.draft import Draft
from socpipe.logs.layout import Column
from socpipe.logs.repairs.clock import HOUR_S
from socpipe.logs.repairs.intervals import median_positive
from socpipe.logs.signals import DAY, STEP_TIME, TIME_OF_DAY
from socpipe.logs.values.dates import (
    has_zone,
    is_date,
    midnight_s,
    serial_clock,
    serial_clock_of,
    split_moments,
)
from socpipe.logs.values.durations import DAY_S
from socpipe.logs.values.words import Vocabulary, decode

_REMEDY = 'State date_order = "day-first" or "month-first" in socpipe.toml.'


def settle_dates(draft: Draft, days: list[str], head: Sequence[Sequence[str]]) -> None:
    table, columns = draft.table, draft.layout.columns
    if DAY in table:
        index = draft.layout.columns[UNIX_TIME].index
        midnights = _midnights(draft, days, twelve_hours=_has_twelve_hours(head, index))
        table.compute(UNIX_TIME, lambda day, s: decode(day, midnights) + s, DAY, UNIX_TIME)
    is_own_column = (
        TIME_OF_DAY in table and TIME in table and columns[TIME_OF_DAY].index != columns[TIME].index
    )
    if TIME_OF_DAY in table and UNIX_TIME in table and (TIME not in table or is_own_column):
        table.compute(UNIX_TIME, np.add, UNIX_TIME, TIME_OF_DAY)
    table.drop(DAY, TIME_OF_DAY)
    if UNIX_TIME in table:
        is_local = _is_local(draft.layout.columns[UNIX_TIME])
    else:
        is_local = TIME in table and _date_from_time(draft, head)
    if is_local and UNIX_TIME not in draft.facts.left_out:
        _from_local_time(draft)


def _is_local(column: Column) -> bool:
    if re.search("utc|gmt", column.header.text, re.IGNORECASE):
        return False
    serial = serial_clock_of(column.example)
    return serial.is_local if serial else not has_zone(column.example)


def _from_local_time(draft: Draft) -> None:
    table, zone = draft.table, draft.facts.time_zone
    if zone is None:
        # The zone of this computer would make the same file read differently elsewhere.
        draft.assumptions += (
            f"Its dates are local time in no stated zone, so {UNIX_TIME} takes them as UTC. "
            'State time_zone in socpipe.toml, as in "Europe/Berlin", to place them.',
        )
    elif zone[0] in "+-":
        offset_s = int(f"{zone[0]}1") * (HOUR_S * int(zone[1:3]) + 60 * int(zone[4:]))
        table.compute(UNIX_TIME, lambda local_s: local_s - offset_s)
    else:
        # In autumn an hour comes twice, and the second begins where the clock falls.
        falls = table.find(lambda local_s: np.diff(local_s) < -60, UNIX_TIME)
        fall_s = np.append(table.at(UNIX_TIME, falls), np.nan)

        def placed(local_s: Array, rows: Rows) -> Array:
            is_second = np.abs(local_s - fall_s[np.searchsorted(falls, rows, "right") - 1]) < HOUR_S
            return local_s - _offsets_s(local_s, is_second, ZoneInfo(zone))

        pairs = zip(table.blocks(UNIX_TIME), table.row_numbers(), strict=True)
        table.put(UNIX_TIME, (placed(local_s, rows) for (local_s,), rows in pairs))


def _offsets_s(local_s: Array, is_second: Mask, zone: ZoneInfo) -> Array:
    """Clocks change on a quarter of an hour, so each is looked up once."""
    quarters, places = np.unique(np.nan_to_num(local_s).clip(0, 4e9) // 900, return_inverse=True)
    moments = [datetime(1970, 1, 1) + timedelta(seconds=900 * each) for each in quarters]
    offsets = [
        [zone.utcoffset(each.replace(fold=n)) or timedelta() for n in (0, 1)] for each in moments
    ]
    offsets_s: Array = np.array(offsets, "m8[s]").astype(float)[places, is_second * 1]
    return offsets_s


def _midnights(draft: Draft, days: list[str], twelve_hours: bool) -> Array:
    month_first, day_first = (
        np.array([midnight_s(d, order) for d in days]) for order in (False, True)
    )
    if draft.facts.date_order:
        stated = day_first if draft.facts.date_order == "day-first" else month_first
        if np.isnan(stated).any():
            day = days[int(np.isnan(stated).argmax())]
            raise LogError(f"{day} is no {draft.facts.date_order} date. {_REMEDY}")
        return stated
    if np.isnan(month_first).any() and np.isnan(day_first).any():
        one, other = (days[int(np.isnan(each).argmax())] for each in (month_first, day_first))
        raise LogError(
            f"{one} has its day first and {other} its month, as when a spreadsheet has converted "
            "some dates. Export the log again."
        )
    if np.isnan(day_first).any() or np.array_equal(month_first, day_first):
        return month_first
    if np.isnan(month_first).any():
        return day_first

    # Both readings are dates. The right one goes from each day to the next.
    steps = [np.diff(np.unique(each)).max(initial=0) for each in (month_first, day_first)]
    if min(steps) == DAY_S and max(steps) > DAY_S:
        return day_first if steps[1] < steps[0] else month_first
    if "." in days[0] or draft.layout.format.date_order == "day-first":
        return month_first if draft.layout.format.date_order == "month-first" else day_first
    if twelve_hours or draft.layout.format.date_order:
        return month_first
    doubtful = days[int((month_first != day_first).argmax())]
    doubt = f"{doubtful} could have its day or its month first"
    if steps[0] != steps[1] and not {TIME, STEP_TIME} & draft.table.names:
        raise LogError(f"{doubt}, and the log's length depends on it. {_REMEDY}")
    order, midnights = ("day", day_first) if steps[1] < steps[0] else ("month", month_first)
    draft.warn(f"{doubt}. It is read {order} first, which affects only {UNIX_TIME}. {_REMEDY}")
    return midnights


def _has_twelve_hours(rows: Sequence[Sequence[str]], index: int) -> bool:
    """AM and PM go with the American order."""
    return any(index < len(row) and row[index].upper().endswith(("AM", "PM")) for row in rows)


def _date_from_time(draft: Draft, head: Sequence[Sequence[str]]) -> bool:
    """From a time that counts from an epoch, or a start above the header. True if it is local."""
    table, label = draft.table, draft.layout.format.start_label
    scale = draft.header_scale(TIME)
    counts = table.at(TIME, np.arange(min(table.rows, 21))) / (DAY_S if scale == DAY_S else 1)
    serial = serial_clock(float(np.median(counts)))
    if serial and serial.counts_days and scale != DAY_S:
        # Elapsed seconds may be as large as a count of days, but then they go in round steps.
        pace = 1e4 * median_positive(np.diff(counts))
        is_days = (
            scale is None and 0 < pace < 70 and not (pace > 0.9 and abs(pace - round(pace)) < 0.02)
        )
        serial = serial if is_days else None
    if serial and (serial.counts_days or np.median(counts) > 9e8):
        table.compute(
            UNIX_TIME, lambda t: serial.unix_s(t / (DAY_S if scale == DAY_S else 1)), TIME
        )
        table.drop(TIME)
        if serial.per_second != 1 or serial.at_epoch or serial.is_local:
            draft.repaired(f"{draft.header(TIME)} holds {serial.name}, and is read as dates.")
        return serial.is_local
    lines = (" ".join(row) for row in head[: draft.layout.header_row])
    stated = (
        line.removeprefix(label).strip(" :") for line in lines if label and line.startswith(label)
    )
    if text := next(filter(is_date, stated), None):
        days = Vocabulary()
        clock_s = split_moments(pl.Series([text]), days)[1][0]
        start_s = midnight_s(days.words[0], draft.facts.date_order == "day-first") + clock_s
        table.compute(UNIX_TIME, lambda time_s: time_s + start_s, TIME)
    return UNIX_TIME in table
