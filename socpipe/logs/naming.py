"""Which headers may stand for which quantity, and how much doubt their words leave."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

from socpipe import columns as c
from socpipe.logs import quantities as q
from socpipe.logs.formats import FORMATS, PLAIN, Format, Names
from socpipe.logs.headers import UNNAMED, Header, key

UNKNOWN_WORD = 5.0
_BARE = 2.0
_MOST_RIVALS = 8
_NAMES = {
    c.VOLTAGE: "voltage volts volt vol spannung tension v u",
    c.CURRENT: "current amperage amperes amps amp curr cur strom i",
    c.TIME: "timestamps timestamp time zeit millis uptime seconds sec ms mins minutes hours ts t",
    c.SURFACE_TEMPERATURE: "ntc tc ts t",
    c.LOGGED_SOC: "rsoc soc stateofcharge",
}
_ALLOWED = {c.CURRENT: "shunt", c.SURFACE_TEMPERATURE: "aux mtv", c.LOGGED_SOC: "state of charge"}
_OF_THE_BATTERY = """bms bmu bcm bmv ev hv hvb traction pack stack string module battery batterie
    bateria akku accu batt bat terminal term total sum main"""
_OF_A_BRANCH = "load output out charge charging chg discharge discharging input in bus"
_OF_OTHERS = """set setpoint limit lim max maximum min minimum high highest low lowest nominal rated
    design control cmd command request requested target ref reference range aux auxiliary auxillary
    ocv open end start cutoff delta diff difference interval peak ripple offset error display
    displayed dash predicted estimated remaining left go empty full allowed available motor phase
    pv solar panel array wind grid ac mains inverter charger alternator starter midpoint mid usb
    adapter obd tx servo fan heater pump balance balancing throttle shunt cpu mcu vcc
    axis torque stator speed power energy capacity mode step resistance rpm level voltage volts
    current"""
_DOUBTS = {
    **dict.fromkeys(
        """data meas measured actual act ist real value val exp log vec raw inst instant now latest
        instantaneous dc net rel test sample record monitor sensor status cell zell boot since
        elapsed today""".split(),  # noqa: SIM905
        _BARE,
    ),
    **dict.fromkeys(_OF_THE_BATTERY.split(), _BARE),
    **dict.fromkeys(f"avg average mean filtered filt {_OF_A_BRANCH}".split(), _BARE + 1),
    **dict.fromkeys(("bus", "input", "in"), _BARE + 1.4),
    **dict.fromkeys(_OF_OTHERS.split(), float("inf")),
}
"""What each word beside a quantity's name adds, as a cost of `logs.reading`."""
_WORD = re.compile(r"12 ?[vV]|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_]+")
_DEGREES = re.compile("°|℃|℉|deg.?[cf]|celsius", re.IGNORECASE)
SOURCE = re.compile(r"(?i)(?<![a-z])(solar|[vpi]?pv|array|panel|mppt|alternator)")
_AVERAGED = re.compile("avg|average|mean|filt")
_TAGGED = re.compile(
    r"(?:ch|channel|cell|bat|batt|battery|pack)(\d+)(\D+)|(\D+?)(?:ch|channel|cell)?(\d+)"
)
_CELL_VOLTAGE = re.compile(
    r"(?:bms|aux)?(?:cellv|cellvolts?|cellvoltage|voltagecell|vcell|ucell|cell|zelle|v|u|voltage)"
    r"[a-z]?(\d{1,3})(?:v|volts?|voltage)?"
)
_NOT_THE_CELL = re.compile(
    r"board|pcb|mos|fet|cds|circuit|[cg]pu|mcu|chip|shunt|coolant|cabin|heat|motor|inverter|baro|"
    r"controller|engine|oil|water|[nt]let|intake|charger|station|device|warm|set|request|target|"
    r"limit|attempt|delta|diff|rise|status$|flag|alarm|fault|count|num|index|phase|^imu|^esc|panel|"
    r"tube|^sys|dietemp|^int(ernal)?temp|^temps$|^tempo$"
)
_IMPEDANCE = re.compile(r"rez|imz|zreal|zimag|zre|zim|zmod|\|z\||zohm|impedance")
_VOLTAGES = {
    key(name.removesuffix("(unit)"))
    for vendor in (*FORMATS, PLAIN)
    for name in vendor.columns.get(c.VOLTAGE, ())
}


def name_columns(
    headers: Sequence[Header], vendor: Format, stated: q.Stated
) -> dict[str, dict[int, float]]:
    """Each quantity's columns with their doubts, likeliest first.

    The user's word comes before the vendor's, and that before a plain name.
    """
    given = {quantity: _stated_column(headers, name) for quantity, name in stated.columns.items()}
    found: dict[str, dict[int, float]] = {k: {n: 0.0} for k, n in given.items() if n is not None}
    barred = {key(name) for name in ("", *vendor.not_columns)}
    taken = {*given.values(), *cells_of_pack(headers, given.values())}
    free = {n: h for n, h in enumerate(headers) if h.name not in barred and n not in taken}
    for names in (vendor.columns, PLAIN.columns):
        for quantity in (each for each in q.DIMENSIONS if each not in {*found, *given}):
            if (index := next(_matching(free, names, quantity), None)) is not None:
                found[quantity] = {index: _BARE}
                del free[index]
    pair = {q.CHARGE_CURRENT, q.DISCHARGE_CURRENT}
    if not (has_pair := c.CURRENT not in found and pair <= found.keys()):
        free |= {n: headers[n] for each in pair - given.keys() for n in found.pop(each, ())}

    # A format has settled its voltage and current, and the first clock that is named will do.
    settled = {c.VOLTAGE, c.CURRENT} & found.keys() if not vendor.is_plain else set()
    settled |= {c.LOGGED_SOC} & found.keys() | {c.AMBIENT_TEMPERATURE, c.CURRENT * has_pair}
    settled |= {c.TIME} if set(q.CLOCKS) & {*found, *given} else set()
    for quantity in (each for each in (*_NAMES, c.AMBIENT_TEMPERATURE) if each not in given):
        own = found.get(quantity, {})
        # A probe, or a voltage that the vendor lists, may be out of use.
        has_spares = quantity in (*q.TEMPERATURES, *vendor.columns.keys() & {c.VOLTAGE})
        for each in (vendor, PLAIN)[: 1 + (quantity in q.TEMPERATURES)] * has_spares:
            own = own | dict.fromkeys(_matching(free, each.columns, quantity), _BARE)
        if own := own if quantity in settled else _by_words(headers, free, own, quantity):
            found[quantity] = dict(list(own.items())[:_MOST_RIVALS])
            free = {n: header for n, header in free.items() if n not in found[quantity]}
    if not any(_IMPEDANCE.match(key(header.text)) for header in headers):
        found.pop(q.FREQUENCY, None)
    return found


def _by_words(
    headers: Sequence[Header], free: Collection[int], named: dict[int, float], quantity: str
) -> dict[int, float]:
    """Those that are `named`, and the free ones whose words allow it."""
    doubts = {n: _doubt(headers[n], quantity) for n in (*named, *free)}
    if quantity == c.SURFACE_TEMPERATURE:
        most = {n: UNKNOWN_WORD if headers[n].unit else _BARE + 1 for n in doubts}
        return named | {n: doubt for n, doubt in doubts.items() if doubt <= most[n]}
    doubts |= {n: min(doubts[n], _BARE) for n in named}
    ranked = sorted((n for n in doubts if doubts[n] <= UNKNOWN_WORD), key=doubts.__getitem__)
    if quantity in (c.VOLTAGE, c.CURRENT):
        branches = [n for n in ranked if _branch(headers[n], quantity)]
        # One branch's current is not the battery's if another, or a source, is logged beside it.
        is_part = sum(doubts[n] < UNKNOWN_WORD for n in branches) > 1
        is_part |= bool(branches) and any(SOURCE.search(header.text) for header in headers)
        # Nor is it if the branch has a voltage of its own, as behind a converter.
        sides = [_branch(h, c.VOLTAGE) for h in headers if _doubt(h, c.VOLTAGE) < UNKNOWN_WORD]
        is_part |= set() in sides and any(_branch(headers[n], quantity) in sides for n in branches)
        lesser = [n for n in ranked if n in branches or _AVERAGED.search(headers[n].name)]
        if any(doubts[n] <= _BARE for n in ranked if n not in lesser):
            ranked = [n for n in ranked if n not in lesser]
        elif is_part and quantity == c.CURRENT:
            ranked = [n for n in ranked if n not in branches and doubts[n] < UNKNOWN_WORD]
    else:  # No evidence will choose between these, so the words must.
        ranked = [n for n in ranked if doubts[n] < UNKNOWN_WORD or headers[n].unit]
        ranked = ranked[:1] if len(ranked) < 2 or doubts[ranked[0]] < doubts[ranked[1]] else []
    return {n: doubts[n] for n in ranked}


@lru_cache(maxsize=8192)
def _doubt(header: Header, quantity: str) -> float:
    """By the worst word in it. It is infinite if the header does not name the quantity."""
    unit, names = header.unit, _NAMES[quantity].split()
    is_other_kind = unit.dimension != q.DIMENSIONS[quantity] if unit else "/" in header.unit_text
    if is_other_kind or re.match(r"\||d[A-Z]", header.text) or _is_other(header, quantity):
        return float("inf")
    words = _words(header, quantity)
    # A bare C may be a C-rate, an F a farad, and a percentage be of anything.
    has_unit = unit and (quantity in (c.VOLTAGE, c.CURRENT, c.TIME) or _DEGREES.search(header.text))
    if not (has_unit or set(words) & set(names) or "stateofcharge" in header.name):
        return float("inf")
    names += _ALLOWED.get(quantity, "").split()
    doubt = max((_DOUBTS.get(w, UNKNOWN_WORD) for w in words if w not in names), default=_BARE)
    if not unit and {*_WORD.findall(header.unit_text.lower())} - {*_DOUBTS, *names}:
        return float("inf")  # It may be a unit that is not known.
    is_of_battery = not set(words).isdisjoint(_OF_THE_BATTERY.split())
    return doubt - is_of_battery * (3.5 if doubt < UNKNOWN_WORD else 1)


def _branch(header: Header, quantity: str) -> set[str]:
    return set(_words(header, quantity)).intersection(_OF_A_BRANCH.split())


def _words(header: Header, quantity: str) -> list[str]:
    """Less its unit. A signal from a CAN bus may carry the name of its message."""
    text = header.text
    if header.unit:
        text = re.sub(rf"([\s_]in[\s_])?{re.escape(header.unit_text)}(?=[\W\d]*$)", "", text)
    *message, signal = re.split(r"::|\.(?=[A-Za-z]{2})", text)
    known = [word for word in _WORD.findall(" ".join(message)) if word.lower() in _DOUBTS]
    words, parts = known + _WORD.findall(signal), {*_DOUBTS, *_NAMES[quantity].split()}
    return [part for word in words for part in _parted(word.lower(), parts)]


def _parted(word: str, known: Collection[str]) -> list[str]:
    """`vbatlatest` is three words."""
    for cut in range(len(word) - 1, 0, -1) if word not in known and len(word) < 25 else ():
        if word[:cut] in known and (rest := _parted(word[cut:], known))[-1] in known:
            return [word[:cut], *rest]
    return [word]


def cells_of_pack(headers: Sequence[Header], taken: Collection[int | None]) -> list[int]:
    """The columns that are named like `Cell Voltage 1`, `Cell Voltage 2`, in the cells' order."""
    series: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for index, header in enumerate(headers):
        is_voltage = header.unit.dimension == "voltage" if header.unit else not header.unit_text
        if is_voltage and index not in taken and (match := _CELL_VOLTAGE.fullmatch(header.name)):
            series[re.sub(r"[a-z]?\d+", "", header.name)].append((int(match[1]), index))
    longest = max(series.values(), key=len, default=[])
    return [index for _, index in sorted(longest)] if len(longest) > 1 else []


def might_be_header(headers: Sequence[Header], stated: q.Stated) -> bool:
    """A quick test, which passes every row that names a voltage."""
    if c.VOLTAGE in stated.columns:
        return _stated_column(headers, stated.columns[c.VOLTAGE]) is not None
    return bool(cells_of_pack(headers, ())) or any(
        _untagged(h)[1].name in _VOLTAGES or _doubt(h, c.VOLTAGE) <= UNKNOWN_WORD for h in headers
    )


def stated_but_absent(headers: Sequence[Header], stated: q.Stated) -> dict[str, str | int]:
    absent = {name for name in stated.columns.values() if _stated_column(headers, name) is None}
    return {quantity: name for quantity, name in stated.columns.items() if name and name in absent}


def channels_side_by_side(headers: Sequence[Header]) -> dict[str, list[Header]]:
    """For `Voltage 1, Current 1, Voltage 2, Current 2`: the headers as each channel sees them."""
    texts = [header.text for header in headers]
    tagged = [_untagged(header) for header in headers]
    for index, header in enumerate(headers):
        if header.name and texts.count(header.text) > 1:
            tagged[index] = str(texts[: index + 1].count(header.text)), header
    views = {}
    for tag in dict.fromkeys(tag for tag, header in tagged if tag and header.name in _VOLTAGES):
        own = [header if each == tag else UNNAMED for each, header in tagged]
        if {c.VOLTAGE, c.CURRENT} <= name_columns(own, PLAIN, q.Stated()).keys():
            views[tag] = [header if each in (tag, "") else UNNAMED for each, header in tagged]
    return views


def _stated_column(headers: Sequence[Header], name: str | int) -> int | None:
    if isinstance(name, int):
        return name - 1 if 0 < name <= len(headers) else None
    exact = (n for n, header in enumerate(headers) if header.text == name)
    alike = (n for n, header in enumerate(headers) if key(name) in (key(header.text), header.name))
    return next(exact, next(alike, None)) if name else None


def _untagged(header: Header) -> tuple[str, Header]:
    if not (match := _TAGGED.fullmatch(header.name)):
        return "", header
    return match[1] or match[4], Header(header.text, match[2] or match[3], header.unit_text)


def _matching(free: dict[int, Header], names: Names, quantity: str) -> Iterator[int]:
    present = {header.name for header in free.values()} | {key(h.text) for h in free.values()}
    for pattern in names.get(quantity, ()):
        if "*" in pattern or key(pattern.removesuffix("(unit)")) in present:
            for index, header in free.items():
                is_named = header.matches(pattern, q.DIMENSIONS[quantity])
                if is_named and not _is_other(header, quantity):
                    yield index


def _is_other(header: Header, quantity: str) -> bool:
    """A bare `T` is no time, and the chamber's or the board's probe is not the cell's."""
    if quantity == c.SURFACE_TEMPERATURE:
        ambient = PLAIN.columns[c.AMBIENT_TEMPERATURE]
        is_ambient = any(header.matches(pattern, q.DIMENSIONS[quantity]) for pattern in ambient)
        return is_ambient or bool(_NOT_THE_CELL.search(header.name))
    return quantity == c.TIME and not header.unit and bool(re.match(r"T($|_|s$)", header.text))
