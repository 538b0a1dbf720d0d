"""The rows at which the state of charge is known. Labels count from them in both directions."""

from collections.abc import Iterator, Sequence
from itertools import takewhile, zip_longest
from typing import NamedTuple

import numpy as np

from socpipe.history.limits import UNKNOWN_CHEMISTRY, USUAL, VoltageLimits, is_small
from socpipe.history.segments import Sample, Segment
from socpipe.history.survey import Survey
from socpipe.signals import LIGHT_LOAD_C_RATE

_TAPER_TOLERANCE, _SLOW_CHARGE_TOLERANCE = 0.008, 0.003
_SHORTEST_RECHARGE_S = 600.0
_TYPICAL_DROP_V_PER_C, _LARGEST_DROP_V_PER_C = 0.1, 0.25
# Resistance that was not measured near the start explains no more than this.
_LARGEST_ASSUMED_DROP_V = 0.12
_STEEPEST_TOP_V = 3.0
"""For each unit of SoC, just below full."""
_DECISIVE = -3.0
"""The weight of a sign that no others outweigh."""


class Anchor(NamedTuple):
    at: Sample
    soc: float
    is_borrowed: bool = False
    """Its SoC is a sister's in the same state, so it shows nothing of the capacity."""


def find_anchors(survey: Survey, limits: VoltageLimits, told: Sequence[Anchor]) -> list[Anchor]:
    """With those that its sisters tell, in order. On one row, its own and the later kind win."""
    anchors = list(told)
    if survey.start_soc is not None:
        anchors.append(Anchor(survey.first, survey.start_soc))
    elif not why_not_full(survey, limits):
        anchors.append(Anchor(survey.first, 1.0))
    anchors += [Anchor(at, 1.0) for at in _full_moments(survey, limits)]
    return sorted({anchor.at.row: anchor for anchor in anchors}.values())


def _full_moments(survey: Survey, limits: VoltageLimits) -> Iterator[Sample]:
    """Where a full charge ends, and where the log resumes with a full cell at rest."""
    is_known = limits.basis != UNKNOWN_CHEMISTRY

    def fills_the_cell(segment: Segment | None) -> bool:
        if not (segment and (taper := segment.taper) and is_small(taper, survey)):
            return False
        if limits.is_phosphate:
            # LFP is full anywhere above its plateau, whichever limit its data sheet gives.
            return taper.voltage_v >= (3.45 if taper.is_held else 3.55)
        if taper.is_held:
            return taper.voltage_v >= limits.max_v * (1 - _TAPER_TOLERANCE)
        return is_known and taper.voltage_v >= limits.max_v * (1 - _SLOW_CHARGE_TOLERANCE)

    for segment, following in zip_longest(survey.segments, survey.segments[1:]):
        is_idle = abs(segment.first.current_a) <= LIGHT_LOAD_C_RATE * survey.capacity_ah
        is_high = is_known and segment.first.voltage_v >= limits.full_at_rest_v
        if segment.lost_s >= _SHORTEST_RECHARGE_S and is_idle and is_high:
            yield segment.first
        # A taper may go on in the next file.
        if fills_the_cell(segment) and not (fills_the_cell(following) and not following.lost_s):
            yield segment.last


def why_not_full(survey: Survey, limits: VoltageLimits, gives_all: bool = False) -> str | None:
    """None if the signs add up to a start from full; else the one that speaks most against it.

    `gives_all` says that the log gives as much charge as a sister does from full.
    """
    weights, words = zip(*_signs(survey, limits, gives_all), strict=True)
    bounded = np.clip(weights, _DECISIVE, 1)
    return None if bounded.sum() >= 0 else str(words[bounded.argmin()])


def _signs(survey: Survey, limits: VoltageLimits, gives_all: bool) -> Iterator[tuple[float, str]]:
    """Each with its weight: its margin, over the doubt in that. Only two can speak for full."""
    first, rated_ah, full_v = survey.first, survey.capacity_ah, limits.full_at_rest_v
    c_rate, load = -first.current_a / rated_ah, survey.segments[0].load
    is_loaded, is_lead_acid = c_rate > LIGHT_LOAD_C_RATE, limits.chemistry == "lead-acid"
    if c_rate < -LIGHT_LOAD_C_RATE:
        yield _DECISIVE, f"it begins on charge, at {first.voltage_v:.3f} V"
    if limits.basis == UNKNOWN_CHEMISTRY and survey.span < 0.95:
        yield _DECISIVE, "its voltages fit no known chemistry, and voltage_max_v is not set"

    # Full cells rest lower than is usual by this much. LFP relaxes almost to its plateau.
    rest_v, slack_v = _first_rest_v(survey, limits), 0.03 if limits.is_phosphate else 0.005 * full_v
    is_steady = bool(is_loaded and load and load.is_steady and not limits.is_phosphate)
    # A load that has just been switched on may hide a larger drop, since no step measures it.
    hidden_v = first.voltage_v + _LARGEST_DROP_V_PER_C * c_rate - rest_v
    doubt_v = slack_v + max(hidden_v, 0) * (is_steady and begins_with_its_load(survey))
    under_load = f" under load (about {rest_v:.2f} V at rest)" * is_loaded
    guess = " (assumed, since voltage_max_v is not set)" * (limits.basis == USUAL)
    usual = f"a cell charged to {limits.max_v:g} V{guess} rests above {full_v:.2f} V"
    yield (
        (rest_v - full_v) / doubt_v,
        f"it begins at {first.voltage_v:.3f} V{under_load}, and {usual}",
    )

    # Cells exceed their rating, lead-acid by far. So a log that was cut may still give it all.
    if not is_lead_acid and (not is_steady or begins_with_its_load(survey)):
        yield max((survey.depth - 0.96) / 0.015, gives_all), ""

    room = survey.opening.room_ah / rated_ah
    yield min((0.01 - room) / 0.005, 0), f"the cell goes on to take {room:.0%} more charge"

    # Under a heavy load a half-full oxide cell is as flat as LFP, but it shows no knee.
    first_v, second_v = (*survey.voltage_by_depth, None, None)[:2]
    if limits.is_phosphate and is_loaded and second_v:
        no_knee = f"it begins under load at {first.voltage_v:.3f} V, without the knee of full LFP"
        yield min(((first_v or 0) - second_v - 0.06) / 0.01, 0), no_knee

    # The drop under a load is a guess, and a rest soon after it is not.
    unbroken = takewhile(lambda segment: not segment.lost_s, survey.segments)
    rest = next((segment.last for segment in unbroken if segment.is_settled), None)
    if rest and is_loaded and not (limits.is_phosphate or is_lead_acid):
        given = max(first.charge_ah - rest.charge_ah, 0.0) / rated_ah
        margin_v = rest.voltage_v + _STEEPEST_TOP_V * given - full_v
        too_low = f"it rests at {rest.voltage_v:.3f} V after giving only {given:.0%}"
        yield min(2 * margin_v / slack_v, 0), too_low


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
