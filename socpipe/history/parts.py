"""What gets a role: a whole test, or a run of a long test's cycles. Parts that follow form days."""

import hashlib
import re
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise
from operator import itemgetter
from typing import get_args

import numpy as np

from socpipe.arrays import grouped
from socpipe.history.copies import LEAST_SOC_SPAN
from socpipe.history.cycles import LEAST_SWING, load_of, recharged_rows
from socpipe.history.join import DAY_S, CellTest
from socpipe.history.labels import Labels
from socpipe.history.segments import Segment
from socpipe.history.split import ROLES, Duty, Role
from socpipe.history.training_data import LabelledTest

_SLOW_C_RATE, _LOADED_SHARE_OF_PULSES, _MANY_RESTS = 0.11, 0.25, 5
# A count from full and a count back from the next full differ by a point or two.
_SAME_SOC = 0.03
_SAME_DURATION_S, _SLIVER = 60.0, 0.05
_PART_ID = re.compile(r"(?P<log>.+)@(?P<start_s>\d+)-(?P<end_s>\d+)")


@dataclass(frozen=True, eq=False)
class Part:
    """Its cycles are discharges with the charge after each, so that it begins and ends charged."""

    test: CellTest
    segments: Sequence[Segment]
    first_cycle: int
    cycles: int
    labels: Labels

    @classmethod
    def each_cycle(cls, test: CellTest) -> list["Part"]:
        segments = test.survey.segments
        rows = recharged_rows(test.cycles, test.survey.capacity_ah)
        cuts = [0, *(bisect_left(segments, row, key=lambda s: s.first.row) for row in rows)]
        spans = enumerate(pairwise(sorted({*cuts, len(segments)})))
        return [cls(test, segments[start:stop], n, 1, test.labels) for n, (start, stop) in spans]

    @classmethod
    def of(cls, parts: Sequence["Part"]) -> "Part":
        """Consecutive ones as one."""
        segments = [segment for part in parts for segment in part.segments]
        return replace(parts[0], segments=segments, cycles=sum(part.cycles for part in parts))

    def as_a_test(self) -> CellTest:
        """As if it were logged alone: the voltages that its test reaches elsewhere are unknown."""
        survey, segments = self.test.survey, tuple(self.segments)
        if not self.is_whole:
            samples = [sample for each in segments for sample in each.samples]
            samples += [each.load.lowest for each in segments if each.load]
            lowest_v = min(sample.voltage_v for sample in samples)
            highest_v = max((s.voltage_v for s in samples if s.current_a <= 0), default=lowest_v)
            survey = replace(survey, segments=segments, lowest_v=lowest_v, highest_v=highest_v)
        return CellTest.of(self.test.logs[0].replace(survey=survey))

    @property
    def is_whole(self) -> bool:
        return self.rows == self.test.survey.rows

    @cached_property
    def id(self) -> str:
        return self.test.id + ("" if self.is_whole else f"@{self.start_s:.0f}-{self.end_s:.0f}")

    @property
    def name(self) -> str:
        first, last = self.first_cycle + 1, self.first_cycle + self.cycles
        numbers = f" [cycles {first}-{last}]" if first < last else f" [cycle {last}]"
        return self.test.name + ("" if self.is_whole else numbers)

    @property
    def related_ids(self) -> set[str]:
        return {self.id, *self.test.related_ids}

    @cached_property
    def content_id(self) -> str:
        """Changes whenever its rows or labels do."""
        first_rows, span = self.labels.lines[0], self.row_span
        own = slice(bisect_right(first_rows, span.start) - 1, bisect_left(first_rows, span.stop))
        logs = [(piece.log.rows_id, piece.after_s) for piece in self.test.pieces]
        lines = self.labels.lines[:, own].astype(np.float32).tolist()
        facts = logs, span, self.labels.are_logged or lines
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    @property
    def raw_sha256(self) -> tuple[str, ...]:
        return tuple(log.raw_sha256 for log in self.test.logs)

    @property
    def row_span(self) -> slice:
        return slice(self.segments[0].first.row, self.segments[-1].last.row + 1)

    @property
    def rows(self) -> int:
        return self.segments[-1].last.row + 1 - self.segments[0].first.row

    @property
    def start_s(self) -> float:
        """Since its test began, as is `end_s`."""
        return self.segments[0].first.time_s - self.test.survey.first.time_s

    @property
    def end_s(self) -> float:
        return self.segments[-1].last.time_s - self.test.survey.first.time_s

    @cached_property
    def clock_s(self) -> tuple[float, float]:
        """Its start and end on its test's clock."""
        survey, first, last = self.test.survey, self.segments[0].first, self.segments[-1].last
        ended_s = survey.ended_unix_s if self.row_span.stop == survey.rows else None
        return survey.clock_s(first), ended_s or survey.clock_s(last)

    @property
    def began_unix_s(self) -> float | None:
        return None if self.test.survey.began_unix_s is None else self.clock_s[0]

    @cached_property
    def logged_s(self) -> float:
        return sum(segment.logged_s for segment in self.segments)

    @cached_property
    def labelled_rows(self) -> int:
        return int(self.labels.labelled_rows(self.segments).sum())

    @cached_property
    def soc_range(self) -> tuple[float, float]:
        return self.labels.soc_range(self.segments)

    @cached_property
    def capacity_ah(self) -> float:
        """What its labels count against; the median, if that changes from cycle to cycle."""
        labels, loaded = self.labels, [each for each in self.segments if each.load]
        rows = [each.last.row - (each.kind == "charge") for each in loaded or self.segments]
        return float(np.median([labels.capacities_ah[labels.stretch_at(row)] for row in rows]))

    @cached_property
    def throughput(self) -> float:
        """The charge that flows in and out, in capacities. If it has labels, only under those."""
        segments = self._labelled if self.is_labelled else self.segments
        return sum(segment.moved_ah for segment in segments) / self.test.survey.capacity_ah

    @cached_property
    def is_labelled(self) -> bool:
        """A few labels, as on a rest before a gap, do not make it so."""
        spans_enough = np.ptp(self.soc_range) >= LEAST_SOC_SPAN
        return bool(self.labelled_rows and (spans_enough or self.labelled_rows == self.rows))

    @cached_property
    def duty(self) -> Duty:
        """That of the cycle which is most like real use."""
        if not self.is_labelled:
            return "unlabelled"
        if self.cycles > 1:
            own = Part.each_cycle(self.test)[self.first_cycle : self.first_cycle + self.cycles]
            return min((part.duty for part in own), key=get_args(Duty).index)
        rated_ah, load = self.test.survey.capacity_ah, load_of(self._labelled)
        samples = [sample for segment in self._labelled for sample in segment.samples]
        charge_ah = np.array([sample.charge_ah for sample in samples] or [0])
        fall_ah = (np.maximum.accumulate(charge_ah) - charge_ah).max()
        if not load or fall_ah < max(LEAST_SWING * rated_ah, 0.1 * (charge_ah[-1] - charge_ah[0])):
            return "charge"
        places = [place for place, segment in enumerate(self._labelled) if segment.load]
        between = self._labelled[places[0] : places[-1] + 1]
        charging_s = sum(segment.logged_s for segment in between if segment.kind == "charge")
        between_s = sum(segment.logged_s for segment in between)
        # An HPPC test that moves on at C/3 is loaded for longer, but rests after every step.
        has_steps = sum(segment.is_settled for segment in between) >= _MANY_RESTS
        if load.duration_s + charging_s < (1 + has_steps) * _LOADED_SHARE_OF_PULSES * between_s:
            return "pulses"
        if load.mean_a < _SLOW_C_RATE * rated_ah:
            return "slow discharge"
        return "steady discharge" if load.is_steady else "drive"

    @cached_property
    def _labelled(self) -> list[Segment]:
        counts = self.labels.labelled_rows(self.segments)
        return [segment for segment, count in zip(self.segments, counts, strict=True) if count]


class Ledger:
    """The roles that runs have given, by id, found again by the rows that they cover."""

    def __init__(self, given: Mapping[str, Role]) -> None:
        self._given = given
        matches = filter(None, map(_PART_ID.fullmatch, given))
        self._parts = {
            log_id: (
                np.array([given[part[0]] for part in parts]),
                np.array([(part["start_s"], part["end_s"]) for part in parts], dtype=float).T,
            )
            for log_id, parts in grouped(matches, lambda match: match["log"]).items()
        }

    def roles(self, test: CellTest, start_s: float = 0, end_s: float = np.inf) -> list[Role]:
        """The strictest last. A copy of another length has another clock, so all of its count."""
        had = {self._given.get(id) for id in test.related_ids}
        for log_id in test.related_ids & self._parts.keys():
            roles, (starts_s, ends_s) = self._parts[log_id]
            lengths_differ = abs(ends_s.max() - test.survey.duration_s) >= _SAME_DURATION_S
            shared_s = np.minimum(ends_s, end_s) - np.maximum(starts_s, start_s)
            # Another release may have cut the rest between two cycles elsewhere.
            overlaps = shared_s >= _SLIVER * np.minimum(ends_s - starts_s, end_s - start_s)
            had.update(roles[overlaps | (lengths_differ and log_id != test.id)].tolist())
        return [role for role in ROLES if role in had]

    def role_of(self, part: Part) -> Role | None:
        """One that shares rows with several earlier tests takes the strictest of their roles."""
        return next(reversed(self.roles(part.test, part.start_s, part.end_s)), None)

    def is_cut(self, test: CellTest) -> bool:
        return not self._parts.keys().isdisjoint(test.related_ids)

    def describe(self, test: CellTest) -> str:
        """Its role; or "split" if its parts have several, or "new" if none."""
        roles = self.roles(test)
        if "held-out" in map(self._given.get, test.related_ids):
            return "held-out"
        return "split" if roles[1:] and self.is_cut(test) else next(reversed(roles), "new")


def seen_in(ids: Iterable[str], parts: Iterable[Part]) -> list[Part]:
    """Those `parts` that share rows with what has these ids, however either was cut."""
    return list(filter(Ledger(dict.fromkeys(ids, "training")).role_of, parts))


def sequences(parts: Sequence[Part]) -> list[list[Part]]:
    """Every part once, in runs. Within a run the cell only rested between parts.

    A part follows the last one that ended, within a day before it, at the SoC where it begins.
    """
    runs: list[list[Part]] = []
    end = itemgetter(0)
    for own in grouped(parts, lambda part: part.test.clock).values():
        ended: list[tuple[float, list[Part]]] = []
        for part in sorted(own, key=lambda part: (part.clock_s[0], part.id)):
            since, until = (bisect_right(ended, part.clock_s[0] + s, key=end) for s in (-DAY_S, 1))
            waiting = (n for n in reversed(range(since, until)) if _meets(ended[n][1][-1], part))
            if (place := next(waiting, None)) is None:
                runs.append(run := [])
            else:
                run = ended.pop(place)[1]
            run.append(part)
            insort(ended, (part.clock_s[1], run), key=end)
    return runs


def in_days(
    run: Iterable[Part], key: Callable[[Part], Hashable], most_throughput: float = np.inf
) -> Iterator[list[Part]]:
    """Cut where `key` or the chamber changes, and before a day's logging is exceeded."""
    for _, alike in groupby(run, key):
        day: list[Part] = []
        for part in alike:
            longer = [*day, part]
            if day and (
                sum(each.logged_s for each in longer) > DAY_S
                or sum(each.throughput for each in longer) > most_throughput
                or len({each.test.temperature_c for each in longer if each.duty != "charge"}) > 1
            ):
                yield day
                longer = [part]
            day = longer
        yield day


def main_part(day: Sequence[Part]) -> Part:
    return max(day, key=lambda part: (part.duty != "charge", part.throughput))


def joined(parts: Sequence[Part], tests: Sequence[LabelledTest]) -> LabelledTest:
    """`tests` are the rows of `parts`. The day is on the first one's clock."""
    if len(tests) == 1:
        return tests[0]
    times_s = [tests[0].signals.time_s]
    for (earlier, later), test in zip(pairwise(parts), tests[1:], strict=True):
        start_s = times_s[-1][-1] + max(later.clock_s[0] - earlier.clock_s[1], 0.0)
        times_s.append(test.signals.time_s - test.signals.time_s[0] + start_s)
    return replace(
        tests[parts.index(main_part(parts))].with_rows_of(tests, times_s),
        name=f"{tests[0].name} to {tests[-1].name}",
        joins_s=tuple(float(time_s[0]) for time_s in times_s[1:]),
    )


def _meets(earlier: Part, later: Part) -> bool:
    if earlier.test is later.test:
        return earlier.first_cycle + earlier.cycles == later.first_cycle
    if earlier.row_span.stop < earlier.test.survey.rows or later.row_span.start:
        return False
    # Against the stated capacity, so that the split does not depend on the fade that it reveals.
    [end_soc] = earlier.test.labels.at([earlier.test.survey.last])
    [start_soc] = later.test.labels.at([later.test.survey.first])
    return bool(abs(end_soc - start_soc) <= _SAME_SOC)
