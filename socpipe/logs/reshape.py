"""Sheets that are no plain table, made into one with a row for each sample."""

from collections.abc import Iterable, Iterator, Mapping

import polars as pl

from socpipe.columns import CYCLE, STEP_ID
from socpipe.logs import limits, naming
from socpipe.logs.containers.sheet import FrameSheet, Sheet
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
        if [cell.strip() for cell in cells[:4:3]] in (["FMT", "BAT"], ["FMT", "CURR"]):
            names = {str(n): name.strip() for n, name in enumerate(cells[5:], 1)}
            frames = sheet.frames(row, dict.fromkeys(range(len(names) + 1), False))
            is_own = pl.col("0").str.strip_chars() == cells[3].strip()
            own = pl.concat(each.filter(is_own).select(*names) for each in frames)
            yield FrameSheet("", own.rename(names).lazy())


def _flattened(sheet: Sheet) -> Iterator[Sheet]:
    filled = ([n for n, cell in enumerate(row) if cell.strip(PADDING)] for row in sheet.head[:50])
    indents = [min(places, default=-1) for places in filled]
    for row in range(len(indents) - 2):
        records = next((n for n in range(row, len(indents)) if indents[n] >= 2), None)
        is_layered = indents[row : row + 2] == [0, 1]
        if records and is_layered and "cycle" in key(sheet.head[row][0]).replace("循环", "cycle"):
            yield _FlatSheet(sheet, row, records)


class _FlatSheet(Sheet):
    """Of a sheet with a line for each cycle and each step among the records, indented by level.

    Each record gains its cycle and step before it, and its state after it. The rest become blank.
    """

    def __init__(self, source: Sheet, cycle_row: int, row: int) -> None:
        (cycle_header, step_header), header = source.head[cycle_row:][:2], source.head[row]
        rows = [n[:2] if "".join(n[:2]).strip(PADDING) else n for n in source.head[row + 1 :]]
        head = [*[[""]] * row, [CYCLE, STEP_ID, *header[2:], STATE], *rows]
        super().__init__(source.name, head)
        self.notes, self._source, self._width = source.notes, source, len(header)
        named = naming.name_columns([*map(parse_header, step_header)], NEWARE, Stated())
        self._state = next(iter(named.get(STATE, [1])))
        # The first line of a cycle may carry the line of its first step at its end.
        self._carried = max(n for n, cell in enumerate(cycle_header) if cell.strip(PADDING))

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        step, carried = (1, self._state), (self._carried + 1, self._carried + self._state)
        outer = [n for n in (0, *step, *carried) if n < self._width]
        own = [n for n in columns if 1 < n < self._width]

        def cell(index: int) -> pl.Expr:
            text = pl.col(str(index)) if index in outer else pl.lit(None)
            return text.cast(pl.String).str.strip_chars(PADDING).replace("", None)

        is_cycle, is_record = cell(0).is_not_null(), cell(0).is_null() & cell(1).is_null()
        gained = {"0": cell(0)} | {
            str(place): pl.when(is_cycle).then(cell(late)).when(~is_record).then(cell(n))
            for place, n, late in zip((1, self._width), step, carried, strict=True)
        }
        last = dict.fromkeys(gained)
        for frame in self._source.frames(first_row, dict.fromkeys([*own, *outer], False)):
            flat = frame.with_columns(
                is_record.alias("is record"),
                **{
                    name: values.forward_fill().fill_null(pl.lit(last[name], pl.String))
                    for name, values in gained.items()
                },
            )
            last = flat.row(-1, named=True) if len(flat) else last
            has_values = pl.any_horizontal(pl.col(map(str, own)).is_not_null())
            yield flat.select(pl.when("is record", has_values).then(pl.col(map(str, columns))))


def _pivoted(sheet: Sheet) -> Iterator[Sheet]:
    """If a header names a column of signals and one of values."""
    for row, cells in enumerate(sheet.head[:-1]):
        keys = [key(cell[:50]) for cell in cells] if 3 <= len(cells) <= 30 else []
        name, value, unit = (
            next((keys.index(each) for each in choices if each in keys), None)
            for choices in (_NAMES, _VALUES, _UNITS)
        )
        if name is not None and value is not None:
            if len((wide := _PivotedSheet(sheet, row, name, value, unit)).head[0]) > 2:
                yield wide
            return


class _PivotedSheet(Sheet):
    """Of a sheet with a row for each reading of each signal, as CAN and OBD loggers write them.

    Each signal gains a column, after the other columns. A row fills one of them.
    """

    row_is_reading = True

    def __init__(self, source: Sheet, row: int, name: int, value: int, unit: int | None) -> None:
        self._source, self._first_row, self._name, self._value = source, row + 1, name, value
        # Here a channel is the bus that a signal came by, and not another cell.
        self._others = [
            index
            for index, header in enumerate(source.head[row])
            if index not in (name, value, unit) and key(header) != "channel"
        ]
        readings: dict[str, list[str]] = {}
        headers: dict[str, str] = {}
        for frame in self._frames([] if unit is None else [unit]):
            first = frame.group_by(str(name), maintain_order=True).head(_FIRST_READINGS)
            for each in first.cast(pl.String).fill_null("").iter_rows(named=True):
                signal, text = each[str(name)], each.get(str(unit), "").strip(PADDING)
                readings.setdefault(signal, []).append(each[str(value)])
                headers.setdefault(signal, f"{signal} [{text}]" if text else signal)
            limits.COLUMNS.check(len(readings))
        # Of two signals with like names, a stray spelling must not be the one that is taken.
        self._signals = sorted(readings, key=lambda signal: -min(len(readings[signal]), 10))
        header, *rows = (
            [cells[n] if n < len(cells) else "" for n in self._others]
            for cells in source.head[row:][: _FIRST_READINGS + 1]
        )
        for place, cells in enumerate(rows):
            cells += [readings[signal][: place + 1][-1] for signal in self._signals]
        super().__init__(source.name, [header + [headers[n] for n in self._signals], *rows])
        self.notes = source.notes

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        shared = {n: self._others[n] for n in columns if n < len(self._others)}
        own = {n: self._signals[n - len(self._others)] for n in columns if n not in shared}
        name, value = pl.col(str(self._name)), pl.col(str(self._value))
        for frame in self._frames(shared.values()):
            yield frame.filter(name.is_in(list(own.values()))).select(
                *(pl.col(str(index)).alias(str(n)) for n, index in shared.items()),
                *(pl.when(name == each).then(value).alias(str(n)) for n, each in own.items()),
            )

    def _frames(self, others: Iterable[int]) -> Iterator[pl.DataFrame]:
        wanted = dict.fromkeys([self._name, self._value, *others], False)
        name = pl.col(str(self._name)).cast(pl.String).str.strip_chars(PADDING)
        name = name.str.normalize("NFKC")
        for frame in self._source.frames(self._first_row, wanted):
            yield frame.with_columns(name).filter(name != "")
