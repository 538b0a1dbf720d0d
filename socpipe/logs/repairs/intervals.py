"""What the changes from row to row show: charge, steps in load, and the ratio of two signals."""

from collections.abc import Iterable

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import TIME
from socpipe.logs.table import Table
from socpipe.signals import SHORTEST_GAP_S

_WINDOWS = 25


def load_steps(voltage_v: Array, current_a: Array, rows: int = 1) -> tuple[Array, Array]:
    """The change of voltage and of current, over so many rows, at each large change of load."""
    change_v, change_a = (each[rows:] - each[:-rows] for each in (voltage_v, current_a))
    peak_a = np.nanmax(np.abs(current_a), initial=0)
    large = (np.abs(change_a) > 0.1 * peak_a) & (np.abs(change_v) > 0.002)
    return change_v[large], change_a[large]


def changes(*windows: Array) -> Mask:
    changed: Mask = np.logical_or.reduce([np.abs(np.diff(window)) > 0 for window in windows])
    return changed


def typical_ratio(coarse: Array, fine: Array) -> float | None:
    """The median over stretches of sum(coarse) / sum(fine), given the increments of each.

    Stretches end where `coarse` moves, so that its rounding cancels. None if it hardly does.
    """
    known = np.isfinite(coarse) & np.isfinite(fine)
    coarse, fine = coarse[known], fine[known]
    moves = np.flatnonzero(coarse)
    ends = moves[:: max(1, len(moves) // _WINDOWS)]
    above, below = (np.diff(np.cumsum(each)[ends]) for each in (coarse, fine))
    usable = below > 0
    return float(np.median(above[usable] / below[usable])) if usable.sum() >= 2 else None


def near(ratio: float | None, factors: Iterable[float], within: float = 1.3) -> float | None:
    close = (factor for factor in factors if ratio and 1 / within < ratio / factor < within)
    return next(close, None)


def median_positive(values: Array) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else 0.0


def quantile(values: Array, share: float) -> float:
    """Of those that are numbers; 0 if none is. A long column is thinned first."""
    values = values[:: 1 + 2 * (len(values) // 50_000)]
    values = values[np.isfinite(values)]
    place = round(share * (len(values) - 1))
    return float(np.partition(values, place)[place]) if len(values) else 0.0


def last_digit(values: Array) -> float:
    """What the last decimal place that is written is worth; at most 0.01."""
    some = values[np.abs(values) > 0][:: 1 + len(values) // 1000]
    for worth in 10.0 ** -np.arange(2, 14):
        digits = np.round(some / worth)
        is_whole = (np.abs(some / worth - digits) <= 0.01) & (digits != 0)
        if np.count_nonzero(~is_whole) <= len(some) // 50:
            return float(worth)
    return 1e-14


def gap_rows(table: Table) -> Rows:
    """The rows whose interval is long, and ten times the pace on either side of it."""
    rows = table.find(lambda time_s: np.diff(time_s) > SHORTEST_GAP_S, TIME)
    around_s = np.diff([table.at(TIME, rows + n) for n in range(-6, 6)], axis=0)
    pace_s = np.sort(np.delete(around_s, 5, axis=0), axis=0)[-2]
    gaps: Rows = rows[(around_s[5] > 10 * pace_s) & (pace_s > 0)]
    return gaps


def without_gaps(time_s: Array, values: Array) -> Array:
    """Blank after each long silence, in which anything may have been done to the cell."""
    interval_s = np.diff(time_s, prepend=np.nan)
    longest_s = max(600, 20 * quantile(interval_s, 0.5))
    return np.where(interval_s > longest_s, np.nan, values)
