"""Which whole tests train, which validate, and which are held out.

A role, once given, stays: only the user can move a test, and only to the held-out side. New tests
top up the held-out and validation shares, so the split holds as a lab's folder grows.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Literal

from socpipe.errors import SocpipeError, UsageError
from socpipe.settings import glob_matches

Role = Literal["training", "validation", "held-out"]

HELD_OUT_SHARE = 0.2
VALIDATION_SHARE = 0.15
FEWEST_TESTS_FOR_VALIDATION = 8
SAME_TEMPERATURE_C = 2.5


@dataclass(frozen=True)
class Candidate:
    id: str
    names: tuple[str, ...]
    """Every name that the test goes by, its duplicates' too."""
    temperature_c: float | None = None
    earlier_role: Role | None = None


@dataclass(frozen=True)
class Split:
    roles: dict[str, Role]
    """By test id."""
    remarks: tuple[str, ...]

    @property
    def validated_on_blocks(self) -> bool:
        return "validation" not in self.roles.values()


def split_tests(
    tests: Sequence[Candidate],
    holdout: Sequence[str] = (),
    leave_out_temperature_c: float | None = None,
) -> Split:
    """The same tests give the same split, in whatever order they come."""
    tests = sorted(tests, key=lambda test: hashlib.sha256(test.id.encode()).digest())
    roles: dict[str, Role] = {test.id: test.earlier_role or "training" for test in tests}
    named = _named(tests, holdout, leave_out_temperature_c)
    if len(tests) < 2:
        found = f"{tests[0].names[0]} is the only one" if tests else "there is none"
        raise SocpipeError(
            f"Training needs two usable tests, one to learn from and one to hold out, and {found}. "
            "Add logs that reach or begin at full charge."
        )

    roles.update({test.id: "held-out" for test in named})
    if not named:
        _top_up(tests, roles, "held-out", HELD_OUT_SHARE)
    rest = [test for test in tests if roles[test.id] != "held-out"]
    if not rest:
        raise UsageError(
            f"All {len(tests)} usable tests are held out, so none is left to learn from. Hold out "
            "fewer. Tests that an earlier run held out stay so: to undo that, use a new workspace."
        )
    if len(rest) >= FEWEST_TESTS_FOR_VALIDATION:
        _top_up(rest, roles, "validation", VALIDATION_SHARE)
    if "training" not in roles.values():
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


def _top_up(tests: Sequence[Candidate], roles: dict[str, Role], role: Role, share: float) -> None:
    """Give `role` to tests that nothing has trained on, until it has its share of `tests`."""
    groups: dict[float | None, list[Candidate]] = {}
    for test in tests:
        groups.setdefault(test.temperature_c, []).append(test)

    training = {c: [t for t in group if roles[t.id] == "training"] for c, group in groups.items()}
    untrained = {c: [t for t in group if t.earlier_role is None] for c, group in training.items()}
    left = {c: len(group) for c, group in training.items()}
    taken = {c: sum(roles[test.id] == role for test in group) for c, group in groups.items()}
    while sum(taken.values()) < max(1, math.floor(share * len(tests) + 0.5)):
        spare = [c for c in groups if left[c] > 1]
        short = [c for c in spare if taken[c] < share * len(groups[c])]
        choices = {c: untrained[c] for c in short if untrained[c]}
        if not choices and not any(taken.values()):
            # There must be something to score on, even if that costs a test that has trained.
            only_ones = [c for c in groups if left[c] and role == "held-out"]
            choices = {c: training[c] for c in spare or only_ones}
        if not choices:
            return
        chosen_c = _least_covered(list(choices), taken, groups)
        roles[choices[chosen_c].pop(0).id] = role
        taken[chosen_c] += 1
        left[chosen_c] -= 1


def _least_covered(
    choices: Sequence[float | None],
    taken: dict[float | None, int],
    groups: dict[float | None, list[Candidate]],
) -> float | None:
    """The temperature with the smallest share taken: first a middle one, then the farthest."""
    covered_c = [c for c, count in taken.items() if count and c is not None]
    middle_c = median([c for c in groups if c is not None] or [0.0])

    def priority(temperature_c: float | None) -> tuple[float, float]:
        share = taken[temperature_c] / len(groups[temperature_c])
        if temperature_c is None:
            return share, math.inf
        if not covered_c:
            return share, abs(temperature_c - middle_c)
        return share, -min(abs(temperature_c - c) for c in covered_c)

    return min(choices, key=priority)


def _remarks(
    tests: Sequence[Candidate], named: Sequence[Candidate], roles: dict[str, Role]
) -> tuple[str, ...]:
    remarks = []
    named_ids = {test.id for test in named}
    kept = [t.names[0] for t in tests if t.earlier_role == "held-out" and t.id not in named_ids]
    if named and kept:
        remarks.append(f"Also held out, because an earlier run held them out: {listed(kept)}.")
    if "validation" not in roles.values():
        remarks.append(
            "There are too few tests to spare whole ones for validation, so it uses blocks of the "
            "training tests. Validation scores are optimistic; held-out scores are not."
        )
    return tuple(remarks)


def listed(names: Sequence[str], most: int = 3) -> str:
    """The first few names, for a message."""
    shown = ", ".join(sorted(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
