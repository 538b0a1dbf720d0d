"""What each estimator's fit is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from socpipe.cell.learning import DataSheet
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.card import Progress
from socpipe.runtime.resample import Sampling
from socpipe.runtime.spec import Core

Options = TypeVar("Options", covariant=True)


@dataclass(frozen=True)
class Fit:
    core: Core
    summary: str
    device: str = "cpu"
    input_importance: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Job(Generic[Options]):
    data: TrainingData
    options: Options
    sampling: Sampling
    has_temperature: bool
    seed: int
    effort: float
    device: str
    checkpoint: Path | None
    report: Callable[[Progress], None]
    base: Core = ()
    """The fitted estimator that this one builds on."""
    sheet: DataSheet = field(default_factory=DataSheet)
    unlabelled: Sequence[LabelledTest] = ()
    """Further training tests, which only identification can learn from."""

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def budget(self, full: int, least: int = 1) -> int:
        return max(round(full * self.effort), min(least, full))
