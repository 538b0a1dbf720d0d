"""The cell's present capacity, as a share of the young training cell's, along a campaign.

Two things measure it: how far below full the cell is when it rests at a given voltage, and how
much a constant current draws from it down to the cut-off. Each is compared only with its like,
so that neither cold nor a heavy load is taken for fade.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from socpipe.arrays import Array
from socpipe.history.cycles import Cycle, Depth
from socpipe.history.groups import grouped
from socpipe.history.split import Role

_DAY_S = 86_400.0
_NOISE = 0.02
_FEWEST_CYCLES_OF_A_CLOCK = 4
_MOST_UNDATED_SHARE = 0.2

_LIKE_RATE, _LIKE_CUT_OFF_V, _LIKE_TEMPERATURE_C = 0.12, 0.06, 2.5
# Where no temperature is logged, a step in capacity is put down to a change of chamber.
_LARGEST_STEP, _FASTEST_FADE_PER_CYCLE = 0.04, 0.003

_YOUNG_DAYS, _YOUNG_CYCLES, _YOUNG_RESTED_CYCLES = 14, 40, 10
_COLDEST_REST_C = 10.0
_BIN_V, _NEAREST_YOUNG_V = 0.02, 0.04
# On a flatter curve, such as LFP's, ten millivolts would pass for over 2% of fade.
_FLATTEST_PER_V = 2.0

Shares = tuple[tuple[float, float], ...]
"""Times, each with the share then. Between them it is interpolated; with none, it is 1."""


@dataclass(frozen=True)
class PlacedCycle:
    cycle: Cycle
    role: Role
    cell: str | None
    undated_test: str | None
    """All dated tests of a cell are on one clock, and each other test is on its own."""
    origin_s: float
    """When its test began, on that clock."""

    @property
    def clock(self) -> "Clock":
        return self.cell, self.undated_test


Clock = tuple[str | None, str | None]


@dataclass(frozen=True)
class _Measurement:
    depth: Depth
    clock: Clock
    time_s: float
    cycle: int
    trains: bool


_Points = dict[Clock, list[tuple[float, float]]]


def capacity_shares(cycles: Sequence[PlacedCycle], seen: Collection[Role]) -> dict[Clock, Shares]:
    """From the cycles whose role is in `seen`. The others are only counted."""
    clocks = grouped(sorted(cycles, key=_time_s), lambda each: each.clock)
    cut_offs, rests = [], []
    for clock, own in clocks.items():
        for number, placed in enumerate(own):
            if placed.role in seen:
                cut_offs += _measurements(placed, number, [placed.cycle.cut_off])
                rests += _measurements(placed, number, placed.cycle.rests if not clock[1] else ())
    by_cut_offs, by_rests = _by_cut_offs(cut_offs), _by_rests(rests)

    shares = {}
    for clock, own in clocks.items():
        times_s = np.array([_time_s(placed) for placed in own if placed.role in seen])
        rested, loaded = by_rests.get(clock, []), by_cut_offs.get(clock, [])
        # Rests are blind to resistance, so they are preferred where they are nearly as frequent.
        frequent = _distance_s(times_s, rested) <= 2 * _distance_s(times_s, loaded) + _DAY_S
        shares[clock] = _smoothed(rested if frequent else loaded)
    trained = {(each.clock, each.time_s) for each in cut_offs + rests if each.trains}
    for cell_clocks in grouped(clocks, lambda clock: clock[0]).values():
        shares |= _of_one_cell({clock: clocks[clock] for clock in cell_clocks}, shares, trained)
    return shares


def share_at(shares: Sequence[tuple[float, float]], time_s: Array | float) -> Array:
    times_s, values = np.array(shares or [(0.0, 1.0)]).T
    return np.asarray(np.interp(time_s, times_s, values))


def _of_one_cell(
    clocks: Mapping[Clock, Sequence[PlacedCycle]],
    shares: Mapping[Clock, Shares],
    trained: Collection[tuple[Clock, float]],
) -> dict[Clock, Shares]:
    """If many of its tests cannot be placed in its life, all count against its young capacity.

    Otherwise tests of the same day could be labelled on different scales.
    """
    measured = [share for clock in clocks for _, share in shares[clock]]
    if all(abs(share - 1) <= _NOISE for share in measured):
        return dict.fromkeys(clocks, ())
    in_training = [share for c in clocks for at_s, share in shares[c] if (c, at_s) in trained]
    young = max(in_training or measured)
    constant = () if abs(young - 1) <= _NOISE else ((0.0, young),)
    discharges = {c: sum(p.cycle.load != "charge" for p in own) for c, own in clocks.items()}
    unplaced = sum(n for c, n in discharges.items() if c[1] and n < _FEWEST_CYCLES_OF_A_CLOCK)
    if unplaced > _MOST_UNDATED_SHARE * sum(discharges.values()):
        return dict.fromkeys(clocks, constant)
    return {clock: shares[clock] or constant for clock in clocks}


def _by_cut_offs(measurements: Sequence[_Measurement]) -> _Points:
    """A condition that begins late in a campaign takes over the share that is known by then."""
    conditions: list[list[_Measurement]] = []
    for each in sorted(measurements, key=lambda each: each.time_s):
        if like := [condition for condition in conditions if _is_like(each, condition)]:
            max(like, key=len).append(each)
        else:
            conditions.append([each])

    points: _Points = {}
    for condition in sorted(conditions, key=lambda own: not any(each.trains for each in own)):
        if len(condition) < 2:
            continue
        reference = [each for each in condition if each.trains] or condition
        young_ah: dict[str | None, float] = {}
        for clock, own in grouped(reference, lambda each: each.clock).items():
            known = float(share_at(_smoothed(points.get(clock, [])), own[0].time_s))
            first_ah = max(each.depth.depth_ah for each in own[:3]) / known
            young_ah[clock[0]] = max(young_ah.get(clock[0], 0.0), first_ah)
        for each in condition:
            share = each.depth.depth_ah / median(young_ah.values())
            points.setdefault(each.clock, []).append((each.time_s, share))
    return points


def _is_like(new: _Measurement, condition: Sequence[_Measurement]) -> bool:
    depth, first = new.depth, condition[0].depth
    if abs(depth.c_rate / first.c_rate - 1) > _LIKE_RATE:
        return False
    if abs(depth.voltage_v - first.voltage_v) > _LIKE_CUT_OFF_V:
        return False
    if depth.temperature_c is not None and first.temperature_c is not None:
        return abs(depth.temperature_c - first.temperature_c) <= _LIKE_TEMPERATURE_C
    last = next((each for each in reversed(condition) if each.clock == new.clock), None)
    allowed = _LARGEST_STEP + (_FASTEST_FADE_PER_CYCLE * (new.cycle - last.cycle) if last else 0)
    return abs(depth.depth_ah - (last.depth if last else first).depth_ah) < allowed * first.depth_ah


def _by_rests(measurements: Sequence[_Measurement]) -> _Points:
    warm = [
        each
        for each in measurements
        if each.depth.temperature_c is None or each.depth.temperature_c >= _COLDEST_REST_C
    ]
    bins = grouped(_young(warm), lambda depth: round(depth.voltage_v / _BIN_V))
    if len(bins) < 2:
        return {}
    curve = [np.median([(d.voltage_v, d.depth_ah) for d in own], axis=0) for own in bins.values()]
    curve_v, curve_ah = np.array(sorted(map(tuple, curve))).T
    points: _Points = {}
    for each in warm:
        voltage_v = each.depth.voltage_v
        around_v = np.clip(voltage_v + np.array([-_BIN_V, 0, _BIN_V]), curve_v[0], curve_v[-1])
        below_ah, young_ah, above_ah = np.interp(around_v, curve_v, curve_ah)
        if (
            around_v[1] == voltage_v
            and abs(curve_v - voltage_v).min() <= _NEAREST_YOUNG_V
            and 0 < below_ah - above_ah <= _FLATTEST_PER_V * young_ah * np.ptp(around_v)
        ):
            share = each.depth.depth_ah / float(young_ah)
            points.setdefault(each.clock, []).append((each.time_s, share))
    return points


def _young(rests: Sequence[_Measurement]) -> Iterator[Depth]:
    for own in grouped((each for each in rests if each.trains), lambda each: each.clock).values():
        last_cycle = sorted({each.cycle for each in own})[:_YOUNG_RESTED_CYCLES][-1]
        last_cycle = min(last_cycle, own[0].cycle + _YOUNG_CYCLES)
        last_s = own[0].time_s + _YOUNG_DAYS * _DAY_S
        yield from (e.depth for e in own if e.cycle <= last_cycle and e.time_s <= last_s)


def _measurements(
    placed: PlacedCycle, number: int, depths: Sequence[Depth | None]
) -> list[_Measurement]:
    trains = placed.role == "training"
    return [
        _Measurement(depth, placed.clock, placed.origin_s + depth.time_s, number, trains)
        for depth in depths
        if depth
    ]


def _time_s(placed: PlacedCycle) -> float:
    return placed.origin_s + placed.cycle.start_s


def _distance_s(times_s: Array, points: Sequence[tuple[float, float]]) -> float:
    """From a cycle to the nearest measurement, on average."""
    if not points:
        return np.inf
    known_s = np.r_[-np.inf, sorted(time_s for time_s, _ in points), np.inf]
    after = np.searchsorted(known_s, times_s)
    return float(np.minimum(known_s[after] - times_s, times_s - known_s[after - 1]).mean())


def _smoothed(points: Sequence[tuple[float, float]]) -> Shares:
    """A running median of three drops a stray measurement, and keeps a step."""
    if not points:
        return ()
    times_s, shares = np.array(sorted(points)).T
    padded = np.pad(shares, 1, mode="edge")
    smooth = np.median([padded[:-2], shares, padded[2:]], axis=0).round(5)
    return tuple(zip(times_s.tolist(), smooth.tolist(), strict=True))
