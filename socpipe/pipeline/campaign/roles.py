"""The steps from whole tests to parts that have a role, a day and a present capacity."""

import hashlib
from bisect import bisect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from socpipe.history.fade import PlacedCycle, Shares, capacity_shares, share_at
from socpipe.history.groups import fair_sample, grouped
from socpipe.history.split import Candidate, Role, Split, split_tests
from socpipe.pipeline.campaign.days import in_days, sequences
from socpipe.pipeline.campaign.parts import Cutter, EarlierRoles, Part
from socpipe.settings import Settings, glob_matches

WORN_OUT_SHARE = 0.7
_FEWEST_DAYS = 12
_AGE_BAND = 0.05
# No label is informed by a test on a stricter side of the split.
_SEEN_BY: dict[Role, tuple[Role, ...]] = {
    "training": ("training",),
    "validation": ("training", "validation"),
    "held-out": ("training", "validation", "held-out"),
}

Day = list[Part]


def divided(
    tests: Sequence[Cutter], rests: Sequence[Part], settings: Settings, earlier: EarlierRoles
) -> tuple[list[tuple[Part, Role | None]], Split, int]:
    """Each part with its role, if it has one; the split; and the number of worn-out cycles.

    Roles are given to single cycles, which are then put together again.
    """
    throughput = sum(test.whole().throughput for test in tests)
    cut = [test.finest(throughput) for test in tests]
    labelled = [part for parts in cut for part in parts if part.soc_range[1]]
    worn_ids = _worn_out(labelled, settings, earlier)
    split = _split([part for part in labelled if part.id not in worn_ids], rests, settings, earlier)
    merged = (_merged(test, parts, split.roles) for test, parts in zip(tests, cut, strict=True))
    return [pair for pairs in merged for pair in pairs], split, len(worn_ids)


def _is_named(part: Part, settings: Settings) -> bool:
    return any(glob_matches(glob, name) for glob in settings.holdout for name in part.names)


def _worn_out(parts: Sequence[Part], settings: Settings, earlier: EarlierRoles) -> set[str]:
    """The ids of those past the end of the cell's life, unless the user asks for their scores."""
    aged = with_present_capacity(parts, dict.fromkeys((p.id for p in parts), "training"), settings)
    ids = {
        part.id
        for part in aged
        if _mean_share(part) < WORN_OUT_SHARE
        and not _is_named(part, settings)
        and earlier.of(part) != "held-out"
    }
    return ids if len(parts) - len(ids) >= 2 else set()


def _split(
    parts: Sequence[Part], rests: Sequence[Part], settings: Settings, earlier: EarlierRoles
) -> Split:
    """A short campaign is split in less than whole days, so that each side gets its share."""
    most = sum(part.throughput for part in parts) / _FEWEST_DAYS
    days = (
        day for run in sequences([*parts, *rests]) for day in in_days(run, lambda _: None, most)
    )
    day_of = {part.id: day[0].id for day in days for part in day}
    candidates = [
        Candidate(
            part.id,
            part.names,
            part.temperature_c,
            earlier.of(part),
            amount=max(part.throughput, 0.01),
            load=part.load,
            cell=part.cell,
            # These are few, and identification needs them: they do not follow their day.
            day=None if part.load in ("pulses", "slow discharge") else day_of[part.id],
        )
        for part in parts
    ]
    return split_tests(candidates, settings.holdout, settings.leave_out_temperature_c)


def _merged(
    cutter: Cutter, parts: Sequence[Part], roles: Mapping[str, Role]
) -> Iterator[tuple[Part, Role | None]]:
    """One test's cycles in parts of a day at most; but a test that is all held out stays whole."""
    if all(roles.get(part.id) == "held-out" for part in parts):
        yield cutter.whole(), "held-out"
        return
    for day in in_days(parts, lambda part: roles.get(part.id)):
        stop = day[-1].first_cycle + len(day[-1].cycles)
        yield cutter.part(day[0].first_cycle, stop), roles.get(day[0].id)


def with_present_capacity(
    parts: Sequence[Part], roles: Mapping[str, Role], settings: Settings
) -> list[Part]:
    """Labels that the user has tied to another capacity, or to the log's own SoC, stay so."""
    if settings.label_capacity != "rated" or settings.label_from == "log":
        return list(parts)
    placed = {part.id: part.placed(roles[part.id]) for part in parts}
    cycles = [cycle for own in placed.values() for cycle in own]
    shares = {role: capacity_shares(cycles, _SEEN_BY[role]) for role in set(roles.values())}
    aged = []
    for part in parts:
        first = placed[part.id][0]
        own = _during(part, first, shares[roles[part.id]][first.clock])
        aged.append(replace(part, shares=own).depending_on(own) if own else part)
    return aged


def days_of(
    parts: Sequence[Part], rests: Sequence[Part], roles: Mapping[str, Role], settings: Settings
) -> list[Day]:
    """Every part once, with others of its role. A rest goes with the test that it leads up to."""
    days, sides = [], dict[str, Role | None](roles)
    for run in sequences([*parts, *rests]):
        role = None
        for part in reversed(run):
            if part.id in roles:
                role = roles[part.id]
            elif role != "held-out" and _is_named(part, settings):
                role = None
            sides[part.id] = role
        for day in in_days(run, lambda part: sides[part.id]):
            if any(part.id in roles for part in day):
                days.append(day)
    return days


def sampled(days: Sequence[Day], rows: float, hours: float) -> list[Day]:
    """Within both budgets. Each load at each temperature and age has a fair part of them."""

    def condition(day: Day) -> tuple[object, ...]:
        main = max(day, key=lambda part: (part.load != "charge", part.throughput))
        return main.load, main.temperature_c, round(_mean_share(main) / _AGE_BAND)

    def cost(day: Day) -> tuple[float, float]:
        return sum(p.rows for p in day) / rows, sum(p.logged_s for p in day) / (3600 * hours)

    shuffled = sorted(days, key=lambda day: hashlib.sha256(day[-1].id.encode()).digest())
    kept = {day[0].id for day in fair_sample(grouped(shuffled, condition).values(), cost)}
    return [day for day in days if day[0].id in kept]


def _during(part: Part, first: PlacedCycle, shares: Shares) -> Shares:
    """Those of a whole clock's shares that this part needs, on its own test's clock."""
    if not shares:
        return ()
    start_s, end_s = part.cycles[0].start_s, part.cycles[-1].end_s
    after, stop = (bisect(shares, (first.origin_s + at_s,)) for at_s in (start_s, end_s))
    times_s = np.array([start_s, *(s - first.origin_s for s, _ in shares[after:stop]), end_s])
    values = share_at(shares[max(after - 1, 0) : stop + 1], times_s + first.origin_s).round(5)
    return tuple(zip(times_s.tolist(), values.tolist(), strict=True))


def _mean_share(part: Part) -> float:
    return float(np.mean([share for _, share in part.shares] or 1.0))
