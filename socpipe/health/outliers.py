"""Cycles that are no measurement, told from their capacity alone."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from socpipe.arrays import Array

_NEIGHBOURS = 5
_LEAST_MARGIN = 0.025
_MARGIN_DEVIATIONS = 6
# A rest gives back a few percent, and that is real. A cut-short cycle can only be too low.
_HIGH_MARGINS = 3


def find_outliers(capacity_ah: Array) -> NDArray[np.bool_]:
    """Values far from both the cycles before and the cycles after. A step is no outlier."""
    if len(capacity_ah) <= _NEIGHBOURS:
        return np.zeros(len(capacity_ah), dtype=bool)
    steps = np.diff(capacity_ah)
    rate = np.median(steps)
    deviation = 1.4826 * np.median(abs(steps - rate))
    margin = max(_LEAST_MARGIN * np.median(capacity_ah), _MARGIN_DEVIATIONS * deviation)

    level = capacity_ah - rate * np.arange(len(capacity_ah))
    before, after = _median_before(level), _median_before(level[::-1])[::-1]
    too_low = level < np.fmin(before, after) - margin
    too_high = level > np.fmax(before, after) + _HIGH_MARGINS * margin
    return np.asarray(too_low | too_high)


def _median_before(values: Array) -> Array:
    """NaN where fewer than three come before: those might all be outliers themselves."""
    padded = np.r_[np.full(_NEIGHBOURS, np.nan), values[:-1]]
    medians = np.nanmedian(sliding_window_view(padded, _NEIGHBOURS)[3:], axis=1)
    return np.concatenate([np.full(3, np.nan), medians])
