"""Units as people spell them, and their worth in seconds, volts, amperes, Ah and °C."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache


@dataclass(frozen=True)
class Unit:
    dimension: str
    scale: float = 1.0
    offset: float = 0.0


_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9}
_PREFIXED = {
    "s sec secs second seconds": Unit("time"),
    "v volt volts vvsref vdc": Unit("voltage"),
    "a adc amp amps ampere amperes": Unit("current"),
    "ah ahr ahrs amphr amphrs amphour amphours amperehour": Unit("charge"),
    "as": Unit("charge", 1 / 3600),
}
_BARE = {
    "m mn min mins minute minutes": Unit("time", 60),
    "秒 sek": Unit("time"),
    "毫秒": Unit("time", 1e-3),
    "分 分钟 分鐘": Unit("time", 60),
    "时 時 小时 小時 std": Unit("time", 3600),
    "millis": Unit("time", 1e-3),
    "micros": Unit("time", 1e-6),
    "h hr hrs hour hours": Unit("time", 3600),
    "d day days": Unit("time", 86400),
    "c oc deg degc degreec degreesc celsius degreecelsius": Unit("temperature"),
    "% pct percent": Unit("share", 0.01),
    "fraction": Unit("share"),
    "k kelvin": Unit("temperature", 1, -273.15),
    "f degf fahrenheit": Unit("temperature", 5 / 9, -160 / 9),
}
_UNITS = {
    prefix + spelling: replace(unit, scale=unit.scale * factor)
    for spellings, unit in _PREFIXED.items()
    for spelling in spellings.split()
    for prefix, factor in _PREFIXES.items()
} | {spelling: unit for spellings, unit in _BARE.items() for spelling in spellings.split()}

# What is left of µ and ° after a wrong code page.
_GARBLED = r"(?:[^\x00-\x7f]|\?)+"
_MULTIPLE = re.compile(r"\s*(\d+(?:\.\d+)?(?:e-?\d)?)(?:/([1-9]\d*))?\s+(\S+)\s*")


@lru_cache(maxsize=8192)
def parse_unit(text: str) -> Unit | None:
    """Letter case is ignored: no cycler logs megavolts."""
    spelling = re.sub(r"[\s.·*_\-()\[\]]", "", text.replace("℃", "C").replace("℉", "F").casefold())
    if re.search("h:m|(m|min):s", spelling):
        return _UNITS["s"]
    spelling = re.sub(f"^{_GARBLED}(?=[avs])", "u", spelling)
    spelling = re.sub(f"^{_GARBLED}(?=[cfk]$)", "", spelling)
    return _UNITS.get(spelling)


def is_garbled(text: str) -> bool:
    return re.fullmatch(_GARBLED, text) is not None


def parse_multiple(text: str) -> Unit | None:
    """A unit, or a multiple of one: `mV`, `0.1 mV`, `1/3600 s`."""
    match = _MULTIPLE.fullmatch(text)
    unit = parse_unit(match[3] if match else text)
    if unit is None or match is None:
        return unit
    factor = float(match[1]) / int(match[2] or 1)
    return replace(unit, scale=unit.scale * factor) if factor else None
