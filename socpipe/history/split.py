"""Which tests train, which validate, and which are held out.

Whole cells are set aside where there are several. Otherwise whole days are, until each duty at
each temperature has given its share of the charge that it moves.

A role, once given, stays: only the user can move a test, and only to the held-out side. New tests
top up the held-out and validation shares, so the split holds as a lab's folder grows.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Literal, get_args

from socpipe.arrays import grouped
from socpipe.errors import UsageError
from socpipe.notes import listed
from socpipe.settings import glob_matches

Role = Literal["training", "validation", "held-out"]
Duty = Literal["drive", "steady discharge", "pulses", "slow discharge", "charge", "unlabelled"]
"""From the best to score on to the worst."""

ROLES: tuple[Role, ...] = get_args(Role)
HELD_OUT_SHARE = 0.2
VALIDATION_SHARE = 0.15
FEWEST_TESTS_FOR_VALIDATION = 8
SAME_TEMPERATURE_C = 2.5
_LARGEST_SHARE = 0.6
_DUTIES: tuple[Duty, ...] = get_args(Duty)


@dataclass(frozen=True)
class Candidate:
    id: str
    names: tuple[str, ...]
    """Every name that the test goes by, its duplicates' too."""
    temperature_c: float | None = None
    earlier_role: Role | None = None
    amount: float = 1.0
    """The charge that it moves, in capacities."""
    duty: Duty = "drive"
    cell: str | None = None
    day: str | None = None
    """New tests of one day get the same role, unless the user names some."""

    @property
    def is_new(self) -> bool:
        return self.earlier_role is None


@dataclass(frozen=True)
class Split:
    roles: dict[str, Role]
    """By test id."""
    remarks: tuple[str, ...]


def split_tests(
    tests: Sequence[Candidate],
    holdout: Sequence[str] = (),
    leave_out_temperature_c: float | None = None,
    has_data_sheet: bool = False,
) -> Split:
    """The same tests give the same split, in whatever order they come."""
    tests = sorted(tests, key=lambda test: hashlib.sha256(test.id.encode()).digest())
    roles: dict[str, Role] = {test.id: test.earlier_role or "training" for test in tests}
    named = _named(tests, holdout, leave_out_temperature_c)
    roles.update({test.id: "held-out" for test in named})
    # Labelled tests are split among themselves, so that scores never go short of them.
    labelled = [test for test in tests if test.duty != "unlabelled"]
    for own in () if named else (labelled, [test for test in tests if test.duty == "unlabelled"]):
        if own[1:] and not _top_up_with_cells(own, roles, "held-out", HELD_OUT_SHARE):
            _top_up(own, roles, "held-out", HELD_OUT_SHARE)
    rest = [test for test in tests if roles[test.id] != "held-out"]
    if tests and not (rest or has_data_sheet):
        raise UsageError(
            f"All {len(tests)} usable tests are held out, so none is left to learn from. Hold out "
            "fewer, or give --chemistry to score the data sheet's model. Tests that an earlier run "
            "held out stay so: to undo that, use a new workspace."
        )
    rest = [test for test in rest if test.duty != "unlabelled"]
    enough = sum(test.duty != "charge" for test in rest) >= FEWEST_TESTS_FOR_VALIDATION
    if not _top_up_with_cells(rest, roles, "validation", VALIDATION_SHARE) and enough:
        _top_up(rest, roles, "validation", VALIDATION_SHARE)
    if not any(roles[test.id] == "training" for test in rest):
        roles.update({test.id: "training" for test in rest})
    return Split(roles, _remarks(tests, named, roles))


def _named(
    tests: Sequence[Candidate], globs: Sequence[str], temperature_c: float | None
) -> list[Candidate]:
    named: list[Candidate] = []
    for glob in globs:
        matching = [test for test in tests if any(glob_matches(glob, n) for n in test.names)]
        if tests and not matching:
            examples = ", ".join(sorted(test.names[0] for test in tests)[:3])
            raise UsageError(
                f"--holdout '{glob}' matches no usable test. A glob must match a whole file name "
                f"or path below LOGS, such as {examples}; `socpipe status` lists unusable logs."
            )
        named += matching
    if tests and temperature_c is not None:
        known = {t.id: t.temperature_c for t in tests if t.temperature_c is not None}
        near = {id for id, c in known.items() if abs(c - temperature_c) < SAME_TEMPERATURE_C}
        if not near:
            present = ", ".join(f"{c:g}" for c in sorted(set(known.values()))) or "unknown"
            raise UsageError(
                f"leave_out_temperature_c: no usable test is at {temperature_c:g} °C. "
                f"The tests' temperatures are {present}."
            )
        named += [test for test in tests if test.id in near]
    return named


def _top_up_with_cells(
    tests: Sequence[Candidate], roles: dict[str, Role], role: Role, share: float
) -> bool:
    """Give `role` to whole cells that nothing has trained on. False if none can be spared."""
    cells = grouped(tests, lambda test: test.cell)
    if len(cells) < 2:
        return False
    cells.pop(None, None)
    for own in cells.values():
        if {test.earlier_role for test in own} - {None} == {role}:
            roles.update({test.id: role for test in own})
    total = _amount(tests)
    taken = sum(_amount(own) for own in cells.values() if all(roles[t.id] == role for t in own))
    for cell, own in cells.items():
        others = [test for test in tests if test.cell != cell and roles[test.id] == "training"]
        if (
            all(test.is_new and roles[test.id] == "training" for test in own)
            and (not taken or taken + _amount(own) / 2 <= share * total)
            and _amount(own) <= _LARGEST_SHARE * total
            # Some labs give each temperature a cell of its own.
            and set() < _discharge_temperatures_c(own) <= _discharge_temperatures_c(others)
        ):
            roles.update({test.id: role for test in own})
            taken += _amount(own)
    return taken > 0


def _top_up(tests: Sequence[Candidate], roles: dict[str, Role], role: Role, share: float) -> None:
    """Give `role` to days that nothing has trained on, until it has its share of each duty."""
    alike = grouped(tests, lambda t: (t.day or t.id, roles[t.id], t.is_new)).values()
    # The test with a day's main duty stands for all of it.
    mains = (min(own, key=lambda test: _DUTIES.index(test.duty)) for own in alike)
    days = [replace(main, amount=_amount(own)) for main, own in zip(mains, alike, strict=True)]
    by_duty = grouped(days, lambda day: day.duty)
    duties = [duty for duty in _DUTIES if duty in by_duty]
    # Scores must rest on the duty that is most like real use, if some of it can be spared.
    main = next((duty for duty in duties if duty != "charge" and len(by_duty[duty]) > 1), None)
    # A verdict needs a drive. The only one is spared if other discharges can teach the cell.
    can_teach = set(duties) - {"drive", "charge"}
    if role == "held-out" and can_teach and "drive" in duties:
        main = "drive" if by_duty["drive"][0].is_new else main
    for duty in duties:
        _take_share(by_duty[duty], roles, role, share)
    needed = by_duty[main] if main else days
    if not any(roles[day.id] == role for day in needed):
        _take_one(needed, roles, role)
    for day, own in zip(days, alike, strict=True):
        roles.update({test.id: roles[day.id] for test in own})
    if not any(roles[day.id] == role for day in needed) and role == "validation":
        roles.update({test.id: "training" for test in tests if test.earlier_role != role})


def _take_share(days: list[Candidate], roles: dict[str, Role], role: Role, share: float) -> None:
    groups = grouped(days, lambda day: day.temperature_c)
    totals = {c: _amount(group) for c, group in groups.items()}
    taken = {c: _amount(d for d in group if roles[d.id] == role) for c, group in groups.items()}
    training = {c: [d for d in group if roles[d.id] == "training"] for c, group in groups.items()}
    while True:
        room = share * sum(totals.values()) - sum(taken.values()) + 1e-9
        fitting = (
            next((day for day in left if day.is_new and day.amount / 2 <= room), None)
            for c, left in training.items()
            if len(left) > 1 and taken[c] < share * totals[c]
        )
        cover = partial(_cover, shares={c: taken[c] / totals[c] for c in groups})
        if not (day := min(filter(None, fitting), key=cover, default=None)):
            return
        roles[day.id] = role
        taken[day.temperature_c] += day.amount
        training[day.temperature_c].remove(day)


def _take_one(days: list[Candidate], roles: dict[str, Role], role: Role) -> None:
    """There must be something to score on, even if that costs a day that has trained."""
    training = [day for day in days if roles[day.id] == "training"]
    count, most = Counter(day.temperature_c for day in training), _LARGEST_SHARE * _amount(days)
    choices = [day for day in training if count[day.temperature_c] > 1]
    choices = choices or training * (role == "held-out")
    if role in roles.values():
        choices = [day for day in choices if day.is_new]

    def cost(day: Candidate) -> tuple[object, ...]:
        return day.amount > most, not day.is_new, _cover(day, dict.fromkeys(count, 0.0))

    if choices:
        roles[min(choices, key=cost).id] = role


def _cover(day: Candidate, shares: dict[float | None, float]) -> tuple[float, float]:
    """Least for the temperature with the smallest share taken: a middle one, then the farthest."""
    share, celsius = shares[day.temperature_c], day.temperature_c
    if celsius is None:
        return share, math.inf
    if covered_c := [c for c, taken in shares.items() if taken and c is not None]:
        return share, -min(abs(celsius - c) for c in covered_c)
    return share, abs(celsius - median(c for c in shares if c is not None))


def _amount(tests: Iterable[Candidate]) -> float:
    return sum(test.amount for test in tests)


def _discharge_temperatures_c(tests: Iterable[Candidate]) -> set[float | None]:
    return {test.temperature_c for test in tests if test.duty != "charge"}


def _remarks(
    tests: Sequence[Candidate], named: Sequence[Candidate], roles: dict[str, Role]
) -> tuple[str, ...]:
    remarks = []
    named_ids = {test.id for test in named}
    kept = {t.names[0] for t in tests if t.earlier_role == "held-out" and t.id not in named_ids}
    if named and kept:
        remarks.append(
            f"Also held out, because an earlier run held them out: {listed(list(kept))}."
        )
    cells = grouped(tests, lambda test: test.cell)
    for role, verb in ("held-out", "Held out"), ("validation", "Used for validation"):
        whole = [cell for cell, own in cells.items() if all(roles[t.id] == role for t in own)]
        if names := [cell for cell in whole if cell]:
            remarks.append(f"{verb} as whole cells: {listed(names)}.")
    trained = (test.duty != "unlabelled" for test in tests if roles[test.id] == "training")
    if any(trained) and "validation" not in roles.values():
        remarks.append(
            "There are too few tests to spare whole ones for validation, so it uses blocks of the "
            "training tests. Validation scores are optimistic; held-out scores are not."
        )
    return tuple(remarks)
