"""One pass over a log, in bounded memory, for all that `history` needs to know of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.errors import LogError
from socpipe.history.cell_type import open_circuit_v
from socpipe.history.counting import Counted, count_charge, with_holes
from socpipe.history.segments import Sample, Segment, Segmenter
from socpipe.settings.cell import CellSettings
from socpipe.signals import REST_C_RATE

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
    capacity_ah = settings.rated_capacity_ah()
    segmenter, voltages = Segmenter(capacity_ah), _Voltages(capacity_ah)
    opening, closing_s = np.empty((4, 0)), np.empty(0)
    samples_c = {columns.AMBIENT_TEMPERATURE: [closing_s], columns.SURFACE_TEMPERATURE: [closing_s]}
    names: tuple[str, ...] = ()
    ocv_v: tuple[float | None, ...] = ()
    began_unix_s = None
    for batch in count_charge(batches, settings):
        segmenter.add(batch)
        voltages.add(batch)
        signals = batch.time_s, batch.voltage_v, batch.current_a, batch.charge_ah
        opening = np.hstack([opening, [each[: _OPENING_ROWS - len(opening.T)] for each in signals]])
        closing_s = np.append(closing_s, batch.time_s[-_EDGE_ROWS:])[-_EDGE_ROWS:]
        for name in samples_c.keys() & batch.frame.columns:
            sample_c = batch.frame[name].gather_every(1 + len(batch.frame) // 20_000)
            samples_c[name].append(sample_c.cast(pl.Float64).to_numpy())
        if not batch.first_row:
            names = tuple(name for name in batch.frame.columns if name != columns.REFERENCE_SOC)
            ocv_v, began_unix_s = open_circuit_v(batch, capacity_ah), _began_unix_s(batch)
    if not names:
        raise LogError("The log has no rows to label.")
    start_s, end_s = (
        float(np.diff(t).max(initial=0)) for t in (opening[0, :_EDGE_ROWS], closing_s)
    )
    return Survey(
        CellSettings(**settings.model_dump(include=set(CellSettings.model_fields))),
        start_soc,
        names,
        tuple(segmenter.segments()),
        _opening(opening, capacity_ah),
        began_unix_s,
        (start_s, end_s),
        *voltages.result(),
        ocv_v,
        _quantile_c(samples_c[columns.AMBIENT_TEMPERATURE], 0.5),
        # A cell heats itself, and may come from a warmer charge: the chamber is at its coolest.
        _quantile_c(samples_c[columns.SURFACE_TEMPERATURE], 0.005),
    )


class _Voltages:
    """What shows a cell's chemistry and its limits."""

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._lowest_v, self._by_depth_v = np.inf, np.full(_DEPTH_STEPS, -np.inf)
        self._highest_v = self._final_v = -np.inf
        self._least_ah = self._most_ah = 0.0
        self._recent_v: Array = np.empty(0)

    def add(self, batch: Counted) -> None:
        charging = batch.current_a > REST_C_RATE * self._capacity_ah
        recent_v = np.concatenate([self._recent_v, np.where(charging, -np.inf, batch.voltage_v)])
        # Held for three rows: neither a spike, nor a voltage sampled just before its current.
        held_v = np.minimum(np.minimum(recent_v[2:], recent_v[1:-1]), recent_v[:-2])
        deepest_ah = np.minimum(np.minimum.accumulate(batch.charge_ah), self._least_ah)
        step_ah, own = DEPTH_STEP * self._capacity_ah, slice(len(charging) - len(held_v), None)
        first_visit = (batch.charge_ah - deepest_ah < step_ah)[own]
        depth = np.minimum(-deepest_ah[own] / step_ah, _DEPTH_STEPS - 1).astype(np.intp)
        np.maximum.at(self._by_depth_v, depth[first_visit], held_v[first_visit])
        self._lowest_v = min(self._lowest_v, batch.voltage_v.min())
        self._highest_v = held_v.max(initial=self._highest_v)
        self._least_ah, self._most_ah = deepest_ah[-1], batch.charge_ah.max(initial=self._most_ah)
        self._recent_v = recent_v[-2:]
        # A log that stops on charge has shown no resting voltage for the charge that it took.
        is_fullest = batch.charge_ah[-1] == self._most_ah
        self._final_v = batch.voltage_v[-3:].min() if is_fullest else -np.inf

    def result(self) -> tuple[float, float, tuple[float | None, ...]]:
        visited_v = self._by_depth_v[: int(-self._least_ah / self._capacity_ah / DEPTH_STEP) + 1]
        by_depth_v = tuple(round(v, 5) if v > -np.inf else None for v in visited_v.tolist())
        highest_v = max(self._highest_v, self._final_v, self._lowest_v)
        return float(self._lowest_v), float(highest_v), by_depth_v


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
    known_c = (sample_c := np.concatenate(samples_c))[np.isfinite(sample_c)]
    return round(float(np.quantile(known_c, share)), 2) if len(known_c) else None
