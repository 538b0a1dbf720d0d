"""The cell's voltage limits: as stated, or else as far as one log shows them.

A log's own highest voltage is no guide, since a log that begins half full never sees the limit.
"""

from dataclasses import dataclass

import numpy as np

from socpipe.labels.survey import DEPTH_STEP, Survey
from socpipe.settings.cell import CellSettings

UNKNOWN_CHEMISTRY = "the log's highest"
"""The `basis` of a limit that fits no chemistry we know."""

_OXIDE_LIMITS_V = (4.2, 4.3, 4.35, 4.4, 4.45, 4.5)
_PHOSPHATE_LIMIT_V = 3.6
_TITANATE_LIMIT_V = 2.7


@dataclass(frozen=True)
class VoltageLimits:
    min_v: float
    max_v: float
    basis: str
    """Where `max_v` comes from, in words. An unstated `min_v` is the log's lowest voltage."""

    @property
    def is_phosphate(self) -> bool:
        return 3.45 <= self.max_v <= 3.85

    @property
    def full_at_rest_v(self) -> float:
        """The lowest voltage to which a full cell relaxes."""
        if self.is_phosphate:
            return 3.38  # Just above the plateau, which reaches to 98%.
        return self.max_v * (0.97 if self.max_v < 3 else 0.99)


def voltage_limits(survey: Survey, cell: CellSettings) -> VoltageLimits:
    max_v, basis = (cell.voltage_max_v, "stated") if cell.voltage_max_v else _charge_limit(survey)
    min_v = round(survey.lowest_v, 2) if cell.voltage_min_v is None else cell.voltage_min_v
    return VoltageLimits(min_v, max_v, basis)


def _charge_limit(survey: Survey) -> tuple[float, str]:
    top_v = survey.highest_v
    held_v = max((taper.voltage_v for taper in survey.tapers), default=0.0)
    if held_v >= 0.99 * top_v and _is_a_full_charge(held_v, survey):
        return round(held_v, 2), "held in a constant-voltage charge"
    if top_v <= 3.7 and _has_phosphate_plateau(survey):
        return _PHOSPHATE_LIMIT_V, "usual for LFP, whose plateau the log shows"
    if 2.2 <= top_v <= 2.9 and survey.span >= 0.3 and survey.lowest_v >= 1.2:
        return max(_TITANATE_LIMIT_V, round(top_v, 1)), "usual for LTO"
    fits_oxide = top_v <= _OXIDE_LIMITS_V[-1] and (top_v >= 4.1 or survey.lowest_v > 2.1)
    if top_v > _OXIDE_LIMITS_V[-1] + 0.02 or (survey.span >= 0.95 and not fits_oxide):
        return round(top_v, 2), UNKNOWN_CHEMISTRY
    limit_v = next(limit for limit in _OXIDE_LIMITS_V if top_v <= limit + 0.02)
    return limit_v, "usual for NMC, NCA and LCO"


def _is_a_full_charge(held_v: float, survey: Survey) -> bool:
    """A hold at a storage voltage tapers too; it is told by how little charge lies below it."""
    if 4.15 <= held_v <= 5.0:
        return True
    if 3.45 <= held_v <= 3.7 or 2.6 <= held_v <= 2.9:
        return survey.span >= 0.5
    return survey.span >= 0.9


def _has_phosphate_plateau(survey: Survey) -> bool:
    """LFP loses about 1.5 mV for each point of charge; the oxides, at this voltage, 6 or more."""
    plateau_v = survey.voltage_by_depth[2:20]
    plateau_v = plateau_v[np.isfinite(plateau_v)]
    if len(plateau_v) < 9 or not 3.0 <= np.median(plateau_v) <= 3.38:
        return False
    half = len(plateau_v) // 2
    fall_v = np.median(plateau_v[:half] - plateau_v[half : 2 * half])
    return bool(abs(fall_v) / (100 * half * DEPTH_STEP) < 0.0035)
