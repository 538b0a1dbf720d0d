"""Figures of a column that its blanks, gaps and a few wild values do not move."""

from collections.abc import Callable

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import TIME
from socpipe.logs.blocks import BlockTable
from socpipe.signals import GAP_NEIGHBOURS, find_gaps


def is_fresh(values: Array) -> Mask:
    return np.append(True, values[1:] != values[:-1])


def tamed(values: Array) -> Array:
    """With NaN for what lies far beyond the rest, before bad samples have been looked for."""
    low, high = quantile(values, 0.02), quantile(values, 0.98)
    reach = 2 * (high - low) or np.inf
    return np.where((values > low - reach) & (values < high + reach), values, np.nan)


def among_numbers(find: Callable[[Array], Mask], values: Array) -> Mask:
    """The rows that `find` picks when it is shown no blanks."""
    is_picked = np.isfinite(values)
    if is_picked.any():
        is_picked[is_picked] = find(values[is_picked])
    return is_picked


def agreement(products: Array) -> float:
    """1 if all are positive, -1 if all are negative, by weight."""
    return float(np.nansum(products) / (np.nansum(np.abs(products)) or 1))


def quantile(values: Array, share: float) -> float:
    """Of those that are numbers; 0 if none is. A long column is thinned first."""
    values = values[:: 1 + 2 * (len(values) // 20_000)]
    values = values[np.isfinite(values)]
    place = round(share * (len(values) - 1))
    return np.float64(np.partition(values, place)[place] if len(values) else 0)


def median_positive(values: Array) -> float:
    return quantile(values[values > 0], 0.5)


def peak(values: Array) -> float:
    """The size that few exceed, of those that are not zero."""
    return quantile(np.abs(values[values != 0]), 0.98)


def level(signal: Array, share: float) -> float:
    """A quantile of its size, which no error code raises, however long the code stands."""
    return min(quantile(np.abs(signal), share), peak(signal[is_fresh(signal)]))


def is_whole(values: Array) -> bool:
    return not (np.abs(values - values.round()) > 1e-6).any()


def last_digit(values: Array) -> float:
    """What the last decimal place that is written is worth; at most 0.01."""
    some = values[np.abs(values) > 0][:: 1 + len(values) // 1000]
    for worth in 10.0 ** -np.arange(2, 14):
        digits = np.round(some / worth)
        is_exact = (np.abs(some / worth - digits) <= 0.01) & (digits != 0)
        if np.count_nonzero(~is_exact) <= len(some) // 50:
            return float(worth)
    return 1e-14


def follows_gap(time_s: Array) -> Mask:
    """After a gap, anything may have been done to the cell."""
    return np.isin(np.arange(len(time_s)), find_gaps(np.diff(time_s)) + 1)


def gap_rows(table: BlockTable) -> Rows:
    return table.find(follows_gap, TIME, margin=GAP_NEIGHBOURS + 1)
