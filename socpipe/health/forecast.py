"""The fade forecast: candidates blended by how well they would have forecast this cell's past."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from socpipe.arrays import Array
from socpipe.health.backtest import Backtest, run_backtest
from socpipe.health.candidates import Candidate
from socpipe.health.curve import FadeCurve
from socpipe.health.ensemble import SISTERS, Ensemble

_BAND = (0.025, 0.975)
_BATCH_CYCLES = 5_000
# Half the backtest error earns 8 times the weight: a few noisy backtests prove no one winner.
_WEIGHT_POWER = 3
_FAIR_ERROR = 0.01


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
    weights = _weights(candidates, backtest, past)

    def predict(batch: Array) -> Array:
        means_ah, variances = ensemble.predict_each(past, batch)
        spreads_ah = np.sqrt(variances * backtest.widening[:, None])
        band = (mixture_quantile(weights, means_ah, spreads_ah, share) for share in _BAND)
        return np.array([weights @ means_ah, *band])

    batches = np.array_split(cycles, 1 + len(cycles) // _BATCH_CYCLES)
    mean_ah, lower_ah, upper_ah = np.hstack([predict(batch) for batch in batches])
    upper_ah = np.minimum(
        upper_ah, _ceiling_ah(past) + np.maximum(mean_ah - past.levels_ah()[-1], 0)
    )
    band_ah = np.minimum(lower_ah, mean_ah), np.maximum(upper_ah, mean_ah)
    capacity_ah, lower_ah, upper_ah = np.maximum([mean_ah, *band_ah], 0)
    return Forecast(cycles, capacity_ah, lower_ah, upper_ah, candidates, weights, backtest)


def mixture_quantile(weights: Array, means: Array, spreads: Array, share: float) -> Array:
    """Of a mixture of normal distributions, a row for each, by bisection between their own."""
    each = means + ndtri(share) * spreads
    low, high = each.min(axis=0), each.max(axis=0)
    for _ in range(30):
        middle = (low + high) / 2
        is_low = weights @ ndtr((middle - means) / spreads) < share
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.asarray((low + high) / 2)


def _weights(candidates: list[Candidate], backtest: Backtest, past: FadeCurve) -> Array:
    def merits(least_error_ah: float) -> Array:
        return np.asarray(np.maximum(backtest.rmse_ah, least_error_ah) ** -_WEIGHT_POWER)

    # Errors below the noise of a measurement tell no candidate from another.
    noise_ah = past.scatter_ah() / 2
    is_own = np.array([each.mean_name != SISTERS for each in candidates])
    own = merits(noise_ah) * is_own / merits(noise_ah)[is_own].sum()
    if is_own.all():
        return np.asarray(own)
    # Sisters know what lies ahead, which no backtest can credit. So they start with half the
    # weight, and lose none to a line that fits a quiet past only a little more closely.
    coarse = merits(max(noise_ah, _FAIR_ERROR * past.capacity_ah.max()))
    odds = coarse[~is_own].sum() / coarse[is_own].mean()
    return np.asarray(np.where(is_own, own, odds) / (1 + odds))


def _ceiling_ah(past: FadeCurve) -> float:
    """Far ahead a band grows both ways, but a cell regains no more than rests have given it."""
    levels_ah = past.levels_ah()
    regained_ah = past.capacity_ah - np.minimum.accumulate(levels_ah)
    return float(levels_ah[-1] + regained_ah.max() + 3 * past.scatter_ah())
