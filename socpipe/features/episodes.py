"""Tests as runs of resampled steps, each from a cold start, in one table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.features import faults
from socpipe.features.resample import AGE, Sampling, resample
from socpipe.features.training_data import LabelledTest


@dataclass(frozen=True)
class Episodes:
    steps: Array
    """(steps, STEP_WIDTH); AGE is 0 where a test begins, or begins again after a gap."""
    soc: Array
    """The label at each step's end, or NaN."""

    @property
    def labelled(self) -> NDArray[np.bool_]:
        return np.isfinite(self.soc)

    @property
    def starts(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.steps[:, AGE] == 0)

    def followed_by(self, other: "Episodes") -> "Episodes":
        return Episodes(np.vstack([self.steps, other.steps]), np.r_[self.soc, other.soc])

    def rmse_by_episode(self, estimated_soc: Array) -> Array:
        """For the episodes that have a label."""
        squares = np.where(self.labelled, (np.minimum(estimated_soc, 1) - self.soc) ** 2, 0)
        counts = np.add.reduceat(self.labelled.astype(int), self.starts)
        rmse: Array = np.sqrt(
            np.add.reduceat(squares, self.starts)[counts > 0] / counts[counts > 0]
        )
        return rmse


def to_episodes(tests: Iterable[LabelledTest], sampling: Sampling) -> Episodes:
    steps, soc = [], []
    for test in tests:
        resampled = resample(test.signals, sampling)
        steps.append(resampled.steps)
        soc.append(resampled.at_step_ends(test.reference_soc, test.capacity_ah))
    return Episodes(np.concatenate(steps), np.concatenate(soc))


def random_starts(
    tests: Sequence[LabelledTest], count: int, duration_s: float, random: np.random.Generator
) -> Iterator[LabelledTest]:
    """Pieces of the tests, each beginning on a labelled row. One in eight begins at the first."""
    share = np.bincount(np.resize(random.permutation(len(tests)), count), minlength=len(tests))
    for test, pieces in zip(tests, share, strict=True):
        time_s, labelled = test.signals.time_s, np.flatnonzero(test.labelled)
        for _ in range(pieces):
            first = labelled[0] if random.random() < 1 / 8 else random.choice(labelled)
            yield test[first : np.searchsorted(time_s, time_s[first] + duration_s, side="right")]


def with_random_faults(test: LabelledTest, random: np.random.Generator) -> LabelledTest:
    """The test as some BMS might have logged it."""
    if random.random() < 0.3:
        test = faults.sampled_every(test, random.uniform(0.3, 2.0))
    if random.random() < 0.2:
        test = faults.with_noise(test, random, size=random.random())
    if random.random() < 0.15:
        test = faults.with_rest(test, random.uniform(100, 2000)) or test
    size = random.standard_normal(3) * (random.random() < 0.5)
    return faults.with_sensor_errors(
        test,
        current_offset_c_rate=0.02 * size[0],
        current_gain=1 + 0.01 * size[1],
        temperature_offset_c=1.0 * size[2],
    )
