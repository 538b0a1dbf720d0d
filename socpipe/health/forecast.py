"""The fade forecast: candidates blended by how well they would have forecast this cell's past."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.health.backtest import Backtest, run_backtest
from socpipe.health.candidates import Candidate, blend
from socpipe.health.curve import FadeCurve
from socpipe.health.ensemble import Ensemble
from socpipe.health.gp import Array

_Z_95 = 1.959964
_BATCH_CYCLES = 5_000
# Half the backtest error earns 8 times the weight: a few noisy backtests prove no one winner.
_WEIGHT_POWER = 3


@dataclass(frozen=True)
class Forecast:
    """The capacity that will be measured at each cycle, and its 95% band."""

    cycles: Array
    capacity_ah: Array
    lower_ah: Array
    upper_ah: Array
    candidates: list[Candidate]
    weights: Array
    backtest: Backtest


def forecast_fade(past: FadeCurve, cycles: Array, sisters: Sequence[FadeCurve] = ()) -> Forecast:
    """A cycle's forecast does not depend on which other `cycles` are asked for."""
    ensemble = Ensemble.of(sisters)
    candidates = ensemble.candidates
    backtest = run_backtest(ensemble, past)
    # Errors below the noise of a measurement tell no candidate from another.
    error_ah = np.maximum(backtest.rmse_ah, past.scatter_ah() / 2)
    weights = np.array([each.prior_weight for each in candidates]) / error_ah**_WEIGHT_POWER
    weights /= weights.sum()

    def predict(batch: Array) -> tuple[Array, Array]:
        means_ah, variances = ensemble.predict_each(past, batch)
        return blend(weights, means_ah, variances * backtest.widening[:, None])

    batches = np.array_split(cycles, 1 + len(cycles) // _BATCH_CYCLES)
    mean_ah, variance = np.hstack([predict(batch) for batch in batches])
    reach_ah = _Z_95 * np.sqrt(variance)
    # Far ahead the band grows both ways, but an ageing cell does not become better than it was.
    ceiling_ah = np.maximum(past.capacity_ah.max(), mean_ah) + 3 * past.scatter_ah()
    upper_ah = np.minimum(mean_ah + reach_ah, ceiling_ah)
    capacity_ah, lower_ah, upper_ah = np.maximum([mean_ah, mean_ah - reach_ah, upper_ah], 0)
    return Forecast(cycles, capacity_ah, lower_ah, upper_ah, candidates, weights, backtest)
