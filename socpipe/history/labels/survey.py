"""One pass over a log, in bounded memory, for all that is needed to place its anchors."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from socpipe.arrays import Array
from socpipe.columns import LOGGED_SOC
from socpipe.history.labels.charge import REST_C_RATE, Counted
from socpipe.history.labels.tapers import Taper, TaperFinder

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
    has_logged_soc: bool = False
    opening: Array = field(default_factory=lambda: np.empty((4, 0)))
    """Time, voltage, current and charge of the first rows."""
    tapers: list[Taper] = field(default_factory=list)
    breaks: list[Break] = field(default_factory=list)
    lowest_v: float = np.inf
    highest_v: float = -np.inf
    """While not charging, or at the end of a log that stops at its fullest."""
    least_ah: float = 0.0
    most_ah: float = 0.0
    largest_swing_ah: float = 0.0
    """The most charge that went in or out in one go."""
    voltage_by_depth: Array = field(default_factory=lambda: np.full(_DEPTH_STEPS, -np.inf))
    """The highest while not charging, in each `DEPTH_STEP` of capacity below the start."""

    @property
    def span(self) -> float:
        """The share of the capacity that the log's deepest charge or discharge covers."""
        return self.largest_swing_ah / self.capacity_ah


def survey_log(batches: Iterable[Counted], capacity_ah: float, taper_end_c_rate: float) -> Survey:
    survey = Survey(capacity_ah)
    tapers = TaperFinder(capacity_ah, taper_end_c_rate)
    swings = _SwingMeter(capacity_ah)
    recent_v: Array = np.empty(0)
    last_v: Array = np.empty(0)
    end_ah = 0.0
    for batch in batches:
        tapers.add(batch)
        swings.add(batch)
        _add_events(survey, batch)
        charging = batch.current_a > REST_C_RATE * capacity_ah
        recent_v = np.concatenate([recent_v[-2:], np.where(charging, -np.inf, batch.voltage_v)])
        _add_voltages(survey, batch, recent_v)
        survey.least_ah = min(survey.least_ah, float(batch.charge_ah.min()))
        survey.most_ah = max(survey.most_ah, float(batch.charge_ah.max()))
        survey.rows += len(batch.time_s)
        survey.has_logged_soc = LOGGED_SOC in batch.frame.columns
        survey.end_s, end_ah = float(batch.time_s[-1]), float(batch.charge_ah[-1])
        last_v = np.append(last_v, batch.voltage_v[-3:])[-3:]
    # A log that stops on charge has shown no resting voltage for the charge that it took.
    if survey.rows and end_ah == survey.most_ah:
        survey.highest_v = max(survey.highest_v, float(last_v.min()))
    survey.tapers, survey.largest_swing_ah = tapers.tapers(), swings.largest_ah
    return survey


class _SwingMeter:
    """A swing ends at a gap, or where half of it is undone, so that drift never adds up."""

    def __init__(self, capacity_ah: float) -> None:
        self.largest_ah = 0.0
        self._level_ah = 2 * DEPTH_STEP * capacity_ah
        self._from_ah = self._to_ah = 0.0

    def add(self, batch: Counted) -> None:
        # Rows are taken in runs that stay within one level of charge, to keep the loop short.
        level = np.floor(batch.charge_ah / self._level_ah)
        starts = np.union1d(np.r_[0, np.flatnonzero(level[1:] != level[:-1]) + 1], batch.breaks)
        runs = zip(
            np.isin(starts, batch.breaks).tolist(),
            np.minimum.reduceat(batch.charge_ah, starts).tolist(),
            np.maximum.reduceat(batch.charge_ah, starts).tolist(),
            strict=True,
        )
        for after_gap, least_ah, most_ah in runs:
            if after_gap:
                self._from_ah = self._to_ah = least_ah
            # The far end of a run comes last, or the swing would begin short of its extreme.
            for charge_ah in sorted((least_ah, most_ah), key=lambda each: abs(each - self._to_ah)):
                self._move_to(charge_ah)

    def _move_to(self, charge_ah: float) -> None:
        swing_ah, onward_ah = self._to_ah - self._from_ah, charge_ah - self._to_ah
        if swing_ah * onward_ah >= 0:
            self._to_ah = charge_ah
        elif abs(onward_ah) > abs(swing_ah) / 2:
            self._from_ah, self._to_ah = self._to_ah, charge_ah
        self.largest_ah = max(self.largest_ah, abs(self._to_ah - self._from_ah))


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
