"""Other capacities than the rated: the one that a log itself shows, or the cell's by its age."""

from collections.abc import Iterable, Sequence

import numpy as np

from socpipe.arrays import Array
from socpipe.history.labels.anchors import Anchor
from socpipe.history.labels.charge import Counted
from socpipe.history.labels.limits import VoltageLimits

_CUT_OFF_TOLERANCE_V = 0.05


def measure_capacities_ah(
    batches: Iterable[Counted], anchors: list[Anchor], cut_off_v: float
) -> Array | None:
    """One for each anchor. Where no full discharge follows it, the last one before, or the first.

    A discharge counts if its emptiest row is at the limit. A pulse that touches the limit
    on the way says more about resistance than about capacity.
    """
    starts = np.array([anchor.row for anchor in anchors])
    least_ah = np.array([anchor.charge_ah for anchor in anchors])
    end_v = np.full(len(anchors), np.inf)
    for batch in batches:
        rows = batch.first_row + np.arange(len(batch.charge_ah))
        owners = np.searchsorted(starts, rows, side="right") - 1
        loaded = batch.current_a < 0
        for owner in range(owners[0], owners[-1] + 1):
            own = slice(*np.searchsorted(owners, [owner, owner + 1]))
            charge_ah = np.where(loaded[own], batch.charge_ah[own], np.inf)
            if charge_ah.min() < least_ah[owner]:
                least_ah[owner] = charge_ah.min()
                end_v[owner] = np.inf
            # The last thousandth of the discharge, since the load may fade over a few rows.
            depth_ah = anchors[owner].charge_ah - least_ah[owner]
            at_end = charge_ah <= least_ah[owner] + 0.001 * depth_ah
            end_v[owner] = batch.voltage_v[own][at_end].min(initial=end_v[owner])

    from_full = np.array([anchor.soc == 1 and not anchor.backwards for anchor in anchors])
    measured = np.flatnonzero(from_full & (end_v <= cut_off_v + _CUT_OFF_TOLERANCE_V))
    if not len(measured):
        return None
    latest = np.searchsorted(measured, np.arange(len(anchors)), side="right") - 1
    capacities_ah: Array = np.array([anchor.charge_ah for anchor in anchors]) - least_ah
    return capacities_ah[measured[np.maximum(latest, 0)]]


def aged_capacities_ah(aged_ah: Sequence[tuple[float, float]], anchors: list[Anchor]) -> Array:
    """One for each anchor: the last that was known by its time, or else the first."""
    times_s, capacities_ah = np.array(aged_ah).T
    known = np.searchsorted(times_s, [anchor.time_s for anchor in anchors], side="right")
    return np.asarray(capacities_ah[np.maximum(known - 1, 0)])


def cut_off_v(limits: VoltageLimits, stated_v: float | None) -> float:
    """The log's lowest voltage stands in for the limit only if it lies below the knee."""
    if stated_v is not None:
        return stated_v
    return min(limits.min_v + _CUT_OFF_TOLERANCE_V, 0.72 * limits.max_v)
