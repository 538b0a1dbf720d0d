"""What an estimator's file provides: `fit(job) -> Fit`, and a `Core` made from its weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.features import TrainingData
from socpipe.features.resample import Sampling
from socpipe.model.card import Progress

Weights = Mapping[str, NDArray[Any]]
Options = TypeVar("Options", covariant=True)


class Core(Protocol):
    def advance(self, step: Array) -> tuple[float, float]:
        """SoC at the step's end and its standard deviation. A step of AGE 0 is a cold start."""


@dataclass(frozen=True)
class Fit:
    weights: Weights
    """All that the core needs: a stored model does not depend on later default settings."""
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
    base: tuple[str, Weights] | None = None
    """The kind and weights of the fitted estimator that this one builds on."""

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def budget(self, full: int, least: int = 1) -> int:
        return max(round(full * self.effort), min(least, full))


def run_core(core: Core, steps: Array) -> tuple[Array, Array]:
    """SoC and its standard deviation at every step. A core may bring a faster `run` of its own."""
    if hasattr(core, "run") and len(steps):
        return core.run(steps)  # type: ignore[no-any-return]
    outputs = np.array([core.advance(step) for step in steps]).reshape(-1, 2)
    return outputs[:, 0], outputs[:, 1]


def prefixed(prefix: str, weights: Weights) -> dict[str, NDArray[Any]]:
    return {f"{prefix}.{name}": value for name, value in weights.items()}


def below(prefix: str, weights: Weights) -> dict[str, NDArray[Any]]:
    start = f"{prefix}."
    return {k.removeprefix(start): value for k, value in weights.items() if k.startswith(start)}
