"""The wall clock and the log's own: the order of dates, epochs, time zones, ticks and gaps."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from time import gmtime, strftime

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask
from socpipe.columns import CURRENT, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs import dates
from socpipe.logs.blocks import ROW
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.dates import DAY_S, HOUR_S
from socpipe.logs.headers import Unit
from socpipe.logs.log import Log
from socpipe.logs.quantities import DAY_FIRST, ELAPSED_CLOCKS
from socpipe.logs.reading import contenders
from socpipe.logs.robust import gap_rows, is_fresh, median_positive, peak, quantile
from socpipe.notes import counted

_REMEDY = 'State date_order = "day-first" or "month-first" in socpipe.toml.'
_SHORTEST_PAUSE_S = 600


def settle_dates(log: Log, sheet: Sheet, neighbours: Iterable[str]) -> None:
    """`neighbours` are dates from the folder's other logs, which are read only if need be."""
    _unpack(log)
    table, column = log.table, log.layout.columns.get(UNIX_TIME)
    example = column.example if column else _date_from_time(log, sheet)
    if example is None:
        return
    if DAY_FIRST in table and _is_day_first(log, example, neighbours):
        table.compute(UNIX_TIME, np.asarray, DAY_FIRST)
    table.drop(DAY_FIRST)
    serial = dates.serial_clock(example)
    has_zone = re.search("%#z|Z|UTC|GMT", "".join(dates.formats_of(example).values()))
    says_utc = has_zone or (column and re.search("(?i)utc|gmt", column.header.text))
    if (not serial or serial.is_local) and not says_utc and UNIX_TIME not in log.stated.left_out:
        _from_local_time(log)


def _unpack(log: Log) -> None:
    """A clock whose digits are the hour, minute and second, perhaps after a month and a day."""
    column, digits = log.layout.columns.get(TIME), log.table.sample(TIME)
    if not column or column.unit or column.writing != "number" or log.rows < 10:
        return
    digits = digits[np.isfinite(digits)]
    is_clock = (digits % 100 < 60) & (digits % 1e4 < 6000) & (digits % 1e6 < 240_000)
    if is_clock.mean() < 0.98 or not digits.min() >= 0 or digits.max() > 1e13:
        return
    month, day = digits // 1e8 % 100, digits // 1e6 % 100
    is_dated = bool(np.mean((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)) > 0.98)
    is_leap, turns_year = ((month == 2) & (day == 29)).any(), {1, 12} <= set(np.unique(month))

    def seconds(digits: Array) -> Array:
        months = 12 * (digits // 1e10 + (digits < 1e10) * (not is_leap)) + digits // 1e8 % 100 - 1
        months += 12 * (turns_year & (digits < 7e8))
        days = (np.datetime64("2000-01") + months.astype(int)).astype("M8[D]").astype(float)
        hours = 24 * (days + digits // 1e6 % 100) + digits // 1e4 % 100
        return np.asarray(HOUR_S * hours + 60 * (digits // 100 % 100) + digits % 100)

    # Read as a plain number, it leaps at each new minute or hour.
    plain, packed = (
        np.mean(np.abs(steps - np.median(steps)) > 0.1 * np.median(steps) + 2)
        for steps in (np.diff(digits), np.diff(seconds(digits)))
    )
    if packed < plain or (is_dated and packed == plain and np.ptp(digits) > 100):
        start_s = seconds(digits[:1] // 1e10 * 1e10 + 1.01e8 if is_dated else digits[:1] * 0)
        log.table.compute(TIME, lambda digits: seconds(digits) - start_s)
        log.layout.columns[TIME] = replace(column, writing="duration", unit=Unit("time"))
        log.repaired(
            f"{log.header(TIME)} packs {'a date and ' * is_dated}hours, minutes and seconds into "
            "one number, and was unpacked."
        )


def _date_from_time(log: Log, sheet: Sheet) -> str | None:
    """From a time that counts from an epoch, or the date of time zero. Gives an example."""
    table, label, scale = log.table, log.layout.format.start_label, log.scale(TIME)
    if TIME not in table:
        return None
    count_s = DAY_S if scale == DAY_S else 1
    counts = table.at(TIME, np.arange(min(table.rows, 21))) / count_s
    if (serial := dates.serial_clock(counts)) and _runs_as(serial, counts, scale):
        table.compute(UNIX_TIME, lambda time_s: serial.unix_s(time_s / count_s), TIME)
        if (serial.per_second, serial.at_epoch, serial.is_local) != (1, 0, False):
            is_routine = bool(re.search("(?i)stamp|date|epoch|unix", header := log.header(TIME)))
            log.repaired(f"{header} holds {serial.name}, and is read as dates.", is_routine)
        log.layout.columns[UNIX_TIME] = log.layout.columns.pop(TIME)
        table.drop(TIME)
        return str(np.median(counts))
    lines = map(" ".join, sheet.head[: log.layout.first_row])
    labelled = (n.removeprefix(label).strip(" :") for n in lines if label and n.startswith(label))
    if start := next(filter(dates.is_date, (sheet.start, *labelled)), None):
        starts_s = dates.parse_dates(pl.Series([start]))
        table.compute(UNIX_TIME, starts_s["month-first"].__add__, TIME)
        table.compute(DAY_FIRST, starts_s["day-first"].__add__, TIME)
    return start


def _runs_as(serial: dates.SerialClock, counts: Array, scale: float | None) -> bool:
    """An elapsed time may be as large as a date, but its rows would then be oddly far apart."""
    pace_s = median_positive(np.diff(serial.unix_s(counts)))
    if not serial.counts_days:
        return bool(np.median(counts) > 9e8 and pace_s < 4000)
    is_round = pace_s > 8 and abs(pace_s / 8.64 - round(pace_s / 8.64)) < 0.02  # In seconds.
    return scale == DAY_S or (scale is None and 0 < pace_s < 605 and not is_round)


def _is_day_first(log: Log, example: str, neighbours: Iterable[str]) -> bool:
    def is_new_day(*readings_s: Array) -> Mask:
        month_first, day_first = (np.floor(np.nan_to_num(each) / DAY_S) for each in readings_s)
        return is_fresh(month_first) | is_fresh(day_first)

    rows = log.table.find(is_new_day, UNIX_TIME, DAY_FIRST)
    by_month, by_day = (np.floor(log.table.at(n, rows) / DAY_S) for n in (UNIX_TIME, DAY_FIRST))
    month_only = _written(by_month[np.isnan(by_day)], "%m/%d/%Y")
    day_only = _written(by_day[np.isnan(by_month)], "%d/%m/%Y")
    if order := log.stated.date_order:
        if other := month_only if order == "day-first" else day_only:
            raise LogError(f"{other} is no {order} date. {_REMEDY}")
        return order == "day-first"
    if month_only and day_only:
        raise LogError(
            f"{day_only} has its day first and {month_only} its month, as when a spreadsheet has "
            "converted some dates. Export the log again."
        )
    doubtful = _written(by_month[by_month != by_day], "%m/%d/%Y")
    if month_only or day_only or not doubtful:
        return bool(day_only)

    # Both readings are dates. The right one goes from each day to the next.
    leaps = [np.nanmax(np.diff(np.unique(days)), initial=1) for days in (by_month, by_day)]
    costs = dict(zip(dates.ORDERS, 1.5 * np.log(leaps), strict=True))
    # Points go with the European order, and AM and PM mostly with the American.
    hint = log.layout.format.date_order or (re.search(r"\d\.\d+\.", example) and "day-first")
    if not hint and len(contenders(costs)) > 1:
        seen = []
        for text in neighbours:
            seen.append(text)
            if len(dates.formats_of(text)) == 1:
                break
        # The folder's dates are all dates in the right order, and lie closer together in it.
        for order, unix_s in dates.parse_dates(pl.Series(seen, dtype=pl.String)).items():
            span = np.ptp(unix_s) / DAY_S if seen else 0
            costs[order] += 20 if np.isnan(span) else 1.5 * np.log(max(span, 1))
        hint = "month-first" * example.upper().endswith("M")
    if len(orders := contenders({n: cost - 3.5 * (n == hint) for n, cost in costs.items()})) > 1:
        doubt = f"{doubtful} could have its day or its month first"
        if leaps[0] != leaps[1] and log.table.names.isdisjoint(ELAPSED_CLOCKS):
            raise LogError(f"{doubt}, and the log's length depends on it. {_REMEDY}")
        # A wrong date would put the logs of a folder out of order.
        log.stated = replace(log.stated, columns={**log.stated.columns, UNIX_TIME: ""})
        log.explain(f"{doubt}, so {UNIX_TIME} is left out. {_REMEDY}")
    return orders[0] == "day-first"


def _written(days: Array, pattern: str) -> str | None:
    """The first of them."""
    return next((strftime(pattern, gmtime(DAY_S * day)) for day in days[np.isfinite(days)]), None)


def _from_local_time(log: Log) -> None:
    table, zone = log.table, log.stated.time_zone
    if zone is None:
        # The zone of this computer would make the same file read differently elsewhere.
        log.explain(
            f"Its dates are local time in no stated zone, so {UNIX_TIME} takes them as UTC. "
            'State time_zone in socpipe.toml, as in "Europe/Berlin", to place them.'
        )
    elif zone[0] in "+-":
        epoch_s = datetime.fromisoformat(f"1970-01-01T00:00{zone}").timestamp()
        table.compute(UNIX_TIME, lambda local_s: local_s + epoch_s)
    else:
        # In autumn an hour comes twice, and the second begins where the clock is set back.
        set_back = table.find_changes(lambda change_s: change_s < -60, UNIX_TIME)
        again_s = np.append(table.at(UNIX_TIME, set_back), np.nan)

        def placed(local_s: Array, rows: Array) -> Array:
            is_second = np.abs(local_s - again_s[set_back.searchsorted(rows, "right") - 1]) < HOUR_S
            ambiguous = pl.lit(pl.Series(np.where(is_second, "latest", "earliest")))
            local = pl.from_epoch(pl.lit(pl.Series(local_s)).cast(pl.Int64, strict=False))
            zoned = local.dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")
            # A logger that misses the change in spring writes an hour that does not exist.
            offset_s = (zoned.dt.epoch("s") - local.dt.epoch("s")).forward_fill().backward_fill()
            return pl.select(offset_s.fill_null(0) + pl.Series(local_s)).to_series().to_numpy()

        table.compute(UNIX_TIME, placed, UNIX_TIME, ROW)


def undo_daylight_saving(log: Log) -> None:
    table = log.table
    rows = table.find_changes(lambda jump_s: np.abs(jump_s) > HOUR_S / 2, UNIX_TIME)
    if not len(rows):
        return
    jump_s = table.change(UNIX_TIME, rows)
    if TIME in table:
        elapsed_s = np.maximum(table.change(TIME, rows), 0)
        is_change = np.abs(np.abs(jump_s - elapsed_s) - HOUR_S) < 2
    else:
        # With no second clock, an hour's jump forwards could as well be a pause.
        pace_s = np.fmax(table.change(UNIX_TIME, rows - 1), table.change(UNIX_TIME, rows + 1))
        rest_s = jump_s - np.sign(jump_s) * HOUR_S
        is_change = (rest_s >= 0) & (rest_s <= 2 * pace_s + 1) & (pace_s < HOUR_S / 4)
    # Clocks change in the small hours of a Sunday, in spring or autumn.
    when = pl.from_epoch(pl.Series(table.at(UNIX_TIME, rows - 1)).cast(pl.Int64, strict=False)).dt
    is_due = when.month().is_in([3, 4, 9, 10, 11]) & (when.weekday() == 7) & (when.hour() < 4)
    is_change &= (jump_s < 0) | is_due.fill_null(False).to_numpy()
    if is_change.any():
        table.offset(UNIX_TIME, rows[is_change], -np.sign(jump_s[is_change]) * HOUR_S)
        log.repaired(
            f"The dates jump by an hour at row {rows[is_change][0] + 1:,}, for daylight saving. "
            "They were made to run on."
        )


def spread_coarse_ticks(log: Log) -> None:
    """A clock that ticks slower than the rows come gives many of them the same time."""
    table = log.table
    intervals = np.diff(table.sample(TIME))
    tick_s = median_positive(intervals)
    repeated = float(np.mean(intervals == 0)) if len(intervals) > 20 else 0
    # Rows that merely come in pairs are not spread, unless the clock counts seconds or minutes.
    is_coarse = repeated > 0.55 or (repeated >= 0.3 and tick_s in (1, 60))
    if (table.rows > 3 and not np.ptp(table.extremes(TIME))) or (is_coarse and tick_s >= HOUR_S):
        raise LogError(
            f"its clock, {log.header(log.layout.clock)}, stands still from row to row, as if "
            f"rounded. Export the log again, or state columns.{TIME} in socpipe.toml."
        )
    if not is_coarse:
        return
    firsts = np.append(0, table.find_changes(lambda interval_s: interval_s > 0, TIME))
    counts = np.diff(firsts, append=table.rows)
    room_s = np.minimum(np.diff(table.at(TIME, firsts), append=np.inf), tick_s)
    spacing_s = room_s / np.maximum(counts, np.median(counts))

    def spread(time_s: Array, rows: Array) -> Array:
        tick = firsts.searchsorted(rows, "right") - 1
        later_s: Array = (rows - firsts[tick]) * spacing_s[tick]
        return time_s + later_s

    table.compute(TIME, spread, TIME, ROW)
    log.repaired("Rows come faster than its clock ticks. Those of one tick were spread evenly.")


def report_gaps(log: Log) -> None:
    """Gaps in which something happened. A cycler may well log a quiet rest at its ends only."""
    table = log.table
    rows = gap_rows(table)
    gap_s = table.change(TIME, rows)
    # A vehicle's logger is off while it is parked, and its sensor never reads exactly nothing.
    idle_a, usual_v = peak(table.sample(CURRENT)) / 20, quantile(table.sample(VOLTAGE), 0.5)
    loaded = np.abs([table.at(CURRENT, rows - 1), table.at(CURRENT, rows)]).min(axis=0) > idle_a
    moved = np.abs(table.change(VOLTAGE, rows)) > max(0.015 * usual_v, 0.05)
    if (matters := loaded | (moved & (gap_s > HOUR_S))).any():
        longest = int(np.argmax(gap_s * matters))
        log.warn(
            f"It has {counted(int(matters.sum()), 'gap')} in time; the longest, of "
            f"{gap_s[longest]:,.0f} s, is before row {rows[longest] + 1:,}."
        )
    if UNIX_TIME in table:
        rows = table.find_changes(lambda wall, s: wall - s > _SHORTEST_PAUSE_S, UNIX_TIME, TIME)
        if paused_s := np.sum(table.change(UNIX_TIME, rows) - table.change(TIME, rows)):
            log.warn(
                f"The dates show {counted(len(rows), 'pause')} that test time leaves out, of "
                f"{paused_s:,.0f} s in all; the first is before row {rows[0] + 1:,}."
            )
