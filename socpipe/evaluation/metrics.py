"""Error figures for one test, and their mean over several."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array, Mask
from socpipe.evaluation.results import Metrics

# Relative errors have no meaning near an empty cell.
_LEAST_RELATIVE_SOC = 0.01
_MISS_RATE = 0.05
_WRONG_SOC = 0.03


class Run(NamedTuple):
    """An estimator's output on the labelled rows of one test."""

    time_s: Array
    reference: Array
    soc: Array
    lower: Array
    upper: Array
    weights_s: Array
    fits: Mask

    def only(self, rows: Mask) -> "Run":
        return self if rows.all() else Run._make(values[rows] for values in self)

    def mean(self, values: Array | Mask) -> float:
        return float(self.weights_s @ values / self.weights_s.sum())

    @property
    def metrics(self) -> Metrics:
        error, width = abs(self.soc - self.reference), self.mean(self.upper - self.lower)
        outside = np.maximum(self.lower - self.reference, self.reference - self.upper).clip(min=0)
        square = self.mean(error**2)
        variance = self.mean((self.reference - self.mean(self.reference)) ** 2)
        share = self.mean(is_charged := self.reference > _LEAST_RELATIVE_SOC)
        relative = error * is_charged / self.reference.clip(min=_LEAST_RELATIVE_SOC)
        return Metrics(
            rmse_pct=100 * square**0.5,
            mae_pct=100 * self.mean(error),
            max_error_pct=100 * error.max(initial=0),
            r2=1 - square / variance if variance > 1e-12 else None,
            nrmse_pct=100 * (self.mean(relative**2) / share) ** 0.5 if share else None,
            mape_pct=100 * self.mean(relative) / share if share else None,
            coverage=max(1 - self.mean(outside != 0), 0.0),
            interval_width_pct=100 * width,
            interval_score_pct=100 * (width + 2 / _MISS_RATE * self.mean(outside)),
            sure_and_wrong=self.mean((outside > 0) & (error > _WRONG_SOC) & self.fits),
        )

    def coverage_at(self, level: float) -> float:
        """That of the 95% interval, rescaled to `level` as for a normal distribution."""
        ratio = NormalDist().inv_cdf((1 + level) / 2) / NormalDist().inv_cdf(1 - _MISS_RATE / 2)
        half_width = np.maximum(self.upper - self.soc, self.soc - self.lower)
        return min(self.mean(np.abs(self.soc - self.reference) <= ratio * half_width), 1.0)


def mean_of(tests: Sequence[Metrics], weights: Sequence[float] | None = None) -> Metrics:
    weighted = list(zip(tests, weights or [1.0] * len(tests), strict=True))

    def mean(name: str) -> float | None:
        known = [(v, weight) for test, weight in weighted if (v := getattr(test, name)) is not None]
        return sum(v * w for v, w in known) / sum(w for _, w in known) if known else None

    means = {name: mean(name) for name in Metrics.model_fields}
    return Metrics.model_validate(means | {"max_error_pct": max(t.max_error_pct for t in tests)})
