"""Tables with a row for each reading of each signal, as CAN and OBD loggers write them."""

from collections.abc import Iterator, Mapping

import polars as pl

from socpipe.logs import limits
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.headers import key
from socpipe.logs.values.numbers import PADDING

_NAMES = """signal signalname pid parameter variable field metric tag name key quantity sensor item
    measurement channelname channel""".split()  # noqa: SIM905
_VALUES = ["physicalvalue", "physvalue", "value", "signalvalue", "val", "reading", "wert"]
_UNITS = ["unit", "units", "einheit"]
_FIRST_READINGS = 50


class PivotedSheet:
    """A column for each signal, after the table's other columns. A row fills one of them."""

    def __init__(self, source: Sheet, row: int, name: int, value: int, unit: int | None) -> None:
        self.name, self.notes = source.name, source.notes
        self._source, self._first_row, self._name, self._value = source, row + 1, name, value
        headers = source.head[row]
        # Here a channel is the bus that a signal came by, and not another cell.
        self._others = [
            index
            for index, header in enumerate(headers)
            if index not in (name, value, unit) and key(header) != "channel"
        ]
        readings: dict[str, list[str]] = {}
        units: dict[str, str] = {}
        for frame in self._frames({} if unit is None else {unit: False}):
            first = frame.group_by(str(name), maintain_order=True).head(_FIRST_READINGS)
            columns = (
                pl.col(str(name), str(value)),
                pl.col(str(name if unit is None else unit)).alias("unit"),
            )
            for signal, reading, text in (
                first.select(*columns).cast(pl.String).fill_null("").rows()
            ):
                readings.setdefault(signal, []).append(reading)
                units.setdefault(signal, "" if unit is None else text.strip(PADDING))
            limits.check_columns(len(readings))
        # Of two signals with like names, a stray spelling must not be the one that is taken.
        readings = dict(sorted(readings.items(), key=lambda pair: -min(len(pair[1]), 10)))
        self._signals = list(readings)
        rows = source.head[row + 1 :][:_FIRST_READINGS]
        self.head = [
            [headers[n] for n in self._others]
            + [f"{each} [{units[each]}]" if units[each] else each for each in readings],
            *(
                [cells[n] if n < len(cells) else "" for n in self._others]
                + [each[min(place, len(each) - 1)] for each in readings.values()]
                for place, cells in enumerate(rows)
            ),
        ]

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        shared = {n: self._others[n] for n in columns if n < len(self._others)}
        own = {n: self._signals[n - len(self._others)] for n in columns if n not in shared}
        name, value = pl.col(str(self._name)), pl.col(str(self._value))
        for frame in self._frames({index: columns[n] for n, index in shared.items()}):
            yield frame.filter(name.is_in(list(own.values()))).select(
                *(pl.col(str(index)).alias(str(n)) for n, index in shared.items()),
                *(pl.when(name == each).then(value).alias(str(n)) for n, each in own.items()),
            )

    def _frames(self, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        wanted = {self._name: False, self._value: False, **columns}
        name = pl.col(str(self._name)).cast(pl.String).str.strip_chars(PADDING)
        for frame in self._source.frames(self._first_row, wanted):
            yield frame.with_columns(name).filter(name != "")


def pivoted(sheet: Sheet) -> PivotedSheet | None:
    """None unless a header names a column of signals and one of values."""
    for row, cells in enumerate(sheet.head[:-1]):
        keys = [key(cell[:50]) for cell in cells] if 3 <= len(cells) <= 30 else []
        name, value, unit = (
            next((keys.index(each) for each in choices if each in keys), None)
            for choices in (_NAMES, _VALUES, _UNITS)
        )
        if name is not None and value is not None:
            return PivotedSheet(sheet, row, name, value, unit)
    return None
