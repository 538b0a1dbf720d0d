"""Which tests share rows, and which of them to keep."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from socpipe.arrays import grouped
from socpipe.history.fingerprint import COMMONPLACE, Fingerprint, overlap, overlapping
from socpipe.history.join import CellTest
from socpipe.history.labels import MOST_CAPACITIES

LEAST_SOC_SPAN, _FEWEST_ROWS = 0.05, 20
# A test with this share of another's labelled rows is as good as the whole of it.
_NEARLY_ALL = 0.8
_FEW_ROWS = 500
_LEAST_RANGE_V = 0.05

_Pair = tuple[CellTest, CellTest]


def is_usable(test: CellTest) -> bool:
    """Whether enough charge flows to learn from, with labels or without."""
    survey, (lowest, highest) = test.survey, test.soc_range
    if test.labelled_rows >= _FEWEST_ROWS and highest - lowest >= LEAST_SOC_SPAN:
        return True
    unlabelled_rows = survey.rows - test.labelled_rows
    return unlabelled_rows >= _FEWEST_ROWS and LEAST_SOC_SPAN <= survey.span <= MOST_CAPACITIES


def find_copies(tests: Sequence[CellTest]) -> dict[CellTest, list[CellTest]]:
    """Each test that is left out, with the kept ones whose rows it shares.

    Of two copies the one with more labels is kept, but tests are preferred to a file that only
    strings them together.
    """
    twins = _twins(tests := sorted(tests, key=_preference))

    def kept_of(in_order: Iterable[CellTest]) -> set[CellTest]:
        kept: set[CellTest] = set()
        for test in in_order:
            if kept.isdisjoint(twins[test]):
                kept.add(test)
        return kept

    kept = kept_of(tests)
    for whole in [test for test in kept if twins[test]]:
        own = (test for test in twins[whole] if twins[test] & kept == {whole})
        parts = kept_of(sorted((test for test in own if _is_part_of(test, whole)), key=_preference))
        if parts and sum(p.labelled_rows for p in parts) >= _NEARLY_ALL * whole.labelled_rows:
            kept = kept - {whole} | parts
    kept = kept_of(sorted(tests, key=lambda test: test not in kept))
    copies = {t: sorted(twins[t] & kept, key=_preference) for t in tests if t not in kept}
    # Many copies make their landmarks commonplace, which can hide others behind them.
    return copies | find_copies(list(kept)) if copies else {}


def once_shared(
    gone: Mapping[str, Fingerprint], tests: Collection[CellTest]
) -> list[tuple[str, CellTest]]:
    """The id of each log that is not in use, with each test that holds rows of it."""
    pairs = overlapping([*_fingerprints(tests), *gone.items()]) if gone else ()
    return [(id, test) for id, test in pairs if isinstance(id, str) and isinstance(test, CellTest)]


def _twins(tests: Sequence[CellTest]) -> dict[CellTest, set[CellTest]]:
    """For each test, the others that share rows with it."""
    twins: dict[CellTest, set[CellTest]] = {test: set() for test in tests}

    def link(pairs: Iterable[_Pair]) -> None:
        for one, other in (pair for pair in pairs if pair[0] is not pair[1]):
            twins[one].add(other)
            twins[other].add(one)

    link(pair for pair in overlapping(_fingerprints(tests)) if not _ran_apart(*pair))
    # A log may be too short to have landmarks.
    ids = [(id, test) for test in tests for log in test.logs for id in {log.id, log.rows_id} if id]
    for alike in grouped(ids, lambda each: each[0]).values():
        link((one, other) for (_, one), (_, other) in product(alike[:COMMONPLACE], alike))
    # A thinned copy matches only its whole original, and so has all of that one's twins too.
    link([(one, twin) for one, other in _at_other_rates(tests) for twin in (other, *twins[other])])
    return twins


def _at_other_rates(tests: Sequence[CellTest]) -> Iterator[_Pair]:
    """At the same rate, logs with one outline are repeats of a protocol and not copies."""
    tests = [t for t in tests if np.ptp(t.logs[0].fingerprint.outline_v or [0]) >= _LEAST_RANGE_V]
    outlines_v = np.array([test.logs[0].fingerprint.outline_v for test in tests])
    surveys = [test.logs[0].survey for test in tests]
    minutes = np.round([each.duration_s / 60 for each in surveys])
    log_rates = np.log([each.rows / each.duration_s for each in surveys])
    for place, test in enumerate(tests):
        ratios = abs(log_rates - log_rates[place])
        near = np.flatnonzero((abs(minutes - minutes[place]) <= 1) & (ratios >= np.log(1.01)))
        # Thinning a drive cycle moves its means a little; the loss of a few rows hardly does.
        allowed_v = np.where(ratios[near] >= np.log(1.5), 0.003, 0.0001)
        agreeing = (abs(outlines_v[near] - outlines_v[place]) < allowed_v[:, None]).mean(axis=1)
        others = (tests[each] for each in near[agreeing >= 0.5])
        yield from ((test, other) for other in others if not _ran_apart(test, other))


def _preference(test: CellTest) -> tuple[bool, int, int, bool, int, str]:
    """Smallest first. The shorter name is more often the original than "copy of" it."""
    no_temperature = test.survey.ambient_c is None and test.survey.coolest_surface_c is None
    rows = -test.labelled_rows, 0 if test.labelled_rows else -test.survey.rows
    return not is_usable(test), *rows, no_temperature, len(test.name), test.name


def _ran_apart(one: CellTest, other: CellTest) -> bool:
    """Two thinly logged runs of one protocol can look alike, so there the dates decide.

    A copy's dates may be in another time zone, which moves them by whole quarters of an hour.
    """
    first, second = one.logs[0].survey, other.logs[0].survey
    start_s, other_start_s = first.began_unix_s, second.began_unix_s
    if start_s is None or other_start_s is None or max(first.rows, second.rows) > _FEW_ROWS:
        return False
    apart_s = abs(start_s - other_start_s)
    is_a_zone = min(apart_s % 900, -apart_s % 900) <= 1
    return apart_s > max(first.duration_s, second.duration_s) and not is_a_zone


def _is_part_of(test: CellTest, whole: CellTest) -> bool:
    is_shorter = is_usable(test) and test.labelled_rows < _NEARLY_ALL * whole.labelled_rows
    pairs = product(test.logs, whole.logs)
    return is_shorter and any(overlap(one.fingerprint, other.fingerprint) for one, other in pairs)


def _fingerprints(tests: Iterable[CellTest]) -> list[tuple[CellTest, Fingerprint]]:
    return [(test, log.fingerprint) for test in tests for log in test.logs]
