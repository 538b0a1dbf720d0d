"""A column's header as a name and a unit, however it is spelled and punctuated."""

import re
import unicodedata
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache

from socpipe.arrays import Array
from socpipe.notes import printable


@dataclass(frozen=True)
class Unit:
    """Its worth in seconds, volts, amperes, Ah or °C."""

    dimension: str
    scale: float = 1.0
    offset: float = 0.0

    def convert(self, values: Array) -> Array:
        if self.scale < 1:  # 3712 / 1000 is the float nearest to 3.712, and 3712 * 0.001 is not.
            values = values / round(1 / self.scale, 6)
        elif self.scale > 1:
            values = values * self.scale
        return values + self.offset if self.offset else values


_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9}
_PREFIXED = {
    "s sec secs second seconds": Unit("time"),
    "v volt volts vvsref vdc": Unit("voltage"),
    "a adc amp amps ampere amperes": Unit("current"),
    "ah ahr ahrs amphr amphrs amphour amphours amperehour": Unit("charge"),
    "as": Unit("charge", 1 / 3600),
}
_BARE = {
    "m mn min mins minute minutes minutos minuten": Unit("time", 60),
    "秒 sek sekunden segundos secondes": Unit("time"),
    "毫秒": Unit("time", 1e-3),
    "分 分钟 分鐘": Unit("time", 60),
    "时 時 小时 小時 std stunden horas heures": Unit("time", 3600),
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
_MULTIPLE = re.compile(
    r"\s*(?:(\d+(?:\.\d+)?(?:e-?\d)?)(?:/([1-9]\d*))?\s*)?(\D+?)(?:\s*\+\s*(\d+))?\s*"
)
_BRACKETED = re.compile(r"(.+)[(\[{]([^()\[\]{}]*)[)\]}]([^/]*)")
_BEFORE_UNIT = re.compile(r"[\s_]in[\s_]|[\s/#_,.:-]")
_JOINED = re.compile(
    r"(.*(?:[Tt]ime(?:stamp)?|lapsed)(?=[UMS])|.*[a-z](?!Ms|Us|US|MS|Sec|Millis|Min))"
    r"(US|Us|MS|Ms|Secs?|Min(?:ute)?s?|Millis|[Mm]i(?:lli|cro)(?:[Aa]mp|[Vv]olt)s?|M[av]|U[av]|m[AV])"
)
_WIDE_BRACKETS = str.maketrans("（）［］【】／", "()[][]/")
_LONGEST = 200


@lru_cache(maxsize=8192)
def parse_unit(text: str) -> Unit | None:
    """Letter case is ignored: no cycler logs megavolts."""
    spelling = re.sub(r"[\s.·*_\-()\[\]]", "", text.replace("℃", "C").replace("℉", "F").casefold())
    if re.search("h:m|(m|min):s", spelling):
        return _UNITS["s" if "s" in spelling else "min"]
    spelling = re.sub(f"^{_GARBLED}(?=[avs])", "u", spelling)
    spelling = re.sub(f"^{_GARBLED}(?=[cfk]$)", "", spelling)
    return _UNITS.get(spelling)


@lru_cache(maxsize=8192)
def parse_multiple(text: str) -> Unit | None:
    """A unit, a multiple of one, or one with an offset: `mV`, `0.1 mV`, `1/3600 s`, `C + 40`."""
    match = _MULTIPLE.fullmatch(text)
    if not (match and (unit := parse_unit(match[3]))):
        return parse_unit(text)
    scale = unit.scale * float(match[1] or 1) / int(match[2] or 1)
    return Unit(unit.dimension, scale, unit.offset - scale * int(match[4] or 0)) if scale else None


def unit_of(text: str) -> Unit:
    return parse_multiple(text) or Unit("", float("nan"))


@dataclass(frozen=True)
class Header:
    text: str
    name: str
    """Without its unit, letter case and punctuation."""
    unit_text: str = ""

    @property
    def unit(self) -> Unit | None:
        return parse_multiple(self.unit_text)

    def matches(self, pattern: str, dimension: str | None) -> bool:
        """`*` in a pattern stands for anything; a closing `(unit)` demands that there is one."""
        wanted = key(pattern.removesuffix("(unit)"))
        if dimension is None:
            return wanted == key(self.text) or (wanted == self.name and not self.unit)
        if self.unit and self.unit.dimension != dimension:  # The d of `Q_d` is no day.
            return wanted == key(self.text) != self.name and "_" in self.text
        if not (fnmatchcase(self.name, wanted) if "*" in wanted else self.name == wanted):
            return False
        if not self.unit_text:
            return not pattern.endswith("(unit)")
        is_garbled = dimension == "temperature" and re.fullmatch(_GARBLED, self.unit_text)
        return bool(self.unit or is_garbled)


UNNAMED = Header("", "")


@lru_cache(maxsize=8192)
def key(text: str) -> str:
    """`|I|` keeps its bars, since it is not the current."""
    return re.sub(r"[^\w|*]|_", "", unicodedata.normalize("NFKC", text).casefold())


@lru_cache(maxsize=8192)
def parse_header(text: str) -> Header:
    """`Voltage (mV)`, `U[V]`, `Ewe/V`, `current_A`, `Voltage#V`, `Time in s` and `mAmps`."""
    text = printable(text.strip(" \t\r\"'\0\ufeff\xa0")[:_LONGEST])
    bare = re.sub(r"\s*/\s*1$", "", text.translate(_WIDE_BRACKETS))
    if bracketed := _BRACKETED.fullmatch(bare):
        before, unit, after = bracketed.groups()
        return Header(text, key(before + after), unit.strip(" -"))
    if parse_unit(bare) and not re.match(r"[uU][\W_]", bare):  # `U_V` is not microvolts.
        return Header(text, key(bare), bare)
    if joined := _JOINED.fullmatch(bare):
        return Header(text, key(joined[1]), joined[2])
    if leading := re.match(r"(ms|millis|sec|seconds|mins|minutes|hours)[ _]", bare):
        return Header(text, key(bare), leading[1])
    for joint in _BEFORE_UNIT.finditer(bare):
        name, unit = key(bare[: joint.start()]), bare[joint.end() :].strip(" /")
        if name and parse_unit(unit):
            return Header(text, name, unit)
    return Header(text, key(bare))
