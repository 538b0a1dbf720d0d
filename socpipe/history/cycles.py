"""A test in outline, cycle by cycle: enough to split a campaign and to follow its capacity."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.history.labels import REST_C_RATE
from socpipe.history.phases import phase_rows, time_weights_s
from socpipe.history.training_data import LabelledTest

Load = Literal["drive", "steady discharge", "pulses", "slow discharge", "charge"]
"""From the most like a cell's real use to the least."""

_LEAST_DISCHARGE = 0.03
_LEAST_CYCLE_DEPTH = 0.2
_SLOW_C_RATE = 0.11
_RESTING_SHARE_OF_PULSES = 0.75
# Every chemistry's knee lies above this share of its charge limit, and its cut-off below.
CUT_OFF_SHARE = 0.75
_SHORTEST_REST_S = 500.0
_SETTLING_S, _SETTLED_V = 300.0, 0.006
_FULLEST_REST = 0.5


@dataclass(frozen=True)
class Depth:
    """The charge that is missing from a full cell, at a cut-off or at the end of a settled rest."""

    time_s: float
    depth_ah: float
    voltage_v: float
    temperature_c: float | None
    c_rate: float = 0.0


@dataclass(frozen=True)
class Cycle:
    """A discharge and the charge after it. Times count from the test's first row."""

    first_row: int
    rows: int
    labelled_rows: int
    start_s: float
    end_s: float
    logged_s: float
    """The duration without gaps."""
    throughput: float
    """The labelled charge that flows in and out, in capacities."""
    load: Load
    edge_socs: tuple[float | None, float | None]
    soc_range: tuple[float, float] | None
    cut_off: Depth | None
    """Where a discharge at constant current met the lower voltage limit."""
    rests: tuple[Depth, ...]


def find_cycles(test: LabelledTest, charge_limit_v: float) -> list[Cycle]:
    time_s = test.signals.time_s - test.signals.time_s[0]
    test = test.with_signals(time_s=time_s)
    weights_s = time_weights_s(time_s)
    c_rate = np.nan_to_num(test.signals.current_a) / test.capacity_ah
    charging = phase_rows(c_rate, weights_s)["charging"] & (c_rate > REST_C_RATE)
    bounds = [0, *_ends_of_charges(charging, c_rate * weights_s / 3600), len(time_s)]
    return [
        _cycle(test[first:stop], first, weights_s[first:stop], charge_limit_v)
        for first, stop in pairwise(bounds)
    ]


def _ends_of_charges(charging: Mask, moved: Array) -> list[int]:
    """The row after each charge between two discharges. A charge may pause on its way."""
    starts, stops = _runs(charging)
    given = np.r_[0, np.cumsum(np.maximum(-moved, 0))]
    follows = given[np.r_[starts, len(moved)][1:]] - given[stops] >= _LEAST_CYCLE_DEPTH
    return [int(stop) for stop in stops[follows & (given[starts] >= _LEAST_CYCLE_DEPTH)]]


def _cycle(test: LabelledTest, first_row: int, weights_s: Array, charge_limit_v: float) -> Cycle:
    time_s, soc = test.signals.time_s, test.reference_soc
    c_rate = np.nan_to_num(test.signals.current_a) / test.capacity_ah
    moved = c_rate * weights_s * test.labelled / 3600
    known = soc[test.labelled]
    return Cycle(
        first_row=first_row,
        rows=len(time_s),
        labelled_rows=len(known),
        start_s=float(time_s[0]),
        end_s=float(time_s[-1]),
        logged_s=float(weights_s.sum()),
        throughput=float(abs(moved).sum()),
        load=_load(c_rate, moved, weights_s),
        edge_socs=(_finite(soc[0]), _finite(soc[-1])),
        soc_range=(float(known.min()), float(known.max())) if len(known) else None,
        cut_off=_cut_off(test, c_rate, moved, charge_limit_v),
        rests=tuple(_rests(test, c_rate)),
    )


def _load(c_rate: Array, moved: Array, weights_s: Array) -> Load:
    given = np.maximum(-moved, 0)
    count = np.cumsum(moved)
    if (np.maximum.accumulate(count) - count).max() < max(_LEAST_DISCHARGE, 0.1 * moved.sum()):
        return "charge"
    first, last = np.flatnonzero(given)[[0, -1]]
    resting = abs(c_rate[first : last + 1]) <= REST_C_RATE
    if np.average(resting, weights=weights_s[first : last + 1]) > _RESTING_SHARE_OF_PULSES:
        return "pulses"
    if np.average(-c_rate, weights=given) < _SLOW_C_RATE:
        return "slow discharge"
    return "steady discharge" if _is_steady(c_rate, given) else "drive"


def _is_steady(c_rate: Array, given: Array) -> bool:
    low, high = np.quantile(-c_rate, [0.1, 0.95], weights=given, method="inverted_cdf")
    return bool(high < 1.15 * low)


def _cut_off(
    test: LabelledTest, c_rate: Array, moved: Array, charge_limit_v: float
) -> Depth | None:
    signals, given = test.signals, np.maximum(-moved, 0)
    loaded = np.flatnonzero(test.labelled & (c_rate < -REST_C_RATE))
    if given.sum() < _LEAST_CYCLE_DEPTH or not len(loaded) or not _is_steady(c_rate, given):
        return None
    end = loaded[np.argmin(test.reference_soc[loaded])]
    if not signals.voltage_v[end] <= CUT_OFF_SHARE * charge_limit_v:
        return None
    return Depth(
        time_s=float(signals.time_s[end]),
        depth_ah=float(1 - test.reference_soc[end]) * test.capacity_ah,
        voltage_v=float(signals.voltage_v[end]),
        temperature_c=_finite(np.median(signals.temperature_c[loaded])),
        c_rate=float(np.average(-c_rate, weights=given)),
    )


def _rests(test: LabelledTest, c_rate: Array) -> Iterator[Depth]:
    """Only rests that follow a discharge, since hysteresis sets those after a charge apart."""
    signals, soc = test.signals, test.reference_soc
    starts, stops = _runs(abs(c_rate) <= REST_C_RATE)
    lasted = signals.time_s[stops - 1] - signals.time_s[starts] >= _SHORTEST_REST_S
    emptiest = np.fmin.accumulate(soc)
    for start, stop in zip(starts[lasted], stops[lasted], strict=True):
        time_s, voltage_v, end = signals.time_s[start:stop], signals.voltage_v[start:stop], stop - 1
        drift_v = voltage_v[-1] - np.interp(time_s[-1] - _SETTLING_S, time_s, voltage_v)
        if abs(drift_v) < _SETTLED_V and soc[end] < min(_FULLEST_REST, emptiest[end] + 0.01):
            depth_ah = float(1 - soc[end]) * test.capacity_ah
            temperature_c = _finite(signals.temperature_c[end])
            yield Depth(float(time_s[-1]), depth_ah, float(voltage_v[-1]), temperature_c)


def _runs(rows: Mask) -> tuple[Rows, Rows]:
    edges = np.flatnonzero(np.diff(rows, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
