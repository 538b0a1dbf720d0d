"""A log cut into rests, charges and discharges. All else in `history` is read from these."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Literal, NamedTuple

import numpy as np

from socpipe import columns
from socpipe.arrays import Array
from socpipe.history.counting import Counted, changes, floats
from socpipe.signals import REST_C_RATE, Runs, interpolated, phase_rows, time_weights_s, with_holes

Kind = Literal["rest", "charge", "discharge"]
"""A discharge is any load that is no charge, so it takes in braking and short stops."""

# Braking also meets the voltage limit with a falling current, but only for seconds.
_SHORTEST_S = 120.0
_LONGEST_PULSE_S, _MOST_STRAY_ROWS = 60.0, 2
_HOLD_TOLERANCE, _LEAST_FALL, _SHORTEST_SLOW_CHARGE_S = 0.004, 0.7, 1200.0
_SHORTEST_SETTLED_S, _SETTLING_S, _SETTLED_V = 500.0, 300.0, 0.006
_END_OF_DISCHARGE = 0.01
STEADY_TOLERANCE, STEADY_SHARE = 0.08, 0.85
"""A load is steady if that share of its charge flows within this tolerance of its mean."""
_MOST_OPEN_ROWS = 250_000


class Sample(NamedTuple):
    row: int
    time_s: float
    voltage_v: float
    current_a: float
    charge_ah: float
    logged_soc: float | None = None


class Load(NamedTuple):
    """The discharge current in a segment."""

    given_ah: float
    duration_s: float
    mean_a: float
    """Weighted by charge, and positive."""
    is_steady: bool
    lowest: Sample
    """Where the voltage is lowest, on the last 1% of the way down."""
    knee_v: float = 0.0
    """How far the voltage fell to there over 1% of the capacity, under no lighter a load."""


class Taper(NamedTuple):
    """The end of a charge whose current had fallen at a held voltage, or had long been constant."""

    voltage_v: float
    current_a: float
    is_held: bool


@dataclass(frozen=True)
class Segment:
    kind: Kind
    samples: tuple[Sample, ...]
    """Its first, fullest, emptiest and last rows, each once and in order."""
    logged_s: float
    """The duration without gaps."""
    moved_ah: float
    """In and out."""
    lost_s: float = 0.0
    """The gap before it, if the charge that flowed then is unknown."""
    opens_log: bool = False
    cycle_index: int | None = None
    end_unix_s: float | None = None
    temperature_c: float | None = None
    logged_soc_rows: int = 0
    load: Load | None = None
    taper: Taper | None = None
    is_settled: bool = False
    """A rest whose voltage has stopped moving."""

    @property
    def first(self) -> Sample:
        return self.samples[0]

    @property
    def last(self) -> Sample:
        return self.samples[-1]


class _Columns(NamedTuple):
    time_s: Array
    voltage_v: Array
    current_a: Array
    charge_ah: Array
    lost_s: Array
    unix_s: Array
    cycle_index: Array
    logged_soc: Array
    temperature_c: Array
    soc_as_logged: Array
    """With its holes."""

    def within(self, start: int, stop: int | None = None) -> "_Columns":
        return _Columns(*(column[start:stop] for column in self))


def find_segments(batches: Iterable[Counted], capacity_ah: float) -> Iterator[Segment]:
    """The rows whose segment may go on in the next batch are held back until that comes."""
    rows, first_row = _Columns(*np.empty((len(_Columns._fields), 0))), 0
    for added, following in pairwise(chain(map(_columns, batches), [None])):
        rows = _Columns(*map(np.concatenate, zip(rows, added or (), strict=True)))
        cuts, count = list(_cuts(rows, capacity_ah)), len(rows.time_s)
        held_from = max(cuts[-3:][0][1], count - _MOST_OPEN_ROWS) if following else count
        weights_s = time_weights_s(rows.time_s)
        for kind, start, stop in cuts:
            if start < (stop := min(stop, held_from)):
                own = rows.within(start, stop)
                yield _segment(kind, own, weights_s[start:stop], first_row + start, capacity_ah)
        rows, first_row = rows.within(held_from), first_row + held_from


def _columns(batch: Counted) -> _Columns:
    frame, absent = batch.frame, np.full(len(batch.frame), np.nan)

    def filled(*names: str) -> Array:
        present = (name for name in names if name in frame.columns and frame[name].count())
        return next((floats(frame, name) for name in present), absent)

    return _Columns(
        batch.time_s,
        batch.voltage_v,
        batch.current_a,
        batch.charge_ah,
        batch.lost_s,
        with_holes(frame, columns.UNIX_TIME),
        filled(columns.CYCLE),
        filled(columns.LOGGED_SOC),
        filled(columns.SURFACE_TEMPERATURE, columns.AMBIENT_TEMPERATURE),
        with_holes(frame, columns.LOGGED_SOC),
    )


def _cuts(rows: _Columns, capacity_ah: float) -> Iterator[tuple[Kind, int, int]]:
    """Between phases, where the count is lost, and where a load's cycle index changes."""
    c_rate, count = rows.current_a / capacity_ah, len(rows.time_s)
    strays = Runs.of(c_rate < -REST_C_RATE)
    in_a_charge = np.minimum(*(c_rate[side] for side in strays.beside(count))) > REST_C_RATE
    strays = strays.where(in_a_charge & (strays.lengths <= _MOST_STRAY_ROWS))
    c_rate = interpolated(c_rate, strays.mask(count))
    phases = phase_rows(c_rate, changes(rows.time_s) * (rows.lost_s == 0), _SHORTEST_S)
    charging, resting = phases["charging"], phases["resting"]

    # A charge ends with its current. A resistance pulse or a stray reading may follow it.
    flows = Runs.of(charging & (c_rate > REST_C_RATE))
    ends = flows.stops[rows.time_s[flows.stops - 1] - rows.time_s[flows.starts] >= _LONGEST_PULSE_S]
    for start, stop in zip(*Runs.of(charging), strict=True):
        if (place := np.searchsorted(ends, stop, "right")) and (end := ends[place - 1]) > start:
            charging[end - (c_rate[end - 1] > 2 * c_rate[end - 2]) : stop] = False

    begins = np.diff(charging, prepend=False) | np.diff(resting, prepend=False) | (rows.lost_s > 0)
    begins |= (abs(changes(rows.cycle_index)) > 0) & ~charging & ~resting
    for start, stop in pairwise([0, *(np.flatnonzero(begins[1:]) + 1).tolist(), count]):
        is_loaded = not resting[start] and (abs(c_rate[start:stop]) > REST_C_RATE).any()
        yield "charge" if charging[start] else "discharge" if is_loaded else "rest", start, stop


def _segment(
    kind: Kind, rows: _Columns, weights_s: Array, first_row: int, capacity_ah: float
) -> Segment:
    def sample(row: int) -> Sample:
        time_s, voltage_v, current_a, charge_ah = (float(column[row]) for column in rows[:4])
        logged_soc = _finite(rows.logged_soc[row])
        return Sample(first_row + row, time_s, voltage_v, current_a, charge_ah, logged_soc)

    last, emptiest = len(weights_s) - 1, int(rows.charge_ah.argmin())
    extremes = () if kind == "rest" else (int(rows.charge_ah.argmax()), emptiest)
    moved_ah = rows.current_a * weights_s / 3600
    loaded = np.flatnonzero(rows.current_a < -REST_C_RATE * capacity_ah)
    load, temperature_c = None, rows.temperature_c[last]
    if kind == "discharge" and len(loaded):
        load_a, given_ah = -rows.current_a[loaded], np.maximum(-moved_ah[loaded], 1e-12)
        mean_a = float(load_a @ given_ah / given_ah.sum())
        steady_ah = given_ah[abs(load_a - mean_a) < STEADY_TOLERANCE * mean_a].sum()
        charge_ah = rows.charge_ah[loaded]
        at_end = loaded[charge_ah <= charge_ah.min() + _END_OF_DISCHARGE * capacity_ah]
        lowest = int(at_end[rows.voltage_v[at_end].argmin()])
        load = Load(
            float(given_ah.sum()),
            float(weights_s[loaded].sum()),
            mean_a,
            bool(steady_ah >= STEADY_SHARE * given_ah.sum()),
            sample(lowest),
            _knee_v(rows.within(0, lowest + 1), capacity_ah),
        )
        temperature_c = rows.temperature_c[loaded].mean()
    dated = np.flatnonzero(np.isfinite(rows.unix_s))[-1:]
    end_unix_s = (rows.unix_s[dated] + rows.time_s[last] - rows.time_s[dated]).tolist()
    return Segment(
        kind,
        tuple(map(sample, sorted({0, *extremes, last}))),
        logged_s=float(weights_s.sum()),
        moved_ah=float(abs(moved_ah).sum()),
        lost_s=float(rows.lost_s[0]),
        cycle_index=None if np.isnan(index := rows.cycle_index[last]) else int(index),
        end_unix_s=end_unix_s[0] if end_unix_s else None,
        temperature_c=_finite(temperature_c),
        logged_soc_rows=int(np.isfinite(rows.soc_as_logged).sum()),
        load=load,
        taper=_taper(rows) if kind == "charge" else None,
        is_settled=kind == "rest" and _is_settled(rows),
    )


def _knee_v(rows: _Columns, capacity_ah: float) -> float:
    as_heavy = rows.current_a <= (1 - STEADY_TOLERANCE) * rows.current_a[-1]
    drawn_ah = np.maximum.accumulate(rows.charge_ah[-1] - rows.charge_ah[as_heavy])
    above_v = rows.voltage_v[as_heavy] - rows.voltage_v[-1]
    return float(np.interp(-_END_OF_DISCHARGE * capacity_ah, drawn_ah, above_v, left=0))


def _taper(rows: _Columns) -> Taper | None:
    ago_s, voltage_v, current_a = rows.time_s[-1] - rows.time_s, rows.voltage_v, rows.current_a
    next_a = np.roll(current_a, -1)
    is_stray = current_a > 2 * np.maximum(np.roll(current_a, 1), next_a)
    current_a = np.where(is_stray, next_a, current_a)
    # Noise can make the first rows of the rest look like part of the charge.
    end_a = float(max(current_a[-1], np.median(current_a[ago_s <= 10])))
    held_v = float(np.median(voltage_v[ago_s <= 60]))
    below = voltage_v < held_v * (1 - _HOLD_TOLERANCE)
    still_rising = np.flatnonzero(below[:-1] & below[1:] & (ago_s[1:] > 10))
    hold = slice(still_rising[-1] + 2 if len(still_rising) else 0, None)
    if ago_s[hold][0] >= _SHORTEST_S and end_a <= _LEAST_FALL * current_a[hold].max():
        return Taper(held_v, end_a, is_held=True)
    if ago_s[0] > _SHORTEST_SLOW_CHARGE_S:
        lately_a = float(np.median(current_a[ago_s <= _SHORTEST_SLOW_CHARGE_S]))
        return Taper(float(voltage_v[-1]), max(end_a, lately_a), is_held=False)
    return None


def _is_settled(rows: _Columns) -> bool:
    time_s, voltage_v = rows.time_s, rows.voltage_v
    drift_v = voltage_v[-1] - np.interp(time_s[-1] - _SETTLING_S, time_s, voltage_v)
    return bool(time_s[-1] - time_s[0] >= _SHORTEST_SETTLED_S and abs(drift_v) < _SETTLED_V)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
