"""From a cell's cycles to its state of health, forecast and remaining life."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from socpipe.columns import CYCLE
from socpipe.health import record
from socpipe.health.backtest import straight_line
from socpipe.health.curve import FEWEST_CYCLES, FadeCurve
from socpipe.health.cycles import COMPLETE, DISCHARGE, EFFICIENCY, Cycles, up_to
from socpipe.health.forecast import Forecast, forecast_fade
from socpipe.health.life import RemainingLife, remaining_life
from socpipe.health.paper import fit_curves
from socpipe.settings import Settings

_LEAST_HORIZON = 100
_TRACE_POINTS = 150
_USUAL_BEST_SOH = (0.7, 1.3)


def assess_health(
    cycles: Cycles, settings: Settings, sisters: Sequence[Cycles] = ()
) -> record.HealthRecord:
    """Nothing that the cell did after `settings.last_cycle` has a say in the forecast."""
    rated_ah = settings.rated_capacity_ah()
    past = cycles.curve_to_forecast(settings.last_cycle)
    final = int(cycles.frame[CYCLE][-1])
    origin = min(settings.last_cycle or final, final)
    of_sisters = [(sister.name, sister.curve_to_forecast()) for sister in sisters]
    copies = [name for name, curve in of_sisters if _is_same_cell(past, curve)]
    others = [(name, curve) for name, curve in of_sisters if not _is_same_cell(past, curve)]

    horizon = settings.horizon or max(origin, _LEAST_HORIZON)
    ahead = np.arange(origin + 1, origin + 1 + horizon, dtype=np.float64)
    forecast = forecast_fade(past, ahead, [curve for _, curve in others])
    threshold_ah = round(settings.end_of_life * rated_ah, 12)
    life = remaining_life(past, forecast, threshold_ah)
    warnings = [
        *cycles.notes,
        *(f"Sister {sister.name}: {note}" for sister in sisters for note in sister.notes),
        *(f"Sister {name} is this cell itself, and is left out." for name in copies),
        *_doubts_of_call(past, origin, settings),
        *(() if others else _doubts_of_life(life, forecast)),
    ]

    capacity_ah = past.levels_ah()[-1]
    seen = up_to(cycles.frame, origin)
    efficiencies = seen[EFFICIENCY].drop_nulls().to_numpy()
    soh = pl.when(COMPLETE).then(pl.col(DISCHARGE) / rated_ah)
    return record.HealthRecord(
        cell=cycles.name,
        rated_capacity_ah=rated_ah,
        end_of_life_ah=threshold_ah,
        last_cycle=origin,
        capacity_ah=capacity_ah,
        soh=capacity_ah / rated_ah,
        coulombic_efficiency=float(np.median(efficiencies)) if len(efficiencies) else None,
        excluded=cycles.exclusions(origin),
        remaining_life=life,
        hindsight=_hindsight(cycles.curve(), past, forecast),
        warnings=warnings,
        backtest=_backtest_scores(forecast),
        curve_fits=fit_curves(past),
        sisters=[_trace(name, curve) for name, curve in others],
        cycles=[
            record.MeasuredCycle(**row) for row in cycles.frame.with_columns(soh=soh).to_dicts()
        ],
        forecast=[
            record.ForecastCycle(cycle_count=cycle, capacity_ah=mean, lower_ah=low, upper_ah=high)
            for cycle, mean, low, high in zip(
                ahead, forecast.capacity_ah, forecast.lower_ah, forecast.upper_ah, strict=True
            )
        ],
    )


def _doubts_of_call(past: FadeCurve, origin: int, settings: Settings) -> Iterator[str]:
    if origin < (settings.last_cycle or 0):
        yield f"There is no cycle {settings.last_cycle:,}; the last is {origin:,}."
    best_soh = past.levels_ah().max() / settings.rated_capacity_ah()
    if not _USUAL_BEST_SOH[0] <= best_soh <= _USUAL_BEST_SOH[1]:
        yield f"At its best the cell had {best_soh:.0%} of its rated capacity. Check --capacity-ah."


def _doubts_of_life(life: RemainingLife, forecast: Forecast) -> Iterator[str]:
    tested = max(trial.measured.cycles[-1] - trial.origin for trial in forecast.backtest.trials)
    if life.status != "passed" and (life.median or life.horizon) > 2 * tested:
        yield (
            f"The backtests reach {tested:,.0f} cycles ahead, and the remaining life lies far "
            "beyond that. A knee that has not begun cannot be foreseen without --sister cells."
        )


def _is_same_cell(past: FadeCurve, other: FadeCurve) -> bool:
    """By content, since a cell's table and its logs, or two copies, share no name.

    A copy may be rounded, or numbered a few cycles off. No two cells agree so closely.
    """
    for shift in range(-3, 4):
        _, ours, theirs = np.intersect1d(past.cycles, other.cycles + shift, return_indices=True)
        apart_ah = abs(past.capacity_ah[ours] - other.capacity_ah[theirs])
        if len(ours) >= FEWEST_CYCLES // 2 and np.median(apart_ah) < 4e-4 * past.capacity_ah.max():
            return True
    return False


def _hindsight(whole: FadeCurve, past: FadeCurve, forecast: Forecast) -> record.Hindsight | None:
    later = whole[np.isin(whole.cycles, forecast.cycles)]
    if not len(later):
        return None
    at = np.searchsorted(forecast.cycles, later.cycles)
    measured_ah = later.capacity_ah
    inside = (forecast.lower_ah[at] <= measured_ah) & (measured_ah <= forecast.upper_ah[at])
    return record.Hindsight(
        cycles=len(later),
        rmse_ah=np.sqrt(np.mean((forecast.capacity_ah[at] - measured_ah) ** 2)),
        line_rmse_ah=np.sqrt(np.mean((straight_line(past, later.cycles) - measured_ah) ** 2)),
        coverage=inside.mean(),
    )


def _backtest_scores(forecast: Forecast) -> record.BacktestScores:
    backtest = forecast.backtest
    heaviest_first = np.argsort(-forecast.weights)
    return record.BacktestScores(
        candidates=[
            record.CandidateScore(
                mean=forecast.candidates[each].mean_name,
                kernel=forecast.candidates[each].kernel_name,
                rmse_ah=backtest.rmse_ah[each],
                weight=forecast.weights[each],
            )
            for each in heaviest_first
        ],
        line_rmse_ah=backtest.line_rmse_ah,
        origins=[int(trial.origin) for trial in backtest.trials],
        forecasts=[
            _trace(
                f"from cycle {trial.origin:,.0f}",
                FadeCurve(trial.measured.cycles, trial.mean_ah[heaviest_first[0]]),
            )
            for trial in backtest.trials
        ],
    )


def _trace(name: str, curve: FadeCurve) -> record.Trace:
    coarse, _ = curve.binned(_TRACE_POINTS)
    return record.Trace(
        name=name, cycle_count=coarse.cycles.tolist(), capacity_ah=coarse.capacity_ah.tolist()
    )
