"""Make positive current the one that charges."""

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.columns import CURRENT, TIME, VOLTAGE
from socpipe.logs.draft import Draft
from socpipe.logs.repairs.direction import direct_by_voltage
from socpipe.logs.repairs.intervals import load_steps, quantile, without_gaps
from socpipe.logs.signals import CHARGED, DISCHARGED, STATE
from socpipe.logs.table import Table
from socpipe.signals import interval_charge_ah

_REMEDY = 'State positive_current = "charge" or "discharge" in socpipe.toml.'


def settle_sign(draft: Draft) -> None:
    table, stated = draft.table, draft.facts.positive_current
    time_s, voltage_v, current_a = (table.sample(name) for name in (TIME, VOLTAGE, CURRENT))
    source = STATE if STATE in table and table.extremes(STATE)[0] < 0 else None
    has_one_sign = _is_never_negative(current_a)
    if not source and has_one_sign and _counts_discharge(table):
        source = DISCHARGED
        table.put(STATE, (_direction(*counts) for counts in table.windows(CHARGED, DISCHARGED)))
    if source and _is_magnitude(table.sample(STATE), current_a):
        table.compute(CURRENT, lambda a, state: np.where(state < 0, 0 - abs(a), a), CURRENT, STATE)
        draft.current_was_unsigned = True
        draft.repaired(
            f"{draft.header(CURRENT)} is positive in discharge too. "
            f"It was given the direction that {draft.header(source)} shows."
        )
        return

    by_state = _agreement(table.sample(STATE) * current_a) if source == STATE else 0
    if by_state > 0.9 and not stated:
        return
    voltage_v = without_gaps(time_s, voltage_v)
    steps, votes = _agreement_at_steps(voltage_v, current_a)
    if has_one_sign and not stated and direct_by_voltage(draft):
        return
    trend = _agreement_over_time(time_s, voltage_v, current_a)
    is_reversed = (steps < -0.6 and (trend < 0.5 or votes >= 20)) or (not votes and trend < -0.7)
    if source != STATE and abs(steps) <= 0.6:
        by_state = _agreement_with_counters(table, current_a)
    is_reversed |= by_state < -0.9 and steps <= 0.6
    if stated == "discharge" or (is_reversed and not stated):
        table.compute(CURRENT, lambda current_a: 0 - current_a)
        shown_by = draft.header(source or DISCHARGED) if by_state < -0.9 else "the voltage"
        evidence = "as socpipe.toml states" if stated else f"as {shown_by} shows"
        draft.repaired(f"Positive current discharges the cell, {evidence}. Its sign was turned.")
    elif is_reversed:
        draft.warn("The voltage falls with positive current, against what socpipe.toml states.")
    elif votes and steps < 0 and not (stated or has_one_sign or trend > 0.7 or by_state > 0.9):
        draft.warn(f"The voltage leaves in doubt whether positive current charges. {_REMEDY}")
    if has_one_sign and votes >= 3 and abs(steps) < 0.85:
        draft.warn(
            f"{draft.header(CURRENT)} is never negative, but the voltage shows both charge and "
            "discharge. If a column holds the direction, state columns.state in socpipe.toml."
        )


def _is_never_negative(current_a: Array) -> bool:
    """But for a sensor's offset, and a few spikes."""
    high_a = quantile(current_a[current_a > 0], 0.99)
    is_negative = current_a < -0.01 * high_a
    lasts = is_negative[2:] & is_negative[1:-1] & is_negative[:-2]
    return bool(is_negative.mean() < 0.01 and not lasts.any())


def _counts_discharge(table: Table) -> bool:
    if CHARGED not in table or DISCHARGED not in table:
        return False
    charged, discharged = (np.diff(np.abs(table.sample(name))) for name in (CHARGED, DISCHARGED))
    return bool(np.count_nonzero((discharged > 0) & (charged == 0)) >= 3)


def _agreement_with_counters(table: Table, current_a: Array) -> float:
    if CHARGED not in table or DISCHARGED not in table:
        return 0.0
    return _agreement(_net_rise(table.sample(CHARGED), table.sample(DISCHARGED)) * current_a[1:])


def _is_magnitude(state: Array, current_a: Array) -> bool:
    """Positive while discharging, and not negative while charging."""
    discharge_a, charge_a = current_a[state < 0], current_a[state > 0]
    is_reversed = np.nansum(charge_a) < -0.5 * np.nansum(np.abs(charge_a))
    if not len(charge_a):
        is_reversed = np.nanmin(current_a, initial=0) < -0.01 * np.nanmax(current_a, initial=0)
    return bool(np.nansum(discharge_a) > 0.9 * np.nansum(np.abs(discharge_a)) and not is_reversed)


def _agreement(products: Array) -> float:
    """1 if all are positive, -1 if all are negative, by weight."""
    return float(np.nansum(products) / (np.nansum(np.abs(products)) or 1))


def _net_rise(charged: Array, discharged: Array) -> Array:
    rises = [np.maximum(np.diff(np.abs(count)), 0) for count in (charged, discharged)]
    net: Array = np.nan_to_num(rises[0] - rises[1])
    return net


def _direction(charged: Array, discharged: Array) -> Array:
    """Which counter rises. A row in which neither does takes after the next in which one does."""
    direction: Array = np.sign(_net_rise(charged, discharged))
    known = np.flatnonzero(direction)
    if not len(known):
        return direction
    following: Rows = np.searchsorted(known, np.arange(len(direction))).clip(max=len(known) - 1)
    return direction[known[following]]


def _agreement_at_steps(voltage_v: Array, current_a: Array) -> tuple[float, int]:
    """From 1, if voltage always steps the way that current does, to -1; and of how many steps."""
    # Some cyclers log the voltage a row later than the current, so wider steps are taken too.
    on_time, late = (
        [np.multiply(*load_steps(v, a, rows)) for rows in (1, 3)]
        for v, a in ((voltage_v, current_a), (voltage_v[1:], current_a[:-1]))
    )
    narrow, wide = late if abs(late[0].sum()) > 1.5 * abs(on_time[0].sum()) else on_time
    return _agreement(np.append(narrow, wide)), len(narrow)


def _agreement_over_time(time_s: Array, voltage_v: Array, current_a: Array) -> float:
    """The correlation of voltage with charge; 0 if either hardly moves."""
    flow_ah, change_v = interval_charge_ah(time_s, current_a), np.diff(voltage_v)
    known = np.isfinite(flow_ah + change_v)
    charge_ah, moved_v = np.cumsum(flow_ah[known]), np.cumsum(change_v[known])
    # For some minutes after a heavier load, the voltage relaxes against a lighter one.
    if (
        np.nansum(np.diff(time_s)) < 300
        or known.sum() < 3
        or np.ptp(moved_v) < 0.05
        or np.ptp(charge_ah) == 0
    ):
        return 0.0
    # A resting cell relaxes, and the offset of its current sensor has nothing to do with that.
    is_offset = abs(np.nanmean(current_a)) < np.nanstd(current_a) / 2 or np.ptp(charge_ah) < 1e-5
    return 0.0 if is_offset else float(np.corrcoef(charge_ah, moved_v)[0, 1])
