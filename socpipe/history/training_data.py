"""Labelled tests, and the part of them that fitting may see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.signals import Signals

_BLOCKS_PER_TEST = 21
_ONE_BLOCK_IN = 7


@dataclass(frozen=True)
class LabelledTest:
    name: str
    signals: Signals
    reference_soc: Array
    """NaN on rows that have no label, or whose label belongs to the other side of a split."""
    capacity_ah: float
    """The cell's present capacity, of which `reference_soc` is a share."""
    temperature_c: float | None = None
    """The chamber's setting, by which scores are grouped."""
    capacity_share: float = 1.0
    """The present capacity over the young cell's; 1 where the logs cannot tell."""
    cell: str | None = None
    joins_s: tuple[float, ...] = ()
    """In a day of several logs, the times at which the second and later ones begin."""

    @property
    def labelled(self) -> NDArray[np.bool_]:
        return np.isfinite(self.reference_soc)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "LabelledTest":
        return replace(self, signals=self.signals[rows], reference_soc=self.reference_soc[rows])

    def with_signals(self, **changed: Array) -> "LabelledTest":
        return replace(self, signals=replace(self.signals, **changed))

    def with_rows_of(self, tests: Sequence[Self], times_s: Sequence[Array]) -> Self:
        """One after another, each at its new times."""
        signals = Signals(
            np.concatenate(times_s),
            np.concatenate([test.signals.voltage_v for test in tests]),
            np.concatenate([test.signals.current_a for test in tests]),
            np.concatenate([test.signals.temperature_c for test in tests]),
        )
        reference_soc = np.concatenate([test.reference_soc for test in tests])
        return replace(self, signals=signals, reference_soc=reference_soc)


@dataclass(frozen=True)
class TrainingData:
    """Held-out tests never get in here. Voltages are those of one cell."""

    training: Sequence[LabelledTest]
    """Each row once: tests that follow one another are joined into days. Labels may be absent."""
    validation: Sequence[LabelledTest]
    capacity_ah: float
    """The young cell's."""
    validation_days: Sequence[LabelledTest] = ()
    """Those validation tests that follow one another, again, joined."""
    cells_in_series: int = 1
    voltage_limits_v: tuple[float, float] | None = None
    """The cell's own, if the training tests show them."""

    @classmethod
    def with_validation_blocks(cls, tests: Sequence[LabelledTest], capacity_ah: float) -> Self:
        """For a lab with few tests: see `in_blocks`."""
        sides = [in_blocks(test, position) for position, test in enumerate(tests)]
        training, validation = [side[0] for side in sides], [side[1] for side in sides]
        return cls(training, validation, capacity_ah)


def in_blocks(test: LabelledTest, position: int) -> tuple[LabelledTest, LabelledTest]:
    """The test for training and for validation, which gets three contiguous blocks of its labels.

    Both sides keep all the signals, so that history is unbroken. The blocks are staggered by the
    test's position, so that no range of SoC is hidden from training in all tests.
    """
    rank = np.cumsum(test.labelled) - 1
    block = rank * _BLOCKS_PER_TEST // max(int(test.labelled.sum()), 1)
    validates = (block + 3 * position) % _ONE_BLOCK_IN == _ONE_BLOCK_IN // 2
    kept, spared = (np.where(rows, test.reference_soc, np.nan) for rows in (~validates, validates))
    return replace(test, reference_soc=kept), replace(test, reference_soc=spared)
