"""Every cell of a fleet forecast with the others as sisters, and how well that works on it."""

from collections.abc import Iterator, Sequence

import numpy as np

from socpipe.ageing import record
from socpipe.ageing.assess import distinct_sisters, doubt_rating
from socpipe.ageing.curve import FEWEST_CYCLES
from socpipe.ageing.cycles import Cycles
from socpipe.ageing.forecast import Forecast
from socpipe.ageing.trend import Fade
from socpipe.arrays import Array
from socpipe.columns import CYCLE
from socpipe.settings import Settings

_EARLY_SHARE = 0.7
_FORECAST_POINTS = 40
_EARLY_CYCLE = 100
_MOST_TRIALS = 100
# A trial's forecast or bound beyond so many lives counts as that many.
_TRIAL_LIVES = 10
_KNEE_DEPTH, _KNEE_SPEEDING_UP = 0.01, 2.5


def assess_fleet(
    name: str,
    cells: Sequence[Cycles],
    settings: Settings,
    sisters: Sequence[Cycles] = (),
) -> record.FleetRecord:
    """Each cell gets what `assess_health` gives it with all the others as sisters."""
    rated_ah, threshold_ah = settings.rated_capacity_ah(), settings.end_of_life_ah()
    fades = [Fade(each.curve_to_forecast(), rated_ah, each.name) for each in cells]
    # Copies all lead to the first of them, which alone stands for them as a sister.
    originals: list[Fade] = []
    for fade in fades:
        copied = (each for each in dict.fromkeys(originals) if each.curve.is_copy_of(fade.curve))
        originals.append(next(copied, fade))
    others, warnings = distinct_sisters(sisters, fades, rated_ah)
    population = [*dict.fromkeys(originals), *others]

    entries = {}
    for cycles, fade, original in zip(cells, fades, originals, strict=True):
        kin = [each for each in population if each is not original]
        notes = [*cycles.notes, *doubt_rating(fade)]
        notes += [] if original is fade else [f"It is a copy of {original.name}."]
        origin = int(cycles.frame[CYCLE][-1])
        forecast = Forecast(fade, kin, threshold_ah, cycles.margin_ah)
        entries[fade.name] = _entry(forecast, origin, settings, notes)

    lives = [entry.life_cycles or np.inf for entry in entries.values()]
    lives += [life for each in others if (life := each.curve.passed_at(threshold_ah))]
    median_life = int(np.median(lives)) if np.isfinite(np.median(lives)) else None
    # Where most cells outlast their horizon, the median life is at least their median age.
    usual = median_life or np.median([entry.last_cycle for entry in entries.values()])
    early = _EARLY_SHARE * usual if len(lives) > 2 else 0
    for cell, entry in entries.items():
        if entry.life_cycles and entry.life_cycles < early:
            entries[cell] = entry.model_copy(update={"early_failure": True})
    return record.FleetRecord(
        name=name,
        rated_capacity_ah=rated_ah,
        end_of_life_ah=threshold_ah,
        median_life_cycles=median_life,
        cells=dict(sorted(entries.items(), key=lambda item: _urgency(item[1]))),
        sisters=[record.Trace.of(each.name, each.curve) for each in others],
        accuracy=list(leave_each_out(population, threshold_ah)),
        warnings=warnings,
        simulated=settings.simulated,
    )


def leave_each_out(cells: Sequence[Fade], threshold_ah: float) -> Iterator[record.LifeAccuracy]:
    """Forecast each ended life from its first part, and from the whole records of the others."""
    lives = {cell: life for cell in cells if (life := cell.curve.passed_at(threshold_ah))}
    ended = list(lives)[:: 1 + max(len(lives) - 1, 0) // _MOST_TRIALS] if len(lives) > 1 else []
    for origin_name, fixed in ((f"cycle {_EARLY_CYCLE}", _EARLY_CYCLE), ("half the life", None)):
        trials, guesses = [], []
        for cell in ended:
            origin = fixed or lives[cell] // 2
            past = cell.curve[cell.curve.cycles <= origin]
            if origin >= lives[cell] or len(past) < FEWEST_CYCLES:
                continue
            kin = [each for each in cells if each is not cell]
            forecast = Forecast(Fade(past, cell.rated_ah), kin, threshold_ah)
            left = forecast.remaining_life(origin, _TRIAL_LIVES * lives[cell] - origin)
            cycles = left.model_dump(include={"median", "lower", "upper"})
            ends = {name: origin + (left.horizon if n is None else n) for name, n in cycles.items()}
            trials.append(record.LifeTrial(cell=cell.name, life_cycles=lives[cell], **ends))
            guesses.append(np.median([lives[each] for each in kin if each in lives]))
        if trials:
            true = np.array([trial.life_cycles for trial in trials])
            foreseen = [(trial.median, trial.lower, trial.upper) for trial in trials]
            medians, lowers, uppers = np.transpose(foreseen) / true
            yield record.LifeAccuracy(
                origin=origin_name,
                error=abs(medians - 1).mean(),
                sisters_median_error=abs(guesses / true - 1).mean(),
                coverage=np.mean((lowers <= 1) & (uppers >= 1)),
                width=np.mean(uppers - lowers),
                trials=trials,
            )


def find_knee(cell: Fade) -> int | None:
    """The cycle at which the floor stands furthest above a chord, if the fade speeds up there."""

    def above_chord(start: int) -> Array:
        ages, floor = cell.ages[start:], cell.floor[start:]
        return np.asarray(floor - np.interp(ages, ages[[0, -1]], floor[[0, -1]]))

    # The chord begins after the peak, and after the quick loss with which many cells start.
    peak = int(cell.floor.argmax())
    start = peak + int(above_chord(peak)[: above_chord(peak).argmax() + 1].argmin())
    knee = start + int(above_chord(start).argmax())
    if above_chord(start).max() < _KNEE_DEPTH:
        return None
    before, after = np.diff(cell.floor[[start, knee, -1]]) / np.diff(cell.ages[[start, knee, -1]])
    return int(cell.curve.cycles[knee]) if after < _KNEE_SPEEDING_UP * before else None


def _entry(
    forecast: Forecast, origin: int, settings: Settings, notes: list[str]
) -> record.FleetCell:
    cell, life = forecast.cell, forecast.remaining_life(origin, settings.horizon)
    reach = 0 if life.status == "passed" else life.median or life.horizon
    ahead = origin + np.unique(np.linspace(1, reach, _FORECAST_POINTS if reach else 0).round())
    capacity_ah = cell.curve.present_ah()
    return record.FleetCell(
        last_cycle=origin,
        capacity_ah=capacity_ah,
        soh=capacity_ah / cell.rated_ah,
        remaining_cycles=life.median,
        remaining_life=life,
        life_cycles=origin + life.median if life.median else life.passed_at_cycle,
        knee_cycle=find_knee(cell),
        unlike_sisters=forecast.is_unlike and life.status != "passed",
        warnings=[*notes, *forecast.doubts(life)],
        measured=record.Trace.of(cell.name, cell.curve),
        forecast=record.ForecastCycle.rows(ahead, forecast.capacity_ah(ahead)),
    )


def _urgency(cell: record.FleetCell) -> tuple[float, ...]:
    cycles = (cell.remaining_cycles, cell.life_cycles, cell.remaining_life.lower)
    return *(np.inf if each is None else each for each in cycles), cell.soh
