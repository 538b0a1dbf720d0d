"""The rows at which the state of charge is known, and those at which it is lost."""

from dataclasses import dataclass, replace
from itertools import pairwise

from socpipe.history.labels.limits import UNKNOWN_CHEMISTRY, VoltageLimits
from socpipe.history.labels.start import LIGHT_LOAD_C_RATE, why_not_full
from socpipe.history.labels.survey import Break, Survey
from socpipe.history.labels.tapers import Taper

_TAPER_TOLERANCE = 0.008
_SLOW_CHARGE_TOLERANCE = 0.003
_SHORTEST_RECHARGE_S = 600.0


@dataclass(frozen=True)
class Anchor:
    """From `row` on, the cell is at `soc` where the count is `charge_ah`.

    Where `soc` is None, `reason` says why.
    """

    row: int
    time_s: float
    charge_ah: float
    soc: float | None
    reason: str = ""
    backwards: bool = False
    """The count is that of the full charge which follows these rows."""


def place_anchors(survey: Survey, limits: VoltageLimits, start_soc: float | None) -> list[Anchor]:
    """In order of their rows, the first at row 0."""
    anchors = [_at_start(survey, limits, start_soc)]
    anchors += [_after(gap, survey, limits) for gap in survey.breaks]
    ends = {
        taper.row: Anchor(taper.row, taper.time_s, taper.charge_ah, 1.0)
        for taper in survey.tapers
        if _fills_the_cell(taper, limits)
    }
    by_row = {anchor.row: anchor for anchor in anchors} | ends
    anchors = [by_row[row] for row in sorted(by_row)]
    after_gaps = {gap.row for gap in survey.breaks}
    for place, (anchor, following) in enumerate(pairwise(anchors)):
        if anchor.soc is None and following.row in ends and following.row not in after_gaps:
            anchors[place] = replace(following, row=anchor.row, backwards=True)
    return anchors


def _fills_the_cell(taper: Taper, limits: VoltageLimits) -> bool:
    if limits.is_phosphate:
        # LFP is full anywhere above its plateau, whichever limit its data sheet gives.
        return taper.voltage_v >= (3.45 if taper.held else 3.55)
    if taper.held:
        return taper.voltage_v >= limits.max_v * (1 - _TAPER_TOLERANCE)
    at_limit = taper.voltage_v >= limits.max_v * (1 - _SLOW_CHARGE_TOLERANCE)
    return at_limit and limits.basis != UNKNOWN_CHEMISTRY


def _at_start(survey: Survey, limits: VoltageLimits, start_soc: float | None) -> Anchor:
    time_s = float(survey.opening[0, 0])
    if start_soc is not None:
        return Anchor(0, time_s, 0.0, start_soc)
    if cause := why_not_full(survey, limits):
        return Anchor(0, time_s, 0.0, None, f"the log does not begin full: {cause}")
    return Anchor(0, time_s, 0.0, 1.0)


def _after(gap: Break, survey: Survey, limits: VoltageLimits) -> Anchor:
    """A log that resumes with a full cell at rest is as good as one that begins so."""
    if (
        gap.gap_s >= _SHORTEST_RECHARGE_S
        and abs(gap.current_a) <= LIGHT_LOAD_C_RATE * survey.capacity_ah
        and gap.voltage_v >= limits.full_at_rest_v
        and limits.basis != UNKNOWN_CHEMISTRY
    ):
        return Anchor(gap.row, gap.time_s, gap.charge_ah, 1.0)
    reason = f"no counter covers the gap of {gap.gap_s:,.0f} s before row {gap.row + 1:,}"
    return Anchor(gap.row, gap.time_s, gap.charge_ah, None, reason)
