"""Error figures for one test, and their mean over several."""

from collections.abc import Sequence

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.results import Metrics
from socpipe.runtime.compiled import compiled

# Relative errors have no meaning near an empty cell.
_LEAST_RELATIVE_SOC = 0.01
_MISS_RATE = 0.05


def score(
    reference: Array, soc: Array, lower: Array, upper: Array, weights: Array | None = None
) -> Metrics:
    """Every figure but the maximum error is a mean under `weights`; rows count alike without."""

    if {len(reference), len(lower), len(upper), len(soc if weights is None else weights)} != {
        len(soc)
    }:
        raise ValueError("The columns to score differ in length.")  # Compiled code checks no index.
    weights = np.ones(len(soc)) if weights is None or not weights.any() else weights
    reference, soc, lower, upper, weights = (
        np.ascontiguousarray(column, float) for column in (reference, soc, lower, upper, weights)
    )
    square, absolute, largest, missed, missed_by, width, variance = _means(
        reference, soc, lower, upper, weights
    )
    relative = _relative_means(reference, soc, weights)
    if np.isnan(relative[0]):
        relative = _relative_means(reference, soc, np.ones(len(soc)))
    has_relative = not np.isnan(relative[0])
    return Metrics(
        rmse_pct=100 * square**0.5,
        mae_pct=100 * absolute,
        max_error_pct=100 * (square if np.isnan(square) else largest),
        r2=1 - square / variance if variance > 1e-12 else None,
        nrmse_pct=100 * relative[0] ** 0.5 if has_relative else None,
        mape_pct=100 * relative[1] if has_relative else None,
        coverage=max(1 - missed, 0.0),
        interval_width_pct=100 * width,
        interval_score_pct=100 * (width + 2 / _MISS_RATE * missed_by),
    )


@compiled
def _means(
    reference: Array, soc: Array, lower: Array, upper: Array, weights: Array
) -> tuple[float, float, float, float, float, float, float]:
    """A run scores tens of millions of rows, so this makes no array."""
    total = weights.sum()
    square = absolute = largest = missed = missed_by = width = mean = variance = 0.0
    for row in range(len(soc)):
        share, error = weights[row] / total, abs(soc[row] - reference[row])
        outside = max(lower[row] - reference[row], reference[row] - upper[row], 0.0)
        square += share * error**2
        absolute += share * error
        largest = max(largest, error)
        missed += share * (outside != 0)
        missed_by += share * outside
        width += share * (upper[row] - lower[row])
        mean += share * reference[row]
    for row in range(len(soc)):
        variance += weights[row] / total * (reference[row] - mean) ** 2
    return square, absolute, largest, missed, missed_by, width, variance


@compiled
def _relative_means(reference: Array, soc: Array, weights: Array) -> tuple[float, float]:
    """The mean square and the mean size of the relative error; NaN if no row counts."""
    total = square = absolute = 0.0
    for row in range(len(soc)):
        if reference[row] > _LEAST_RELATIVE_SOC:
            relative = abs(soc[row] / reference[row] - 1)
            total += weights[row]
            square += weights[row] * relative**2
            absolute += weights[row] * relative
    return square / total, absolute / total


def mean_of(tests: Sequence[Metrics], weights: Sequence[float] | None = None) -> Metrics:
    weighted = list(zip(tests, weights or [1.0] * len(tests), strict=True))

    def mean(name: str) -> float | None:
        known = [(v, weight) for test, weight in weighted if (v := getattr(test, name)) is not None]
        return sum(v * w for v, w in known) / sum(w for _, w in known) if known else None

    means = {name: mean(name) for name in Metrics.model_fields}
    return Metrics.model_validate(means | {"max_error_pct": max(t.max_error_pct for t in tests)})
