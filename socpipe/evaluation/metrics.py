"""Error figures for one test, and their mean over several."""

from collections.abc import Sequence

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.results import Metrics

# Relative errors have no meaning near an empty cell.
_LEAST_RELATIVE_SOC = 0.01
_MISS_RATE = 0.05


def score(
    reference: Array, soc: Array, lower: Array, upper: Array, weights: Array | None = None
) -> Metrics:
    """Every figure but the maximum error is a mean under `weights`; rows count alike without."""
    weights = np.ones(len(soc)) if weights is None or not weights.any() else weights
    shares, error = weights / weights.sum(), abs(soc - reference)
    outside = np.maximum(lower - reference, reference - upper).clip(min=0)
    square, width = shares @ error**2, shares @ (upper - lower)
    variance = shares @ (reference - shares @ reference) ** 2
    nrmse_pct = mape_pct = None
    if (rows := reference > _LEAST_RELATIVE_SOC).any():
        relative, own = error[rows] / reference[rows], shares[rows]
        own = own if own.any() else np.ones(len(own))
        nrmse_pct = 100 * (own @ relative**2 / own.sum()) ** 0.5
        mape_pct = 100 * (own @ relative) / own.sum()
    return Metrics(
        rmse_pct=100 * square**0.5,
        mae_pct=100 * (shares @ error),
        max_error_pct=100 * error.max(initial=0),
        r2=1 - square / variance if variance > 1e-12 else None,
        nrmse_pct=nrmse_pct,
        mape_pct=mape_pct,
        coverage=max(1 - shares @ (outside != 0), 0.0),
        interval_width_pct=100 * width,
        interval_score_pct=100 * (width + 2 / _MISS_RATE * (shares @ outside)),
    )


def mean_of(tests: Sequence[Metrics], weights: Sequence[float] | None = None) -> Metrics:
    weighted = list(zip(tests, weights or [1.0] * len(tests), strict=True))

    def mean(name: str) -> float | None:
        known = [(v, weight) for test, weight in weighted if (v := getattr(test, name)) is not None]
        return sum(v * w for v, w in known) / sum(w for _, w in known) if known else None

    means = {name: mean(name) for name in Metrics.model_fields}
    return Metrics.model_validate(means | {"max_error_pct": max(t.max_error_pct for t in tests)})
