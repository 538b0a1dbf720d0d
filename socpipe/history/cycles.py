"""The cycles among a cell's segments: each discharge, with the charge that came before it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from socpipe.arrays import Array
from socpipe.history.segments import STEADY_SHARE, STEADY_TOLERANCE, Load, Sample, Segment

# Pulses and regenerative braking turn the current round without ending a discharge.
LEAST_SWING = 0.03
DEEP = 0.2
"""A discharge of this share of the capacity is a test of its own."""
_PULSE, _STILL_FULL, _LONGEST_HANDOVER_S = 0.005, 0.985, 600.0
FULL_LFP_V, _HIGHEST_LFP_V = 3.38, 3.7  # A full LFP cell relaxes almost to its plateau.


@dataclass(frozen=True)
class Cycle:
    number: int
    """Cycles that a log's own index skips were run but not logged, and are counted."""
    peak: Sample
    trough: Sample
    charged_ah: float
    """From the trough before."""
    charging: tuple[Segment, ...]
    """From there to the peak."""
    discharging: tuple[Segment, ...]
    """From the first load after the peak to the trough. Never empty."""

    @property
    def discharge_ah(self) -> float:
        return self.peak.charge_ah - self.trough.charge_ah if self.load else 0.0

    @property
    def load(self) -> Load | None:
        return load_of(self.discharging)

    @property
    def last_charge(self) -> Segment | None:
        return next((each for each in reversed(self.charging) if each.kind == "charge"), None)

    @property
    def has_gap(self) -> bool:
        """Whether charge went uncounted. None did in a pause after which the cell is still full."""
        (first, *others), charge = self.discharging, self.last_charge
        since = self.charging[self.charging.index(charge) + 1 :] if charge else ()
        end_v = charge.last.voltage_v if charge else np.inf
        full_v = min(_STILL_FULL * end_v, FULL_LFP_V if end_v < _HIGHEST_LFP_V else np.inf)
        resumed = (each.first for each in (*since, first) if each.lost_s and not each.opens_log)
        return any(at.voltage_v <= full_v for at in resumed) or any(e.lost_s for e in others)


def load_of(segments: Sequence[Segment]) -> Load | None:
    """Of several segments together."""
    if len(loads := [segment.load for segment in segments if segment.load]) < 2:
        return loads[0] if loads else None
    given_ah = sum(load.given_ah for load in loads)
    mean_a = sum(load.mean_a * load.given_ah for load in loads) / given_ah
    alike = (e for e in loads if e.is_steady and abs(e.mean_a / mean_a - 1) < STEADY_TOLERANCE)
    is_steady = sum(load.given_ah for load in alike) >= STEADY_SHARE * given_ah
    emptiest_ah = min(load.lowest.charge_ah for load in loads) + 0.01 * given_ah
    ends = (load for load in loads if load.lowest.charge_ah <= emptiest_ah)
    end, duration_s = min(ends, key=lambda e: e.lowest.voltage_v), sum(e.duration_s for e in loads)
    return Load(given_ah, duration_s, mean_a, is_steady, end.lowest, end.knee_v)


def find_cycles(segments: Sequence[Segment], capacity_ah: float) -> Iterator[Cycle]:
    """A discharge is the fall of the net charge from a peak to the next trough.

    Each value of a log's own index is a cycle, and more than one if it holds several discharges.
    """
    samples = [sample for segment in segments for sample in segment.samples]
    owners = [place for place, segment in enumerate(segments) for _ in segment.samples]
    charge_ah = np.array([sample.charge_ah for sample in samples])
    before_gaps = set(np.searchsorted(owners, np.flatnonzero([s.lost_s for s in segments])) - 1)
    number = index_before = emptied = 0
    for first, stop in pairwise(np.searchsorted(owners, [*_openings(segments), len(segments)])):
        start, index = max(first - 1, 0), segments[owners[first]].cycle_index
        level_ah = charge_ah[start:stop]
        falls = list(find_falls(level_ah, LEAST_SWING * capacity_ah))
        if index is not None:
            number += max(index - index_before - 1, 0)
            index_before = index + max(len(falls) - 1, 0)
            trough = int(np.argmax(np.maximum.accumulate(level_ah) - level_ah))
            falls = falls or [(int(np.argmax(level_ah[: trough + 1])), trough)]
        for peak, trough in (start + np.array(falls, int)).tolist():
            # The next charge may open with a pulse, which does not draw the discharge past a gap.
            paused = (n for n in range(peak + 1, trough) if n in before_gaps)
            emptiest_ah = charge_ah[trough] + _PULSE * capacity_ah
            trough = next((n for n in paused if charge_ah[n] < emptiest_ah), trough)
            last = max(owners[trough], owners[first])
            loaded = (n for n in range(owners[min(peak + 1, trough)], last) if segments[n].load)
            begun, number = next(loaded, last), number + 1
            cycle = Cycle(
                number,
                samples[peak],
                samples[trough],
                float(charge_ah[peak] - charge_ah[emptied]),
                tuple(segments[owners[emptied] : begun]),
                tuple(segments[begun : last + 1]),
            )
            emptied = trough if cycle.discharge_ah else emptied
            yield cycle


def _openings(segments: Sequence[Segment]) -> Iterator[int]:
    """Where the cycle index changes or, if there is none, where a log begins after a pause."""
    yield 0
    for place, (earlier, later) in enumerate(pairwise(segments), 1):
        resumes = later.opens_log and later.lost_s > _LONGEST_HANDOVER_S
        if later.cycle_index != earlier.cycle_index or (later.cycle_index is None and resumes):
            yield place


def find_falls(level: Array, swing: float) -> Iterator[tuple[int, int]]:
    """Peak and trough of each fall. Neither a smaller fall nor a smaller rise counts."""
    peak, trough = 0, None
    for here, value in enumerate(level):
        if trough is None:
            if value >= level[peak]:
                peak = here
            elif value < level[peak] - swing:
                trough = here
        elif value < level[trough]:
            trough = here
        elif value > level[trough] + swing:
            yield peak, trough
            peak, trough = here, None
    if trough is not None:
        yield peak, trough


def recharged_rows(cycles: Sequence[Cycle], capacity_ah: float) -> list[int]:
    """The row after each charge that lies between two deep discharges."""
    given_ah = np.cumsum([0.0, *(cycle.discharge_ah for cycle in cycles)])
    charges = [(n, each) for n, cycle in enumerate(cycles) if (each := cycle.last_charge)]
    stops = [n for n, _ in charges[1:]] + [len(cycles)]
    return [
        charge.last.row + 1
        for (start, charge), stop in zip(charges, stops, strict=False)
        if min(given_ah[start], given_ah[stop] - given_ah[start]) >= DEEP * capacity_ah
    ]
