"""Tests as runs of resampled steps, each from a cold start, in one table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array, Mask, Rows, grouped
from socpipe.history.training_data import LabelledTest
from socpipe.runtime.resample import AGE, Sampling, resample
from socpipe.signals import PHASES, phase_rows, time_weights_s

# Starts in each phase, at most, for each start in a drive.
_MOST = {"driving": 1.0, "charging": 0.4, "resting": 0.15}
_TINY = 1e-12


@dataclass(frozen=True)
class Episodes:
    steps: Array
    """(steps, STEP_WIDTH); AGE is 0 where a test begins, or begins again after a gap."""
    soc: Array
    """The label at each step's end, or NaN."""

    @property
    def labelled(self) -> Mask:
        return np.isfinite(self.soc)

    @property
    def starts(self) -> Rows:
        return np.flatnonzero(self.steps[:, AGE] == 0)

    @classmethod
    def joined(cls, parts: Iterable["Episodes"]) -> "Episodes":
        steps, soc = zip(*((part.steps, part.soc) for part in parts), strict=True)
        return cls(np.concatenate(steps), np.concatenate(soc))

    def each(self) -> Iterator["Episodes"]:
        return map(Episodes, *(np.split(part, self.starts[1:]) for part in (self.steps, self.soc)))

    def rmse_pct(self, estimated_soc: Array) -> float:
        """The mean over the episodes that have a label."""
        squares = np.where(self.labelled, (np.minimum(estimated_soc, 1) - self.soc) ** 2, 0)
        sums, counts = np.add.reduceat([squares, self.labelled], self.starts, axis=1)
        return 100 * float(np.sqrt(sums[counts > 0] / counts[counts > 0]).mean())


def to_episodes(tests: Iterable[LabelledTest], sampling: Sampling) -> Episodes:
    resampled = ((test, resample(test.signals, sampling)) for test in tests)
    return Episodes.joined(
        Episodes(own.steps, own.at_step_ends(test.reference_soc, test.capacity_ah))
        for test, own in resampled
    )


def random_starts(
    tests: Sequence[LabelledTest], count: int, duration_s: float, random: np.random.Generator
) -> Iterator[LabelledTest]:
    """Pieces of the tests, each beginning on a labelled row. One in eight begins with a log."""
    shares = _start_shares(tests)
    draws = np.searchsorted(np.cumsum(shares), (np.arange(count) + random.random()) / count)
    counts = np.bincount(draws.clip(max=shares.size - 1), minlength=shares.size)
    for test, by_phase in zip(tests, counts.reshape(shares.shape), strict=True):
        if not by_phase.any():
            continue
        time_s, labelled = test.signals.time_s, np.flatnonzero(test.labelled)
        begins_s = [time_s[0], *(s for s in test.joins_s if time_s[0] < s < time_s[labelled[-1]])]
        for weights_s, pieces in zip(_phase_weights_s(test), by_phase, strict=True):
            elapsed_s = np.cumsum(weights_s)
            for _ in range(pieces):
                first = np.searchsorted(elapsed_s, random.random() * elapsed_s[-1], side="right")
                if random.random() < 1 / 8 or first == len(time_s):
                    first = labelled[np.searchsorted(time_s[labelled], random.choice(begins_s))]
                stop = np.searchsorted(time_s, time_s[first] + duration_s, side="right")
                yield test[first:stop]


def _start_shares(tests: Sequence[LabelledTest]) -> Array:
    """(tests, phases). Charges and rests take hours but vary little, so their shares are capped.

    Within a phase, a test counts by the charge that it moves, or the time that it rests. A
    temperature counts by the square root of that, so that a rare one is drawn more often.
    """
    seconds, amounts = np.zeros((2, len(tests), len(PHASES)))
    for place, test in enumerate(tests):
        weights_s = _phase_weights_s(test)
        seconds[place] = weights_s.sum(axis=1)
        amounts[place] = weights_s @ abs(np.nan_to_num(test.signals.current_a))
    amounts[:, PHASES.index("resting")] = seconds[:, PHASES.index("resting")]
    for places in grouped(range(len(tests)), lambda place: tests[place].temperature_c).values():
        amounts[places] /= np.sqrt(amounts[places].sum(axis=0)) + _TINY
    most_s = seconds[:, PHASES.index("driving")].sum() * np.array([_MOST[p] for p in PHASES])
    by_phase = np.minimum(seconds.sum(axis=0), most_s if most_s.any() else np.inf)
    shares = amounts / (amounts.sum(axis=0) + _TINY) * by_phase + _TINY
    return np.asarray(shares / shares.sum())


def _phase_weights_s(test: LabelledTest) -> Array:
    """(phases, rows): the time that each labelled row stands for."""
    weights_s = time_weights_s(test.signals.time_s)
    rows = phase_rows(test.signals.current_a / test.capacity_ah, weights_s)
    return np.array([rows[phase] & test.labelled for phase in PHASES]) * weights_s
