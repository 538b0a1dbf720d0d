"""Whether a log begins with a full cell, at rest or already under load."""

import numpy as np

from socpipe.arrays import Array
from socpipe.history.labels.limits import UNKNOWN_CHEMISTRY, VoltageLimits
from socpipe.history.labels.survey import Survey

LIGHT_LOAD_C_RATE = 0.025
_TYPICAL_DROP_V_PER_C = 0.1
# Resistance that was not measured near the start explains no more than this.
_LARGEST_ASSUMED_DROP_V = 0.12
_NEAR_START = 0.05


def why_not_full(survey: Survey, limits: VoltageLimits) -> str | None:
    """None if the log begins full."""
    _, voltage_v, current_a, charge_ah = survey.opening
    c_rate = current_a[0] / survey.capacity_ah
    if c_rate > LIGHT_LOAD_C_RATE:
        return f"it begins on charge, at {voltage_v[0]:.3f} V"
    if limits.basis == UNKNOWN_CHEMISTRY and survey.span < 0.95:
        return "its voltages fit no known chemistry, and voltage_max_v is not set"

    rest_v = voltage_v[0] + _drop_v(survey, limits)
    if rest_v < limits.full_at_rest_v and not _is_relaxed_phosphate(rest_v, survey, limits):
        load = f" under load (about {rest_v:.2f} V at rest)" if c_rate < -LIGHT_LOAD_C_RATE else ""
        return (
            f"it begins at {voltage_v[0]:.3f} V{load}, and a cell charged to "
            f"{limits.max_v:g} V rests above {limits.full_at_rest_v:.2f} V"
        )

    # Under a heavy load a half-full oxide cell is as flat as LFP, but it shows no knee.
    first_v, second_v = survey.voltage_by_depth[:2]
    if limits.is_phosphate and c_rate < -LIGHT_LOAD_C_RATE and first_v < second_v + 0.04:
        return f"it begins under load at {voltage_v[0]:.3f} V, without the knee of full LFP"

    before_discharge = np.minimum.accumulate(charge_ah) > -_NEAR_START * survey.capacity_ah
    room = charge_ah[before_discharge].max() / survey.capacity_ah
    if room > 0.02:
        return f"the cell goes on to take {room:.0%} more charge"
    return None


def _is_relaxed_phosphate(rest_v: float, survey: Survey, limits: VoltageLimits) -> bool:
    """Full LFP relaxes almost to its plateau, and then only the charge that it gives can tell."""
    return limits.is_phosphate and rest_v >= 3.35 and -survey.least_ah >= 0.98 * survey.capacity_ah


def _drop_v(survey: Survey, limits: VoltageLimits) -> float:
    """How far the first row's load pulls the voltage below its value at rest."""
    time_s, voltage_v, current_a, charge_ah = survey.opening
    load_a = max(-float(current_a[0]), 0.0)
    near = np.maximum.accumulate(abs(charge_ah)) < _NEAR_START * survey.capacity_ah
    nearby_ohm = _step_resistances_ohm(time_s[near], voltage_v[near], current_a[near], load_a)
    if len(nearby_ohm):
        return load_a * float(np.median(nearby_ohm))
    if limits.is_phosphate:
        return 0.0  # The plateau lies too close below a full cell for a guess.
    later_ohm = _step_resistances_ohm(time_s, voltage_v, current_a, load_a)
    ohm = np.median(later_ohm) if len(later_ohm) else _TYPICAL_DROP_V_PER_C / survey.capacity_ah
    return min(load_a * float(ohm), _LARGEST_ASSUMED_DROP_V)


def _step_resistances_ohm(
    time_s: Array, voltage_v: Array, current_a: Array, load_a: float
) -> Array:
    """dV/dI over a second, or one row if that is longer, for steps about as large as the load.

    Smaller steps would overstate it: a cold cell's resistance falls as its current grows.
    """
    later = np.searchsorted(time_s, time_s + 1.0 - 1e-6)
    rows = np.flatnonzero(later < len(time_s))
    step_a = current_a[later[rows]] - current_a[rows]
    large = abs(step_a) > max(0.6 * load_a, 1e-9)
    ohm: Array = (voltage_v[later[rows]] - voltage_v[rows])[large] / step_a[large]
    return ohm[ohm > 0]
