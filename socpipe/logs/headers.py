"""A column's header as a name and a unit, however it is punctuated."""

import re
import unicodedata
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache

from socpipe.logs.units import Unit, is_garbled, parse_unit
from socpipe.notes import printable

_BRACKETED = re.compile(r"(.+)[(\[{]([^()\[\]{}]*)[)\]}]([^/]*)")
_BEFORE_UNIT = re.compile(r"[\s_]in[\s_]|[\s/#_,.:-]")
_TIME_IN_CAPITALS = re.compile(r"(\w*[Tt]ime(?:stamp)?)(US|Us|MS|Ms|Secs?|Millis)")
_WIDE_BRACKETS = str.maketrans("（）［］【】／", "()[][]/")
_LONGEST = 200


@dataclass(frozen=True)
class Header:
    text: str
    name: str
    """Without its unit, letter case and punctuation."""
    unit_text: str = ""

    @property
    def unit(self) -> Unit | None:
        return parse_unit(self.unit_text)

    def matches(self, pattern: str, dimension: str | None) -> bool:
        """`*` in a pattern stands for anything; a closing `(unit)` demands that there is one."""
        wanted = key(pattern.removesuffix("(unit)"))
        if dimension is None:
            return wanted == key(self.text) or (wanted == self.name and not self.unit)
        if not (fnmatchcase(self.name, wanted) if "*" in wanted else self.name == wanted):
            return False
        if not self.unit_text:
            return not pattern.endswith("(unit)")
        if self.unit is None:
            return dimension == "temperature" and is_garbled(self.unit_text)
        return self.unit.dimension == dimension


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
    if clock := _TIME_IN_CAPITALS.fullmatch(bare):
        return Header(text, key(clock[1]), clock[2])
    for joint in _BEFORE_UNIT.finditer(bare):
        name, unit = key(bare[: joint.start()]), bare[joint.end() :].strip(" /")
        if name and parse_unit(unit):
            return Header(text, name, unit)
    return Header(text, key(bare))
