"""What gets a role: a whole test, or a run of a long test's cycles."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from socpipe.history.cycles import Cycle, Load
from socpipe.history.fade import PlacedCycle, Shares
from socpipe.history.groups import grouped
from socpipe.history.split import Role
from socpipe.settings import Settings
from socpipe.storage.lake import StoredTest

_FEWEST_CYCLES_TO_CUT = 4
_FEWEST_TESTS_OF_A_CELLS_FILE = 5
_MOST_OF_A_CAMPAIGN = 0.6
_SAME_MOMENT_S, _SAME_DURATION_S = 2.0, 60.0
_STRICTEST_FIRST: tuple[Role, ...] = ("held-out", "validation", "training")
_PART_ID = re.compile(r"(?P<log>.+)@(?P<start_s>\d+)-(?P<end_s>\d+)")
_CELL_IN_NAME = re.compile(r"(?<![a-z])cell[ _-]?(\d+|[a-z])(?![a-z\d]|\.\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Part(StoredTest):
    """It goes by the names of its whole test, and has an id and a `name` of its own."""

    whole: StoredTest
    cycles: tuple[Cycle, ...]
    first_cycle: int
    cell: str | None
    shares: Shares = ()
    """The present capacity, by the time since the whole test began."""

    @property
    def row_span(self) -> slice:
        return slice(self.cycles[0].first_row, self.cycles[0].first_row + self.rows)

    @property
    def throughput(self) -> float:
        return sum(cycle.throughput for cycle in self.cycles)

    @property
    def logged_s(self) -> float:
        return sum(cycle.logged_s for cycle in self.cycles)

    @property
    def load(self) -> Load:
        return min((cycle.load for cycle in self.cycles), key=get_args(Load).index)

    @property
    def began_unix_s(self) -> float | None:
        """When the whole test did."""
        return self.logs[0].summary.first.unix_time_s

    def placed(self, role: Role) -> list[PlacedCycle]:
        undated_test = self.whole.id if self.began_unix_s is None else None
        origin_s = self.began_unix_s or 0.0
        return [PlacedCycle(each, role, self.cell, undated_test, origin_s) for each in self.cycles]

    def depending_on(self, context: object) -> "Part":
        """With a `content_id` that changes when `context` does."""
        digest = hashlib.sha256(f"{self.content_id} {context}".encode()).hexdigest()
        return replace(self, content_id=digest)


class EarlierRoles:
    """The roles that earlier runs gave, found again by the rows that they cover."""

    def __init__(self, given: Mapping[str, Role]) -> None:
        self._given = given
        matches = filter(None, map(_PART_ID.fullmatch, given))
        self._parts = {
            log_id: (
                np.array([part[0] for part in parts]),
                np.array([(part["start_s"], part["end_s"]) for part in parts], dtype=float).T,
            )
            for log_id, parts in grouped(matches, lambda match: match["log"]).items()
        }

    def of(self, part: StoredTest) -> Role | None:
        """One that shares rows with several earlier tests takes the strictest of their roles."""
        had = {self._given.get(id) for id in part.related_ids}
        return next((role for role in _STRICTEST_FIRST if role in had), None)

    def ids_within(self, test: StoredTest, start_s: float, end_s: float) -> list[str]:
        """Of earlier parts. A copy of another length has another clock, so all of its count."""
        ids: list[str] = []
        for log_id in filter(self._parts.__contains__, test.related_ids):
            part_ids, (starts_s, ends_s) = self._parts[log_id]
            same_clock = log_id == test.id or abs(ends_s.max() - test.duration_s) < _SAME_DURATION_S
            shared_s = np.minimum(ends_s, end_s) - np.maximum(starts_s, start_s)
            ids += part_ids[(shared_s > _SAME_MOMENT_S) | (not same_clock)].tolist()
        return ids


def roles_given_to(tests: Sequence[StoredTest], given: Mapping[str, Role]) -> list[str]:
    """For each test, its role; or "split" if its parts have several, or "new" if none."""
    earlier, described = EarlierRoles(given), list[str]()
    for test in tests:
        parts = {given[id] for id in earlier.ids_within(test, 0.0, test.duration_s)}
        whole = earlier.of(test)
        if whole == "held-out" or not parts:
            described.append(whole or "new")
        else:
            described.append("split" if len(parts) > 1 else parts.pop())
    return described


class Cutter:
    """Makes the parts of one test."""

    def __init__(
        self, test: StoredTest, cycles: Sequence[Cycle], cell: str | None, earlier: EarlierRoles
    ) -> None:
        self._test, self._cycles, self._earlier = test, tuple(cycles), earlier
        self._cell = cell

    def whole(self) -> Part:
        return self.part(0, len(self._cycles))

    def finest(self, campaign_throughput: float) -> list[Part]:
        """A test of few cycles is cut only if it is most of the campaign, or once was."""
        whole = self.whole()
        if (
            len(self._cycles) < _FEWEST_CYCLES_TO_CUT
            and whole.throughput <= _MOST_OF_A_CAMPAIGN * campaign_throughput
            and whole.related_ids == self._test.related_ids
        ):
            return [whole]
        return [self.part(number, number + 1) for number in range(len(self._cycles))]

    def part(self, first: int, stop: int) -> Part:
        test, cycles = self._test, self._cycles[first:stop]
        start_s, end_s = cycles[0].start_s, cycles[-1].end_s
        related_ids = (*test.related_ids, *self._earlier.ids_within(test, start_s, end_s))
        part = Part(**vars(test), whole=test, cycles=cycles, first_cycle=first, cell=self._cell)
        if cycles == self._cycles:
            return replace(part, related_ids=related_ids)
        id = f"{test.id}@{start_s:.0f}-{end_s:.0f}"
        numbers = f"cycles {first + 1}-{stop}" if len(cycles) > 1 else f"cycle {stop}"
        socs = [soc for cycle in cycles for soc in cycle.soc_range or ()] or [0.0]
        return replace(
            part.depending_on(id),
            id=id,
            name=f"{test.name} [{numbers}]",
            related_ids=(id, *related_ids),
            rows=sum(cycle.rows for cycle in cycles),
            duration_s=end_s - start_s,
            soc_range=(min(socs), max(socs)),
        )


def cells_of(tests: Sequence[StoredTest], settings: Settings) -> list[str | None]:
    """As stated in socpipe.toml; or else as the path, the channel or the file suggests.

    Data sets often keep all the tests of a cell in one file. Files with dates may as well be
    stretches of one cell's life.
    """
    in_file = Counter(test.raw_sha256[0] for test in tests)

    def cell_of(test: StoredTest) -> str | None:
        log = test.logs[0]
        if stated := next(filter(None, (settings.facts_about(n).cell for n in test.names)), None):
            return stated
        if named := _CELL_IN_NAME.search(test.name):
            return f"cell {named[1].upper().lstrip('0') or 0}"
        if log.part and "channel" in log.part.lower():
            return log.part
        is_a_cells_file = in_file[test.raw_sha256[0]] >= _FEWEST_TESTS_OF_A_CELLS_FILE
        if is_a_cells_file and log.summary.first.unix_time_s is None:
            return log.name.removesuffix(f" [{log.part}]")
        return None

    return [cell_of(test) for test in tests]
