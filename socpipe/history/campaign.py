"""A history's tests, split, labelled at their present capacity, and read singly or as days."""

import hashlib
import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from socpipe.arrays import grouped
from socpipe.columns import REFERENCE_SOC
from socpipe.history.capacity import Curve, at_present_capacity, on_capacity
from socpipe.history.catalogue import History, limits_shown_v
from socpipe.history.copies import LEAST_SOC_SPAN
from socpipe.history.join import CellTest, RowsOf
from socpipe.history.labels import Labels
from socpipe.history.parts import Ledger, Part, in_days, joined, main_part, sequences
from socpipe.history.sisters import label_with_sisters, share_anchors
from socpipe.history.split import ROLES, Candidate, Role, Split, split_tests
from socpipe.history.training_data import LabelledTest, TrainingData, in_blocks
from socpipe.settings import Settings, glob_matches
from socpipe.signals import Signals

WORN_OUT_SHARE = 0.7
_FEWEST_CYCLES_TO_CUT, _MOST_OF_A_CAMPAIGN, _FEWEST_DAYS = 4, 0.6, 12
_AGE_BAND = 0.05
# Validation and the stress cases each hold this share of what training may.
_SCORING_BUDGET = 0.375

Day = list[Part]
StatedCapacity = Callable[[CellTest], Curve]


def labelled_by_role(
    history: History, role_of: Callable[[Part], Role | None], stated_ah: StatedCapacity
) -> dict[CellTest, Labels]:
    """No label is informed by a cycle on a stricter side of the split, or by one without a role."""
    tests = [*history.tests, *history.rests]
    cycles = {test: Part.each_cycle(test) for test in tests}
    starts = {test: [part.row_span.start for part in cycles[test]] for test in tests}
    ranks = {test: [(*ROLES, None).index(role_of(part)) for part in cycles[test]] for test in tests}

    def rank_of(test: CellTest, start: int, stop: int) -> int:
        own = slice(bisect_right(starts[test], start) - 1, bisect_left(starts[test], stop))
        return min(ranks[test][own])

    share_anchors(tests, rank_of)
    return at_present_capacity(tests, rank_of, stated_ah)


class Campaign:
    """Holds references and no rows. `given` has the roles from earlier runs."""

    def __init__(
        self,
        history: History,
        rows_of: RowsOf,
        settings: Settings,
        given: Mapping[str, Role],
        stated_ah: StatedCapacity,
    ) -> None:
        self.history, self.settings, self._rows_of = history, settings, rows_of
        earlier = Ledger(given)
        finest = _finest(history.tests, earlier)
        rests = [Part.of(Part.each_cycle(test)) for test in history.rests]
        usable = [
            p for own in finest for p in own if p.is_labelled or p.throughput >= LEAST_SOC_SPAN
        ]
        worn = self._worn_out([part for part in usable if part.is_labelled], earlier)
        split = self._split([part for part in usable if part not in worn], rests, earlier)

        labels = labelled_by_role(history, Ledger(split.roles).role_of, stated_ah)
        self.parts = {
            replace(part, labels=labels[part.test]): role
            for parts in finest
            for part, role in _merged(parts, split.roles)
        }
        """Every part of every test. One that is worn out, or too short, has no role."""
        # Old tests keep their places in the list, and with them their validation blocks.
        places = {id: place for place, id in enumerate(given)}
        parts = [part for part, role in self.parts.items() if role]
        parts.sort(key=lambda p: (places.get(p.id, len(places)), p.test.id, p.first_cycle))
        self.roles = {part.id: role for part in parts if (role := self.parts[part])}
        self.new = tuple(part for part in parts if earlier.role_of(part) is None)

        rests = [replace(part, labels=labels[part.test]) for part in rests]
        days = grouped(self._days_of(parts, rests), self._role_of)
        self.rests = {
            p.test: role for role in days for d in days[role] for p in d if p not in self.parts
        }
        """Those of the history's that joined a day."""
        self._days = {
            "training": self._sampled(days.get("training", []), 1),
            "validation": self._sampled(days.get("validation", []), _SCORING_BUDGET),
            "held-out": days.get("held-out", []),
        }
        sampled = {part for days in self._days.values() for day in days for part in day}
        self.training, self.validation, self.held_out = (
            tuple(part for part in parts if part in sampled and self.parts[part] == role)
            for role in ROLES
        )
        self.capacity_ah = self._young_ah()
        """What a model counts with."""
        in_use = {part.test: part.labels for part in parts}
        left_out = sum(part not in sampled for part in parts)
        self.remarks = (*split.remarks, *on_capacity(in_use), *self._remarks(len(worn), left_out))

    @property
    def validated_on_blocks(self) -> bool:
        return not self.validation

    @property
    def validating(self) -> tuple[Part, ...]:
        """The tests that validate, whole or in blocks."""
        return tuple(part for part in self.validation or self.training if part.is_labelled)

    @property
    def voltage_limits_v(self) -> tuple[float, float] | None:
        """For a model and its card. Unlike those that labels use, they rest on training alone."""
        label_with_sisters(tests := [part.as_a_test() for part in self.training])
        return limits_shown_v(tests)

    def day_contents(self, role: Role) -> list[list[tuple[str, str]]]:
        """Stands for how the tests of a role are joined, and for the cells that they are of."""
        return sorted([(p.content_id, p.test.cell or "") for p in day] for day in self._days[role])

    def stream(self, parts: Iterable[Part]) -> Iterator[LabelledTest]:
        """One test's rows are in memory at a time."""
        last = None
        for part in parts:
            if part.test is not last:
                last, frame = part.test, part.test.frame(self._rows_of, part.labels)
                signals = Signals.from_frame(frame, part.test.survey.cell.cells_in_series)
                soc = frame[REFERENCE_SOC].to_numpy(writable=True)
                del frame
            # Rows picked by number are copies, which do not keep the whole test in memory.
            rows = slice(None) if part.is_whole else np.r_[part.row_span]
            yield LabelledTest(
                part.name,
                signals[rows],
                soc[rows] if part.is_labelled else np.full(part.rows, np.nan),
                part.capacity_ah,
                part.test.temperature_c,
                capacity_share=part.capacity_ah / self.capacity_ah,
                cell=part.test.cell,
            )

    def read(self, parts: Iterable[Part]) -> list[LabelledTest]:
        return list(self.stream(parts))

    def sample(self, parts: Sequence[Part]) -> list[LabelledTest]:
        """As many as may be in memory at once, the rare conditions among them."""
        return self.read(part for [part] in self._sampled([[p] for p in parts], _SCORING_BUDGET))

    def days(self, parts: Sequence[Part]) -> Iterator[LabelledTest]:
        """Those of the validation or held-out `parts` that follow one another, joined."""
        for day in [*self._days["validation"], *self._days["held-out"]]:
            if len(day) > 1 and all(part in parts for part in day if part in self.parts):
                yield joined(day, self.read(day))

    def training_data(self) -> TrainingData:
        places = {part: place for place, part in enumerate(self.training)}
        days = sorted(self._days["training"], key=lambda d: max(places.get(p, -1) for p in d))
        rows = self.stream(part for day in days for part in day)
        training = []
        for day in days:
            tests = [next(rows) for _ in day]
            if self.validated_on_blocks:
                tests = [
                    in_blocks(test, places[part])[0] if part in places else test
                    for part, test in zip(day, tests, strict=True)
                ]
            training.append(joined(day, tests))
        return TrainingData(
            training,
            self.validation_tests(),
            self.capacity_ah,
            list(self.days(self.validation)),
            self.settings.cells_in_series,
            self.voltage_limits_v,
        )

    def validation_tests(self, only: Sequence[Part] | None = None) -> list[LabelledTest]:
        wanted = self.validating if only is None else only
        if not self.validated_on_blocks:
            return self.read(wanted)
        read = zip(wanted, self.stream(wanted), strict=True)
        return [in_blocks(test, self.training.index(part))[1] for part, test in read]

    def _worn_out(self, parts: Sequence[Part], earlier: Ledger) -> set[Part]:
        """Those past the end of the cell's life, unless the user asks for their scores."""
        if self.settings.label_capacity != "rated":
            return set()
        labels = at_present_capacity(self.history.tests)
        capacities_ah = {p: replace(p, labels=labels[p.test]).capacity_ah for p in parts}
        least_ah = WORN_OUT_SHARE * max(capacities_ah.values(), default=0)
        worn = {
            part
            for part in parts
            if capacities_ah[part] < least_ah
            and not self._is_named(part)
            and earlier.role_of(part) != "held-out"
        }
        return worn if len(parts) - len(worn) >= 2 else set()

    def _split(self, parts: Sequence[Part], rests: Sequence[Part], earlier: Ledger) -> Split:
        """A short campaign is split in less than whole days, so that each side gets its share."""
        most = sum(part.throughput for part in parts) / _FEWEST_DAYS
        days = (d for run in sequences([*parts, *rests]) for d in in_days(run, lambda _: 0, most))
        day_of = {part: day[0].id for day in days for part in day}
        candidates = [
            Candidate(
                part.id,
                (part.test.name, *sorted(part.test.names)),
                part.test.temperature_c,
                earlier.role_of(part),
                amount=max(part.throughput, 0.01),
                duty=part.duty,
                cell=part.test.cell,
                # These are few, and identification needs them: they do not follow their day.
                day=None if part.duty in ("pulses", "slow discharge") else day_of[part],
            )
            for part in parts
        ]
        settings = self.settings
        named = settings.holdout, settings.leave_out_temperature_c
        return split_tests(candidates, *named, has_data_sheet=bool(settings.chemistry))

    def _days_of(self, parts: Sequence[Part], rests: Sequence[Part]) -> Iterator[Day]:
        """Every part once, with others of its role. A rest goes with the test after it."""
        sides = dict(self.parts)
        for run in sequences([*parts, *rests]):
            role = None
            for part in reversed(run):
                if part in self.parts:
                    role = self.parts[part]
                elif role != "held-out" and self._is_named(part):
                    role = None
                sides[part] = role
            days = in_days(run, sides.__getitem__)
            yield from (day for day in days if any(part in self.parts for part in day))

    def _sampled(self, days: Sequence[Day], budget: float) -> list[Day]:
        """As many as fit in a share of both budgets, and at least one.

        The duty, temperature and age that has cost least so far goes next. So a rare one is taken
        whole, and the common ones share the rest (dominant resource fairness, Ghodsi et al. 2011).
        """
        limits = budget * np.array(
            [self.settings.training_rows, 3600 * self.settings.training_hours]
        )

        def condition(day: Day) -> tuple[object, ...]:
            main = main_part(day)
            share = main.capacity_ah / main.test.survey.capacity_ah
            return main.duty, main.test.temperature_c, round(share / _AGE_BAND)

        shuffled = sorted(days, key=lambda day: hashlib.sha256(day[-1].id.encode()).digest())
        waiting = [
            (0.0, n, own[::-1]) for n, own in enumerate(grouped(shuffled, condition).values())
        ]
        kept, spent = set[Part](), np.zeros(2)
        while waiting:
            cost, place, own = heapq.heappop(waiting)
            day = own.pop()
            shares = np.sum([(p.rows, p.logged_s) for p in day], axis=0) / limits
            if not kept or (spent + shares <= 1).all():
                kept.add(day[0])
                spent, cost = spent + shares, cost + shares.max()
            if own:
                heapq.heappush(waiting, (cost, place, own))
        return [day for day in days if day[0] in kept]

    def _young_ah(self) -> float:
        """The stated capacity, unless training has only worn cells or `label_capacity` is set.

        With that, it is the newest training test's, or the median if none has a date.
        """
        capacities_ah = [part.capacity_ah for part in self.training]
        if not capacities_ah:
            return self.settings.rated_capacity_ah()
        stated_ah = self.training[0].test.survey.capacity_ah
        if self.settings.label_capacity == "rated":
            return stated_ah if max(capacities_ah) > 0.8 * stated_ah else max(capacities_ah)
        dated = [(p.began_unix_s, p.capacity_ah) for p in self.training if p.began_unix_s]
        return max(dated)[1] if dated else median(capacities_ah)

    def _role_of(self, day: Day) -> Role:
        return next(role for part in day if (role := self.parts.get(part)))

    def _is_named(self, part: Part) -> bool:
        return any(glob_matches(g, name) for g in self.settings.holdout for name in part.test.names)

    def _remarks(self, worn_cycles: int, left_out: int) -> Iterator[str]:
        if self.settings.label_from == "log":
            yield (
                "The reference is the logs' own SoC column. Scores measure agreement with it, "
                "and not with the true state of charge."
            )
        if worn_cycles:
            yield (
                f"Left out: {worn_cycles:,} of the cycles, in which the cell holds less than "
                f"{WORN_OUT_SHARE:.0%} of its young capacity. "
                "To score on those, name their logs with --holdout."
            )
        if left_out:
            yield (
                f"To bound memory and time, fitting left out {left_out:,} of {len(self.roles):,} "
                "tests, of the commonest kinds. Raise training_rows and training_hours to use more."
            )


def _finest(tests: Sequence[CellTest], earlier: Ledger) -> list[list[Part]]:
    """A test of few cycles is cut only if it is most of the campaign, or once was."""
    cycles = [Part.each_cycle(test) for test in tests]
    most = _MOST_OF_A_CAMPAIGN * sum(part.throughput for parts in cycles for part in parts)
    return [
        [Part.of(parts)]
        if len(parts) < _FEWEST_CYCLES_TO_CUT
        and sum(part.throughput for part in parts) <= most
        and not earlier.is_cut(test)
        else parts
        for test, parts in zip(tests, cycles, strict=True)
    ]


def _merged(parts: Sequence[Part], roles: Mapping[str, Role]) -> Iterator[tuple[Part, Role | None]]:
    """One test's cycles in parts of a day at most; but a test that is all held out stays whole."""
    is_held_out = all(roles.get(part.id) == "held-out" for part in parts)
    for day in [parts] if is_held_out else in_days(parts, lambda part: roles.get(part.id)):
        yield Part.of(day), roles.get(day[0].id)
