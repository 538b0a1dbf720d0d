"""A sheet's rows as numbers in our units, less the lines that are no samples."""

import re
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask
from socpipe.columns import CURRENT, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError, RowError
from socpipe.logs import naming
from socpipe.logs import quantities as q
from socpipe.logs.blocks import BlockTable
from socpipe.logs.containers.sheet import OVERFLOW, Sheet
from socpipe.logs.dates import parse_dates, parse_durations, parse_times_of_day, serial_clock
from socpipe.logs.headers import Unit, parse_header, unit_of
from socpipe.logs.layout import Column, Layout
from socpipe.logs.log import Log, in_rows
from socpipe.logs.numbers import PADDING, is_number, parse_numbers, unit_after
from socpipe.notes import counted
from socpipe.signals import Runs, interpolated

_LARGEST = 1e25
"""Beyond this stand only infinity and the values that instruments give for an overflow."""
_DISCHARGE = re.compile(r"dis|dch|dsg|dsch|^d($|[ _-]|c[cvpr])|^ela$|entlad|d[ée]charg|放电")
_CHARGE = re.compile(r"cha|chg|chrg|^c($|[ _-]|c[cv]$)|^lad|充电")
_DATES = {"month-first": UNIX_TIME, "day-first": q.DAY_FIRST}


def load(sheet: Sheet, layout: Layout, stated: q.Stated) -> tuple[Log, list[str]]:
    """The log, and the names of the channels that its channel column numbers."""
    part = ", ".join(filter(None, [sheet.name, layout.channel]))
    log = Log(BlockTable(), layout, stated, part or None, sheet.row_is_reading)
    wanted = {column.index: column.writing == "number" for column in layout.columns.values()}
    comma = sheet.has_decimal_comma(layout.first_row, wanted)
    _check_alignment(sheet.head[layout.first_row :][:100], layout)

    channels: dict[str, int] = {}
    line, lost_lines, first_lost, date_order = layout.first_row + 1, 0, 0, ""
    for frame in filter(len, sheet.frames(layout.first_row, wanted)):
        values = _parse(frame, layout, comma, channels, date_order)
        is_stray = _lacks_time(values, layout.clock)
        if OVERFLOW in frame.columns:
            is_stray |= parse_numbers(frame[OVERFLOW], comma).is_not_null().to_numpy()
        if is_stray.any():
            _check_headers(frame.filter(is_stray), layout)
            if (is_lost := is_stray & _is_filled(frame)).any():
                first_lost = first_lost or line + int(is_lost.argmax())
                lost_lines += int(is_lost.sum())
                values[q.DROPPED] = np.append(is_lost[1:], False) * 1.0
            values = {name: column[~is_stray] for name, column in values.items()}
        log.table.append(values)
        line += len(frame)
        orders = [o for o, name in _DATES.items() if np.isfinite(values.get(name, [])[-1:]).any()]
        date_order = date_order or "".join(orders) * (len(orders) == 1)

    log.notes = tuple(dict.fromkeys(sheet.notes))
    _report(log, lost_lines, first_lost)
    return log, list(channels)


def read_numbers(cells: pl.Series, column: Column, decimal_comma: bool) -> Array:
    """In our units; NaN where a cell is no number."""
    if suffix := unit_after(column.example):  # A dashboard writes `1.2 A`, and then `900 mA`.
        cells, units = cells.cast(pl.String).str.extract_groups(r"(.*\d) *(.+)?").struct.unnest()
        scales = _by_word(units.fill_null(suffix), lambda unit: unit_of(unit).scale)
        cells = parse_numbers(cells, decimal_comma) * pl.Series(scales / unit_of(suffix).scale)
    values = parse_numbers(cells, decimal_comma).to_numpy()
    values = column.unit.convert(values) if column.unit else values
    is_sound = values.min(initial=0) > -_LARGEST and values.max(initial=0) < _LARGEST
    return values if is_sound else np.where(np.abs(values) < _LARGEST, values, np.nan)


def _parse(
    frame: pl.DataFrame, layout: Layout, comma: bool, channels: dict[str, int], date_order: str
) -> dict[str, Array]:
    values = {}
    for name, column in layout.columns.items():
        cells = frame[str(column.index)]
        if name == q.STATE:
            values[name] = _by_word(cells, partial(_direction, column.header.name))
        elif name == q.CHANNEL:
            values[name] = _by_word(cells, lambda word: channels.setdefault(word, len(channels)))
        elif column.writing == "date":
            values |= {_DATES[n]: unix_s for n, unix_s in parse_dates(cells, date_order).items()}
        elif column.writing == "time of day":
            values[name] = parse_times_of_day(cells)
        elif column.writing == "duration" or cells.dtype.is_temporal():
            values[name] = (column.unit or Unit("time")).convert(parse_durations(cells))
        else:
            values[name] = read_numbers(cells, column, comma)
            if name == UNIX_TIME and (clock := serial_clock(values[name])):
                values[name] = clock.unix_s(values[name])
    if (clock_s := values.pop(q.TIME_OF_DAY, None)) is not None:
        values |= {name: values[name] + clock_s for name in _DATES.values() if name in values}
    return values


def _by_word(cells: pl.Series, meaning: Callable[[str], float]) -> Array:
    texts = cells.cast(pl.String).fill_null("")
    distinct = texts.unique(maintain_order=True)
    meanings = [meaning(word) if word else None for word in distinct.str.strip_chars(PADDING)]
    return texts.replace_strict(distinct, meanings, return_dtype=pl.Float64).to_numpy()


def _direction(header: str, state: str) -> float:
    """+1 for a state that charges, -1 for one that discharges, 0 for any other."""
    state = state.casefold()
    if re.search("(?<!dis)charging$", header) and re.fullmatch("[01]|true|false|yes|no", state):
        return 1 if state in ("1", "true", "yes") else -1
    return -1 if _DISCHARGE.search(state) else 1 if _CHARGE.search(state) else 0


def _lacks_time(values: dict[str, Array], clock: str) -> Mask:
    """The rows that are no samples, for want of a time.

    One with a voltage is given a time between its neighbours', so that its charge can be counted.
    """
    dates = [name for name in _DATES.values() if name in values]
    clocks = dates if clock == UNIX_TIME else [clock]
    time_s = reduce(np.fmax, (values[name] for name in clocks))
    lacks: Mask = np.isnan(time_s)
    if lacks.any():
        runs = Runs.of(lacks)
        runs = runs.where((runs.starts > 0) & (runs.stops < len(lacks)))
        runs = runs.where(time_s[runs.starts - 1] <= time_s[runs.stops])
        is_sample = runs.mask(len(lacks)) & np.isfinite(values.get(VOLTAGE, np.nan))
        for name in clocks:
            values[name] = np.where(is_sample, interpolated(values[name], lacks), values[name])
        values[q.BAD] = np.where(is_sample, 0, np.nan)
        lacks &= ~is_sample
    return lacks


def _is_filled(frame: pl.DataFrame) -> Mask:
    has_text = pl.all().cast(pl.String).str.strip_chars(PADDING) != ""
    return frame.select(pl.any_horizontal(has_text).fill_null(False)).to_series().to_numpy()


def _check_alignment(rows: list[list[str]], layout: Layout) -> None:
    """More numbers in a row than headers above it may put each under the wrong one."""
    width = len(layout.headers)
    longer = [row for row in rows if any(map(is_number, row[width:]))]
    numbers = (cell for row in rows for cell in row if is_number(cell))
    is_split = not any("." in cell or "," in cell for cell in numbers)
    if len(longer) > len(rows) / 2 and (is_split or not layout.format.is_cycler):
        raise RowError(
            f"line {layout.first_row + rows.index(longer[0]) + 1}: it has "
            f"{len(longer[0])} cells under {width} headers. Give every column a header; if "
            "commas serve as both separator and decimal mark, export it with semicolons."
        )


def _check_headers(strays: pl.DataFrame, layout: Layout) -> None:
    """Files that were joined may differ in their columns or units."""
    for name in filter(layout.columns.__contains__, (VOLTAGE, CURRENT, TIME)):
        own = layout.columns[name]
        texts = strays[str(own.index)].cast(pl.String).drop_nulls()
        for text in texts.unique(maintain_order=True).head(50):
            header = parse_header(text)
            is_other = (header.name, header.unit) != (own.header.name, own.header.unit)
            named = naming.name_columns([header], layout.format, q.Stated()).keys()
            if is_other and len(header.name) > 2 and header.unit and named & {VOLTAGE, CURRENT}:
                raise LogError(
                    f'the header changes part-way, from "{own.header.text}" to "{header.text}". '
                    "Split the file there."
                )


def _report(log: Log, lost_lines: int, first_lost: int) -> None:
    if lost_lines > max(log.rows, 200) or not log.rows:
        line = first_lost or log.layout.first_row + 1
        raise RowError(
            f"line {line}: this is the first of {counted(lost_lines, 'line')} "
            f"with no time under {log.header(log.layout.clock)}, against {log.rows:,} with one. "
            "Export the log again, or name the right columns in socpipe.toml."
        )
    if q.BAD in log.table and len(rows := log.table.find(np.isfinite, q.BAD)):
        log.faults += (f"{log.header(log.layout.clock)} is no number {in_rows(rows)}",)
    if lost_lines:
        log.repaired(
            f"{counted(lost_lines, 'line')} held no sample and went unread; "
            f"the first is line {first_lost}."
        )
    for name, header in naming.stated_but_absent(log.layout.headers, log.stated).items():
        log.warn(f'socpipe.toml names "{header}", which is not there, as {name}.')
