"""Dates in any order and spelling. Whether the day comes first is settled over the whole file."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.logs.values.durations import DAY_S, SPREADSHEET_DURATION
from socpipe.logs.values.numbers import PADDING, is_number, parse_numbers
from socpipe.logs.values.shapes import Shape, match_shapes
from socpipe.logs.values.words import Vocabulary

_CLOCK = (
    r"T?(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r"(?:(?:\s|\xe2\x80\xaf|\xc2\xa0)*(?P<half>[AaPp])\.?[Mm]\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<zone>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?"
)
# A spreadsheet leaves the time off at midnight.
_CLOCK_OR_NONE = re.compile(rf"{_CLOCK}|(?<=\d)\s*$".encode())
_MONTHS = (
    "jan feb|fév mar|mär|mrz apr|avr may|mai jun|juin jul|juil aug|aoû sep oct|okt nov dec|dez|déc"
)
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class SerialClock:
    """Dates as one number."""

    name: str
    per_second: float
    at_epoch: float = 0
    """Its count at the start of 1970."""

    is_local: bool = False

    @property
    def counts_days(self) -> bool:
        return self.per_second < 1

    def unix_s(self, count: Any) -> Any:
        if self.counts_days:
            return np.round((count - self.at_epoch) * DAY_S, 3)
        return (count - self.at_epoch) / self.per_second


class _PackedDigits(SerialClock):
    def unix_s(self, count: Any) -> Any:
        is_valid = np.abs(count - 2.03e13) < 4e11
        day, clock = np.divmod(np.where(is_valid, count, 2e13), 1e6)
        months = np.asarray((day // 1e4 - 1970) * 12 + day // 100 % 100 - 1).astype(int)
        days = months.astype("M8[M]").astype("M8[D]").astype(int) + day % 100 - 1
        seconds = days * DAY_S + clock // 1e4 * 3600 + clock // 100 % 100 * 60 + clock % 100
        return np.where(is_valid, seconds, np.nan)


_SERIAL_CLOCKS = (
    _PackedDigits("dates as yyyymmddhhmmss", 1, is_local=True),
    SerialClock("seconds since 1970", 1),
    SerialClock("milliseconds since 1970", 1e3),
    SerialClock("microseconds since 1970", 1e6),
    SerialClock("tenths of a microsecond since 1970", 1e7),
    SerialClock("nanoseconds since 1970", 1e9),
    SerialClock("seconds since 1904, as in LabVIEW", 1, 2_082_844_800),
    SerialClock("days since 1900, as in a spreadsheet", 1 / DAY_S, 25_569, is_local=True),
    SerialClock("days since the year 0, as in MATLAB", 1 / DAY_S, 719_529, is_local=True),
)


def split_moments(text: pl.Series, days: Vocabulary) -> tuple[Array, Array]:
    """The code of each day, and the seconds since its midnight; in UTC if a zone is given."""
    day_codes, clock_s = np.full(len(text), np.nan), np.full(len(text), np.nan)
    for shape in match_shapes(text, _CLOCK_OR_NONE):
        day_codes[shape.rows], clock_s[shape.rows] = _day_codes(shape, days), _clock_s(shape)
    return day_codes, clock_s


def _clock_s(shape: Shape) -> Array:
    hour = shape.number("hour")
    if half := shape.match["half"]:
        hour = hour % 12 + 12 * (half.lower() == b"p")
    seconds = 3600 * hour + 60 * shape.number("minute") + shape.number("second")
    if zone := shape.match["zone"]:
        seconds -= int(zone + b"1") * (3600 * shape.number("zone_h") + 60 * shape.number("zone_m"))
    return seconds + shape.fraction("fraction")


def _day_codes(shape: Shape, days: Vocabulary) -> Array:
    start, end = shape.match.span()
    codes = np.delete(shape.codes[: len(shape.match.string)], np.s_[start:end], axis=0)
    starts = np.flatnonzero(np.append(True, (codes[:, 1:] != codes[:, :-1]).any(axis=0)))
    written = (codes[:, row].tobytes().decode(errors="replace").strip(PADDING) for row in starts)
    return np.repeat([days.code(day) for day in written], np.diff(starts, append=codes.shape[1]))


def midnight_s(text: str, day_first: bool) -> float:
    """Unix time at the start of the day; NaN if the text is no date when read in that order."""
    numbers = re.findall("[0-9]{1,8}", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    words = text.casefold()
    named = [n for n, names in enumerate(_MONTHS.split(), 1) if re.search(rf"\b({names})", words)]
    if named and len(numbers) == 2:
        numbers.insert(1, str(named[-1]))
        day_first = True
    if not re.fullmatch("4[12][12]|[12][12][24]", "".join(str(len(each)) for each in numbers)):
        return np.nan
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        year, month, day = first, second, third
    else:
        year = third if third > 99 else third + (2000 if third < 70 else 1900)
        day, month = (first, second) if day_first else (second, first)
    try:
        return (date(year, month, day) - _EPOCH).days * DAY_S
    except ValueError:
        return np.nan


@lru_cache(maxsize=4096)
def is_day(text: str) -> bool:
    return not (np.isnan(midnight_s(text, True)) and np.isnan(midnight_s(text, False)))


def is_date(text: str) -> bool:
    day = re.sub(_CLOCK, " ", text).strip(PADDING)
    is_plain = re.fullmatch(r"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?", text.strip(PADDING))
    return is_day(day) and not (is_plain or re.match(SPREADSHEET_DURATION, day))


def has_zone(text: str) -> bool:
    clock = re.search(_CLOCK, text)
    return bool(clock and (clock["zone"] or re.search("Z|UTC|GMT", clock[0])))


def serial_clock(typical: float) -> SerialClock | None:
    """The way of counting in which this number is a moment of recent decades."""
    return next((each for each in _SERIAL_CLOCKS if 5e8 < each.unix_s(typical) < 3e9), None)


def from_serial(numbers: pl.Series) -> pl.Series:
    typical = numbers.median()
    clock = serial_clock(typical) if isinstance(typical, float) else None
    return pl.Series(clock.unix_s(numbers.to_numpy())) if clock else numbers


def serial_clock_of(text: str) -> SerialClock | None:
    number = parse_numbers(pl.Series([text]), decimal_comma=False)[0] if is_number(text) else None
    return None if number is None else serial_clock(number)
