"""A cell's signals, and what every stage means by a rest, a gap, a run and a spike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from socpipe import columns
from socpipe.arrays import Array, Mask, Rows

REST_C_RATE = 0.005
"""A cell rests while its current is no larger than this. It allows for a cycler's offset."""
LIGHT_LOAD_C_RATE = 0.025
"""Under no more load than this, the voltage may stand for the open-circuit voltage."""
IDLE_C_RATE = 0.05
"""What a product's own sensor cannot tell from a rest: its offset, and a standby load."""

SHORTEST_GAP_S = 30.0
ALWAYS_A_GAP_S = 3700.0
"""Some cyclers log a rest once an hour, and none less often."""
GAP_RATIO = 10.0
"""A cycler logs each step at its own pace, so a gap is judged against the intervals around it."""
GAP_NEIGHBOURS = 5
SHORTEST_SPARSE_S = 60.0

SPIKE_ROWS = 3
"""The most rows that a spike can last."""

Phase = Literal["driving", "charging", "resting"]
PHASES: tuple[Phase, ...] = get_args(Phase)


@dataclass(frozen=True)
class Signals:
    """All that an estimator may see of a log."""

    time_s: Array
    voltage_v: Array
    current_a: Array
    temperature_c: Array
    """The cell's surface, else the ambient; NaN where neither is known."""
    counter_ah: Array | None = None
    """The net charge that the product's own counter has seen, if it has one."""

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, cells_in_series: int = 1) -> Self:
        surface_c = with_holes(frame, columns.SURFACE_TEMPERATURE)
        ambient_c = with_holes(frame, columns.AMBIENT_TEMPERATURE)
        # Until the surface sensor first speaks the ambient stands in; after that it never does.
        has_spoken = np.logical_or.accumulate(np.isfinite(surface_c))
        return cls(
            with_holes(frame, columns.TIME).copy(),
            with_holes(frame, columns.VOLTAGE) / cells_in_series,
            with_holes(frame, columns.CURRENT).copy(),
            np.where(has_spoken, surface_c, ambient_c),
        )

    @property
    def has_temperature(self) -> bool:
        return bool(np.isfinite(self.temperature_c).any())

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Signals":
        return Signals(**{k: one[rows] for k, one in vars(self).items() if one is not None})


def with_holes(frame: pl.DataFrame, name: str) -> Array:
    """NaN where a value is missing, and throughout if the column is. It may be read-only."""
    if name not in frame.columns:
        return np.full(frame.height, np.nan)
    return frame[name].cast(pl.Float64).to_numpy()


def is_resting(current_a: Array, capacity_ah: float) -> Mask:
    return np.abs(current_a) <= REST_C_RATE * capacity_ah


def find_gaps(interval_s: Array) -> Rows:
    """The intervals in which the logger was off or rows were lost, so that the load is unknown.

    A gap lasts over an hour, or is long and far longer than the pace around it.
    """
    long = np.flatnonzero(interval_s > SHORTEST_GAP_S)
    if not len(long):
        return long
    offsets = np.delete(np.arange(2 * GAP_NEIGHBOURS + 1), GAP_NEIGHBOURS)
    around_s = np.pad(interval_s, GAP_NEIGHBOURS)[long[:, None] + offsets]
    # The second longest: one more gap nearby must not hide this one.
    pace_s = np.sort(around_s, axis=1)[:, -2]
    gaps: Rows = long[interval_s[long] > np.fmin(GAP_RATIO * pace_s, ALWAYS_A_GAP_S)]
    return gaps


def is_sparse(interval_s: Array) -> Mask:
    """Far longer than the whole log's usual interval: a gap, or part of a step logged thinly."""
    sparse: Mask = interval_s > max(SHORTEST_SPARSE_S, GAP_RATIO * np.nanmedian(interval_s))
    return sparse


class Runs(NamedTuple):
    """Unbroken stretches of rows. `zip(*runs)` gives each one's start and stop."""

    starts: Rows
    stops: Rows
    """The row after each run."""

    @classmethod
    def of(cls, mask: Mask) -> "Runs":
        edges = np.flatnonzero(np.diff(np.concatenate([[False], mask, [False]])))
        return cls(edges[::2], edges[1::2])

    @property
    def lengths(self) -> Rows:
        return self.stops - self.starts

    def where(self, chosen: Mask) -> "Runs":
        return Runs(self.starts[chosen], self.stops[chosen])

    def mask(self, rows: int) -> Mask:
        if not len(self.starts):
            return np.zeros(rows, bool)
        opened, closed = (np.bincount(each, minlength=rows + 1) for each in self)
        return np.cumsum(opened - closed)[:rows] > 0

    def beside(self, rows: int) -> tuple[Rows, Rows]:
        """The rows before and after. A run at either end of the signal has its one twice."""
        before = np.where(self.starts > 0, self.starts - 1, np.minimum(self.stops, rows - 1))
        return before, np.where(self.stops < rows, self.stops, before)

    def ranges(self, values: Array) -> Array:
        """The highest value in each run less the lowest."""
        edges, padded = np.column_stack(self).ravel(), np.append(values, 0)
        return (np.maximum.reduceat(padded, edges) - np.minimum.reduceat(padded, edges))[::2]

    def heights(self, values: Array) -> Array:
        """The smaller of the jumps into and out of each run."""
        before, after = self.beside(len(values))
        jumps = values[self.starts] - values[before], values[self.stops - 1] - values[after]
        smaller: Array = np.abs(jumps).min(axis=0)
        return smaller

    def returns(self, values: Array) -> Mask:
        """Whether the signal goes on after each run about where it left off."""
        before, after = self.beside(len(values))
        goes_on: Mask = np.abs(values[after] - values[before]) < self.heights(values) / 2
        return goes_on


def find_spikes(values: Array, height: float) -> Mask:
    """Up to three rows that leave the signal by over `height`, after which it goes on as before.

    The first and the last row have one neighbour only, and must lie five times as far from it.
    """
    values, is_spike = values.copy(), np.zeros(len(values), bool)
    for runs in excursions(values, height):
        is_spike |= runs.where(runs.returns(values)).mask(len(values))
        values[:] = interpolated(values, is_spike)
    if len(values) > 2:
        is_spike[[0, -1]] |= np.abs(values[[0, -1]] - values[[1, -2]]) > 5 * height
    return is_spike


def excursions(values: Array, height: float) -> Iterator[Runs]:
    """Runs that lie over `height` above both their neighbours, or below both; shortest first.

    These are the candidates for spikes. `values` may be repaired between one length and the next.
    """
    for length in range(1, SPIKE_ROWS + 1):
        starts = np.flatnonzero(np.abs(np.diff(values[:-length])) > height) + 1
        if not len(starts):
            return
        inside = values[starts[:, None] + np.arange(length)]
        sides = values[starts - 1], values[starts + length]
        above, below = inside.min(1) - np.maximum(*sides), np.minimum(*sides) - inside.max(1)
        if len(starts := starts[np.maximum(above, below) > height]):
            yield Runs(starts, starts + length)


def interpolated(values: Array, bad: Mask) -> Array:
    """A copy, with a straight line through each run of bad rows."""
    repaired, good = values.copy(), np.flatnonzero(~bad)
    if 0 < len(good) < len(values):
        repaired[bad] = np.interp(np.flatnonzero(bad), good, values[good])
    return repaired


def interval_charge_ah(time_s: Array, current_a: Array, opens_step: Mask | None = None) -> Array:
    """By the trapezoid rule; but an interval that opens a step runs at the new current."""
    mean_a = (current_a[1:] + current_a[:-1]) / 2
    if opens_step is not None:
        np.copyto(mean_a, current_a[1:], where=opens_step)
    mean_a *= np.diff(time_s)
    mean_a /= 3600
    return mean_a


def time_weights_s(time_s: Array) -> Array:
    """Half of the interval on either side of each row. A gap in the log counts for nothing."""
    interval_s = np.diff(time_s, prepend=time_s[:1])
    interval_s[find_gaps(interval_s)] = 0.0
    interval_s[~(interval_s > 0)] = 0.0
    weights_s: Array = (interval_s + np.roll(interval_s, -1)) / 2
    return weights_s


def phase_rows(c_rate: Array, weights_s: Array, shortest_s: float = 300.0) -> dict[Phase, Mask]:
    """Which rows belong to each phase.

    A rest is five minutes without current, and a charge is five minutes of charging with no
    discharge between. All else is driving, so regenerative braking and a short stop are too.
    """
    quiet = np.abs(c_rate) <= REST_C_RATE
    resting = _lasting(quiet, weights_s, shortest_s)
    charging = _lasting(~resting & ~(c_rate < -REST_C_RATE), weights_s * ~quiet, shortest_s)
    return {"driving": ~resting & ~charging, "charging": charging, "resting": resting}


def _lasting(rows: Mask, weights_s: Array, shortest_s: float) -> Mask:
    """Those of `rows` that lie in an unbroken run long enough to be a phase."""
    run = np.cumsum(np.diff(rows, prepend=False))
    lasting: Mask = rows & (np.bincount(run, weights_s)[run] >= shortest_s)
    return lasting
