"""A fitted Gaussian process, exact or sparse, in NumPy alone.

    mean = offset + k·coefficients        variance = signal² - |explained k|² + noise²

k is the covariance of an input with the `points`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from socpipe.arrays import Array
from socpipe.model.gaussian.kernels import (
    KERNELS,
    Hyperparameters,
    covariance,
    embed,
    noise_variance,
)
from socpipe.model.seam import Weights

_ARRAYS = ("points", "coefficients", "explained")


@dataclass(frozen=True)
class Posterior:
    kernel: str
    hyper: Hyperparameters
    offset: float
    points: Array
    """(m, e), embedded."""
    coefficients: Array
    explained: Array
    """(m, m), lower triangular."""

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The mean, and the standard deviation of a new observation."""
        hyper = self.hyper
        k = covariance(self.kernel, hyper, embed(hyper, inputs, np), self.points, np)
        reduced = k @ self.explained.T
        unexplained = np.exp(2 * hyper.log_signal) - np.einsum("nm,nm->n", reduced, reduced)
        variance = unexplained.clip(min=0) + noise_variance(hyper, inputs, np)
        return self.offset + k @ self.coefficients, np.sqrt(variance)

    def to_weights(self) -> Weights:
        values = self.hyper._asdict() | {name: getattr(self, name) for name in _ARRAYS}
        values |= {"kernel": list(KERNELS).index(self.kernel), "offset": self.offset}
        return {f"gp.{name}": np.asarray(value) for name, value in values.items()}

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        return cls(
            list(KERNELS)[int(weights["gp.kernel"])],
            Hyperparameters(*(weights[f"gp.{name}"] for name in Hyperparameters._fields)),
            float(weights["gp.offset"]),
            *(weights[f"gp.{name}"] for name in _ARRAYS),
        )
