"""How well a battery explains a log's rows, in whatever units and sign they are.

The battery is the plainest one: V = OCV(q) + R I, where q is the charge that has entered it.
"""

from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.logs.robust import agreement, is_fresh, median_positive, peak, quantile
from socpipe.signals import SPIKE_ROWS, Runs, find_gaps, interval_charge_ah

STEP_SHARE = 0.1
"""A change of this share of the peak load is a step."""
_OCV_SPAN, _FLAT_V = 0.25, [(3.15, 3.42), (11.5, 14.4)]
"""From empty to full, as a share of the voltage; but far less in LFP cells and lead-acid blocks."""
_KNEE_V = 3.45
"""A cell that stays below this may be nearly empty, where little charge moves the voltage far."""
_STRETCHES = 24


@dataclass(frozen=True)
class BatteryFit:
    """Each agreement is 1 if positive current surely charges, -1 if it surely discharges."""

    at_steps: float = 0
    """The voltage steps the way that the current does."""
    with_charge: float = 0
    """The open-circuit voltage follows the counted charge."""
    with_soc: float = 0
    """So does the log's own SoC."""
    explained: float = 0
    """The share of the voltage's quick changes that the resistance accounts for."""
    drop_per_a: float = np.nan
    """The resistance over the voltage."""
    capacity_ah: float = np.nan
    least_ah: float = np.nan
    """The capacity is no less, however flat the open-circuit voltage is."""
    may_be_flat: bool = False
    """It may be of LFP cells or lead-acid blocks, which are often large."""
    is_deep: bool = False
    """If not, polarisation or a knee may pass for charge, and the capacity be far too small."""
    is_busy: bool = False
    """The load steps often."""
    swings_both_ways: bool = False
    """The battery is seen both to fill and to empty."""


def fit_battery(
    time_s: Array, voltage_v: Array, current_a: Array, soc: Array | None = None
) -> BatteryFit:
    # Gaps are judged in the log's own pace, since the unit of time may still be open.
    interval = np.diff(time_s) / (median_positive(np.diff(time_s)) or 1)
    is_break = ~(interval >= 0) | np.isnan(np.diff(current_a))
    is_break[find_gaps(interval)] = True
    flow_ah = interval_charge_ah(time_s, current_a)
    flow_ah[is_break] = 0
    # A voltage that is brought up to date only now and then says nothing in between.
    rows = np.flatnonzero(is_fresh(voltage_v) & np.isfinite(current_a / voltage_v))
    usual_v, peak_a = quantile(np.abs(voltage_v), 0.5), peak(current_a)
    if len(rows) < 3 or not (usual_v and flow_ah.any()):
        return BatteryFit()
    session = np.append(0, np.cumsum(is_break))[rows]
    at_steps, explained, ohm = _response(voltage_v[rows], current_a[rows], session, peak_a, usual_v)
    # In its first rows a logger's readings may still be settling, and rise together.
    is_step = np.abs(np.diff(current_a)) > STEP_SHARE * peak_a
    at_steps /= 1 if is_step[SPIKE_ROWS:].any() else 2

    # Stretches of equal throughput, so that noise cancels within each, and many to each cycle.
    net_ah, passed_ah = (np.append(0, np.cumsum(each)) for each in (flow_ah, np.abs(flow_ah)))
    swing_ah = Runs.of(~is_break).ranges(net_ah[1:]).max()
    count = max(_STRETCHES, min(_STRETCHES / 4 * passed_ah[-1] / swing_ah, len(rows) / 2))
    stretch = (passed_ah[rows[:-1]] * (count / passed_ah[-1])).astype(np.intp)
    is_joined, sizes = np.diff(session) == 0, np.bincount(stretch)

    def changes(values: Array) -> Array:
        """Of the mean from one stretch to the next, less what happened in gaps."""
        change = np.diff(values[rows])
        level = np.cumsum(np.where(is_joined & np.isfinite(change), change, 0))
        return np.diff((np.bincount(stretch, level) / sizes)[sizes > 0])

    charge_ah, drop_v = changes(net_ah), np.nan_to_num(ohm) * current_a
    by_voltage = changes(voltage_v - drop_v) / (_OCV_SPAN * usual_v)
    by_soc = 0 * charge_ah if soc is None else changes(soc)
    agreements, capacity_ah, is_deep, swings = [], np.nan, False, False
    for gained in by_voltage, by_soc:
        share, moved = agreement(gained * charge_ah), np.abs(gained).sum()
        agreements.append(share * abs(share) * min(moved / 0.04, 1))
        # After a deep discharge, the voltage rebounds against the charge.
        if abs(share) > (0.5 if moved > 0.6 else 0.7) and moved > 0.03:
            capacity_ah, is_deep = np.abs(charge_ah).sum() / moved, gained is by_soc
            depth = np.ptp(np.cumsum(gained)) - peak(drop_v) / (_OCV_SPAN * usual_v)
            is_deep |= bool(depth > 0.3 and usual_v > _KNEE_V)
        swings |= all((n > 0.01).sum() >= 4 and n[n > 0].sum() > 0.3 for n in (gained, -gained))
    # A resting cell relaxes, and the noise of its current sensor has nothing to do with that.
    if (busy := float(is_step.mean())) > 0.5 and peak_a < 0.002:
        agreements[0], capacity_ah = 0, np.nan
    may_be_flat = any(usual_v // low_v >= usual_v / high_v for low_v, high_v in _FLAT_V)
    flatness = 7 if may_be_flat and not by_soc.any() else 1
    # However noisy the voltage, it would have moved further if more of the charge had.
    most_depth = np.ptp(np.cumsum([0, *by_voltage])) + peak(drop_v) / (_OCV_SPAN * usual_v) + 0.02
    least_ah = np.fmax(swing_ah / min(2 * flatness * most_depth, 1), capacity_ah / flatness)
    fitted = explained, abs(ohm) / usual_v, np.maximum(capacity_ah, swing_ah), least_ah, may_be_flat
    return BatteryFit(at_steps, agreements[0], agreements[1], *fitted, is_deep, busy > 0.05, swings)


def _response(
    voltage_v: Array, current_a: Array, session: Rows, peak_a: float, usual_v: float
) -> tuple[float, float, float]:
    """The agreement at steps in load, the share that they explain, and the resistance.

    The voltage may lag, and a fast logger spreads a step over many rows, so wider ones are tried.
    """
    best = 0.0, 0.0, np.nan
    for rows, lag in (1, 0), (1, 1), (3, 0), (12, 0), (50, 0):
        if abs(best[0]) > (0.5 if rows > 3 else 0.9) and (rows > 3 or best[1] > 0.6):
            break
        is_joined = session[rows + lag :] == session[: -rows - lag]
        late_v, early_a = voltage_v[lag:], current_a[: len(current_a) - lag]
        rise_v, rise_a = ((x[rows:] - x[:-rows]) * is_joined for x in (late_v, early_a))
        is_step = np.abs(rise_a) > STEP_SHARE * peak_a
        step_v, step_a = rise_v[is_step], rise_a[is_step]
        ohm = (step_v @ step_a) / (step_a @ step_a)
        # A resistor's current follows the voltage too, but then it accounts for all of it.
        if 0 < abs(ohm) * peak_a < 0.7 * usual_v:
            explained = ohm * (step_v @ step_a) / (rise_v @ rise_v)
            # It is whole at five standard errors.
            certainty = min(explained / (1.2 - explained) * len(rise_v) / rows / 25, 1)
            found = agreement(step_v * step_a) * certainty, explained, ohm
            best = found if abs(found[0]) * explained > 1.3 * abs(best[0]) * best[1] else best
    return best if abs(best[0]) > 0.3 else (best[0], best[1], np.nan)
