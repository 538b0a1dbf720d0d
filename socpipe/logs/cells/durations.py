"""Elapsed time written as a clock: `27:55:41`, `3d 18:47:23.42`, `1.02:03:04`, `0:00:01:500`."""

from datetime import datetime

import polars as pl

from socpipe.logs.cells.numbers import PADDING

DAY_S = 86_400.0
_DURATION = (
    r"^(?:(?<days>\d+)(?:\s*(?i:d|days?),?\s*|[-. ]))?"
    r"(?<a>\d+):\s?(?<b>\d+)(?::\s?(?<c>\d+))?(?::(?<d>\d+))?(?<fraction>[.,]\d+)?$"
)
_SPREADSHEET_ZERO = datetime(1899, 12, 31)


def parse_durations(cells: pl.Series) -> pl.Series:
    """In seconds. Two fields are minutes and seconds; four end in milliseconds or begin in days."""
    if cells.dtype == pl.String:
        return _from_text(cells)
    if isinstance(cells.dtype, pl.Datetime):
        return _from_spreadsheet(cells)
    if cells.dtype == pl.Time:
        return cells.cast(pl.Int64) / 1e9
    return cells.dt.total_microseconds() / 1e6


def _from_text(text: pl.Series) -> pl.Series:
    hours, minutes, rest = text.str.splitn(":", 3).struct.unnest()
    seconds = (
        hours.cast(pl.UInt32, strict=False) * 3600.0
        + minutes.cast(pl.UInt32, strict=False) * 60.0
        + rest.cast(pl.Float64, strict=False)
    )
    if seconds.null_count() == text.null_count():
        return seconds
    text = text.str.strip_chars(PADDING)
    if text.str.contains("^(1899|1900)-").any():
        return _from_spreadsheet(text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False))

    days, a, b, c, d = (pl.col(name).cast(pl.Float64) for name in ("days", *"abcd"))
    fraction = pl.col("fraction").str.replace(",", ".", literal=True).cast(pl.Float64)
    whole = (
        pl.when(c.is_null())
        .then(a * 60 + b)
        .when(d.is_null())
        .then(a * 3600 + b * 60 + c)
        .when(pl.col("d").str.len_bytes().max() == 3)
        .then(a * 3600 + b * 60 + c + d / 1000)
        .otherwise(a * DAY_S + b * 3600 + c * 60 + d)
    )
    fields = text.str.extract_groups(_DURATION.replace(r"\d", "[0-9]")).struct.unnest()
    return fields.select(days.fill_null(0) * DAY_S + whole + fraction.fill_null(0)).to_series()


def _from_spreadsheet(moments: pl.Series) -> pl.Series:
    """A spreadsheet keeps a duration as a date early in 1900, a year that it takes for leap."""
    seconds = (moments.dt.replace_time_zone(None) - _SPREADSHEET_ZERO).dt.total_microseconds() / 1e6
    return seconds + (seconds >= 60 * DAY_S) * DAY_S
