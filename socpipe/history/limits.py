"""The cell's voltage limits: as stated, or else as far as one log shows them.

A log's own highest voltage is no guide, since a log that begins half full never sees the limit.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from socpipe.history.cycles import FULL_LFP_V, load_of
from socpipe.history.segments import Taper
from socpipe.history.survey import DEPTH_STEP, Survey
from socpipe.settings.cell import USUAL_LIMITS_V

UNKNOWN_CHEMISTRY, HELD, USUAL = "the log's highest", "held in a charge", "usual for the chemistry"

# Each usual limit, with the highest resting voltage that is put down to it.
_OXIDE_LIMITS_V = {4.2: 4.245, 4.28: 4.29, 4.35: 4.37, 4.4: 4.42, 4.45: 4.47, 4.5: 4.52}


@dataclass(frozen=True)
class VoltageLimits:
    min_v: float
    max_v: float
    basis: str
    """Where `max_v` comes from, in words. An unstated `min_v` is the log's lowest voltage."""
    chemistry: str | None = None
    """If it is stated, or is one that the voltages tell apart."""

    @property
    def is_phosphate(self) -> bool:
        return self.chemistry == "lfp"

    @property
    def may_be_sodium(self) -> bool:
        return self.chemistry == "sodium" if self.chemistry else 3.85 < self.max_v < 4.15

    @property
    def full_at_rest_v(self) -> float:
        """The lowest voltage to which a full cell relaxes."""
        # Neither of these rests near its charging voltage. LFP's plateau reaches to 98%.
        fixed_v = {"lfp": FULL_LFP_V, "lead-acid": 2.15}.get(self.chemistry or "")
        return fixed_v or self.max_v * (0.97 if self.max_v < 3 else 0.99)


def is_small(taper: Taper, survey: Survey) -> bool:
    """Whether a charge ends at a current that leaves the cell full, if its voltage is the limit."""
    return taper.current_a <= survey.cell.taper_end_c_rate * survey.capacity_ah


def voltage_limits(survey: Survey) -> VoltageLimits:
    cell, chemistry = survey.cell, survey.cell.chemistry or _chemistry(survey)
    max_v, basis = _charge_limit(survey, chemistry)
    if cell.voltage_max_v:
        max_v, basis = cell.voltage_max_v, "stated"
    if not cell.chemistry and basis != USUAL:
        by_limit = "lfp" if 3.45 <= max_v <= 3.85 else "lead-acid" if 2.2 <= max_v <= 2.5 else None
        chemistry = by_limit or (chemistry if survey.highest_v > 3.75 else None)
    min_v = round(survey.lowest_v, 2) if cell.voltage_min_v is None else cell.voltage_min_v
    return VoltageLimits(min_v, max_v, basis, chemistry)


def _chemistry(survey: Survey) -> str | None:
    top_v = survey.highest_v
    if _has_phosphate_plateau(survey) or _relaxes_as_phosphate(survey):
        return "lfp"
    # At these voltages LTO is at most half full.
    if 2.05 <= top_v <= 2.3 and survey.span >= 0.7 and survey.lowest_v >= 1.5:
        return "lead-acid"
    return "lto" if 2.2 <= top_v <= 2.9 and survey.span >= 0.3 and survey.lowest_v >= 1.2 else None


def _charge_limit(survey: Survey, chemistry: str | None) -> tuple[float, str]:
    top_v = survey.highest_v
    held = (each.taper for each in survey.segments if each.taper and each.taper.is_held)
    held_v = max((taper.voltage_v for taper in held if is_small(taper, survey)), default=0.0)
    if held_v >= 0.99 * top_v and _is_a_full_charge(held_v, survey):
        return round(held_v, 2), HELD
    if chemistry and (usual_v := USUAL_LIMITS_V[chemistry][1]) < min(_OXIDE_LIMITS_V):
        return max(usual_v, round(top_v, 1)), USUAL
    fits_oxide = chemistry or top_v >= 4.1 or survey.lowest_v > 2.1
    if top_v > max(_OXIDE_LIMITS_V.values()) or (survey.span >= 0.95 and not fits_oxide):
        return round(top_v, 2), UNKNOWN_CHEMISTRY
    return next(limit for limit, highest_v in _OXIDE_LIMITS_V.items() if top_v <= highest_v), USUAL


def _is_a_full_charge(held_v: float, survey: Survey) -> bool:
    """A hold at a storage voltage tapers too; it is told by how little charge lies below it."""
    if 4.15 <= held_v <= 5.0:
        return True
    if 3.45 <= held_v <= 3.7 or 2.6 <= held_v <= 2.9:
        return survey.span >= 0.5
    return survey.span >= 0.9


def _relaxes_as_phosphate(survey: Survey) -> bool:
    """Some LFP is charged to 4 V or more. No other cell falls so far from a hold, at rest."""
    return any(
        charge.taper
        and charge.taper.is_held
        and is_small(charge.taper, survey)
        and rest.kind == "rest"
        and rest.is_settled
        and 3.3 < rest.last.voltage_v < min(charge.taper.voltage_v - 0.3, 3.7)
        for charge, rest in pairwise(survey.segments)
    )


def _has_phosphate_plateau(survey: Survey) -> bool:
    """LFP loses about 1.5 mV for each point of charge; the oxides, at this voltage, 6 or more."""
    by_depth_v = np.array(survey.voltage_by_depth, float)
    steps = 2 + np.flatnonzero(np.isfinite(by_depth_v[2:20]))
    if len(steps) < 3:
        return False
    level_v = float(np.median(by_depth_v[steps]))
    earlier, later = (steps[each] for each in np.triu_indices(len(steps), 1))
    falls_v = (by_depth_v[earlier] - by_depth_v[later]) / (100 * DEPTH_STEP * (later - earlier))
    fall_v = abs(float(np.median(falls_v)))  # For each point of charge, after Theil and Sen.
    if level_v > FULL_LFP_V:
        return False
    if survey.highest_v > 3.75:
        # A cold oxide cell under a heavy load warms as it empties, and is as low and as flat.
        is_light = (load := load_of(survey.segments)) and load.mean_a <= 1.1 * survey.capacity_ah
        return bool(is_light and len(steps) >= 9 and level_v >= 3.15 and fall_v < 0.0025)
    if len(steps) < 9:
        # So short a plateau counts only below the knee that a full cell starts with.
        knee_v = by_depth_v[0] - np.nanmax(by_depth_v[1:])
        return bool(level_v >= 3.15 and fall_v < 0.003 and knee_v > 0.12)
    # Cold and load bend the plateau, but no oxide holds so much charge below so low a voltage.
    oxide_holds = 0.3 + 1.3 * max(survey.highest_v - 3.4, 0)
    is_deep = survey.depth > oxide_holds and survey.highest_v >= 3.3
    return (level_v >= 3.0 and fall_v < 0.0035) or (is_deep and fall_v < 0.008)
