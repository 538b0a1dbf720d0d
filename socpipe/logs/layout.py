"""Where a sheet's table begins, what its columns hold, and in which units."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Literal

from socpipe.columns import CURRENT, NET_CAPACITY, TIME, UNIX_TIME, VOLTAGE, cell_voltage
from socpipe.errors import UsageError
from socpipe.logs import naming
from socpipe.logs import quantities as q
from socpipe.logs.dates import is_date, serial_clock
from socpipe.logs.formats import FORMATS, PLAIN, Format
from socpipe.logs.headers import UNNAMED, Header, Unit, parse_header, parse_multiple, parse_unit
from socpipe.logs.numbers import PADDING, is_number, unit_after
from socpipe.logs.quantities import Stated

_TIME_OF_DAY = re.compile(r"[012]?\d:\d\d(:\d\d)?([.,]\d+)?( ?[AP]M)?$", re.IGNORECASE)
_ONE_COLON = re.compile(r"(1?\d|0\d|2[0-3]):\d\d")
_HALF_DAY_OR_ZONE = re.compile(r"(m\.?|z|utc|gmt|:\d\d[\d. ]*[-+][\d:]+)$", re.IGNORECASE)
_UNIT_OF = {q.CAPACITY: NET_CAPACITY, q.CHARGE_CURRENT: CURRENT, q.DISCHARGE_CURRENT: CURRENT}

Grid = Sequence[Sequence[str]]
Writing = Literal["number", "duration", "time of day", "date", "word"]


@dataclass(frozen=True)
class Column:
    index: int
    header: Header
    writing: Writing
    unit: Unit | None
    example: str = ""
    """One of its first cells. A unit after its number is taken to stand in every cell."""
    is_stated: bool = False
    """The user gave the unit, so no evidence overrules it."""
    doubt: float = 0
    """That its header leaves, as a cost of `logs.reading`."""


@dataclass(frozen=True)
class Layout:
    format: Format
    headers: Sequence[Header]
    first_row: int
    columns: dict[str, Column]
    """By quantity. Its rivals are under its name and a number, until one is chosen."""
    channel: str = ""

    @property
    def missing(self) -> list[str]:
        # A vendor may allow a technique in which no column has anything to do with current.
        dimensions = {header.unit.dimension for header in self.headers if header.unit}
        rests = any(header.name == self.format.rest_only_mark for header in self.headers)
        present = {
            TIME: any(clock in self.columns for clock in q.CLOCKS),
            VOLTAGE: self.voltage_index is not None,
            CURRENT: self.current_sources or (rests and not {"current", "charge"} & dimensions),
        }
        return [name for name, is_there in present.items() if not is_there]

    @property
    def clock(self) -> str:
        return next(clock for clock in q.CLOCKS if clock in self.columns)

    @property
    def voltage_index(self) -> int | None:
        """The voltage's column or, where a pack's log has no total, that of its first cell."""
        first_cell = self.columns.get(cell_voltage(1))
        is_cell = first_cell and re.search("cell|zell", first_cell.header.name)
        column = self.columns.get(VOLTAGE, first_cell if is_cell else None)
        return column.index if column else None

    @property
    def current_sources(self) -> tuple[str, ...]:
        """The current's column, or those that it can be worked out from."""
        choices = [(CURRENT,), (q.CHARGE_CURRENT, q.DISCHARGE_CURRENT), (q.CHARGE_STEP,)]
        choices += [(NET_CAPACITY,)] * self.format.counter_is_exact
        return next((each for each in choices if self.columns.keys() >= set(each)), ())


def find_layouts(head: Grid, stated: Stated) -> list[Layout]:
    """One for each channel of the first row that names all we need; none if no row does."""
    for row, cells in enumerate(head):
        is_data = is_numeric(cells) and not isinstance(stated.columns.get(VOLTAGE), int)
        if is_data or not naming.might_be_header([*map(parse_header, cells)], stated):
            continue
        if is_row_of_units(head, row):
            continue
        whole = layout_at(head, row, stated)
        views = {} if VOLTAGE in stated.columns else naming.channels_side_by_side(whole.headers)
        if len(views) < 2 and not whole.missing:
            views = {}
        layouts = [
            replace(_layout(head, view, whole.first_row, stated), channel=f"channel {tag}")
            for tag, view in views.items()
        ] or [whole]
        # Numbers below it tell a header from a line of settings that uses the same words.
        below = (_is_sample(n, layouts[0].voltage_index) for n in head[whole.first_row :][:50])
        if not any(layout.missing for layout in layouts) and any(below):
            return layouts
    return []


def layout_at(head: Grid, row: int, stated: Stated, vendor: Format | None = None) -> Layout:
    """The best that can be made of one row as the header. If it is data, there is no header."""
    if is_numeric(head[row]):
        return _layout(head, [UNNAMED] * len(head[row]), row, stated)
    headers = [parse_header(cell) for cell in head[row]]
    if row and [each.name for each in headers].count("voltage") > 1:
        headers = _under_devices(headers, head[row - 1])
    first_row = _next_filled(head, row + 1)
    if first_row < len(head) and _holds_units(head[first_row], fewest=1):
        units = [cell.strip(PADDING + "[]()-") for cell in head[first_row]] + [""] * len(headers)
        headers = [replace(h, unit_text=units[n] or h.unit_text) for n, h in enumerate(headers)]
        first_row = _next_filled(head, first_row + 1)
    # Maccor gives an auxiliary channel's unit in the cells of the column beside it.
    for n, unit in enumerate(head[first_row][: len(headers)] if first_row < len(head) else []):
        if n and headers[n].name in ("unit", "units") and not headers[n - 1].unit_text:
            headers[n - 1] = replace(headers[n - 1], unit_text=unit.strip(PADDING))
    return _layout(head, headers, first_row, stated, vendor)


def _under_devices(headers: list[Header], above: Sequence[str]) -> list[Header]:
    """Several columns are called `Voltage`, and the row above says of what. Its cells may span."""
    cells = [cell.strip(PADDING) for cell in above]
    names_devices = _count_filled(cells) >= 3 and "batt" in "".join(cells).lower()
    if len(cells) != len(headers) or not names_devices:
        return headers
    devices: Iterable[str] = accumulate(cells, lambda last, own: own or last)
    return [parse_header(f"{name} {own.text}") for name, own in zip(devices, headers, strict=True)]


def is_row_of_units(head: Grid, row: int) -> bool:
    """Under a row of names. Units alone do not say which of two voltages is the cell's."""
    is_below_names = row > 0 and _count_filled(head[row - 1]) >= _count_filled(head[row])
    return is_below_names and _holds_units(head[row], fewest=2)


def is_numeric(cells: Sequence[str], share: float = 1 / 2) -> bool:
    return sum(map(is_number, cells)) >= max(2, share * _count_filled(cells))


def _layout(
    head: Grid, headers: Sequence[Header], first: int, stated: Stated, vendor: Format | None = None
) -> Layout:
    vendor = vendor or next((each for each in FORMATS if each.recognises(headers)), PLAIN)
    rivals = naming.name_columns(headers, vendor, stated)
    found = {quantity: next(iter(indices)) for quantity, indices in rivals.items()}
    rows = [cells for cells in head[first : first + 50] if _is_sample(cells, found.get(VOLTAGE))]
    examples = [_example(rows, index) for index in range(len(headers))]
    if rows:
        _settle_clocks(found, headers, examples, stated)
    if TIME in found:
        found.pop(q.STEP_TIME, None)
    units = {name: _stated_unit(name, text) for name, text in stated.units.items()}
    units = {name: units[whole] for name, whole in _UNIT_OF.items() if whole in units} | units
    found |= {f"{name} {n}": n for name, indices in rivals.items() for n in list(indices)[1:]}
    columns = {}
    for name, index in found.items():
        quantity, header, example = name.split()[0], headers[index], examples[index]
        writing = _writing(quantity, example)
        is_count = not re.search(r"[.,]\d*[1-9]", example)
        usual = parse_multiple(vendor.units.get(quantity, "")) if is_count else None
        written = parse_unit(unit_after(example)) or header.unit or usual
        unit = written if written and written.dimension == q.DIMENSIONS.get(quantity) else None
        unit = units.get(quantity, unit)
        # Only 08:15 leaves open whether it counts seconds or minutes.
        if writing in ("duration", "time of day") and not _ONE_COLON.fullmatch(example):
            unit = Unit("time")
        doubt, is_stated = rivals.get(quantity, {}).get(index, 0), quantity in units
        columns[name] = Column(index, header, writing, unit, example, is_stated, doubt)
    for number, index in enumerate(naming.cells_of_pack(headers, found.values()), 1):
        columns[cell_voltage(number)] = Column(index, headers[index], "number", headers[index].unit)
    return Layout(vendor, headers, first, columns)


def _settle_clocks(
    found: dict[str, int], headers: Sequence[Header], examples: list[str], stated: Stated
) -> None:
    """`Time` and `Timestamp` are used for every kind of clock, so the cells decide."""
    if len(headers) > 2 and _TIME_OF_DAY.match(headers[0].text) and TIME not in stated.columns:
        found[TIME] = 0  # A serial monitor stamps the line of headers too.
    if UNIX_TIME in found and not is_date(text := examples[found[UNIX_TIME]]):
        serial, is_alone = serial_clock(text), found.keys().isdisjoint(q.ELAPSED_CLOCKS)
        # Only the whole column shows whether a large number counts from an epoch.
        is_open = UNIX_TIME not in stated.columns and "unix" not in headers[found[UNIX_TIME]].name
        if not serial or (is_alone and is_open and not serial.counts_days):
            index = found.pop(UNIX_TIME)
            if text and is_alone:
                found[TIME] = index
    for clock in q.ELAPSED_CLOCKS:
        if clock in found and is_date(examples[found[clock]]):
            index = found.pop(clock)
            if UNIX_TIME not in found or ":" not in examples[found[UNIX_TIME]]:
                found[UNIX_TIME] = index
    if UNIX_TIME not in found and UNIX_TIME not in stated.columns:
        # With its time of day, in the cell or in the next.
        for n, (text, after) in enumerate(pairwise([*examples, ""])):
            if (":" in text or _TIME_OF_DAY.match(after)) and is_date(text):
                found.setdefault(UNIX_TIME, n)
    day = examples[found[UNIX_TIME]] if UNIX_TIME in found else ""
    if _is_day(day):
        beside = found[UNIX_TIME] + 1
        if TIME in found and ":" in examples[found[TIME]]:
            found[q.TIME_OF_DAY] = found.pop(TIME)
        elif beside not in found.values() and _TIME_OF_DAY.match("".join(examples[beside:][:1])):
            found[q.TIME_OF_DAY] = beside
        elif ":" not in day and any(clock in found for clock in q.ELAPSED_CLOCKS):
            del found[UNIX_TIME]


def _is_day(text: str) -> bool:
    """With no time of day."""
    if serial := serial_clock(text):
        return serial.counts_days and not re.search(r"[.,]\d*[1-9]", text)
    return is_date(text) and (":" not in text or text.endswith(" 00:00:00.000"))


def _writing(name: str, example: str) -> Writing:
    if name in (q.STATE, q.CHANNEL):
        return "word"
    if name == UNIX_TIME and is_date(example):
        return "date"
    if name not in (*q.CLOCKS, q.TIME_OF_DAY) or ":" not in example:
        return "number"
    lacks_seconds = name == q.TIME_OF_DAY and example.count(":") == 1
    return "time of day" if lacks_seconds or _HALF_DAY_OR_ZONE.search(example) else "duration"


def _stated_unit(name: str, text: str) -> Unit:
    unit = parse_multiple(text)
    if unit is None or unit.dimension != q.DIMENSIONS[name]:
        raise UsageError(
            f'socpipe.toml gives "{text}" as the unit of {name}, which is no unit of '
            f"{q.DIMENSIONS[name]}. Write it like ms, min, mV, mA, mAh, K, 0.1 mV or C + 40."
        )
    return unit


def _example(rows: Grid, index: int) -> str:
    """The longest of the first cells: a midnight may lack its time, and a zero its colons."""
    cells = (cells[index].strip(PADDING) for cells in rows if index < len(cells))
    return max(cells, key=lambda text: (":" in text, text.replace(":00", "")), default="")


def _is_sample(cells: Sequence[str], voltage: int | None) -> bool:
    if voltage is None:
        return is_numeric(cells)
    return any(is_number(cell) or unit_after(cell) for cell in cells[voltage : voltage + 1])


def _holds_units(cells: Sequence[str], fewest: int) -> bool:
    filled = [cell.strip(PADDING) for cell in cells if cell.strip(PADDING + "-")]
    known = sum(parse_unit(cell) is not None for cell in filled)
    has_numbers = any(is_number(cell) and cell != "1" for cell in filled)
    return known >= max(fewest, len(filled) / 4) and not has_numbers


def _count_filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip(PADDING)) for cell in cells)


def _next_filled(head: Grid, row: int) -> int:
    filled = (n for n in range(row, len(head)) if "".join(head[n]).strip(PADDING + "-_"))
    return next(filled, len(head))
