"""Error figures for one test, and their mean over several."""

from collections.abc import Sequence

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.results import Metrics

# Relative errors have no meaning near an empty cell.
_LEAST_RELATIVE_SOC = 0.01


def score(reference: Array, soc: Array, lower: Array, upper: Array) -> Metrics:
    error = soc - reference
    mean_square, variance = float(np.mean(error**2)), float(np.var(reference))
    above = reference > _LEAST_RELATIVE_SOC
    relative = np.abs(error[above] / reference[above])
    return Metrics(
        rmse_pct=100 * mean_square**0.5,
        mae_pct=100 * float(np.mean(np.abs(error))),
        max_error_pct=100 * float(np.max(np.abs(error))),
        r2=1 - mean_square / variance if variance > 1e-12 else None,
        nrmse_pct=100 * float(np.mean(relative**2)) ** 0.5 if above.any() else None,
        mape_pct=100 * float(np.mean(relative)) if above.any() else None,
        coverage=float(np.mean((lower <= reference) & (reference <= upper))),
        interval_width_pct=100 * float(np.mean(upper - lower)),
    )


def mean_of(tests: Sequence[Metrics]) -> Metrics:
    def mean(name: str) -> float | None:
        values = [value for test in tests if (value := getattr(test, name)) is not None]
        return sum(values) / len(values) if values else None

    means = {name: mean(name) for name in Metrics.model_fields}
    return Metrics.model_validate(means | {"max_error_pct": max(t.max_error_pct for t in tests)})
