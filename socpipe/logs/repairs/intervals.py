"""What the changes from row to row show: charge, steps in load, and the ratio of two signals."""

from collections.abc import Iterable

import numpy as np

from socpipe.arrays import Array, Mask

_WINDOWS = 25


def interval_charge_ah(time_s: Array, current_a: Array, opens_step: Mask | None = None) -> Array:
    """By the trapezoid rule; but an interval that opens a step runs at the new current."""
    mean_a = (current_a[1:] + current_a[:-1]) / 2
    if opens_step is not None:
        np.copyto(mean_a, current_a[1:], where=opens_step)
    mean_a *= np.diff(time_s)
    mean_a /= 3600
    return mean_a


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
