"""The cell's present capacity along a campaign, which labels count against.

Two things measure it: how far below full the cell is when it rests at a given voltage, and how
much a load draws from it down to the cut-off. Each is compared only with its like, so that neither
cold nor a heavy load is taken for fade. The result is a share of the young training cell's.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from statistics import median

import numpy as np

from socpipe.arrays import Array, grouped
from socpipe.history.join import DAY_S, CellTest, Clock
from socpipe.history.labels import Labels, Stretch
from socpipe.history.segments import Sample
from socpipe.notes import listed

# A discharge ends at a cut-off if it gets below the first share of the charge limit. Below the
# second, a mild load leaves next to nothing in a warm lithium-ion cell.
_CUT_OFF_SHARE, _EMPTY_SHARE = 0.75, 0.72
_CUT_OFF_TOLERANCE_V, _LEAST_DEPTH = 0.05, 0.1
_LIKE_RATE, _LIKE_CUT_OFF_V, _LIKE_TEMPERATURE_C = 0.12, 0.06, 2.5
# Where no temperature is logged, a step in capacity is put down to a change of chamber.
_LARGEST_STEP, _FASTEST_FADE_PER_CYCLE = 0.04, 0.003
# No new cell gives less of its rating than this under a mild load, when it is warm.
_LEAST_NEW_SHARE, _MILD_C_RATE, _WARM_C, _FEWEST_REPEATS = 0.8, 1.1, 20.0, 3
_LIKE_LOAD = 0.6

_YOUNG_DAYS, _YOUNG_CYCLES, _YOUNG_RESTED_CYCLES = 14, 40, 10
_COLDEST_REST_C, _FULLEST_REST = 10.0, 0.5
_BIN_V, _NEAREST_YOUNG_V = 0.02, 0.04
# On a flatter curve, such as LFP's, ten millivolts would pass for over 2% of fade.
_FLATTEST_PER_V = 2.0

# A smaller change is taken for noise. The second holds where tests cannot be put in order.
_LEAST_FADE, _LEAST_UNDATED_FADE = 0.02, 0.1
_LARGEST_AGE_STEP = 1.4
_FEWEST_CYCLES_OF_A_CLOCK, _MOST_UNDATED_SHARE = 4, 0.2

Curve = Sequence[tuple[float, float]]
"""Times, each with a value. Between them it is interpolated, and beyond them held."""
RankOf = Callable[[CellTest, int, int], int]
"""For rows from one number up to another: the side of the split, with 0 for training."""


@dataclass(frozen=True)
class State:
    """A cut-off or a settled rest: a moment whose voltage, load and temperature fix the SoC."""

    at: Sample
    voltage_v: float
    temperature_c: float | None
    c_rate: float = 0.0
    """0 at a rest."""
    is_steady: bool = False
    is_mild: bool = False
    """Whether it ends far below the knee under a light enough load, so that the cell is empty."""


@dataclass(frozen=True, kw_only=True)
class _Measurement(State):
    test: CellTest
    time_s: float
    cycle: int
    rank: int
    depth_ah: float
    """The charge that is missing from a full cell."""


def at_present_capacity(
    tests: Sequence[CellTest],
    rank_of: RankOf = lambda *_: 0,
    stated_ah: Callable[[CellTest], Curve] = lambda _: (),
) -> dict[CellTest, Labels]:
    """No label is informed by a measurement of a higher rank than its own rows'.

    `stated_ah` gives a cell's capacity by date, for `label_capacity = "aged"`.
    """
    measurements = list(_measure(tests, rank_of))

    @cache
    def shares(rank: int, is_aged: bool) -> Mapping[CellTest, Curve]:
        seen = [each for each in measurements if each.rank <= rank]
        return _as_measured(tests, seen) if is_aged else _shares(tests, seen)

    def capacity_ah(test: CellTest, stretch: Stretch, stated: Curve) -> float:
        time_s = test.survey.clock_s(stretch.emptiest)
        is_aged = test.survey.cell.label_capacity == "aged"
        if stated:
            return _value(stated, time_s)
        # An anchor's own row ends the cycle before it.
        rank = rank_of(test, stretch.samples[:2][-1].row, stretch.samples[-1].row + 1)
        return test.survey.capacity_ah * _value(shares(rank, is_aged)[test], time_s)

    def capacities_ah(test: CellTest) -> Sequence[float]:
        labels, choice = test.labels, test.survey.cell.label_capacity
        if labels.are_logged or choice == "measured":
            return _own_discharges_ah(labels) or labels.capacities_ah
        stated = stated_ah(test) if choice == "aged" and test.survey.began_unix_s else ()
        return [capacity_ah(test, stretch, stated) for stretch in labels.stretches]

    return {test: replace(test.labels, capacities_ah=tuple(capacities_ah(test))) for test in tests}


def on_capacity(labelled: Mapping[CellTest, Labels]) -> Iterator[str]:
    """What the user should know of the capacity that these labels count against."""
    counted = {test: labels for test, labels in labelled.items() if not labels.are_logged}
    shares = [c / t.survey.capacity_ah for t in counted for c in counted[t].capacities_ah]
    if not shares:
        return
    cell = next(iter(counted)).survey.cell
    if cell.label_capacity != "rated":
        rated = [t.name for t in counted if counted[t].capacities_ah == t.labels.capacities_ah]
        lacking = "No discharge runs from full to the cut-off"
        if cell.label_capacity == "aged":
            lacking = "No capacity_table is stated, and no cycles of the cell show its capacity"
        if rated:
            yield f"{lacking}, so {listed(rated)} counts against the rated {cell.capacity_ah:g} Ah."
    elif set(shares) != {1}:
        yield (
            "SoC is a share of the present capacity, which the logs show to be "
            f"{min(shares):.0%} to {max(shares):.0%} of the young cell's."
        )
        if any(more > _LARGEST_AGE_STEP * less for less, more in pairwise(sorted(shares))):
            yield (
                "The logs fall into groups of very different capacity, which are taken for ages "
                "of one cell type. If they are different cell types, give each its own --workspace."
            )
    ends = (each for each in _measure(list(counted), lambda *_: 0) if each.c_rate)
    warm = [each for each in ends if each.temperature_c is None or each.temperature_c >= _WARM_C]
    most = max(warm, key=lambda each: each.depth_ah, default=None)
    if most and most.depth_ah < _CUT_OFF_SHARE * cell.rated_capacity_ah():
        yield (
            f"capacity_ah is {cell.capacity_ah:g}, but no log gives more than {most.depth_ah:.3g} "
            f"Ah from full to empty ({most.test.name}). Unless the cell is cold or worn, or these "
            "logs stop early, correct capacity_ah or the unit of the current."
        )


def _measure(tests: Sequence[CellTest], rank_of: RankOf) -> Iterator[_Measurement]:
    for own in grouped(tests, lambda test: test.clock).values():
        cycles_before = 0
        for test in sorted(own, key=lambda test: test.survey.began_unix_s or 0):
            rows, rated_ah = [cycle.peak.row for cycle in test.cycles], test.survey.capacity_ah
            for state in [*cut_offs(test), *_rests(test)]:
                at = state.at
                depth_ah = float(1 - test.labels.at([at])[0]) * rated_ah
                anchor = test.labels.stretches[test.labels.stretch_at(at.row)].anchor
                if depth_ah >= _LEAST_DEPTH * rated_ah and not (anchor and anchor.is_borrowed):
                    yield _Measurement(
                        **vars(state),
                        test=test,
                        time_s=test.survey.clock_s(at),
                        cycle=cycles_before + bisect_right(rows, at.row),
                        rank=rank_of(test, at.row, at.row + 1),
                        depth_ah=depth_ah,
                    )
            cycles_before += len(rows)


def cut_offs(test: CellTest) -> Iterator[State]:
    rated_ah, limit_v = test.survey.capacity_ah, test.limits.max_v
    emptiest_ah = [stretch.emptiest.charge_ah for stretch in test.labels.stretches]
    for cycle in test.cycles:
        # A load may dip below the knee, and go on to draw more before the cell is charged.
        left_ah = cycle.trough.charge_ah - emptiest_ah[test.labels.stretch_at(cycle.trough.row)]
        load = cycle.load if left_ah < 0.005 * rated_ah else None
        if load and load.lowest.voltage_v <= _CUT_OFF_SHARE * limit_v:
            main = max(cycle.discharging, key=lambda each: each.load.given_ah if each.load else 0)
            is_light = max(load.mean_a, -load.lowest.current_a) <= _MILD_C_RATE * rated_ah
            is_mild = is_light and load.lowest.voltage_v <= _empty_v(test)
            is_steady = load.is_steady and load.given_ah >= _LEAST_DEPTH * rated_ah
            facts = main.temperature_c, load.mean_a / rated_ah, is_steady, is_mild
            yield State(cycle.trough, load.lowest.voltage_v, *facts)


def _empty_v(test: CellTest) -> float:
    """A sodium-ion cell has no knee, so only a stated cut-off can show that it is empty."""
    limits, stated_v = test.limits, test.survey.cell.voltage_min_v
    if stated_v is not None:
        return min(stated_v + _CUT_OFF_TOLERANCE_V, _EMPTY_SHARE * limits.max_v)
    return 0.0 if limits.may_be_sodium else _EMPTY_SHARE * limits.max_v


def _rests(test: CellTest) -> Iterator[State]:
    """None that follows a charge, since hysteresis sets those apart."""
    least_ah = 0.0
    for segment in test.survey.segments:
        if segment.lost_s:
            least_ah = segment.first.charge_ah
        if segment.kind == "charge":
            least_ah = np.inf
        if segment.load:
            least_ah = min(least_ah, *(sample.charge_ah for sample in segment.samples))
        end, celsius = segment.last, segment.temperature_c
        if (
            segment.is_settled
            and abs(end.charge_ah - least_ah) < 0.01 * test.survey.capacity_ah
            and (celsius is None or celsius >= _COLDEST_REST_C)
            and test.labels.at([end])[0] < _FULLEST_REST
        ):
            yield State(end, end.voltage_v, celsius)


def _shares(tests: Sequence[CellTest], seen: Sequence[_Measurement]) -> dict[CellTest, Curve]:
    by_cut_offs = _curves(_by_cut_offs([each for each in seen if each.c_rate]))
    by_rests = _curves(_by_rests([each for each in seen if not each.c_rate]))
    curves = {}
    for clock, own in grouped(tests, lambda test: test.clock).items():
        times_s = np.array(
            [test.survey.clock_s(cycle.peak) for test in own for cycle in test.cycles]
        )
        rested, loaded = by_rests.get(clock, ()), by_cut_offs.get(clock, ())
        # Rests are blind to resistance, so they are preferred where they are nearly as frequent.
        are_frequent = _distance_s(times_s, rested) <= 2 * _distance_s(times_s, loaded) + DAY_S
        curves[clock] = rested if are_frequent else loaded
    cells = grouped(tests, lambda test: test.cell).values()
    return {test: own for cell in cells for test, own in _of_one_cell(cell, curves, seen)}


def _of_one_cell(
    tests: Sequence[CellTest], curves: Mapping[Clock, Curve], seen: Sequence[_Measurement]
) -> Iterator[tuple[CellTest, Curve]]:
    """A test that shows no capacity takes that of its folder, or else the young cell's.

    If many cannot be placed in its life, only a large fade counts. Otherwise tests of the same
    day could be labelled on different scales.
    """
    clocks = grouped(tests, lambda test: test.clock)
    points = [(clock, *point) for clock in clocks for point in curves[clock]]
    if all(abs(share - 1) <= _LEAST_FADE for _, _, share in points):
        yield from ((test, ()) for test in tests)
        return
    trained = {(each.test.clock, each.time_s) for each in _trainers(seen)}
    young = max([p[2] for p in points if p[:2] in trained] or [p[2] for p in points])
    given = [e.depth_ah / e.test.survey.capacity_ah for e in seen if e.test.clock in clocks]
    # A worn cell may be the only one that was measured.
    if abs(young - 1) <= _LEAST_FADE or not _could_give(max(given), young):
        young = 1.0
    discharges = {clock: sum(len(test.cycles) for test in own) for clock, own in clocks.items()}
    unplaced = sum(n for c, n in discharges.items() if c[1] and n < _FEWEST_CYCLES_OF_A_CLOCK)
    is_placed = unplaced <= _MOST_UNDATED_SHARE * sum(discharges.values())

    def is_clear(curve: Curve) -> bool:
        return any(is_placed or abs(share / young - 1) > _LEAST_UNDATED_FADE for _, share in curve)

    clear = {clock: curves[clock] for clock in clocks if is_clear(curves[clock])}
    for folder in grouped(tests, lambda test: test.logs[0].folder).values():
        measured = (test for test in folder if test.clock in clear)
        shown = [_value(clear[t.clock], t.survey.clock_s(t.survey.last)) for t in measured]
        are_alike = 2 * len(shown) >= len(folder) and np.ptp(shown) <= _LEAST_UNDATED_FADE
        usual = median(shown) if are_alike else young
        for test in folder:
            possible = (each for each in (usual, young) if _could_give(1 - test.soc_range[0], each))
            yield test, clear.get(test.clock) or [(0.0, next(possible, 1.0))]


def _could_give(depth: float, share: float) -> bool:
    return depth <= (1 + _LEAST_UNDATED_FADE) * share


def _by_cut_offs(ends: Sequence[_Measurement]) -> list[tuple[_Measurement, float]]:
    """A condition that begins late in a campaign takes over the share that is known by then."""
    points: list[tuple[_Measurement, float]] = []
    for condition in sorted(_conditions(ends), key=lambda own: min(each.rank for each in own)):
        known, young_ah = _curves(points), dict[str | None, float]()
        for clock, own in grouped(_trainers(condition), lambda each: each.test.clock).items():
            first_ah = max(each.depth_ah for each in own[:3])
            first_ah /= _value(known.get(clock, ()), own[0].time_s)
            young_ah[clock[0]] = max(young_ah.get(clock[0], 0.0), first_ah)
        # Young cells scatter about their median. One that is clearly worn has no say in it.
        least_ah = (1 - _LEAST_UNDATED_FADE) * max(young_ah.values())
        usual_ah = median(each for each in young_ah.values() if each >= least_ah)
        new_ah = _new_ah(condition, usual_ah, ends)
        if new_ah or len(condition) > 1:
            points += [(each, each.depth_ah / (new_ah or usual_ah)) for each in condition]
    return points


def _new_ah(
    condition: Sequence[_Measurement], best_ah: float, ends: Sequence[_Measurement]
) -> float | None:
    """What a new cell would give, if even the best of these is a worn one's.

    With no temperature logged, a cell that is cycled again and again is taken to be warm.
    """
    first = condition[0]
    least_ah, celsius = _LEAST_NEW_SHARE * first.test.survey.capacity_ah, first.temperature_c
    is_warm = len(condition) >= _FEWEST_REPEATS if celsius is None else celsius >= _WARM_C
    if not (first.is_mild and is_warm and best_ah < least_ah):
        return None
    deep = [each for each in ends if each.depth_ah >= least_ah]
    alike_ah = [each.depth_ah for each in deep if each.c_rate >= _LIKE_LOAD * first.c_rate]
    return max(alike_ah, default=None) if deep else first.test.survey.capacity_ah


def _conditions(ends: Iterable[_Measurement]) -> list[list[_Measurement]]:
    """Steady discharges with their like, in order of time. Each other load stands alone."""
    steady: list[list[_Measurement]] = []
    others = []
    for each in sorted(ends, key=lambda each: each.time_s):
        if not each.is_steady:
            others.append([each])
        elif like := [condition for condition in steady if _is_like(each, condition)]:
            max(like, key=len).append(each)
        else:
            steady.append([each])
    return steady + others


def _is_like(new: _Measurement, condition: Sequence[_Measurement]) -> bool:
    first = condition[0]
    if abs(new.c_rate / first.c_rate - 1) > _LIKE_RATE:
        return False
    if abs(new.voltage_v - first.voltage_v) > _LIKE_CUT_OFF_V:
        return False
    if new.temperature_c is not None and first.temperature_c is not None:
        return abs(new.temperature_c - first.temperature_c) <= _LIKE_TEMPERATURE_C
    last = next((e for e in reversed(condition) if e.test.clock == new.test.clock), None)
    allowed = _LARGEST_STEP + (_FASTEST_FADE_PER_CYCLE * (new.cycle - last.cycle) if last else 0)
    return abs(new.depth_ah - (last or first).depth_ah) < allowed * new.test.survey.capacity_ah


def _by_rests(rests: Sequence[_Measurement]) -> Iterator[tuple[_Measurement, float]]:
    bins = grouped(_young(_trainers(rests)), lambda each: round(each.voltage_v / _BIN_V))
    if len(bins) < 2:
        return
    curve = [np.median([(e.voltage_v, e.depth_ah) for e in own], axis=0) for own in bins.values()]
    curve_v, curve_ah = np.array(sorted(map(tuple, curve))).T
    for each in rests:
        around_v = np.clip(each.voltage_v + np.array([-_BIN_V, 0, _BIN_V]), *curve_v[[0, -1]])
        below_ah, young_ah, above_ah = np.interp(around_v, curve_v, curve_ah)
        if (
            around_v[1] == each.voltage_v
            and abs(curve_v - each.voltage_v).min() <= _NEAREST_YOUNG_V
            and 0 < below_ah - above_ah <= _FLATTEST_PER_V * young_ah * np.ptp(around_v)
        ):
            yield each, each.depth_ah / float(young_ah)


def _young(rests: Sequence[_Measurement]) -> list[_Measurement]:
    """The first on each clock, unless another had given clearly more at as high a voltage."""
    early = []
    for own in grouped(rests, lambda each: each.test.clock).values():
        last_cycle = sorted({each.cycle for each in own})[:_YOUNG_RESTED_CYCLES][-1]
        last_cycle = min(last_cycle, own[0].cycle + _YOUNG_CYCLES)
        last_s = own[0].time_s + _YOUNG_DAYS * DAY_S
        early += [each for each in own if each.cycle <= last_cycle and each.time_s <= last_s]
    early.sort(key=lambda each: -each.voltage_v)
    most_ah = np.maximum.accumulate([each.depth_ah for each in early])
    least_ah = (1 - _LEAST_UNDATED_FADE / 2) * most_ah
    return [each for each, ah in zip(early, least_ah, strict=True) if each.depth_ah >= ah]


def _as_measured(tests: Sequence[CellTest], seen: Sequence[_Measurement]) -> dict[CellTest, Curve]:
    """Each clock's commonest steady discharge, as a share of the rating and not of the young."""
    curves: dict[Clock, Curve] = {}
    for own in grouped((e for e in seen if e.is_steady), lambda each: each.test.clock).values():
        usual = max(_conditions(own), key=len)
        curves |= _curves((each, each.depth_ah / each.test.survey.capacity_ah) for each in usual)
    return {test: curves.get(test.clock, ()) for test in tests}


def _own_discharges_ah(labels: Labels) -> list[float]:
    """For each stretch, its own from full to the cut-off; or else the last before, or the first.

    A pulse that touches the limit on the way says more about resistance than about capacity.
    """
    limits, stated_v = labels.limits, labels.survey.cell.voltage_min_v
    # The log's lowest voltage stands in for the limit only if it lies below the knee.
    lowest_v = min(limits.min_v + _CUT_OFF_TOLERANCE_V, _EMPTY_SHARE * limits.max_v)
    end_v = (lowest_v if stated_v is None else stated_v) + _CUT_OFF_TOLERANCE_V
    loads = [segment for segment in labels.survey.segments if segment.load]
    starts, measured_ah = [segment.first.row for segment in loads], {}
    for place, stretch in enumerate(labels.stretches):
        since, ended = stretch.since, bisect_right(starts, stretch.emptiest.row) - 1
        load = loads[ended].load if ended >= 0 else None
        is_whole = (
            since and load and since.at.row < load.lowest.row and load.lowest.voltage_v <= end_v
        )
        if since and since.soc == 1 and is_whole and not labels.are_logged:
            measured_ah[place] = since.at.charge_ah - stretch.emptiest.charge_ah
    places = list(measured_ah)
    latest = (max(bisect_right(places, n) - 1, 0) for n in range(len(labels.stretches)))
    return [measured_ah[places[each]] for each in latest] if places else []


def _trainers(measurements: Sequence[_Measurement]) -> list[_Measurement]:
    """Those of training, or else those that are nearest to it."""
    lowest = min((each.rank for each in measurements), default=0)
    return [each for each in measurements if each.rank == lowest]


def _curves(points: Iterable[tuple[_Measurement, float]]) -> dict[Clock, Curve]:
    """A running median of three drops a stray measurement, and keeps a step."""
    curves: dict[Clock, Curve] = {}
    for clock, own in grouped(points, lambda point: point[0].test.clock).items():
        times_s, shares = np.array(sorted((each.time_s, share) for each, share in own)).T
        padded = np.pad(shares, 1, mode="edge")
        smooth = np.median([padded[:-2], shares, padded[2:]], axis=0).round(5)
        curves[clock] = list(zip(times_s.tolist(), smooth.tolist(), strict=True))
    return curves


def _value(curve: Curve, time_s: float) -> float:
    """1 if nothing is known."""
    after = bisect_right(curve, (time_s,))
    times_s, values = np.array(curve[max(after - 1, 0) : after + 1] or [(0.0, 1.0)]).T
    return round(float(np.interp(time_s, times_s, values)), 5)


def _distance_s(times_s: Array, curve: Curve) -> float:
    """From a cycle to the nearest measurement, on average."""
    if not (curve and len(times_s)):
        return np.inf
    known_s = np.r_[-np.inf, [time_s for time_s, _ in curve], np.inf]
    after = np.searchsorted(known_s, times_s)
    return float(np.minimum(known_s[after] - times_s, times_s - known_s[after - 1]).mean())
