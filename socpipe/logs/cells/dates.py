"""Dates in any order and spelling. Whether the day comes first is settled over the whole file."""

import re
from datetime import date

import numpy as np
import polars as pl

from socpipe.logs.cells.durations import DAY_S, parse_durations
from socpipe.logs.cells.numbers import PADDING, parse_numbers

_CLOCK = (
    r"T?(?P<clock>[0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?(?:[.,:][0-9]+)?)"
    r"(?:\s*(?P<half>[AaPp])\.?[Mm]\.?)?"
    r"(?:\s*(?:Z|UTC|GMT)?(?:(?P<zone_h>[-+][0-9]{2}):?(?P<zone_m>[0-9]{2})?)?)"
)
_PLAIN_CLOCK = re.compile(r"(.*[ T])(\d\d:\d\d:\d\d(?:\.\d+)?)")
_MONTHS = (
    "jan feb|fév mar|mär|mrz apr|avr may|mai jun|juin jul|juil aug|aoû sep oct|okt nov dec|dez|déc"
)
_EPOCH = date(1970, 1, 1)


def split_moments(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The text of each day, and the seconds since its midnight; in UTC if a zone is given."""
    if (split := _split_at_fixed_places(text)) is not None:
        return split
    hours, minutes, seconds = (pl.col("clock").struct.field(f"field_{n}") for n in range(3))
    hour = hours.cast(pl.Float64)
    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + (half == "p") * 12)
    second = seconds.str.replace("[,:]", ".").cast(pl.Float64, strict=False).fill_null(0)
    zone_sign = 1 - 2 * pl.col("zone_h").str.starts_with("-").cast(pl.Float64)
    zone_s = pl.col("zone_h").cast(pl.Float64) * 3600
    zone_s += zone_sign * pl.col("zone_m").cast(pl.Float64).fill_null(0) * 60
    since_midnight = hour * 3600 + minutes.cast(pl.Float64, strict=False) * 60 + second
    fields = text.str.extract_groups(_CLOCK).struct.unnest()
    fields = fields.with_columns(pl.col("clock").str.splitn(":", 3))
    # A spreadsheet leaves the time off at midnight.
    clock_s = fields.select(since_midnight.fill_null(0) - zone_s.fill_null(0)).to_series()
    return text.str.replace(_CLOCK, " ").str.strip_chars(PADDING), clock_s


def _split_at_fixed_places(text: pl.Series) -> tuple[pl.Series, pl.Series] | None:
    """Several times faster than a regular expression, for the way that most cyclers write."""
    match = _PLAIN_CLOCK.fullmatch(text[0] or "") if len(text) else None
    if match is None or not (text.str.len_bytes() == len(match[0])).all():
        return None
    clock_s = parse_durations(text.str.slice(match.start(2)))
    if clock_s.null_count() > text.null_count():
        return None
    return text.str.slice(0, match.start(2) - 1), clock_s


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
    if len(numbers) != 3:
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


def is_day(text: str) -> bool:
    return not (np.isnan(midnight_s(text, True)) and np.isnan(midnight_s(text, False)))


def is_date(text: str) -> bool:
    day = re.sub(_CLOCK, " ", text).strip(PADDING)
    is_duration = day.startswith(("1899", "1900"))
    is_epoch = day.replace(".", "", 1).isdigit() and day == text.strip(PADDING)
    return is_day(day) and not (is_duration or is_epoch)


def from_serial(numbers: pl.Series) -> pl.Series:
    """Unix time from seconds or a fraction of them, or from Excel's or MATLAB's count of days."""
    typical = numbers.median()
    if not isinstance(typical, float):
        return numbers
    for zero_day in (25_569, 719_529):
        if 7_000 < typical - zero_day < 40_000:
            return ((numbers - zero_day) * DAY_S).round(3)
    per_second = next((10**n for n in (0, 3, 6, 7, 9) if 5e8 < typical / 10**n < 4e9), 1)
    return numbers / per_second


def is_serial(text: str) -> bool:
    seconds = from_serial(parse_numbers(pl.Series([text]), decimal_comma=False))[0]
    return seconds is not None and 5e8 < seconds < 4e9
