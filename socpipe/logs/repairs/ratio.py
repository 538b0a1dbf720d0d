"""How two measures of one thing compare, whatever the resets, pauses and rounding in them."""

from collections.abc import Iterable

import numpy as np

from socpipe.arrays import Array

_WINDOWS = 25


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
