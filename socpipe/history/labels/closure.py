"""Stored labels, completed for training: counted back across files, and led into each full."""

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.columns import CURRENT, REFERENCE_SOC, TIME
from socpipe.history.labels.charge import REST_C_RATE, changes, count_charge, find_gaps, floats

_NEGLIGIBLE = 5e-4
_LARGEST_SHORTFALL = 0.03


def completed_soc(frame: pl.DataFrame, capacity_ah: float, cells_in_series: int = 1) -> Array:
    """For a test whose labels count against `capacity_ah`."""
    soc = frame[REFERENCE_SOC].cast(pl.Float64).to_numpy(writable=True)
    # In a test of several files, the first may owe its labels to a charge in a later one.
    if first := int(np.argmax(np.isfinite(soc))):
        [counted] = count_charge([frame[: first + 16]], capacity_ah, cells_in_series)
        start, charge_ah = counted.breaks[counted.breaks <= first].max(initial=0), counted.charge_ah
        soc[start:first] = soc[first] + (charge_ah[start:first] - charge_ah[first]) / capacity_ah
    _close(soc, floats(frame, TIME), floats(frame, CURRENT) / capacity_ah)
    return soc


def _close(soc: Array, time_s: Array, c_rate: Array) -> None:
    """Scale each recharge so that its count ends at full, as by a coulombic efficiency.

    The discharge before it keeps its labels, and the label does not jump when the charge ends.
    But no cell gives much more than it takes: that is a sensor's offset, and is spread over time.
    """
    interval_s = changes(time_s)
    charging = c_rate > REST_C_RATE
    full = (soc == 1) & ~(charging & np.r_[charging[1:], False])
    # No count reaches back past a full cell, a row without a label, or a gap.
    gaps = find_gaps(interval_s)
    known = np.r_[0, np.union1d(np.flatnonzero(full | np.isnan(soc)), gaps)]
    ends = np.flatnonzero(full[1:] & charging[1:]) + 1
    for end in np.setdiff1d(ends, gaps):
        miss = soc[end - 1] + c_rate[end] * interval_s[end] / 3600 - 1
        if not abs(miss) > _NEGLIGIBLE:
            continue
        start = known[np.searchsorted(known, end) - 1]
        if miss < -_LARGEST_SHORTFALL:
            soc[start:end] -= np.interp(time_s[start:end], time_s[[start, end]], [0, miss])
            continue
        recharge = soc[start + np.nanargmin(soc[start:end]) : end]
        taken = np.cumsum(np.maximum(changes(recharge), 0))
        if taken[-1] > 0:
            recharge -= miss * taken / taken[-1]
