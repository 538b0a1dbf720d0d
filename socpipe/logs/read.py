"""Read a file into logs: find its sheets' tables, load them, join and part them, repair them."""

import glob
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from socpipe.columns import SURFACE_TEMPERATURE, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError, UsageError
from socpipe.logs import limits, refusals
from socpipe.logs.blocks import ROW
from socpipe.logs.containers import Readings, opened
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.layout import Layout, find_layouts, layout_at
from socpipe.logs.load import load, read_numbers
from socpipe.logs.log import Log
from socpipe.logs.numbers import is_number
from socpipe.logs.quantities import CHANNEL, MARKS, Stated
from socpipe.logs.reading import clock, columns, sign, units
from socpipe.logs.repairs import counter, monotonic, rows, samples, sensors
from socpipe.logs.reshape import shapes

if TYPE_CHECKING:
    from socpipe.settings.cell import CellSettings
    from socpipe.settings.logs import LogFacts

_SUMMARY = re.compile("statis|summary|acim", re.IGNORECASE)
_STEPS_OR_CYCLES = re.compile(r"^(step|cycle)s?($|[_\d])|^工步|^循环", re.IGNORECASE)
_SHEET_CHANNEL = re.compile(r"channel[_ ]?(\d+(?:-\d+)?)", re.IGNORECASE)
_PROBES = re.compile("temp|温度", re.IGNORECASE)
_LONGEST_PAUSE_S = 3600
_MOST_NEIGHBOURS = 16


def read_logs(
    path: Path | str, facts: "LogFacts | None" = None, cell: "CellSettings | None" = None
) -> list[Log]:
    """One log for each channel or test in the file. `cell` helps where units are left open.

    A fault of the file is a `LogError`. A fault of the disk stays an `OSError`: it may pass.
    """
    known = (vars(facts) if facts else {}) | (vars(cell) if cell else {})
    stated = Stated(**{name: known[name] for name in known.keys() & vars(Stated())})
    with opened(Path(path)) as sheets, np.errstate(all="ignore"):
        channels = _load_sheets(sheets, Path(path), stated)
        tests = [test for channel in channels for test in _settle(channel)]
        limits.PARTS.check(len(tests))
    return tests


def read_log(
    path: Path | str,
    facts: "LogFacts | None" = None,
    part: str | None = None,
    cell: "CellSettings | None" = None,
) -> Log:
    """The one log in the file, or the one whose `part` has this name or number."""
    logs = read_logs(path, facts, cell)
    for number, log in enumerate(logs, 1):
        if (part is None and len(logs) == 1) or (part and part in (log.part, str(number))):
            return log
    names = "; ".join(f"{n}: {log.part or 'all of it'}" for n, log in enumerate(logs, 1))
    if part:
        raise UsageError(f'{path}: it has no part "{part}". Its parts are {names}.')
    raise LogError(
        f"{path}: it holds {len(logs)} tests or channels ({names}). "
        "Take one out with `socpipe convert --part NUMBER`."
    )


def _settle(log: Log) -> list[Log]:
    """The tests of one channel in our units, sign and time: each choice and repair, in order."""
    refusals.refuse_other_tables(log)
    sensors.drop_empty_columns(log)
    columns.choose_columns(log)
    rows.put_oldest_first(log)
    columns.derive_voltage(log)
    columns.derive_current(log)
    rows.align_signals(log)
    volt = units.settle_voltage_unit(log)
    rows.drop_rows_that_are_no_samples(log)
    refusals.refuse_mixed_batteries(log)
    sign.unwrap_current(log)
    samples.mask_bad_samples(log)
    sensors.blank_wild_counts(log)

    clock.undo_daylight_saving(log)
    monotonic.repair_stray_dates(log)
    time_is_sure = units.settle_time_by_dates(log)
    tests = monotonic.make_test_time(log)

    for test in tests:
        samples.refuse_too_many(test)
        clock.spread_coarse_ticks(test)
        sensors.check_optional_columns(test)
        counter.choose_counters(test)
        units.settle_time_and_current(test, sign.settle_sign(test), time_is_sure, volt)
        counter.unify_counter(test)
        clock.report_gaps(test)
        samples.drop_bad_samples(test)
        samples.report_events(test)
    return tests


def _load_sheets(sheets: Iterable[Readings], path: Path, stated: Stated) -> list[Log]:
    logs: list[Log] = []
    summaries: list[tuple[Sheet, Layout]] = []
    unread: list[Sheet] = []
    for readings in sheets:
        for sheet in shapes(readings):
            if layouts := find_layouts(sheet.head, stated):
                limits.PARTS.check(len(layouts))
                if _SUMMARY.search(sheet.name) or _STEPS_OR_CYCLES.search(sheet.name):
                    summaries += [(sheet, layout) for layout in layouts]
                else:
                    logs += chain(*(_channels(path, sheet, each, stated) for each in layouts))
                break
            unread.append(sheet)
    # `Cycle2` is no summary if it has the very headers of a sheet that is a log.
    headers = [log.layout.headers for log in logs]
    for sheet, layout in summaries:
        if not headers or (layout.headers in headers and not _SUMMARY.search(sheet.name)):
            logs += _channels(path, sheet, layout, stated)
    if not logs:
        raise refusals.why_unmapped(unread, path.name, stated)
    if len(logs := _joined(logs)) == 1:
        logs[0].part = None
        _add_probe(logs[0], [] if logs[0].rivals(SURFACE_TEMPERATURE) else unread)
    return logs


def _channels(path: Path, sheet: Sheet, layout: Layout, stated: Stated) -> list[Log]:
    log, channels = load(sheet, layout, stated)
    clock.settle_dates(log, sheet, _dates_beside(path, layout))
    names = [*(name.removesuffix(".0") for name in channels), "unnamed"]
    # A column that is new in nearly every row counts rows, whatever its header says.
    if len(channels) < 2 or len(channels) > log.rows / 2:
        log.table.drop(CHANNEL)
        return [replace(log, channel=names[0] if len(channels) == 1 else "")]
    limits.PARTS.check(len(channels))
    return [
        replace(log.piece(table, f"channel {names[code]}"), channel=names[code])
        for code, table in log.table.split(CHANNEL).items()
    ]


def _dates_beside(path: Path, layout: Layout) -> Iterator[str]:
    """A date from each of a few files in the same folder that have the same headers."""
    others = sorted(path.parent.glob(f"*{glob.escape(path.suffix)}")) if path.suffix else []
    for other in others[:: 1 + len(others) // _MOST_NEIGHBOURS]:
        with suppress(LogError, UsageError, OSError):
            status = other.stat()
            if status.st_size < 5_000_000 or other.suffix.lower() in (".csv", ".txt"):
                layouts = _layouts_of(other, status.st_mtime_ns)
                alike = (n for n in layouts if n.headers == layout.headers)
                yield from (n.columns[UNIX_TIME].example for n in alike if UNIX_TIME in n.columns)


@lru_cache(maxsize=256)
def _layouts_of(path: Path, _version: int) -> list[Layout]:
    with opened(path) as sheets:
        return [n for readings in sheets for n in find_layouts(next(iter(readings)).head, Stated())]


def _joined(logs: list[Log]) -> list[Log]:
    """A worksheet holds only so many rows, so a long test goes on in the next."""
    joined: list[Log] = []
    for log in logs:
        if earlier := next((each for each in reversed(joined) if _continues(each, log)), None):
            for values in log.table.blocks(*log.table.names):
                earlier.table.append(dict(zip(log.table.names, values, strict=True)))
            earlier.notes = tuple(dict.fromkeys(earlier.notes + log.notes))
            earlier.faults += log.faults
        else:
            joined.append(log)
    return joined


def _continues(earlier: Log, later: Log) -> bool:
    ours, theirs = ((_SHEET_CHANNEL.findall(n.part or ""), n.channel) for n in (earlier, later))
    own = next((name for name in (TIME, UNIX_TIME) if name in later.table), None)
    is_alike = ours == theirs and not (earlier.table.names ^ later.table.names) - MARKS
    if not (is_alike and own and VOLTAGE in later.table):
        return False
    pause_s, jump_v = (
        later.table.at(name, [0])[0] - earlier.table.at(name, [earlier.rows - 1])[0]
        for name in (own, VOLTAGE)
    )
    return bool(pause_s >= 0 and (ours[0] or (pause_s < _LONGEST_PAUSE_S and abs(jump_v) < 0.5)))


def _add_probe(log: Log, sheets: list[Sheet]) -> None:
    """Neware's workbooks keep temperature on sheets of its own, with a row for each record."""
    pieces = []
    for sheet in (each for each in sheets if _PROBES.search(each.name)):
        for row in range(min(3, len(sheet.head) - 1)):
            layout = layout_at(sheet.head, row, Stated(units=log.stated.units))
            column, below = layout.columns.get(SURFACE_TEMPERATURE), sheet.head[layout.first_row :]
            if column and below and is_number(below[0][column.index]):
                cells = pl.concat(sheet.frames(layout.first_row, {column.index: True})).to_series()
                pieces.append((column, read_numbers(cells, column, decimal_comma=False)))
                break
    celsius = np.concatenate([[], *(values for _, values in pieces)])
    if len(celsius) == log.rows:
        log.layout.columns[SURFACE_TEMPERATURE] = pieces[0][0]
        log.table.compute(SURFACE_TEMPERATURE, lambda numbers: celsius[numbers.astype(int)], ROW)
    elif len(celsius):
        log.warn("Its sheet of temperatures has other rows than the log, and is not used.")
