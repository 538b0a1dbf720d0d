"""What each estimator's fit is given, and what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from socpipe.history import TrainingData
from socpipe.runtime.card import Progress
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.resample import Sampling
from socpipe.runtime.spec import Core
from socpipe.settings.estimators import TrainingSettings

Options = TypeVar("Options", covariant=True)


@dataclass(frozen=True)
class Fit:
    core: Core
    summary: str
    device: str = "cpu"
    input_importance: dict[str, float] = field(default_factory=dict)


@dataclass
class Job(Generic[Options]):
    data: TrainingData
    options: Options
    settings: TrainingSettings
    sampling: Sampling
    has_temperature: bool
    ecm: Ecm
    """The circuit that the training tests show."""
    base: Core
    """The fitted estimator that this one builds on."""
    checkpoint: Path | None
    on_progress: Callable[[Progress], None]
    started_s: float
    curve: list[Progress] = field(default_factory=list)

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.seed)

    def budget(self, full: int, least: int = 1) -> int:
        return max(round(full * self.settings.effort), min(least, full))

    def record(self, **figures: float) -> Progress:
        """Add a point to the learning curve."""
        self.curve.append(Progress(seconds=time.perf_counter() - self.started_s, **figures))
        return self.curve[-1]
