"""Dates, times of day and durations, typed or as text, in seconds. polars does the parsing."""

import re
from datetime import datetime
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.logs.numbers import PADDING, is_number, parse_numbers

HOUR_S, DAY_S = 3600.0, 86_400.0
ORDERS = ("month-first", "day-first")

_MONTHS = (
    "Jan Feb|fév Mar|mär|mrz Apr|avr May|mai Jun|juin Jul|juil Aug|aoû Sep Oct|okt Nov Dec|dez|déc"
)
# What strptime has no directive for, and how it is written instead.
_RESPELLINGS = {
    r"(?i)^\W*(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+": "",
    **{rf"(?i)\b({names})[^\W\d]*": names[:3] for names in _MONTHS.split()},
    r"^([-\d./]{8,10})[-_ T](\d\d)[-._]?(\d\d)[-._]?(\d\d)\b": "${1} ${2}:${3}:${4}",
    r"(\D\d?\d:\d\d:\d\d)[,:](\d)": "${1}.${2}",
    r"(AM|上午|午前|오전) ?(\d?\d:\S+)": "${2} AM",
    r"(PM|下午|午後|오후) ?(\d?\d:\S+)": "${2} PM",
    r"(?i)(\d\s*[ap])\. ?m\.?": "${1}M",
    r"(?i)((?:^|\s)(00?|1[3-9]|2\d):\S+)\s*[ap]m": "${1}",
}
# What each field looks like, in the order in which they are looked for. `{}` is a day or a month.
_DIRECTIVES = {
    r"(?i)(:\d\d(\.\d+)?\s*([AP]M)?\s*(UTC|GMT)?)[-+]\d\d(:?\d\d)?(?![-\d])": r"\1%#z",
    r"(?i)(?<!\d)\d?\d:\d\d([:.\d\s]*)[AP]M": r"%I:%M\1%p",
    r"(?<!\d)\d?\d:\d?\d": "%H:%M",
    r"%M:\d?\d": "%M:%S",
    "|".join(names[:3] for names in _MONTHS.split()): "%b",
    r"%S\.\d+": "%S%.f",
    r"\d{8}": "%Y%m%d",
    r"\d{4}(\D+)\d\d?(\D+)\d\d?(?!\d)": r"%Y\1%m\2%d",
    r"(?<!\d)\d{4}(?!\d)": "%Y",
    r"^(?!.*%b)(\D*)\d\d?(\D+)\d\d?": r"\1{}\2{}",
    r"^(?=.*%b)(\D*)\d\d?": r"\1%d",
    r"(?<!})\d\d": "%y",
}
_SPREADSHEET_DAY = r"^(1899|190[0-5])-\d\d-\d\d "
"""A spreadsheet keeps a duration or a time of day as a date in 1900, or on a Mac in 1904."""
_NO_DATE = re.compile(rf"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?$|{_SPREADSHEET_DAY}")


def parse_dates(cells: pl.Series, known: str = "", spellings: int = 30) -> dict[str, Array]:
    """Unix time if the month comes first, and if the day does; NaN where a cell is no such date.

    With no zone it is UTC. A cell that fits a `known` order is not read in the other. A column has
    up to so many spellings: a spreadsheet drops the time at midnight, and months have names.
    """
    if cells.dtype.is_temporal():
        return dict.fromkeys(ORDERS, cells.dt.epoch("us").to_numpy() / 1e6)
    texts, step = (cells := cells.cast(pl.String)).drop_nulls(), len(cells) // 200 + 1
    example = next(filter(is_date, map(texts.item, range(0, len(texts), step))), "")
    respelled, formats = _respelled(cells, example), formats_of(example)
    formats = {known: formats[known]} if known in formats else formats
    unix_s = {each: _strptime(respelled, each) for each in set(formats.values())}
    blank = np.broadcast_to(np.nan, len(cells))
    readings = {order: unix_s[formats[order]] if order in formats else blank for order in ORDERS}
    if example and spellings > 1 and (is_left := np.isnan(reduce(np.fmax, unix_s.values()))).any():
        for order, left_s in parse_dates(cells.filter(is_left), known, spellings - 1).items():
            readings[order] = readings[order].copy()
            readings[order][is_left] = left_s
    return readings


def parse_times_of_day(cells: pl.Series) -> Array:
    clocks = cells.cast(pl.String).str.replace(_SPREADSHEET_DAY, "")
    return parse_dates("1970-01-01 " + clocks.set(~clocks.str.contains(":"), None))["day-first"]


def is_date(text: str) -> bool:
    return bool(formats_of(text))


@lru_cache(maxsize=4096)
def formats_of(text: str) -> dict[str, str]:
    """The strptime format of a text, for each order of day and month in which it is a date."""
    if len(text) > 64 or not re.search(r"\d", text) or _NO_DATE.match(text.strip(PADDING)):
        return {}
    example = _respelled(pl.Series([text]), text)
    written = re.sub("[%{}]", "%%", example[0])
    for pattern, directive in _DIRECTIVES.items():
        written = re.sub(pattern, directive, written, count=1)
    has_day = re.search("%[Yy]", written) and re.search("%d|{", written)
    if re.search(r"\d", written) or not has_day:
        return {}
    # polars is six times as fast when it is told how many decimals there are.
    if decimals := re.search(r":\d\d\.(\d{3}|\d{6}|\d{9})(?!\d)", example[0]):
        written = written.replace("%.f", f".%{len(decimals[1])}f")
    formats = {"month-first": written.format("%m", "%d"), "day-first": written.format("%d", "%m")}
    return {order: each for order, each in formats.items() if _strptime(example, each)[0] > -np.inf}


def _respelled(cells: pl.Series, example: str) -> pl.Series:
    for pattern, replacement in _RESPELLINGS.items():
        if re.search(pattern, example):
            cells = cells.str.replace(pattern, replacement)
    return cells


def _strptime(cells: pl.Series, directives: str) -> Array:
    moments = cells.str.to_datetime(directives, time_unit="us", strict=False, cache=False)
    unix_s: Array = moments.to_physical().to_numpy() / 1e6
    unix_s[unix_s < -1e10] = np.nan  # %Y would read 24 as the year 24.
    return unix_s


def parse_durations(cells: pl.Series) -> Array:
    """`27:55:41`, `3d 18:47:23.42`, `1.02:03:04`, `55:41.5` or `0:00:01:500`."""
    if cells.dtype == pl.String and cells.head(20).str.contains(_SPREADSHEET_DAY).any():
        cells = cells.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
    if isinstance(cells.dtype, pl.Datetime):
        return _from_spreadsheet(cells)
    if cells.dtype.is_temporal():
        return (cells.cast(pl.Duration("us")).to_physical() / 1e6).to_numpy()
    text = pl.first().cast(pl.String).str.strip_chars(PADDING)
    text = text.str.replace(r"^(\d+)(?:\s*(?i:d|days?),?\s*|[-. ])(\d+:)", "${1}:${2}")
    text = text.str.replace(",", ".", literal=True)
    fields = cells.to_frame().select(text.str.split_exact(":", 3))
    a, b, c, d = (pl.nth(n).str.strip_chars().cast(pl.Float64, strict=False) for n in range(4))
    seconds = (
        pl.when(pl.nth(2).is_null())
        .then(60 * a + b)
        .when(pl.nth(3).is_null())
        .then(HOUR_S * a + 60 * b + c)
        .when(pl.nth(3).str.len_bytes() == 3)
        .then(HOUR_S * a + 60 * b + c + d / 1000)
        .otherwise(DAY_S * a + HOUR_S * b + 60 * c + d)
    )
    return fields.unnest().select(seconds.round(9)).to_series().to_numpy()


def _from_spreadsheet(moments: pl.Series) -> Array:
    """Its 1900 is a leap year."""
    zero = datetime(1899, 12, 31)
    elapsed = moments.dt.replace_time_zone(None) - zero
    seconds: Array = elapsed.dt.total_microseconds().to_numpy() / 1e6
    mac_s = (datetime(1904, 1, 1) - zero).total_seconds()
    shift_s: Array = np.select([seconds >= mac_s, seconds >= 60 * DAY_S], [-mac_s, DAY_S])
    return shift_s + seconds


class SerialClock(NamedTuple):
    """Dates as one number."""

    name: str
    per_second: float
    at_epoch: float = 0
    """Its count at the start of 1970."""
    is_local: bool = False

    @property
    def counts_days(self) -> bool:
        return self.per_second < 1

    def unix_s(self, counts: Array) -> Array:
        if self is _PACKED_DIGITS:
            digits = pl.Series(counts).cast(pl.Int64, strict=False).cast(pl.String)
            return _strptime(digits, "%Y%m%d%H%M%S") + (counts - np.floor(counts))
        if self.counts_days:
            return np.round((counts - self.at_epoch) * DAY_S, 3)
        return (counts - self.at_epoch) / self.per_second


_PACKED_DIGITS = SerialClock("dates as yyyymmddhhmmss", 1, is_local=True)
_SERIAL_CLOCKS = (
    SerialClock("seconds since 1970", 1),
    SerialClock("milliseconds since 1970", 1e3),
    SerialClock("microseconds since 1970", 1e6),
    SerialClock("tenths of a microsecond since 1970", 1e7),
    SerialClock("nanoseconds since 1970", 1e9),
    SerialClock("seconds since 1904, as in LabVIEW", 1, 2_082_844_800),
    SerialClock("days since 1900, as in a spreadsheet", 1 / DAY_S, 25_569, is_local=True),
    SerialClock("days since the year 0, as in MATLAB", 1 / DAY_S, 719_529, is_local=True),
    _PACKED_DIGITS,
)


def serial_clock(counts: Array | str) -> SerialClock | None:
    """The way of counting in which a cell, or the middle one of some, is of recent decades."""
    if isinstance(counts, str):
        if not is_number(counts):
            return None
        counts = parse_numbers(pl.Series([counts]), decimal_comma=False).to_numpy()
    typical = np.sort(counts)[np.isfinite(counts).sum() // 2 :][:1]
    clocks = _SERIAL_CLOCKS if typical.sum() > 30_000 else ()  # The least is a count of days.
    return next((each for each in clocks if 5e8 < each.unix_s(typical).sum() < 3e9), None)
