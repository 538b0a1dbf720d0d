"""One pass over a log, in bounded memory, for all that is needed to place its anchors."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from socpipe.arrays import Array
from socpipe.labels.charge import REST_C_RATE, Counted
from socpipe.labels.tapers import Taper, TaperFinder

DEPTH_STEP = 0.025
_DEPTH_STEPS = 60
_OPENING_ROWS = 20_000


@dataclass(frozen=True)
class Break:
    """The first row after a gap over which the charge is unknown."""

    row: int
    time_s: float
    charge_ah: float
    voltage_v: float
    current_a: float
    gap_s: float


@dataclass
class Survey:
    capacity_ah: float
    rows: int = 0
    end_s: float = 0.0
    opening: Array = field(default_factory=lambda: np.empty((4, 0)))
    """Time, voltage, current and charge of the first rows."""
    tapers: list[Taper] = field(default_factory=list)
    breaks: list[Break] = field(default_factory=list)
    lowest_v: float = np.inf
    highest_v: float = -np.inf
    """While not charging, or at the end of a log that stops at its fullest."""
    least_ah: float = 0.0
    most_ah: float = 0.0
    voltage_by_depth: Array = field(default_factory=lambda: np.full(_DEPTH_STEPS, -np.inf))
    """The highest while not charging, in each `DEPTH_STEP` of capacity below the start."""

    @property
    def span(self) -> float:
        """The share of the capacity that lies between the log's fullest and emptiest rows."""
        return (self.most_ah - self.least_ah) / self.capacity_ah


def survey_log(batches: Iterable[Counted], capacity_ah: float, taper_end_c_rate: float) -> Survey:
    survey = Survey(capacity_ah)
    tapers = TaperFinder(capacity_ah, taper_end_c_rate)
    recent_v: Array = np.empty(0)
    last_v: Array = np.empty(0)
    end_ah = 0.0
    for batch in batches:
        tapers.add(batch)
        _add_events(survey, batch)
        charging = batch.current_a > REST_C_RATE * capacity_ah
        recent_v = np.concatenate([recent_v[-2:], np.where(charging, -np.inf, batch.voltage_v)])
        _add_voltages(survey, batch, recent_v)
        survey.least_ah = min(survey.least_ah, float(batch.charge_ah.min()))
        survey.most_ah = max(survey.most_ah, float(batch.charge_ah.max()))
        survey.rows += len(batch.time_s)
        survey.end_s, end_ah = float(batch.time_s[-1]), float(batch.charge_ah[-1])
        last_v = np.append(last_v, batch.voltage_v[-3:])[-3:]
    # A log that stops on charge has shown no resting voltage for the charge that it took.
    if survey.rows and end_ah == survey.most_ah:
        survey.highest_v = max(survey.highest_v, float(last_v.min()))
    survey.tapers = tapers.tapers()
    return survey


def _add_events(survey: Survey, batch: Counted) -> None:
    signals = (batch.time_s, batch.voltage_v, batch.current_a, batch.charge_ah)
    wanted = _OPENING_ROWS - survey.opening.shape[1]
    survey.opening = np.hstack([survey.opening, [signal[:wanted] for signal in signals]])
    for row, gap_s in zip(batch.breaks, batch.break_s, strict=True):
        time_s, voltage_v, current_a, charge_ah = (float(signal[row]) for signal in signals)
        survey.breaks.append(
            Break(batch.first_row + int(row), time_s, charge_ah, voltage_v, current_a, float(gap_s))
        )


def _add_voltages(survey: Survey, batch: Counted, recent_v: Array) -> None:
    survey.lowest_v = min(survey.lowest_v, float(batch.voltage_v.min()))
    # Held for three rows: neither a spike, nor a voltage sampled just before its current.
    held_v = np.minimum(np.minimum(recent_v[2:], recent_v[1:-1]), recent_v[:-2])
    if not len(held_v):
        return
    survey.highest_v = max(survey.highest_v, float(held_v.max()))
    deepest_ah = np.minimum(np.minimum.accumulate(batch.charge_ah), survey.least_ah)
    step_ah = DEPTH_STEP * survey.capacity_ah
    first_visit = (batch.charge_ah - deepest_ah < step_ah)[-len(held_v) :]
    depth = np.minimum(-deepest_ah[-len(held_v) :] / step_ah, _DEPTH_STEPS - 1).astype(np.intp)
    np.maximum.at(survey.voltage_by_depth, depth[first_visit], held_v[first_visit])
