"""Sheets that are no plain table, made into one with a row for each sample."""

from collections.abc import Iterable, Iterator

import polars as pl

from socpipe.columns import CYCLE, STEP_ID
from socpipe.logs import limits, naming
from socpipe.logs.containers.sheet import Frames, Sheet, Wanted, frame_sheet
from socpipe.logs.formats import NEWARE
from socpipe.logs.headers import key, parse_header
from socpipe.logs.numbers import PADDING
from socpipe.logs.quantities import STATE, Stated

_NAMES = """signal signalname pid parameter variable field metric tag name key quantity sensor item
    entityid measurement channelname channel""".split()  # noqa: SIM905
_VALUES = ["physicalvalue", "physvalue", "value", "signalvalue", "val", "reading", "wert", "state"]
_UNITS = ["unit", "units", "einheit"]
_FIRST_READINGS = 50


def shapes(readings: Iterable[Sheet]) -> Iterator[Sheet]:
    """Each reading in each shape that it might have, likeliest first."""
    for sheet in readings:
        yield from _battery_messages(sheet)
        yield from _flattened(sheet)
        yield sheet
        yield from _pivoted(sheet)


def _battery_messages(sheet: Sheet) -> Iterator[Sheet]:
    """Of ArduPilot's text log. Each line begins with its kind, and an FMT line names its cells."""
    for row, cells in enumerate(sheet.head):
        if len(cells) > 5 and cells[0].strip() == "FMT" and cells[3].strip() in ("BAT", "CURR"):
            names = {str(n): name.strip() for n, name in enumerate(cells[5:], 1)}
            frames = sheet.frames(row, dict.fromkeys(range(len(names) + 1), False))
            is_own = pl.col("0").str.strip_chars() == cells[3].strip()
            own = pl.concat(each.filter(is_own).select(*names) for each in frames)
            yield frame_sheet("", own.rename(names).lazy())


def _flattened(sheet: Sheet) -> Iterator[Sheet]:
    filled = ([n for n, cell in enumerate(row) if cell.strip(PADDING)] for row in sheet.head[:50])
    indents = [min(places, default=-1) for places in filled]
    for row in range(len(indents) - 2):
        records = next((n for n in range(row, len(indents)) if indents[n] >= 2), None)
        is_layered = indents[row : row + 2] == [0, 1]
        if records and is_layered and "cycle" in key(sheet.head[row][0]).replace("循环", "cycle"):
            yield _flat_sheet(sheet, row, records)


def _flat_sheet(source: Sheet, cycle_row: int, row: int) -> Sheet:
    """Of a sheet with a line for each cycle and each step among the records, indented by level.

    Each record gains its cycle and step before it, and its state after it. The rest become blank.
    """
    (cycle_header, step_header), width = source.head[cycle_row:][:2], len(source.head[row])
    named = naming.name_columns([*map(parse_header, step_header)], NEWARE, Stated())
    step = 1, next(iter(named.get(STATE, [1])))
    # The first line of a cycle may carry the line of its first step at its end.
    carried = max(n for n, cell in enumerate(cycle_header) if cell.strip(PADDING))
    outer = [n for n in (0, *step, *(carried + n for n in step)) if n < width]

    def cell(index: int) -> pl.Expr:
        text = pl.col(str(index)) if index in outer else pl.lit(None)
        return text.cast(pl.String).str.strip_chars(PADDING).replace("", None)

    is_cycle, is_record = cell(0).is_not_null(), cell(0).is_null() & cell(1).is_null()
    gained = {"0": cell(0)} | {
        str(place): pl.when(is_cycle).then(cell(carried + n)).when(~is_record).then(cell(n))
        for place, n in zip((1, width), step, strict=True)
    }

    def frames(first_row: int, columns: Wanted) -> Frames:
        own, last = [n for n in columns if 1 < n < width], dict.fromkeys(gained)
        has_values = pl.any_horizontal(pl.col(map(str, own)).is_not_null())
        for frame in filter(len, source.frames(first_row, dict.fromkeys([*own, *outer], False))):
            held = (pl.col(n).forward_fill().fill_null(pl.lit(last[n], pl.String)) for n in gained)
            flat = frame.with_columns(is_record=is_record, **gained).with_columns(held)
            last = flat.row(-1, named=True)
            yield flat.select(pl.when("is_record", has_values).then(pl.col(map(str, columns))))

    rows = [n[:2] if "".join(n[:2]).strip(PADDING) else n for n in source.head[row + 1 :]]
    head = [*[[""]] * row, [CYCLE, STEP_ID, *source.head[row][2:], STATE], *rows]
    return Sheet(source.name, head, frames, source.notes)


def _pivoted(sheet: Sheet) -> Iterator[Sheet]:
    """If a header names a column of signals and one of values."""
    for row, cells in enumerate(sheet.head[:-1]):
        keys = [key(cell[:50]) for cell in cells] if 3 <= len(cells) <= 30 else []
        name, value, unit = (
            next((keys.index(each) for each in choices if each in keys), None)
            for choices in (_NAMES, _VALUES, _UNITS)
        )
        if name is not None and value is not None:
            if len((wide := _wide_sheet(sheet, row, name, value, unit)).head[0]) > 2:
                yield wide
            return


def _wide_sheet(source: Sheet, row: int, name: int, value: int, unit: int | None) -> Sheet:
    """Of a sheet with a row for each reading of each signal, as CAN and OBD loggers write them.

    Each signal gains a column, after the other columns. A row fills one of them.
    """
    signal, reading = pl.col(str(name)), pl.col(str(value))
    # Here a channel is the bus that a signal came by, and not another cell.
    others = [n for n, header in enumerate(source.head[row]) if key(header) != "channel"]
    others = [n for n in others if n not in (name, value, unit)]

    def long_frames(*places: int) -> Frames:
        tidy = signal.cast(pl.String).str.strip_chars(PADDING).str.normalize("NFKC")
        for frame in source.frames(row + 1, dict.fromkeys([name, value, *places], False)):
            yield frame.with_columns(tidy).filter(signal != "")

    readings: dict[str, list[str]] = {}
    headers: dict[str, str] = {}
    for frame in long_frames(name if unit is None else unit):
        first = frame.group_by(str(name), maintain_order=True).head(_FIRST_READINGS)
        for each in first.cast(pl.String).fill_null("").iter_rows(named=True):
            own, text = each[str(name)], each.get(str(unit), "").strip(PADDING)
            readings.setdefault(own, []).append(each[str(value)])
            headers.setdefault(own, f"{own} [{text}]" if text else own)
        limits.COLUMNS.check(len(readings))
    # Of two signals with like names, a stray spelling must not be the one that is taken.
    signals = sorted(readings, key=lambda own: -min(len(readings[own]), 10))
    head = [
        ["".join(cells[n : n + 1]) for n in others]
        + [readings[own][:place][-1] if place else headers[own] for own in signals]
        for place, cells in enumerate(source.head[row:][: _FIRST_READINGS + 1])
    ]

    def frames(first_row: int, columns: Wanted) -> Frames:
        shared = {n: others[n] for n in columns if n < len(others)}
        own = {n: signals[n - len(others)] for n in columns if n not in shared}
        for frame in long_frames(*shared.values()):
            yield frame.filter(signal.is_in(list(own.values()))).select(
                *(pl.col(str(index)).alias(str(n)) for n, index in shared.items()),
                *(pl.when(signal == each).then(reading).alias(str(n)) for n, each in own.items()),
            )

    return Sheet(source.name, head, frames, source.notes, row_is_reading=True)
