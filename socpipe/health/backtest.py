"""Rolling-origin backtests: each candidate forecasts parts of the past from what came before."""

from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array
from socpipe.health.curve import FEWEST_CYCLES, FadeCurve
from socpipe.health.ensemble import Ensemble

_FEWEST_TO_FIT = FEWEST_CYCLES - 3
_LINE_CYCLES = 100

# Shares of the past. A cell changes as it ages, so a backtest counts less the longer ago it was.
_ORIGINS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_REACH = 0.3
_MEMORY = 0.2
_MOST_SCORED = 300


@dataclass(frozen=True)
class Trial:
    """One origin. `mean_ah` and `variance` have a row for each candidate."""

    origin: float
    measured: FadeCurve
    mean_ah: Array
    variance: Array
    line_ah: Array


@dataclass(frozen=True)
class Backtest:
    """Arrays have an entry for each candidate."""

    trials: list[Trial]
    rmse_ah: Array
    line_rmse_ah: float
    widening: Array
    """By what a candidate's variance must be multiplied to match its errors; at least 1."""


def run_backtest(ensemble: Ensemble, past: FadeCurve) -> Backtest:
    seen_counts = np.unique([max(int(share * len(past)), _FEWEST_TO_FIT) for share in _ORIGINS])
    trials = [_trial(ensemble, past, seen) for seen in seen_counts]
    recency = np.exp(seen_counts / len(past) / _MEMORY)

    def recent_mean(squares: list[Array]) -> Array:
        return np.asarray(np.average([each.mean(axis=-1) for each in squares], 0, recency))

    errors = [(trial.mean_ah - trial.measured.capacity_ah) ** 2 for trial in trials]
    line_errors = [(trial.line_ah - trial.measured.capacity_ah) ** 2 for trial in trials]
    surprises = [error / trial.variance for error, trial in zip(errors, trials, strict=True)]
    return Backtest(
        trials,
        np.sqrt(recent_mean(errors)),
        float(np.sqrt(recent_mean(line_errors))),
        np.maximum(recent_mean(surprises), 1),
    )


def straight_line(past: FadeCurve, cycles: Array) -> Array:
    """The forecast to beat: least squares through the last 100 cycles."""
    first = min(
        np.searchsorted(past.cycles, past.cycles[-1] - _LINE_CYCLES, "right"), len(past) - 3
    )
    line = np.polynomial.Polynomial.fit(past.cycles[first:], past.capacity_ah[first:], 1)
    return np.asarray(line(cycles))


def _trial(ensemble: Ensemble, past: FadeCurve, seen: int) -> Trial:
    before = past[:seen]
    ahead = round(_REACH * len(past))
    measured = past[seen : seen + ahead : 1 + ahead // _MOST_SCORED]
    mean_ah, variance = ensemble.predict_each(before, measured.cycles)
    line_ah = straight_line(before, measured.cycles)
    return Trial(before.cycles[-1], measured, mean_ah, variance, line_ah)
