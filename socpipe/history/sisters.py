"""What a test's sisters tell of its limits and its SoC, where its own rows cannot.

Sisters are the tests from one rig. They only label rows that no anchor of the test's own reaches.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import median, mode

from socpipe.arrays import grouped
from socpipe.history.anchors import Anchor, begins_with_its_load, why_not_full
from socpipe.history.capacity import RankOf, State, at_present_capacity, cut_offs
from socpipe.history.cell_type import rig_of
from socpipe.history.join import CellTest
from socpipe.history.labels import Labels
from socpipe.history.limits import HELD, USUAL
from socpipe.signals import LIGHT_LOAD_C_RATE

_NEAR_LIMIT_V, _LIKE_TEMPERATURE_C = 0.2, 5.0
_LONG_REST_S, _SAME_REST_V, _SAME_CUT_OFF_V = 1800.0, 0.007, 0.06
# Below this SoC, hysteresis sets rests at one voltage points apart.
_EMPTIEST_REST = 0.3
_MILD_C_RATE, _MOST_SOC = 0.55, 1.02
# A heavier load gives at most this much less: in any case, and for each further C-rate.
_SCATTER, _LOSS_PER_C = 0.015, 0.03


def label_with_sisters(tests: Sequence[CellTest]) -> None:
    """Before the split. The charge limit is a fact of the rig, so it holds on every side of it."""
    for sisters in _sisters(tests):
        _share_limit(sisters)
    share_anchors(tests, lambda *_: 0)


def share_anchors(tests: Sequence[CellTest], rank_of: RankOf) -> None:
    """In place of any that were shared before. None comes from a higher rank than its rows'."""
    for sisters in _sisters(tests):
        for test in (test for test in sisters if test.labels.told):
            test.labels = Labels.of(test.survey, test.limits)
        _share_starts(sisters, rank_of)
        _share_states(sisters, rank_of)


def _sisters(tests: Sequence[CellTest]) -> Iterable[list[CellTest]]:
    return grouped((test for test in tests if not test.labels.are_logged), rig_of).values()


def _share_limit(sisters: Sequence[CellTest]) -> None:
    """A log that begins at 4.1 V is full if its sisters are charged to that, and at 4.2 V it is
    not if they are charged to 4.35 V."""
    guessed = [test for test in sisters if test.limits.basis == USUAL]
    held_v = [test.limits.max_v for test in sisters if test.limits.basis == HELD]
    limits_v = sorted(test.limits.max_v for test in guessed)
    limit_v = mode(held_v) if held_v else limits_v[3 * len(limits_v) // 4] if guessed else 0.0
    near = [test for test in guessed if abs(test.limits.max_v - limit_v) <= _NEAR_LIMIT_V]
    if not any(
        test.survey.highest_v > limit_v + 0.03
        or (test.survey.depth > 0.95 and test.survey.highest_v < limit_v - 0.1)
        for test in near
    ):
        for test in (test for test in near if test.limits.max_v != limit_v):
            test.labels = Labels.of(test.survey, replace(test.limits, max_v=limit_v))


def _share_starts(sisters: Sequence[CellTest], rank_of: RankOf) -> None:
    """A discharge that may begin full does, if it gives as much as a sister that began so."""

    def c_rate(test: CellTest) -> float:
        steady_a = begins_with_its_load(test.survey) * -test.survey.first.current_a
        return steady_a / test.survey.capacity_ah

    def follows(test: CellTest, full: CellTest) -> bool:
        own, other = test.survey, full.survey
        rows = (segment.first.row for segment in other.segments)
        loss = _LOSS_PER_C * (c_rate(test) - c_rate(full))
        drop_v, other_v = (test.limits.max_v - each.first.voltage_v for each in (own, other))
        return (
            -_SCATTER <= other.depth - own.depth <= _SCATTER + loss
            and drop_v * c_rate(full) <= (1.1 * other_v + 0.01) * c_rate(test)
            and _are_as_warm(own.coolest_surface_c, other.coolest_surface_c)
            and max(rank_of(full, row, row + 1) for row in rows) <= rank_of(test, 0, 1)
        )

    emptied = [test for test in sisters if test.survey.lowest_v <= 0.75 * test.limits.max_v]
    full = [test for test in emptied if test.labels.at([test.survey.first])[0] > 0.995]
    for test in sorted((t for t in emptied if not t.labels.stretches[0].anchor), key=c_rate):
        may_be = not (test.limits.is_phosphate or why_not_full(test.survey, test.limits, True))
        if may_be and any(follows(test, each) for each in full):
            _tell(test, [Anchor(test.survey.first, 1.0)])
            full += [test] * (c_rate(test) > LIGHT_LOAD_C_RATE)  # It vouches for a heavier one.


def _share_states(sisters: Sequence[CellTest], rank_of: RankOf) -> None:
    """A long rest or an empty cell has the SoC that its sisters have in the same state."""
    if all(test.labelled_rows == test.survey.rows for test in sisters):
        return
    labelled = at_present_capacity([test for test in sisters if test.labelled_rows], rank_of)
    known = [
        (state, float(soc), rank_of(test, state.at.row, state.at.row + 1))
        for test, labels in labelled.items()
        for states in [list(_states(test))]
        for state, soc in zip(states, labels.at([each.at for each in states]), strict=True)
        if soc >= (-1 if state.c_rate else _EMPTIEST_REST)
    ]
    for test in (test for test in sisters if test.labelled_rows < test.survey.rows):
        labels, told = test.labels, dict[int, Anchor]()
        for state in sorted(_states(test), key=lambda state: -state.at.charge_ah):
            stretch = labels.stretches[place := labels.stretch_at(state.at.row)]
            if stretch.anchor or place in told:
                continue
            own = rank_of(test, stretch.samples[0].row, stretch.samples[-1].row + 1)
            socs = [soc for other, soc, rank in known if rank <= own and _are_alike(state, other)]
            room_ah = max(sample.charge_ah for sample in stretch.samples) - state.at.charge_ah
            if socs and max(socs) - min(socs) <= 2 * _SCATTER:
                soc = 1.0 if median(socs) > 0.995 else median(socs)
                if soc + room_ah / test.survey.capacity_ah <= _MOST_SOC:
                    told[place] = Anchor(state.at, soc, is_borrowed=soc < 1)
        if told:
            _tell(test, list(told.values()))


def _states(test: CellTest) -> Iterator[State]:
    survey = test.survey
    steady = (end for end in cut_offs(test) if end.is_steady)
    yield from (end for end in steady if end.is_mild and end.c_rate <= _MILD_C_RATE)
    if test.limits.chemistry in ("lfp", "lmfp", "lto", "lead-acid"):
        return  # Their rests are too flat, or too slow to settle.
    for rest in survey.segments:
        if rest.is_settled and rest.logged_s >= _LONG_REST_S:
            yield State(rest.last, rest.last.voltage_v, rest.temperature_c)
    # Nothing shows how long a cell rested before its log, but a full one has always been charged.
    first = survey.first
    is_idle = abs(first.current_a) <= LIGHT_LOAD_C_RATE * survey.capacity_ah / 2
    if is_idle and first.voltage_v >= 0.99 * test.limits.full_at_rest_v:
        yield State(first, first.voltage_v, survey.coolest_surface_c or survey.ambient_c)


def _are_alike(one: State, other: State) -> bool:
    return (
        abs(one.voltage_v - other.voltage_v) <= (_SAME_CUT_OFF_V if one.c_rate else _SAME_REST_V)
        and abs(one.c_rate - other.c_rate) <= 0.5 * min(one.c_rate, other.c_rate)
        and _are_as_warm(one.temperature_c, other.temperature_c)
    )


def _are_as_warm(one_c: float | None, other_c: float | None) -> bool:
    return one_c is None or other_c is None or abs(one_c - other_c) <= _LIKE_TEMPERATURE_C


def _tell(test: CellTest, anchors: Sequence[Anchor]) -> None:
    test.labels = Labels.of(test.survey, test.limits, [*test.labels.told, *anchors])
