"""Which tests share rows, and which of them to keep."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, product

import numpy as np

from socpipe.history.fingerprint import Fingerprint, overlap, recurring_landmarks
from socpipe.history.join import CellTest, SurveyedLog
from socpipe.history.labels import MOST_CAPACITIES

LEAST_SOC_SPAN, _FEWEST_ROWS = 0.05, 20
# A test with this share of another's labelled rows is as good as the whole of it.
_NEARLY_ALL = 0.8
# A landmark that more different tests than this have is part of their protocol.
_COMMONPLACE = 8
_FEW_ROWS = 500
_LEAST_RANGE_V = 0.05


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
    copies, inside = _copies(tests), defaultdict(list)
    for test, twins in copies.items():
        if len(twins) == 1 and _is_part_of(test, twins[0]):
            inside[twins[0]].append(test)
    containers = {
        whole
        for whole, parts in inside.items()
        if sum(part.labelled_rows for part in set(parts) - _copies(parts).keys())
        >= _NEARLY_ALL * whole.labelled_rows
    }
    if not containers:
        return copies
    parts_first = {part for whole in containers for part in inside[whole]}
    return _copies(tests, first=parts_first | (set(tests) - copies.keys() - containers))


def once_shared(
    gone: Mapping[str, Fingerprint], tests: Sequence[CellTest]
) -> Iterator[tuple[str, CellTest]]:
    """The id of each log that is not in use, with each test that holds rows of it."""
    if gone:
        index = _Index([*gone.values(), *_fingerprints(tests)])
        for test in tests:
            index.add(test)
        yield from ((id, test) for id in gone for test in index.sharing(gone[id]))


class _Index:
    """Finds the tests that share rows with another, without comparing it to all of them."""

    def __init__(self, fingerprints: Iterable[Fingerprint]) -> None:
        """Of all the logs that it will see."""
        self._recurring = recurring_landmarks(fingerprints)
        self._by_landmark: dict[int, list[CellTest]] = defaultdict(list)
        self._by_identity: dict[str, CellTest] = {}
        self._rates_hz_by_minutes: dict[int, dict[CellTest, float]] = defaultdict(dict)

    def add(self, test: CellTest) -> None:
        for log in test.logs:
            for landmark in self._recurring.intersection(log.fingerprint.hashes):
                self._by_landmark[landmark].append(test)
            self._by_identity.update(dict.fromkeys(_identities(log), test))
        if _has_a_shape(test.logs[0]):
            self._rates_hz_by_minutes[_minutes(test.logs[0])][test] = _rate_hz(test.logs[0])

    def sharing(self, fingerprint: Fingerprint) -> list[CellTest]:
        met = (self._by_landmark[each] for each in self._by_landmark.keys() & fingerprint.hashes)
        hits = Counter(test for tests in met if len(tests) <= _COMMONPLACE for test in tests)
        return [
            test
            for test, count in hits.items()
            if count >= 3 and any(overlap(fingerprint, log.fingerprint) for log in test.logs)
        ]

    def at_other_rates(self, test: CellTest) -> list[CellTest]:
        """At the same rate, logs with one outline are repeats of a protocol and not copies."""
        if not _has_a_shape(log := test.logs[0]):
            return []
        near = [self._rates_hz_by_minutes[_minutes(log) + more] for more in (-1, 0, 1)]
        others, rates_hz = list(chain(*near)), np.fromiter(chain(*map(dict.values, near)), float)
        ratios = np.abs(np.log(rates_hz / _rate_hz(log)))
        if not len(differing := np.flatnonzero(ratios >= np.log(1.01))):
            return []
        # Thinning a drive cycle moves its means a little; the loss of a few rows hardly does.
        allowed_v = np.where(ratios[differing] >= np.log(1.5), 0.003, 0.0001)
        outlines_v = np.array([others[place].logs[0].fingerprint.outline_v for place in differing])
        agreeing = (abs(outlines_v - log.fingerprint.outline_v) < allowed_v[:, None]).mean(axis=1)
        return [others[n] for n in differing[agreeing >= 0.5] if not _ran_apart(test, others[n])]

    def twins_of(self, test: CellTest) -> list[CellTest]:
        twins = set(self.at_other_rates(test))
        for log in test.logs:
            twins.update(filter(None, map(self._by_identity.get, _identities(log))))
            twins.update(
                each for each in self.sharing(log.fingerprint) if not _ran_apart(test, each)
            )
        return sorted(twins, key=_preference)


def _copies(
    tests: Sequence[CellTest], first: set[CellTest] | None = None
) -> dict[CellTest, list[CellTest]]:
    kept, dropped = _Index(_fingerprints(tests)), _Index([])
    recognised_as: dict[CellTest, CellTest] = {}
    for test in sorted(tests, key=lambda each: (each not in (first or ()), _preference(each))):
        if kept.twins_of(test):
            recognised_as[test] = test
            dropped.add(test)
        # A thinned copy matches only its whole original, which may itself have been left out.
        elif originals := dropped.at_other_rates(test):
            recognised_as[test] = originals[0]
        else:
            kept.add(test)
    return {test: kept.twins_of(original) for test, original in recognised_as.items()}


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
    pairs = product(_fingerprints([test]), _fingerprints([whole]))
    is_shorter = is_usable(test) and test.labelled_rows < _NEARLY_ALL * whole.labelled_rows
    return is_shorter and any(overlap(*pair) for pair in pairs)


def _fingerprints(tests: Iterable[CellTest]) -> Iterator[Fingerprint]:
    return (log.fingerprint for test in tests for log in test.logs)


def _identities(log: SurveyedLog) -> tuple[str, str]:
    return log.id, log.rows_id or log.id


def _has_a_shape(log: SurveyedLog) -> bool:
    outline_v = log.fingerprint.outline_v
    return bool(outline_v) and max(outline_v) - min(outline_v) >= _LEAST_RANGE_V


def _minutes(log: SurveyedLog) -> int:
    return round(log.survey.duration_s / 60)


def _rate_hz(log: SurveyedLog) -> float:
    return log.survey.rows / log.survey.duration_s
