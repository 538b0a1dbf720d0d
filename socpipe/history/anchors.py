"""The rows at which the state of charge is known.

Each kind of anchor is a function in `_KINDS`. Labels count from all alike, forwards and backwards.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from socpipe.history.limits import UNKNOWN_CHEMISTRY, USUAL, VoltageLimits, is_small
from socpipe.history.segments import Sample, Segment
from socpipe.history.survey import Survey
from socpipe.signals import LIGHT_LOAD_C_RATE

_TAPER_TOLERANCE, _SLOW_CHARGE_TOLERANCE = 0.008, 0.003
_SHORTEST_RECHARGE_S = 600.0
_TYPICAL_DROP_V_PER_C = 0.1
# Resistance that was not measured near the start explains no more than this.
_LARGEST_ASSUMED_DROP_V = 0.12
_MOST_ROOM = 0.02
_STEEPEST_TOP_V = 3.0
"""For each unit of SoC, just below full."""
# A log that gives this share of the rating may have begun a little lower, or under a heavy load.
_WHOLE_DEPTH, _LOWEST_WHOLE_SHARE, _LARGEST_DROP_V_PER_C = 0.975, 0.995, 0.25


class Anchor(NamedTuple):
    at: Sample
    soc: float
    is_borrowed: bool = False
    """Its SoC is a sister's in the same state, so it shows nothing of the capacity."""


def find_anchors(survey: Survey, limits: VoltageLimits, told: Sequence[Anchor]) -> list[Anchor]:
    """With those that its sisters tell, in order. On one row, the kind listed later wins."""
    own = (anchor for kind in _KINDS for anchor in kind(survey, limits))
    by_row = {anchor.at.row: anchor for anchor in (*told, *own)}
    return [by_row[row] for row in sorted(by_row)]


def _start(survey: Survey, limits: VoltageLimits) -> Iterator[Anchor]:
    if survey.start_soc is not None:
        yield Anchor(survey.first, survey.start_soc)
    elif not why_not_full(survey, limits):
        yield Anchor(survey.first, 1.0)


def _resumed_full(survey: Survey, limits: VoltageLimits) -> Iterator[Anchor]:
    """A log that resumes with a full cell at rest is as good as one that begins so."""
    for segment in survey.segments:
        if (
            segment.lost_s >= _SHORTEST_RECHARGE_S
            and abs(segment.first.current_a) <= LIGHT_LOAD_C_RATE * survey.capacity_ah
            and segment.first.voltage_v >= limits.full_at_rest_v
            and limits.basis != UNKNOWN_CHEMISTRY
        ):
            yield Anchor(segment.first, 1.0)


def _full_charges(survey: Survey, limits: VoltageLimits) -> Iterator[Anchor]:
    def fills_the_cell(segment: Segment | None) -> bool:
        if not (segment and (taper := segment.taper) and is_small(taper, survey)):
            return False
        if limits.is_phosphate:
            # LFP is full anywhere above its plateau, whichever limit its data sheet gives.
            return taper.voltage_v >= (3.45 if taper.is_held else 3.55)
        if taper.is_held:
            return taper.voltage_v >= limits.max_v * (1 - _TAPER_TOLERANCE)
        at_limit = taper.voltage_v >= limits.max_v * (1 - _SLOW_CHARGE_TOLERANCE)
        return at_limit and limits.basis != UNKNOWN_CHEMISTRY

    # A taper may go on in the next file.
    for segment, following in zip_longest(survey.segments, survey.segments[1:]):
        if fills_the_cell(segment) and not (fills_the_cell(following) and not following.lost_s):
            yield Anchor(segment.last, 1.0)


_KINDS = (_start, _resumed_full, _full_charges)


def why_not_full(survey: Survey, limits: VoltageLimits) -> str | None:
    """None if the log begins with a full cell, at rest or already under load."""
    voltage_v, c_rate = survey.first.voltage_v, survey.first.current_a / survey.capacity_ah
    if c_rate > LIGHT_LOAD_C_RATE:
        return f"it begins on charge, at {voltage_v:.3f} V"
    if limits.basis == UNKNOWN_CHEMISTRY and survey.span < 0.95:
        return "its voltages fit no known chemistry, and voltage_max_v is not set"

    rest_v, is_loaded = _first_rest_v(survey, limits), c_rate < -LIGHT_LOAD_C_RATE
    gives_all = survey.depth >= _WHOLE_DEPTH and may_begin_full(survey, limits)
    if rest_v < limits.full_at_rest_v and not gives_all:
        load = f" under load (about {rest_v:.2f} V at rest)" if is_loaded else ""
        guess = " (assumed, since voltage_max_v is not set)" * (limits.basis == USUAL)
        return (
            f"it begins at {voltage_v:.3f} V{load}, and a cell charged to "
            f"{limits.max_v:g} V{guess} rests above {limits.full_at_rest_v:.2f} V"
        )

    # The drop under a load is a guess, and a rest soon after it is not.
    rest = next((segment.last for segment in survey.segments if segment.is_settled), None)
    if rest and is_loaded and not limits.is_phosphate and limits.chemistry != "lead-acid":
        given = max(survey.first.charge_ah - rest.charge_ah, 0.0) / survey.capacity_ah
        is_soon = not any(s.lost_s for s in survey.segments if s.first.row <= rest.row)
        if is_soon and rest.voltage_v < 0.995 * limits.full_at_rest_v - _STEEPEST_TOP_V * given:
            return f"it rests at {rest.voltage_v:.3f} V after giving only {given:.0%}"

    # Under a heavy load a half-full oxide cell is as flat as LFP, but it shows no knee.
    first_v, second_v = (*survey.voltage_by_depth, None)[:2]
    if limits.is_phosphate and is_loaded and second_v and (first_v or 0) < second_v + 0.04:
        return f"it begins under load at {voltage_v:.3f} V, without the knee of full LFP"
    if (room := survey.opening.room_ah / survey.capacity_ah) > _MOST_ROOM:
        return f"the cell goes on to take {room:.0%} more charge"
    return None


def may_begin_full(survey: Survey, limits: VoltageLimits) -> bool:
    """Whether it begins so nearly as a full cell does that only the charge it gives can tell."""
    rest_v = _first_rest_v(survey, limits)
    if limits.is_phosphate:
        return rest_v >= 3.35  # Full LFP relaxes almost to its plateau.
    c_rate, load = -survey.first.current_a / survey.capacity_ah, survey.segments[0].load
    if c_rate > LIGHT_LOAD_C_RATE and load and load.is_steady:
        drop_v = _LARGEST_DROP_V_PER_C * c_rate
        rest_v = survey.first.voltage_v + drop_v if begins_with_its_load(survey) else 0.0
    # Lead-acid gives far more than its rating under a light load, so the charge proves nothing.
    return rest_v >= _LOWEST_WHOLE_SHARE * limits.full_at_rest_v and limits.chemistry != "lead-acid"


def begins_with_its_load(survey: Survey) -> bool:
    """A steady load that has just been switched on, so that the voltage falls fastest at first."""
    first_v, second_v, third_v = (*survey.voltage_by_depth, None, None)[:3]
    load = survey.segments[0].load
    if not (load and load.is_steady and first_v and second_v and third_v):
        return False
    return first_v - second_v > 1.5 * (second_v - third_v)


def _first_rest_v(survey: Survey, limits: VoltageLimits) -> float:
    """The first voltage, without the drop that its load causes."""
    opening, load_a = survey.opening, max(-survey.first.current_a, 0.0)
    drop_v = load_a * (opening.nearby_ohm or 0.0)
    if limits.chemistry in ("lfp", "lead-acid"):
        return survey.first.voltage_v + drop_v  # Their curves are too flat for a guess.
    if not opening.nearby_ohm:
        ohm = opening.later_ohm or _TYPICAL_DROP_V_PER_C / survey.capacity_ah
        ohm = min(ohm, _LARGEST_DROP_V_PER_C / survey.capacity_ah)
        drop_v = min(load_a * ohm, _LARGEST_ASSUMED_DROP_V)
    return max(survey.first.voltage_v + drop_v, opening.second_rest_v or 0.0)
