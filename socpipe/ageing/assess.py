"""From a cell's cycles to its state of health, forecast and remaining life."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from socpipe.ageing import record
from socpipe.ageing.curve import FEWEST_CYCLES, FadeCurve, fit_curves
from socpipe.ageing.cycles import COMPLETE, DISCHARGE, EFFICIENCY, Cycles, up_to
from socpipe.ageing.forecast import Forecast
from socpipe.ageing.trend import Fade
from socpipe.arrays import Array
from socpipe.columns import CYCLE
from socpipe.settings import Settings

_USUAL_BEST_SOH = (0.7, 1.3)
# Shares of the past.
_BACKTEST_ORIGINS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_BACKTEST_REACH = 0.3


def assess_health(
    cycles: Cycles, settings: Settings, sisters: Sequence[Cycles] = ()
) -> record.HealthRecord:
    """Nothing that the cell did after `settings.last_cycle` has a say in the forecast."""
    rated_ah = settings.rated_capacity_ah()
    past = cycles.curve_to_forecast(settings.last_cycle)
    final = int(cycles.frame[CYCLE][-1])
    origin = min(settings.last_cycle or final, final)
    cell = Fade(past, rated_ah, cycles.name)
    others, of_sisters = distinct_sisters(sisters, [cell], rated_ah)
    forecast = Forecast(cell, others, settings.end_of_life_ah(), cycles.margin_ah)
    life = forecast.remaining_life(origin, settings.horizon)
    ahead = origin + np.arange(1.0, life.horizon + 1)
    warnings = [*cycles.notes, *of_sisters]
    if origin < (settings.last_cycle or 0):
        warnings.append(f"There is no cycle {settings.last_cycle:,}; the last is {origin:,}.")

    capacity_ah = past.present_ah()
    efficiencies = up_to(cycles.frame, origin)[EFFICIENCY].drop_nulls().to_numpy()
    soh = pl.when(COMPLETE).then(pl.col(DISCHARGE) / rated_ah)
    whole = cycles.curve()
    later = whole[np.isin(whole.cycles, ahead)]
    return record.HealthRecord(
        cell=cycles.name,
        rated_capacity_ah=rated_ah,
        end_of_life_ah=forecast.threshold_ah,
        last_cycle=origin,
        capacity_ah=capacity_ah,
        soh=capacity_ah / rated_ah,
        coulombic_efficiency=float(np.median(efficiencies)) if len(efficiencies) else None,
        excluded=cycles.exclusions(origin),
        remaining_life=life,
        hindsight=_hindsight(forecast, later) if len(later) else None,
        warnings=[*warnings, *doubt_rating(cell), *forecast.doubts(life)],
        backtest=_backtest(forecast),
        curve_fits=fit_curves(past),
        sisters=[record.Trace.of(each.name, each.curve) for each in others],
        cycles=[
            record.MeasuredCycle(**row) for row in cycles.frame.with_columns(soh=soh).to_dicts()
        ],
        forecast=record.ForecastCycle.rows(ahead, forecast.capacity_ah(ahead)),
        unlike_sisters=forecast.is_unlike,
        simulated=settings.simulated,
    )


def distinct_sisters(
    sisters: Sequence[Cycles], cells: Sequence[Fade], rated_ah: float
) -> tuple[list[Fade], list[str]]:
    """Those that are no copy of one of `cells` or of each other, and notes on all."""
    kept: list[Fade] = []
    notes = []
    for sister in sisters:
        curve = sister.curve_to_forecast()
        notes += [f"Sister {sister.name}: {note}" for note in sister.notes]
        if twin := next((each for each in (*cells, *kept) if each.curve.is_copy_of(curve)), None):
            which = "this cell itself" if [twin] == cells else f"a copy of {twin.name}"
            notes.append(f"Sister {sister.name} is {which}, and is left out.")
        else:
            kept.append(Fade(curve, rated_ah, sister.name))
    return kept, notes


def doubt_rating(cell: Fade) -> Iterator[str]:
    if not _USUAL_BEST_SOH[0] <= (best := cell.levels.max()) <= _USUAL_BEST_SOH[1]:
        yield f"At its best the cell had {best:.0%} of its rated capacity. Check --capacity-ah."


def _hindsight(forecast: Forecast, later: FadeCurve) -> record.Hindsight:
    median_ah, lower_ah, upper_ah = forecast.capacity_ah(later.cycles)
    return record.Hindsight(
        cycles=len(later),
        rmse_ah=_rms(median_ah - later.capacity_ah),
        line_rmse_ah=_rms(forecast.cell.curve.straight_line(later.cycles) - later.capacity_ah),
        coverage=np.mean((lower_ah <= later.capacity_ah) & (later.capacity_ah <= upper_ah)),
    )


def _backtest(forecast: Forecast) -> record.BacktestScores:
    """The cell's own past, forecast from several origins. It shows the model, and tunes nothing."""
    past, sisters = forecast.cell.curve, forecast.sisters
    models = {("sisters", "Matérn 3/2 across cells"): sisters} if sisters else {}
    models["own curve and the prior", "none"] = []
    counts = sorted({max(int(at * len(past)), FEWEST_CYCLES - 3) for at in _BACKTEST_ORIGINS})
    errors_ah, traces = [], []
    for seen in counts:
        before = Fade(past[:seen], forecast.cell.rated_ah)
        later = past[seen : seen + round(_BACKTEST_REACH * len(past))]
        forecasts = (Forecast(before, each, forecast.threshold_ah) for each in models.values())
        medians_ah = [each.capacity_ah(later.cycles)[0] for each in forecasts]
        medians_ah.append(before.curve.straight_line(later.cycles))
        errors_ah.append([_rms(each - later.capacity_ah) for each in medians_ah])
        name = f"from cycle {past.cycles[seen - 1]:,.0f}"
        traces.append(record.Trace.of(name, FadeCurve(later.cycles, medians_ah[0])))
    *rmse_ah, line_rmse_ah = np.mean(errors_ah, axis=0)
    return record.BacktestScores(
        candidates=[
            record.CandidateScore(mean=mean, kernel=kernel, rmse_ah=rmse_ah[at], weight=at == 0)
            for at, (mean, kernel) in enumerate(models)
        ],
        line_rmse_ah=line_rmse_ah,
        origins=[int(past.cycles[seen - 1]) for seen in counts],
        forecasts=traces,
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
