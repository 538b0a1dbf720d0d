"""Elapsed time written as a clock: `27:55:41`, `3d 18:47:23.42`, `1.02:03:04`, `0:00:01:500`."""

import re
from datetime import datetime

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.logs.values.shapes import Shape, match_shapes

DAY_S = 86_400.0
_DURATION = re.compile(
    rb"^[\s'\"]*(?:(?P<days>0+)(?:\s*(?i:d|days?),?\s*|[-. ]))?"
    rb"(?P<a>0+):\s?(?P<b>0+)(?::\s?(?P<c>0+))?(?::(?P<d>0+))?(?:[.,](?P<fraction>0+))?[\s'\"]*$"
)
SPREADSHEET_DURATION = "^(1899|190[0-5])-"


def parse_durations(cells: pl.Series) -> Array:
    """In seconds. Two fields are minutes and seconds; four end in milliseconds or begin in days."""
    if cells.dtype == pl.String and cells.head(20).str.contains(SPREADSHEET_DURATION).any():
        cells = cells.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
    if isinstance(cells.dtype, pl.Datetime):
        return _from_spreadsheet(cells)
    if cells.dtype == pl.Time:
        return (cells.cast(pl.Int64) / 1e9).to_numpy()
    if isinstance(cells.dtype, pl.Duration):
        return (cells.dt.total_microseconds() / 1e6).to_numpy()
    seconds = np.full(len(cells), np.nan)
    for shape in match_shapes(cells.cast(pl.String), _DURATION):
        seconds[shape.rows] = np.round(_whole_s(shape) + shape.fraction("fraction"), 9)
    return seconds


def _whole_s(shape: Shape) -> Array:
    worths: list[float] = [3600, 60, 1] if shape.match["c"] else [60, 1]
    if shape.match["d"]:
        worths = [*worths, 1e-3] if len(shape.match["d"]) == 3 else [DAY_S, *worths]
    fields = (worth * shape.number(group) for worth, group in zip(worths, "abcd", strict=False))
    return sum(fields, DAY_S * shape.number("days"))


def _from_spreadsheet(moments: pl.Series) -> Array:
    """A duration is kept as a date in 1900, which is taken for a leap year, or on a Mac in 1904."""
    zero = datetime(1899, 12, 31)
    seconds: Array = (
        moments.dt.replace_time_zone(None) - zero
    ).dt.total_microseconds().to_numpy() / 1e6
    mac_s = (datetime(1904, 1, 1) - zero).total_seconds()
    shift_s: Array = np.select([seconds >= mac_s, seconds >= 60 * DAY_S], [-mac_s, DAY_S])
    return seconds + shift_s
