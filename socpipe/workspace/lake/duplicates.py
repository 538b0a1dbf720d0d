"""Which tests share rows, and which of them to keep."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from socpipe.workspace.lake.fingerprint import overlap, same_outline
from socpipe.workspace.lake.records import Fingerprint, StoredLog

_LEAST_SOC_SPAN = 0.05
_FEWEST_LABELLED_ROWS = 20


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


class Index:
    """Finds the tests that share rows with another, without comparing it to all of them."""

    def __init__(self, chains: list[Chain]) -> None:
        self._by_landmark: dict[int, list[Chain]] = defaultdict(list)
        self._by_identity: dict[str, Chain] = {}
        self._by_minutes: dict[int, list[Chain]] = defaultdict(list)
        for chain in chains:
            self.add(chain)

    def add(self, chain: Chain) -> None:
        for log in chain.logs:
            for landmark in log.fingerprint.hashes:
                self._by_landmark[landmark].append(chain)
            self._by_identity.update(dict.fromkeys([log.id, log.blob or log.id], chain))
        self._by_minutes[_minutes(chain.logs[0])].append(chain)

    def sharing(self, fingerprint: Fingerprint) -> list[Chain]:
        met = self._by_landmark.keys() & fingerprint.hashes
        hits = Counter(chain for landmark in met for chain in self._by_landmark[landmark])
        return [
            chain
            for chain, count in hits.items()
            if count >= 3 and any(overlap(fingerprint, log.fingerprint) for log in chain.logs)
        ]

    def twins_of(self, chain: Chain) -> list[Chain]:
        twins: list[Chain | None] = []
        for log in chain.logs:
            twins += [self._by_identity.get(log.id), self._by_identity.get(log.blob or log.id)]
            twins += self.sharing(log.fingerprint)
        first = chain.logs[0]
        for minutes in range(_minutes(first) - 1, _minutes(first) + 2):
            alike = self._by_minutes.get(minutes, [])
            twins += [other for other in alike if _is_resampled(first, other.logs[0])]
        return sorted(set(filter(None, twins)), key=_preference)


def find_duplicates(chains: list[Chain]) -> dict[Chain, list[Chain]]:
    """Each test that is left out, with the kept ones whose rows it shares.

    Of two copies the one with more labels is kept, but tests are preferred to a file that only
    strings them together.
    """
    kept, left_out = _keep_best(chains)
    inside = defaultdict(list)
    for chain, twins in left_out.items():
        if len(twins) == 1 and chain.usable and chain.labelled_rows < 0.8 * twins[0].labelled_rows:
            inside[twins[0]].append(chain)
    containers = {
        whole
        for whole, parts in inside.items()
        if sum(part.labelled_rows for part in _keep_best(parts)[0]) >= 0.8 * whole.labelled_rows
    }
    if not containers:
        return left_out
    parts_first = [part for whole in containers for part in inside[whole]]
    return _keep_best(chains, first={*parts_first, *set(kept) - containers})[1]


def _keep_best(
    chains: list[Chain], first: set[Chain] | None = None
) -> tuple[list[Chain], dict[Chain, list[Chain]]]:
    index, kept, left_out = Index([]), [], []
    for chain in sorted(chains, key=lambda each: (each not in (first or ()), _preference(each))):
        if index.twins_of(chain):
            left_out.append(chain)
        else:
            kept.append(chain)
            index.add(chain)
    return kept, {chain: index.twins_of(chain) for chain in left_out}


def _preference(chain: Chain) -> tuple[bool, int, bool, int, str]:
    """Smallest first. The shorter name is more often the original than "copy of" it."""
    summary = chain.logs[0].summary
    no_temperature = summary.ambient_c is None and summary.coolest_surface_c is None
    return not chain.usable, -chain.labelled_rows, no_temperature, len(chain.name), chain.name


def _minutes(log: StoredLog) -> int:
    return round(log.summary.duration_s / 60)


def _is_resampled(one: StoredLog, other: StoredLog) -> bool:
    fewer, more = sorted([one.summary.rows, other.summary.rows])
    return more >= 1.5 * fewer and same_outline(one.fingerprint, other.fingerprint)
