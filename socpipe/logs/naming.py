"""Which header stands for which quantity."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate

from socpipe.columns import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    LOGGED_SOC,
    SURFACE_TEMPERATURE,
    TIME,
    VOLTAGE,
)
from socpipe.logs.formats import FORMATS, PLAIN, Format
from socpipe.logs.headers import UNNAMED, Header, key, parse_header
from socpipe.logs.quantities import (
    CHARGE_CURRENT,
    CLOCKS,
    COUNTER_ELECTRODE,
    DIMENSIONS,
    DISCHARGE_CURRENT,
    FREQUENCY,
    Stated,
)

_TAGGED = re.compile(r"(?:ch|channel|cell)(\d+)(\D+)|(\D+?)(?:ch|channel|cell)?(\d+)")
_NOT_MEASURED = re.compile(
    r"set|lim|max|min(?!al)|nominal|control|range|aux|ocv|end|start|av[eg]|mean|delta|interval|^d|\|"
)
_CELL_VOLTAGE = re.compile(
    r"(?:bms|aux)?(?:cellv|cellvolts?|cellvoltage|voltagecell|vcell|ucell|cell|zelle|v|u|voltage)"
    r"[a-z]?(\d{1,3})(?:v|volts?|voltage)?"
)
_NOT_THE_CELL = re.compile(
    r"board|pcb|mos|fet|cds|circuit|cpu|mcu|chip|shunt|coolant|cabin|heat|motor|inverter|controller|"
    r"engine|oil|water|[nt]let|intake|charger|station|device|warm|set|request|target|limit|attempt|"
    r"delta|diff|rise|status|flag|alarm|fault|count|num|index|phase|^temps$|^tempo$"
)
_IMPEDANCE = re.compile(r"rez|imz|zreal|zimag|zre|zim|zmod|\|z\||zohm|impedance")
_QUANTITIES = {
    VOLTAGE: "voltage|volts?|spannung|tension|v|u",
    CURRENT: "current|amps?|amperes|curr?|strom|i",
    TIME: "time|timestamps?|zeit|t|ts|millis|uptime|seconds",
    SURFACE_TEMPERATURE: r"(?:aux|mtv)?(?:t|tc|ntc|ts)\d{0,2}",
    LOGGED_SOC: "soc|stateofcharge",
}
# The words that may stand around a quantity's name. Each line is taken only if none above it is.
_QUALIFIERS = (
    "data|meas|measured|actual|act|ist|real|value|val|exp|log|vec|raw|inst|dc|rel|test|sample|bms|"
    "bmu|bcm|ev|hv|hvb|traction|pack|stack|string|module|battery|batterie|batt|bat|terminal|term|"
    "total|main|record",
    "cell|zell|sum|filtered|filt",
    "avg|average|mean",
    "load|output|out",
    "bus",
)
_VOLTAGES = {
    key(name.removesuffix("(unit)"))
    for vendor in (*FORMATS, PLAIN)
    for name in vendor.columns.get(VOLTAGE, ())
}


def recognise(headers: Sequence[Header]) -> Format:
    return next((each for each in FORMATS if each.recognises(headers)), PLAIN)


def name_columns(headers: Sequence[Header], vendor: Format, stated: Stated) -> dict[str, int]:
    """Each quantity's column: by the user's word, else the vendor's, else a plain name."""
    given = {quantity: _stated_column(headers, name) for quantity, name in stated.columns.items()}
    found: dict[str, int] = {quantity: n for quantity, n in given.items() if n is not None}
    barred = {key(name) for name in (*vendor.not_columns, *PLAIN.not_columns)}
    free = {
        index: header
        for index, header in enumerate(headers)
        if header.name and header.name not in barred and index not in found.values()
    }
    for names in (vendor.columns, PLAIN.columns):
        for quantity in DIMENSIONS:
            if quantity not in found and quantity not in given:
                index = next(_matching(free, names.get(quantity, ()), quantity), None)
                if index is not None:
                    found[quantity] = index
                    del free[index]
    for quantity in (VOLTAGE, CURRENT, TIME, SURFACE_TEMPERATURE, LOGGED_SOC):
        is_named = set(CLOCKS if quantity == TIME else [quantity]) & {*found, *given}
        if not is_named and (guess := _guess(free, quantity, found)) is not None:
            found[quantity] = guess
            del free[guess]
    if CURRENT in found or not {CHARGE_CURRENT, DISCHARGE_CURRENT} <= found.keys():
        alone = [found.pop(each) for each in (CHARGE_CURRENT, DISCHARGE_CURRENT) if each in found]
        if alone and CURRENT not in {*found, *given}:
            found[CURRENT] = alone[0]
    if VOLTAGE in given or VOLTAGE not in found or headers[found[VOLTAGE]].name != "ewe":
        found.pop(COUNTER_ELECTRODE, None)
    if not any(_IMPEDANCE.match(key(header.text)) for header in headers):
        found.pop(FREQUENCY, None)
    return found


def _guess(free: dict[int, Header], quantity: str, found: Collection[str]) -> int | None:
    """A column with no known name: the only one in the right unit, or the plainest by its words."""
    if quantity == CURRENT and CHARGE_CURRENT in found and DISCHARGE_CURRENT in found:
        return None
    if quantity != SURFACE_TEMPERATURE and quantity != LOGGED_SOC:
        measured = [n for n, header in free.items() if _measures(header, quantity)]
        if len(measured) == 1:
            return measured[0]
    ranks = {n: rank for n, header in free.items() if (rank := _rank(header, quantity)) is not None}
    best = [n for n, rank in ranks.items() if rank == min(ranks.values())]
    # Of several probes any will do, but two voltages may be of different things.
    return best[0] if len(best) == 1 or (best and quantity == SURFACE_TEMPERATURE) else None


def _rank(header: Header, quantity: str) -> int | None:
    """How far the words around the quantity's name lead from the battery's own; None if too far."""
    is_of_kind = (
        header.unit.dimension == DIMENSIONS[quantity] if header.unit else not header.unit_text
    )
    if not is_of_kind or _is_other(header, quantity):
        return None
    # A signal from a CAN bus may carry the name of its message.
    own = parse_header(re.split(r"::|\.(?=[A-Za-z]{2})", header.text)[-1]).name
    for rank, words in enumerate(accumulate(_QUALIFIERS, "{}|{}".format)):
        pattern = f"(?:{words})*(?:{_QUANTITIES[quantity]})(?:{words})*"
        if re.fullmatch(pattern, header.name) or re.fullmatch(pattern, own):
            return rank
    is_in_degrees = re.search("°|℃|℉|deg.?[cf]|celsius", header.unit_text, re.IGNORECASE)
    return len(_QUALIFIERS) if quantity == SURFACE_TEMPERATURE and is_in_degrees else None


def cells_of_pack(headers: Sequence[Header], taken: Collection[int]) -> list[int]:
    """The columns that are named like `Cell Voltage 1`, `Cell Voltage 2`, in the cells' order."""
    series: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for index, header in enumerate(headers):
        is_voltage = header.unit.dimension == "voltage" if header.unit else not header.unit_text
        if is_voltage and index not in taken and (match := _CELL_VOLTAGE.fullmatch(header.name)):
            series[re.sub(r"[a-z]?\d+", "", header.name)].append((int(match[1]), index))
    longest = max(series.values(), key=len, default=[])
    return [index for _, index in sorted(longest)] if len(longest) > 1 else []


def might_be_header(headers: Sequence[Header], stated: Stated) -> bool:
    """A quick test, which passes every row that names a voltage."""
    if VOLTAGE in stated.columns:
        return _stated_column(headers, stated.columns[VOLTAGE]) is not None
    return bool(cells_of_pack(headers, ())) or any(
        _untagged(h)[1].name in _VOLTAGES or _measures(h, VOLTAGE) or _rank(h, VOLTAGE) is not None
        for h in headers
    )


def stated_but_absent(headers: Sequence[Header], stated: Stated) -> dict[str, str | int]:
    return {
        quantity: name
        for quantity, name in stated.columns.items()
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


def _measures(header: Header, quantity: str) -> bool:
    """By its unit, unless its name makes it a setting or a summary."""
    has_unit = header.unit is not None and header.unit.dimension == DIMENSIONS[quantity]
    return has_unit and not _NOT_MEASURED.search(header.name)


def _untagged(header: Header) -> tuple[str, Header]:
    match = _TAGGED.fullmatch(header.name)
    if match is None:
        return "", header
    return match[1] or match[4], Header(header.text, match[2] or match[3], header.unit_text)


def _matching(free: dict[int, Header], patterns: Sequence[str], quantity: str) -> Iterator[int]:
    present = {header.name for header in free.values()} | {key(h.text) for h in free.values()}
    for pattern in patterns:
        if "*" in pattern or key(pattern.removesuffix("(unit)")) in present:
            for index, header in free.items():
                is_named = header.matches(pattern, DIMENSIONS[quantity])
                if is_named and not _is_other(header, quantity):
                    yield index


def _is_other(header: Header, quantity: str) -> bool:
    """A bare `T` is no time, and the chamber's or the board's probe is not the cell's."""
    if quantity == SURFACE_TEMPERATURE:
        ambient = PLAIN.columns[AMBIENT_TEMPERATURE]
        is_ambient = any(header.matches(pattern, DIMENSIONS[quantity]) for pattern in ambient)
        return is_ambient or bool(_NOT_THE_CELL.search(header.name))
    return quantity == TIME and not header.unit and bool(re.match(r"T($|_|s$)", header.text))
