"""Coulomb counting over a log that arrives in batches. The result is the same however it is cut."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, NET_CAPACITY, STEP_COUNT, STEP_ID, TIME, VOLTAGE
from socpipe.settings.cell import CellSettings
from socpipe.signals import (
    GAP_NEIGHBOURS,
    SPIKE_ROWS,
    find_gaps,
    find_spikes,
    interpolated,
    interval_charge_ah,
    is_resting,
    with_holes,
)

Batches = Callable[[], Iterable[pl.DataFrame]]
"""Gives a log's rows in order, a bounded number at a time, as often as it is called."""

# No load moves a cell's voltage by this share and back within a few rows.
_WILD_SHARE = 0.35
_OTHER_PACE = 1.5


@dataclass(frozen=True)
class Counted:
    """One batch, with the charge that has entered the cell since the log's first row."""

    frame: pl.DataFrame
    first_row: int
    time_s: Array
    voltage_v: Array
    """Of one cell."""
    current_a: Array
    charge_ah: Array
    lost_s: Array
    """On the row after a gap over which the charge is unknown, that gap. Elsewhere 0."""


def count_charge(batches: Iterable[pl.DataFrame], cell: CellSettings) -> Iterator[Counted]:
    """Follow the cycler's counter where there is one, else integrate the current.

    Nothing is integrated across a gap: the cycler may have been off, or the rows lost.
    """
    first_row, total_ah, capacity_ah = 0, 0.0, cell.rated_capacity_ah()
    for padded, own in _with_neighbours(batches):
        time_s, voltage_v, current_a = (floats(padded, name) for name in (TIME, VOLTAGE, CURRENT))
        voltage_v = _without_wild_readings(voltage_v) / cell.cells_in_series
        interval_s = changes(time_s)
        gaps = find_gaps(interval_s)
        step_ah = changes(with_holes(padded, NET_CAPACITY))
        breaks = gaps[_loses_count(gaps, interval_s, voltage_v, current_a, step_ah, capacity_ah)]
        if (uncounted := ~np.isfinite(step_ah)).any():
            integrated_ah = integrate_intervals_ah(padded, time_s, current_a, capacity_ah)
            integrated_ah[gaps] = 0.0
            step_ah = np.where(uncounted, integrated_ah, step_ah)
        lost_s = np.zeros(len(padded))
        lost_s[breaks], step_ah[breaks] = interval_s[breaks], 0.0

        charge_ah = total_ah + np.cumsum(step_ah[own])
        signals = time_s[own], voltage_v[own], current_a[own]
        yield Counted(padded[own], first_row, *signals, charge_ah, lost_s[own])
        first_row, total_ah = first_row + len(charge_ah), float(charge_ah[-1])


def integrate_intervals_ah(
    frame: pl.DataFrame, time_s: Array, current_a: Array, capacity_ah: float
) -> Array:
    """The charge between each row and the one before; zero on the first.

    Without step numbers, a step shows where a load begins or ends and a new pace of logging too.
    """
    if step := next((name for name in (STEP_ID, STEP_COUNT) if name in frame.columns), None):
        opens_step = (frame[step][1:] != frame[step][:-1]).fill_null(False).to_numpy()
        return np.append(0.0, interval_charge_ah(time_s, current_a, opens_step))
    opens_step = np.diff(is_resting(current_a, capacity_ah))
    turns, interval_s = np.flatnonzero(opens_step), np.diff(time_s)
    before, own, after = (interval_s.take(turns + n, mode="clip") for n in (-1, 0, 1))
    opens_step[turns] = _paces_differ(before, own) & ~_paces_differ(own, after)
    # Some cyclers write a row only once the load has changed, so the old one ran until then.
    late = turns[~_paces_differ(before, own) & _paces_differ(own, after)]
    charge_ah = interval_charge_ah(time_s, current_a, opens_step)
    charge_ah[late] = current_a[late] * interval_s[late] / 3600
    return np.append(0.0, charge_ah)


def _paces_differ(one_s: Array, other_s: Array) -> Mask:
    return np.asarray(np.maximum(one_s, other_s) > _OTHER_PACE * np.minimum(one_s, other_s))


def changes(values: Array) -> Array:
    """From the row before; zero on the first."""
    change = np.empty(len(values))
    change[:1] = 0.0
    np.subtract(values[1:], values[:-1], out=change[1:])
    return change


def floats(frame: pl.DataFrame, name: str) -> Array:
    """A column with its holes filled from the row before. Holes are the contracts' business."""
    column = frame[name].cast(pl.Float64)
    values = column.to_numpy()
    if np.isfinite(values).all():
        return values
    finite = pl.when(pl.first().is_finite()).then(pl.first())
    filled = finite.forward_fill().backward_fill().fill_null(0.0)
    return column.to_frame().select(filled).to_series().to_numpy()


def _without_wild_readings(voltage_v: Array) -> Array:
    """The reader leaves none, but a table that comes from Python may have them."""
    padded_v = np.pad(voltage_v, SPIKE_ROWS, mode="reflect")
    usual_v = abs(float(np.median(voltage_v[:: 1 + len(voltage_v) // 100])))
    tamed_v = interpolated(padded_v, find_spikes(padded_v, _WILD_SHARE * usual_v))
    return tamed_v[SPIKE_ROWS:-SPIKE_ROWS]


def _loses_count(
    gaps: Rows,
    interval_s: Array,
    voltage_v: Array,
    current_a: Array,
    counter_ah: Array,
    capacity_ah: float,
) -> Mask:
    resting = is_resting(current_a[[gaps - 1, gaps]], capacity_ah).all(axis=0)
    moved_v = abs(voltage_v[gaps] - voltage_v[gaps - 1])
    only_rested = resting & (moved_v < 0.01)
    # A counter that stood still while the voltage moved has missed a charge made elsewhere.
    # Over a short gap only a large fall at rest proves it, since relaxation moves the voltage too.
    is_long = interval_s[gaps] > 1800
    fall_v = voltage_v[gaps - 1] - voltage_v[gaps]
    moved = (resting & (fall_v > np.where(is_long, 0.04, 0.35))) | (is_long & (moved_v > 0.1))
    counter_missed_it = moved & (abs(counter_ah[gaps]) < 0.005 * capacity_ah)
    # One that leapt while the cell only rested was reset.
    counter_was_reset = only_rested & (abs(counter_ah[gaps]) > 0.3 * capacity_ah)
    has_counter = np.isfinite(counter_ah[gaps])
    return np.where(has_counter, counter_missed_it | counter_was_reset, ~only_rested)


def _with_neighbours(batches: Iterable[pl.DataFrame]) -> Iterator[tuple[pl.DataFrame, slice]]:
    """Every row once, in a frame that also holds the rows around it, and its place there."""
    held: pl.DataFrame | None = None
    done = 0
    for batch in batches:
        if held is not None and len(held) - GAP_NEIGHBOURS > done and len(batch):
            ready = len(held) - GAP_NEIGHBOURS
            yield held, slice(done, ready)
            done = min(ready, GAP_NEIGHBOURS + 1)
            held = held[ready - done :]
        held = (batch if held is None else pl.concat([held, batch])).rechunk()
    if held is not None and len(held) > done:
        yield held, slice(done, len(held))
