"""Error figures for one test, and their mean over several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.evaluation.results import Metrics

# Relative errors have no meaning near an empty cell.
_LEAST_RELATIVE_SOC = 0.01
_MISS_RATE = 0.05


def score(
    reference: Array, soc: Array, lower: Array, upper: Array, weights: Array | None = None
) -> Metrics:
    """Every figure but the maximum error is a mean under `weights`; rows count alike without."""

    def mean(values: NDArray[Any], rows: slice | NDArray[np.bool_] = slice(None)) -> float:
        kept = None if weights is None or not weights[rows].any() else weights[rows]
        return float(np.average(values, weights=kept))

    error, width = soc - reference, upper - lower
    mean_square, variance = mean(error**2), mean((reference - mean(reference)) ** 2)
    above = reference > _LEAST_RELATIVE_SOC
    relative = np.abs(error[above] / reference[above])
    missed_by = np.maximum(lower - reference, 0) + np.maximum(reference - upper, 0)
    return Metrics(
        rmse_pct=100 * mean_square**0.5,
        mae_pct=100 * mean(np.abs(error)),
        max_error_pct=100 * float(np.max(np.abs(error))),
        r2=1 - mean_square / variance if variance > 1e-12 else None,
        nrmse_pct=100 * mean(relative**2, above) ** 0.5 if above.any() else None,
        mape_pct=100 * mean(relative, above) if above.any() else None,
        coverage=mean(missed_by == 0),
        interval_width_pct=100 * mean(width),
        interval_score_pct=100 * mean(width + 2 / _MISS_RATE * missed_by),
    )


def mean_of(tests: Sequence[Metrics], weights: Sequence[float] | None = None) -> Metrics:
    weighted = list(zip(tests, weights or [1.0] * len(tests), strict=True))

    def mean(name: str) -> float | None:
        known = [(v, weight) for test, weight in weighted if (v := getattr(test, name)) is not None]
        return sum(v * w for v, w in known) / sum(w for _, w in known) if known else None

    means = {name: mean(name) for name in Metrics.model_fields}
    return Metrics.model_validate(means | {"max_error_pct": max(t.max_error_pct for t in tests)})
