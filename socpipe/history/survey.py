"""One pass over a log, in bounded memory, for all that `history` needs to know of its rows."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.errors import LogError
from socpipe.history.cell_type import open_circuit_v
from socpipe.history.counting import Counted, count_charge
from socpipe.history.segments import Sample, Segment, find_segments
from socpipe.settings.cell import CellSettings
from socpipe.signals import REST_C_RATE, with_holes

DEPTH_STEP = 0.025
_DEPTH_STEPS = 60
_OPENING_ROWS, _EDGE_ROWS = 20_000, 8
_NEAR_START, _FIRST_MOMENTS_S = 0.05, 5.0


@dataclass(frozen=True)
class Opening:
    """What tells whether a log begins full."""

    nearby_ohm: float | None
    """From steps in current about as large as the first row's, within 5% of the start."""
    later_ohm: float | None
    room_ah: float
    """The most charge that the cell takes before it has given 5%."""
    second_rest_v: float | None = None
    """The second row's voltage at rest. A first row may have its voltage from another moment."""


@dataclass(frozen=True)
class Survey:
    """Of a log, or of several that are joined. Voltages are those of one cell."""

    cell: CellSettings
    start_soc: float | None
    """As the user states it."""
    columns: tuple[str, ...]
    segments: tuple[Segment, ...]
    opening: Opening
    began_unix_s: float | None
    edge_intervals_s: tuple[float, float]
    """The pace of logging at its start and at its end."""
    lowest_v: float
    highest_v: float
    """While not charging, or at the end of a log that stops at its fullest."""
    voltage_by_depth: tuple[float | None, ...]
    """The highest while not charging, in each `DEPTH_STEP` of capacity below the start."""
    ocv_v: tuple[float | None, ...]
    ambient_c: float | None
    coolest_surface_c: float | None

    @property
    def capacity_ah(self) -> float:
        return self.cell.rated_capacity_ah()

    @property
    def first(self) -> Sample:
        return self.segments[0].first

    @property
    def last(self) -> Sample:
        return self.segments[-1].last

    @property
    def rows(self) -> int:
        return self.last.row + 1 - self.first.row

    @property
    def duration_s(self) -> float:
        return self.last.time_s - self.first.time_s

    def clock_s(self, at: Sample) -> float:
        """Unix time, or else the time since the log began."""
        return (self.began_unix_s or 0.0) + (at.time_s - self.first.time_s)

    @property
    def ended_unix_s(self) -> float | None:
        """The wall clock goes on while a test is paused, so the two clocks may end apart."""
        if self.began_unix_s is None:
            return None
        return self.segments[-1].end_unix_s or self.began_unix_s + self.duration_s

    @cached_property
    def depth(self) -> float:
        """The share of the capacity by which it gets below its start."""
        samples = (sample for segment in self.segments for sample in segment.samples)
        return -min(sample.charge_ah for sample in samples) / self.capacity_ah

    @cached_property
    def span(self) -> float:
        """The share of the capacity that its deepest charge or discharge covers.

        A swing ends at a gap, or where half of it is undone, so that drift never adds up.
        """
        largest_ah = from_ah = to_ah = 0.0
        for segment in self.segments:
            if segment.lost_s:
                from_ah = to_ah = segment.first.charge_ah
            for sample in segment.samples:
                swing_ah, onward_ah = to_ah - from_ah, sample.charge_ah - to_ah
                if swing_ah * onward_ah >= 0:
                    to_ah = sample.charge_ah
                elif abs(onward_ah) > abs(swing_ah) / 2:
                    from_ah, to_ah = to_ah, sample.charge_ah
                largest_ah = max(largest_ah, abs(to_ah - from_ah))
        return largest_ah / self.capacity_ah


def survey_log(
    batches: Iterable[pl.DataFrame], settings: CellSettings, start_soc: float | None = None
) -> Survey:
    cell = CellSettings(**settings.model_dump(include=set(CellSettings.model_fields)))
    seen = _Tally(capacity_ah := cell.rated_capacity_ah())
    segments = tuple(find_segments(map(seen.add, count_charge(batches, cell)), capacity_ah))
    if not segments:
        raise LogError("The log has no rows to label.")
    fullest_ah = max(sample.charge_ah for segment in segments for sample in segment.samples)
    # A log that stops on charge has shown no resting voltage for the charge that it took.
    final_v = seen.closing[1, -3:].min() if seen.closing[3, -1] >= fullest_ah else -np.inf
    visited_v = seen.by_depth_v[: int(-seen.least_ah / capacity_ah / DEPTH_STEP) + 1].tolist()
    edges_s = seen.opening[0, :_EDGE_ROWS], seen.closing[0]
    start_s, end_s = (float(np.diff(time_s).max(initial=0)) for time_s in edges_s)
    return Survey(
        cell,
        start_soc,
        tuple(name for name in seen.names if name != columns.REFERENCE_SOC),
        segments,
        _opening(seen.opening, capacity_ah),
        seen.began_unix_s,
        (start_s, end_s),
        float(seen.lowest_v),
        float(max(seen.highest_v, final_v, seen.lowest_v)),
        tuple(round(v, 5) if v > -np.inf else None for v in visited_v),
        seen.ocv_v,
        _quantile_c(seen.temperatures_c[columns.AMBIENT_TEMPERATURE], 0.5),
        # A cell heats itself, and may come from a warmer charge: the chamber is at its coolest.
        _quantile_c(seen.temperatures_c[columns.SURFACE_TEMPERATURE], 0.005),
    )


class _Tally:
    """What segments do not keep of the rows. Its edges hold time, voltage, current and charge."""

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah, self.least_ah = capacity_ah, 0.0
        self.opening = self.closing = np.empty((4, 0))
        self.lowest_v, self.highest_v = np.inf, -np.inf
        self.by_depth_v = np.full(_DEPTH_STEPS, -np.inf)
        self.temperatures_c: dict[str, list[Array]] = defaultdict(list)

    def add(self, batch: Counted) -> Counted:
        if not batch.first_row:
            self.names, self.began_unix_s = batch.frame.columns, _began_unix_s(batch)
            self.ocv_v = open_circuit_v(batch, self._capacity_ah)
        signals = batch.time_s, batch.voltage_v, batch.current_a, batch.charge_ah
        voltage_v, current_a = (np.r_[self.closing[n, -2:], signals[n]] for n in (1, 2))
        voltage_v[current_a > REST_C_RATE * self._capacity_ah] = -np.inf
        # Held for three rows: neither a spike, nor a voltage sampled just before its current.
        held_v = np.minimum(np.minimum(voltage_v[2:], voltage_v[1:-1]), voltage_v[:-2])
        deepest_ah = np.minimum(np.minimum.accumulate(batch.charge_ah), self.least_ah)
        step_ah, own = DEPTH_STEP * self._capacity_ah, slice(len(deepest_ah) - len(held_v), None)
        first_visit = (batch.charge_ah - deepest_ah < step_ah)[own]
        depth = np.minimum(-deepest_ah[own] / step_ah, _DEPTH_STEPS - 1).astype(np.intp)
        np.maximum.at(self.by_depth_v, depth[first_visit], held_v[first_visit])
        self.lowest_v, self.least_ah = min(self.lowest_v, batch.voltage_v.min()), deepest_ah[-1]
        self.highest_v = held_v.max(initial=self.highest_v)

        wanted = _OPENING_ROWS - self.opening.shape[1]
        self.opening = np.hstack([self.opening, [each[:wanted] for each in signals]])
        self.closing = np.hstack([self.closing, [each[-_EDGE_ROWS:] for each in signals]])
        self.closing = self.closing[:, -_EDGE_ROWS:]
        for name in columns.AMBIENT_TEMPERATURE, columns.SURFACE_TEMPERATURE:
            some_c = with_holes(batch.frame, name)[:: 1 + len(batch.frame) // 20_000]
            self.temperatures_c[name].append(some_c[np.isfinite(some_c)])
        return batch


def _opening(signals: Array, capacity_ah: float) -> Opening:
    charge_ah = signals[3]
    near = np.maximum.accumulate(abs(charge_ah)) < _NEAR_START * capacity_ah
    before_discharge = np.minimum.accumulate(charge_ah) > -_NEAR_START * capacity_ah
    room_ah = float(charge_ah[before_discharge].max())
    second_rest_v, (time_s, voltage_v, current_a) = None, (nearby := signals[:3, near])[:, 1:]
    if len(time_s) and time_s[0] - signals[0, 0] <= _FIRST_MOMENTS_S:
        ohm = _step_ohm(time_s, voltage_v, current_a)
        second_rest_v = ohm and float(voltage_v[0] - ohm * current_a[0])
    return Opening(_step_ohm(*nearby), _step_ohm(*signals[:3]), room_ah, second_rest_v)


def _step_ohm(time_s: Array, voltage_v: Array, current_a: Array) -> float | None:
    """dV/dI over a second, or one row if that is longer, for steps about as large as the load.

    Smaller steps would overstate it: a cold cell's resistance falls as its current grows.
    """
    later = np.searchsorted(time_s, time_s + 1.0 - 1e-6)
    rows = np.flatnonzero(later < len(time_s))
    step_a = current_a[later[rows]] - current_a[rows]
    large = abs(step_a) > max(0.6 * abs(current_a[0]), 1e-9)
    ohm = (voltage_v[later[rows]] - voltage_v[rows])[large] / step_a[large]
    return float(np.median(ohm[ohm > 0])) if (ohm > 0).any() else None


def _began_unix_s(batch: Counted) -> float | None:
    unix_s = with_holes(batch.frame, columns.UNIX_TIME)
    dated = np.flatnonzero(np.isfinite(unix_s))[:1]
    return next(iter((unix_s[dated] - batch.time_s[dated] + batch.time_s[0]).tolist()), None)


def _quantile_c(samples_c: list[Array], share: float) -> float | None:
    known_c = np.concatenate(samples_c)
    return round(float(np.quantile(known_c, share)), 2) if len(known_c) else None
