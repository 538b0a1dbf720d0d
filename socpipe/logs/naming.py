"""Which header stands for which signal."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from socpipe.columns import AMBIENT_TEMPERATURE, CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from socpipe.logs.formats import FORMATS, PLAIN, Format
from socpipe.logs.headers import UNNAMED, Header, key
from socpipe.logs.signals import CLOCKS, DIMENSIONS
from socpipe.logs.stated import Stated

_TAGGED = re.compile(r"(?:ch|channel|cell)(\d+)(\D+)|(\D+?)(?:ch|channel|cell)?(\d+)")
_NOT_MEASURED = re.compile(
    r"set|lim|max|min(?!al)|nominal|control|range|aux|ocv|end|start|av[eg]|mean|delta|interval|^d|\|"
)
_CELL_VOLTAGE = re.compile(
    r"(?:bms|aux)?(?:cellv|cellvolts?|cellvoltage|voltagecell|vcell|ucell|cell|zelle|v|u|voltage)"
    r"[a-z]?(\d{1,3})(?:v|volts?|voltage)?"
)
_ALTERNATIVES = {TIME: CLOCKS}
_VOLTAGES = {
    key(name.removesuffix("(unit)"))
    for vendor in (*FORMATS, PLAIN)
    for name in vendor.columns.get(VOLTAGE, ())
}


def recognise(headers: Sequence[Header]) -> Format:
    return next((each for each in FORMATS if each.recognises(headers)), PLAIN)


def name_columns(headers: Sequence[Header], vendor: Format, facts: Stated) -> dict[str, int]:
    """Signal -> column. The user's word goes before the vendor's, and that before a plain name."""
    stated = {signal: _stated_column(headers, name) for signal, name in facts.columns.items()}
    found: dict[str, int] = {signal: n for signal, n in stated.items() if n is not None}
    barred = {key(name) for name in (*vendor.not_columns, *PLAIN.not_columns)}
    free = {
        index: header
        for index, header in enumerate(headers)
        if header.name and header.name not in barred and index not in found.values()
    }
    for names in (vendor.columns, PLAIN.columns):
        for signal in DIMENSIONS:
            if signal not in found and signal not in stated:
                index = next(_matching(free, names.get(signal, ()), signal), None)
                if index is not None:
                    found[signal] = index
                    del free[index]
    for signal in (VOLTAGE, CURRENT, TIME):
        if not {signal, *_ALTERNATIVES.get(signal, ())} & {*found, *stated}:
            measured = [n for n, header in free.items() if _measures(header, signal)]
            if len(measured) == 1:
                found[signal] = measured[0]
    return found


def cells_of_pack(headers: Sequence[Header], taken: Collection[int]) -> list[int]:
    """The columns that are named like `Cell Voltage 1`, `Cell Voltage 2`, in the cells' order."""
    series: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for index, header in enumerate(headers):
        is_voltage = header.unit.dimension == "voltage" if header.unit else not header.unit_text
        if is_voltage and index not in taken and (match := _CELL_VOLTAGE.fullmatch(header.name)):
            series[re.sub(r"[a-z]?\d+", "", header.name)].append((int(match[1]), index))
    longest = max(series.values(), key=len, default=[])
    return [index for _, index in sorted(longest)] if len(longest) > 1 else []


def might_be_header(headers: Sequence[Header], facts: Stated) -> bool:
    """A quick test, which passes every row that names a voltage."""
    if VOLTAGE in facts.columns:
        return _stated_column(headers, facts.columns[VOLTAGE]) is not None
    return any(_untagged(h)[1].name in _VOLTAGES or _measures(h, VOLTAGE) for h in headers)


def stated_but_absent(headers: Sequence[Header], facts: Stated) -> dict[str, str | int]:
    return {
        signal: name
        for signal, name in facts.columns.items()
        if name and _stated_column(headers, name) is None
    }


def channels_side_by_side(headers: Sequence[Header]) -> dict[str, list[Header]]:
    """For `Voltage 1, Current 1, Voltage 2, Current 2`: the headers as each channel sees them."""
    names = [header.name for header in headers]
    tagged = [_untagged(header) for header in headers]
    for index, header in enumerate(headers):
        if header.name and names.count(header.name) > 1:
            tagged[index] = str(names[: index + 1].count(header.name)), header
    views = {}
    for tag in dict.fromkeys(tag for tag, header in tagged if tag and header.name in _VOLTAGES):
        own = [header if each == tag else UNNAMED for each, header in tagged]
        if {VOLTAGE, CURRENT} <= name_columns(own, PLAIN, Stated()).keys():
            views[tag] = [header if each in (tag, "") else UNNAMED for each, header in tagged]
    return views


def _stated_column(headers: Sequence[Header], name: str | int) -> int | None:
    if isinstance(name, int):
        return name - 1 if 0 < name <= len(headers) else None
    exact = (n for n, header in enumerate(headers) if header.text == name)
    alike = (n for n, header in enumerate(headers) if key(name) in (key(header.text), header.name))
    return next(exact, next(alike, None)) if name else None


def _measures(header: Header, signal: str) -> bool:
    """By its unit, unless its name makes it a setting or a summary."""
    has_unit = header.unit is not None and header.unit.dimension == DIMENSIONS[signal]
    return has_unit and not _NOT_MEASURED.search(header.name)


def _untagged(header: Header) -> tuple[str, Header]:
    match = _TAGGED.fullmatch(header.name)
    if match is None:
        return "", header
    return match[1] or match[4], Header(header.text, match[2] or match[3], header.unit_text)


def _matching(free: dict[int, Header], patterns: Sequence[str], signal: str) -> Iterator[int]:
    present = {header.name for header in free.values()} | {key(h.text) for h in free.values()}
    for pattern in patterns:
        if "*" in pattern or key(pattern.removesuffix("(unit)")) in present:
            for index, header in free.items():
                if header.matches(pattern, DIMENSIONS[signal]) and not _is_other(header, signal):
                    yield index


def _is_other(header: Header, signal: str) -> bool:
    """A bare `T` is no time, and the chamber's probe is not the cell's, whatever pattern fits."""
    if signal == SURFACE_TEMPERATURE:
        ambient = PLAIN.columns[AMBIENT_TEMPERATURE]
        return any(header.matches(pattern, DIMENSIONS[signal]) for pattern in ambient)
    return signal == TIME and header.text == "T" and not header.unit
