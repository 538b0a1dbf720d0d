"""Which tests share rows, and which of them to keep."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import product

from socpipe.pipeline.catalogue.fingerprint import overlap, recurring_landmarks
from socpipe.pipeline.catalogue.outline import Outlines
from socpipe.storage.lake.records import Fingerprint, StoredLog

_LEAST_SOC_SPAN = 0.05
_FEWEST_LABELLED_ROWS = 20
# A test with this share of another's labelled rows is as good as the whole of it.
_NEARLY_ALL = 0.8
# A landmark that more different tests than this have is part of their protocol.
_COMMONPLACE = 8
_FEW_ROWS = 500


@dataclass(frozen=True, eq=False)
class Chain:
    """One test: a log, and those that carry it on in further files."""

    logs: tuple[StoredLog, ...]

    @property
    def name(self) -> str:
        return self.logs[0].name

    @property
    def labelled_rows(self) -> int:
        return sum(log.summary.labelled_rows for log in self.logs)

    @property
    def soc_range(self) -> tuple[float, float]:
        ends = [(log.summary.soc_min, log.summary.soc_max) for log in self.logs]
        known = [soc for pair in ends for soc in pair if soc is not None] or [0.0]
        return min(known), max(known)

    @property
    def usable(self) -> bool:
        lowest, highest = self.soc_range
        return self.labelled_rows >= _FEWEST_LABELLED_ROWS and highest - lowest >= _LEAST_SOC_SPAN


class _Index:
    """Finds the tests that share rows with another, without comparing it to all of them."""

    def __init__(self, recurring: set[int]) -> None:
        """Only the `recurring` landmarks are worth keeping."""
        self._recurring = recurring
        self._by_landmark: dict[int, list[Chain]] = defaultdict(list)
        self._by_identity: dict[str, Chain] = {}
        self._outlines = Outlines[Chain]()

    def add(self, chain: Chain) -> None:
        for log in chain.logs:
            for landmark in self._recurring.intersection(log.fingerprint.hashes):
                self._by_landmark[landmark].append(chain)
            self._by_identity.update(dict.fromkeys([log.id, log.blob or log.id], chain))
        self._outlines.add(chain.logs[0], chain)

    def sharing(self, fingerprint: Fingerprint) -> list[Chain]:
        met = (self._by_landmark[each] for each in self._by_landmark.keys() & fingerprint.hashes)
        hits = Counter(chain for chains in met if len(chains) <= _COMMONPLACE for chain in chains)
        return [
            chain
            for chain, count in hits.items()
            if count >= 3 and any(overlap(fingerprint, log.fingerprint) for log in chain.logs)
        ]

    def twins_of(self, chain: Chain) -> list[Chain]:
        twins: list[Chain | None] = []
        alike = self._outlines.at_other_rates(chain.logs[0])
        for log in chain.logs:
            twins += [self._by_identity.get(log.id), self._by_identity.get(log.blob or log.id)]
            alike += self.sharing(log.fingerprint)
        twins += [other for other in alike if not _ran_apart(chain, other)]
        return sorted(set(filter(None, twins)), key=_preference)


def find_duplicates(chains: list[Chain]) -> dict[Chain, list[Chain]]:
    """Each test that is left out, with the kept ones whose rows it shares.

    Of two copies the one with more labels is kept, but tests are preferred to a file that only
    strings them together.
    """
    kept, left_out = _keep_best(chains)
    inside = defaultdict(list)
    for chain, twins in left_out.items():
        if len(twins) == 1 and _is_part_of(chain, twins[0]):
            inside[twins[0]].append(chain)
    containers = {
        whole
        for whole, parts in inside.items()
        if sum(part.labelled_rows for part in _keep_best(parts)[0])
        >= _NEARLY_ALL * whole.labelled_rows
    }
    if not containers:
        return left_out
    parts_first = [part for whole in containers for part in inside[whole]]
    return _keep_best(chains, first={*parts_first, *set(kept) - containers})[1]


def once_shared(
    gone: list[tuple[str, Fingerprint]], chains: list[Chain]
) -> list[tuple[str, Chain]]:
    """The id of each log that is no longer in use, with each test that holds rows of it."""
    if not gone:
        return []
    present = [log.fingerprint for chain in chains for log in chain.logs]
    index = _Index(recurring_landmarks(present + [fingerprint for _, fingerprint in gone]))
    for chain in chains:
        index.add(chain)
    return [(log_id, chain) for log_id, fingerprint in gone for chain in index.sharing(fingerprint)]


def _ran_apart(one: Chain, other: Chain) -> bool:
    """Two thinly logged runs of one protocol can look alike, so there the dates decide.

    A copy's dates may be in another time zone, which moves them by whole quarters of an hour.
    """
    first, second = one.logs[0].summary, other.logs[0].summary
    start_s, other_start_s = first.first.unix_time_s, second.first.unix_time_s
    if start_s is None or other_start_s is None or max(first.rows, second.rows) > _FEW_ROWS:
        return False
    apart_s = abs(start_s - other_start_s)
    is_a_zone = min(apart_s % 900, -apart_s % 900) <= 1
    return apart_s > max(first.duration_s, second.duration_s) and not is_a_zone


def _is_part_of(chain: Chain, whole: Chain) -> bool:
    pairs = product(chain.logs, whole.logs)
    is_shorter = chain.usable and chain.labelled_rows < _NEARLY_ALL * whole.labelled_rows
    return is_shorter and any(overlap(one.fingerprint, other.fingerprint) for one, other in pairs)


def _keep_best(
    chains: list[Chain], first: set[Chain] | None = None
) -> tuple[list[Chain], dict[Chain, list[Chain]]]:
    kept = _Index(recurring_landmarks(log.fingerprint for each in chains for log in each.logs))
    dropped = Outlines[Chain]()
    recognised_as: dict[Chain, Chain] = {}
    for chain in sorted(chains, key=lambda each: (each not in (first or ()), _preference(each))):
        if kept.twins_of(chain):
            recognised_as[chain] = chain
            dropped.add(chain.logs[0], chain)
        # A thinned copy matches only its whole original, which may itself have been left out.
        elif originals := [
            other for other in dropped.at_other_rates(chain.logs[0]) if not _ran_apart(chain, other)
        ]:
            recognised_as[chain] = originals[0]
        else:
            kept.add(chain)
    left_out = {chain: kept.twins_of(original) for chain, original in recognised_as.items()}
    return [chain for chain in chains if chain not in left_out], left_out


def _preference(chain: Chain) -> tuple[bool, int, bool, int, str]:
    """Smallest first. The shorter name is more often the original than "copy of" it."""
    summary = chain.logs[0].summary
    no_temperature = summary.ambient_c is None and summary.coolest_surface_c is None
    return not chain.usable, -chain.labelled_rows, no_temperature, len(chain.name), chain.name
