"""Make positive current the one that charges, and give a sign to one that has none."""

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.blocks import ROW, BlockTable
from socpipe.logs.log import Log
from socpipe.logs.quantities import CHARGED, DISCHARGED, STATE
from socpipe.logs.repairs.evidence import (
    agreement,
    agreement_at_steps,
    follows_gap,
    gap_rows,
    implied_current,
    median_positive,
    quantile,
)
from socpipe.signals import interval_charge_ah

_REMEDY = 'State positive_current = "charge" or "discharge" in socpipe.toml.'
_SIGNS = np.array([-1.0, 1.0])
_TRIAL_ROWS = 2_000
_REVERSAL_COST = 0.1
"""Of a change of direction with no rest between, where a step that fits not at all costs 1."""


def settle_sign(log: Log) -> None:
    table, stated = log.table, log.stated.positive_current
    time_s, voltage_v, current_a = map(table.sample, (TIME, VOLTAGE, CURRENT))
    source = STATE if STATE in table and table.extremes(STATE)[0] < 0 else None
    has_one_sign = _is_never_negative(current_a)
    if not source and has_one_sign and _counts_discharge(table):
        source = DISCHARGED
        table.compute_intervals(STATE, _direction, CHARGED, DISCHARGED)
    if source and _is_magnitude(table.sample(STATE), current_a):
        table.compute(CURRENT, lambda a, state: np.where(state < 0, 0 - abs(a), a), CURRENT, STATE)
        _note_unsigned(log, log.header(source))
        return

    by_state = agreement(table.sample(STATE) * current_a) if source == STATE else 0
    if by_state > 0.9 and not stated:
        return
    voltage_v[follows_gap(time_s)] = np.nan
    steps, votes = agreement_at_steps(voltage_v, current_a)
    if has_one_sign and not stated and (_direct_at_steps(log) | _direct_within_drives(table)):
        _note_unsigned(log, "the voltage")
        return
    trend = _agreement_over_time(time_s, voltage_v, current_a)
    is_reversed = (steps < -0.6 and (trend < 0.5 or votes >= 20)) or (not votes and trend < -0.7)
    if source != STATE and abs(steps) <= 0.6:
        by_state = agreement(_net_rise(*map(table.sample, (CHARGED, DISCHARGED))) * current_a[1:])
    is_reversed |= by_state < -0.9 and steps <= 0.6
    if stated == "discharge" or (is_reversed and not stated):
        table.compute(CURRENT, lambda current_a: 0 - current_a)
        shown_by = log.header(source or DISCHARGED) if by_state < -0.9 else "the voltage"
        evidence = "as socpipe.toml states" if stated else f"as {shown_by} shows"
        log.repaired(f"Positive current discharges the cell, {evidence}. Its sign was turned.")
    elif is_reversed:
        log.warn("The voltage falls with positive current, against what socpipe.toml states.")
    elif votes and steps < 0 and not (stated or has_one_sign or trend > 0.7 or by_state > 0.9):
        log.warn(f"The voltage leaves in doubt whether positive current charges. {_REMEDY}")
    if has_one_sign and votes >= 3 and abs(steps) < 0.85:
        log.warn(
            f"{log.header(CURRENT)} is never negative, but the voltage shows both charge and "
            "discharge. If a column holds the direction, state columns.state in socpipe.toml."
        )


def _note_unsigned(log: Log, witness: str) -> None:
    log.repaired(
        f"{log.header(CURRENT)} is positive in discharge too. "
        f"It was given the direction that {witness} shows."
    )


def _is_never_negative(current_a: Array) -> bool:
    """But for a sensor's offset, and a few spikes."""
    high_a = quantile(current_a[current_a > 0], 0.99)
    is_negative = current_a < -0.01 * high_a
    lasts = is_negative[2:] & is_negative[1:-1] & is_negative[:-2]
    return bool(is_negative.mean() < 0.01 and not lasts.any())


def _counts_discharge(table: BlockTable) -> bool:
    charged, discharged = (np.diff(np.abs(table.sample(name))) for name in (CHARGED, DISCHARGED))
    return bool(np.count_nonzero((discharged > 0) & (charged == 0)) >= 3)


def _is_magnitude(state: Array, current_a: Array) -> bool:
    """Positive while discharging, and not negative while charging."""
    discharge_a, charge_a = current_a[state < 0], current_a[state > 0]
    is_reversed = np.nansum(charge_a) < -0.5 * np.nansum(np.abs(charge_a))
    if not len(charge_a):
        is_reversed = np.nanmin(current_a, initial=0) < -0.01 * np.nanmax(current_a, initial=0)
    return bool(np.nansum(discharge_a) > 0.9 * np.nansum(np.abs(discharge_a)) and not is_reversed)


def _net_rise(charged: Array, discharged: Array) -> Array:
    rises = [np.maximum(np.diff(np.abs(count)), 0) for count in (charged, discharged)]
    net: Array = np.nan_to_num(rises[0] - rises[1])
    return net


def _direction(charged: Array, discharged: Array) -> Array:
    """Which counter rises. A row in which neither does takes after the next in which one does."""
    direction = pl.Series(np.sign(_net_rise(charged, discharged))).replace(0, None)
    return direction.backward_fill().forward_fill().fill_null(0).to_numpy()


def _agreement_over_time(time_s: Array, voltage_v: Array, current_a: Array) -> float:
    """The correlation of voltage with charge; 0 if either hardly moves."""
    flow_ah, change_v = interval_charge_ah(time_s, current_a), np.diff(voltage_v)
    known = np.isfinite(flow_ah + change_v)
    charge_ah, moved_v = np.cumsum(flow_ah[known]), np.cumsum(change_v[known])
    # For some minutes after a heavier load, the voltage relaxes against a lighter one.
    is_brief = np.nansum(np.diff(time_s)) < 300 or known.sum() < 3
    if is_brief or np.ptp(moved_v) < 0.05:
        return 0.0
    # A resting cell relaxes, and the offset of its current sensor has nothing to do with that.
    is_offset = abs(np.nanmean(current_a)) < np.nanstd(current_a) / 2 or np.ptp(charge_ah) < 1e-5
    return 0.0 if is_offset else float(np.corrcoef(charge_ah, moved_v)[0, 1])


def _direct_within_drives(table: BlockTable) -> bool:
    """A drive passes smoothly through zero, so each row takes the sign that its voltage implies."""
    voltage_v, current_a = (np.nan_to_num(table.sample(name)) for name in (VOLTAGE, CURRENT))
    moves = np.abs(np.diff(current_a)) > 0.02 * quantile(np.abs(current_a), 0.99)
    if table.rows < 200 or moves.mean() < 0.01:
        return False
    # A trial on the busiest stretch spares a sound log the rest.
    first = _TRIAL_ROWS * int(
        np.add.reduceat(moves, np.arange(0, len(moves), _TRIAL_ROWS)).argmax()
    )
    trial = slice(first, first + _TRIAL_ROWS - 1)
    if not _is_turned(voltage_v[trial], current_a[trial]).any():
        return False
    rows = table.find(_is_turned, VOLTAGE, CURRENT, margin=500)
    table.assign(CURRENT, rows, 0 - table.at(CURRENT, rows))
    if np.nansum(np.diff(table.sample(VOLTAGE)) * np.diff(table.sample(CURRENT))) < 0:
        table.compute(CURRENT, lambda current_a: 0 - current_a)
    return True


def _is_turned(voltage_v: Array, current_a: Array) -> Mask:
    """Fit, take the signs of the fit, and fit again. No row is, unless the fit improves much."""
    blank, signed_a, errors = np.isnan(voltage_v + current_a), current_a, []
    if blank.any():
        return np.zeros_like(blank)
    for _ in range(8):
        implied_a = implied_current(voltage_v, signed_a, blank)
        errors.append(np.mean(np.diff(signed_a - implied_a) ** 2))
        signed_a, before_a = np.copysign(current_a, implied_a) + 0, signed_a
        if np.array_equal(signed_a, before_a):
            break
    matters = np.abs(signed_a - current_a).sum() > 0.002 * np.abs(current_a).sum()
    is_turned: Mask = (signed_a != current_a) & matters & (errors[-1] < 0.6 * errors[0])
    return is_turned


def _direct_at_steps(log: Log) -> bool:
    table = log.table
    time_s, voltage_v, current_a = map(table.sample, (TIME, VOLTAGE, CURRENT))
    peak_a = quantile(current_a[current_a > 0], 0.99)
    if not peak_a or table.rows < 10:
        return False
    steps = _Steps(table, peak_a, quantile(np.abs(np.diff(voltage_v, 2)), 0.5))
    runs_both_ways = _runs_both_ways(time_s, voltage_v, current_a)
    is_certain = runs_both_ways or steps.start_both_ways()
    if not (is_certain or steps.answer_both_ways()):
        return False
    if (signs := steps.best_signs()) is None:
        if not is_certain:
            return False
        raise LogError(
            f"{log.header(CURRENT)} is never negative, and the voltage shows both charge and "
            "discharge, but not clearly which rows are which.\n"
            "State columns.state in socpipe.toml if a column holds the direction, or "
            'positive_current = "charge" or "discharge" if the current does flow one way only.'
        )
    starts = steps.rows
    table.compute(
        CURRENT, lambda a, n: a * signs[starts.searchsorted(n, "right")] + 0, CURRENT, ROW
    )
    return True


def _runs_both_ways(time_s: Array, voltage_v: Array, current_a: Array) -> bool:
    """Under a steady load the voltage both rises and falls far, each over much of the charge."""
    rise_v, flow_ah = np.diff(voltage_v), np.abs(interval_charge_ah(time_s, current_a))
    is_steady = (np.abs(np.diff(current_a)) < 0.02 * current_a[1:]) & np.isfinite(rise_v + flow_ah)
    is_steady &= ~follows_gap(time_s)[1:]
    if not flow_ah[is_steady].any():
        return False
    # Forty stretches of equal charge, so that noise cancels within each.
    charge_ah = np.cumsum(flow_ah[is_steady])
    rises_v = np.bincount((40 * charge_ah / charge_ah[-1]).astype(int), rise_v[is_steady])
    least_v = 0.12 * max(quantile(voltage_v, 0.5), 3)
    return all(
        np.count_nonzero(each > least_v / 50) >= 8 and each[each > 0].sum() > least_v
        for each in (rises_v, -rises_v)
    )


class _Steps:
    """The rows at which the load changes, or the voltage leaps as if it had."""

    def __init__(self, table: BlockTable, peak_a: float, noise_v: float) -> None:
        rest_a, self._clear_v = 0.01 * peak_a, max(5 * noise_v, 0.003)

        def is_step(voltage_v: Array, current_a: Array) -> Mask:
            size_v, size_a = (np.abs(np.diff(x, prepend=x[0])) for x in (voltage_v, current_a))
            is_loaded = current_a > rest_a
            changes: Mask = (size_a > 0.05 * peak_a) | np.diff(is_loaded, prepend=is_loaded[0])
            leaps = size_v > np.maximum(self._clear_v, 5 * np.append(0, size_v[:-1]))
            changes |= leaps & is_loaded & ~np.append(False, changes[:-1])
            return changes

        self.rows: Rows = table.find(is_step, VOLTAGE, CURRENT, margin=2)
        rows = self.rows
        # Some cyclers log the voltage a row later than the current.
        later = np.where(np.isin(rows + 1, rows), rows, rows + 1)
        earlier_v, before_v, at_v, later_v = (
            table.at(VOLTAGE, each) for each in (rows - 2, rows - 1, rows, later)
        )
        is_late = np.abs(later_v - at_v) > 2 * np.abs(at_v - before_v)
        self._rise_v = np.where(is_late, later_v, at_v) - before_v
        self._before_a, self._after_a = table.at(CURRENT, rows - 1), table.at(CURRENT, rows)
        self._rested, self._rests = self._before_a <= rest_a, self._after_a <= rest_a
        self._is_known = ~np.isin(rows, gap_rows(table))
        self._is_clear = self._is_known & (np.abs(self._rise_v) > self._clear_v)
        self._is_clear &= np.abs(self._rise_v) > 4 * np.abs(before_v - earlier_v)
        self._is_clear &= np.maximum(self._before_a, self._after_a) > 0.05 * peak_a

    def start_both_ways(self) -> bool:
        """From rest, the voltage steps up under some loads and down under others."""
        is_start = self._rested & ~self._rests & self._is_clear
        ohm = self._rise_v[is_start] / self._after_a[is_start]
        is_like = np.abs(np.log(np.abs(ohm) / median_positive(np.abs(ohm)))) < np.log(3)
        ups, downs = (np.count_nonzero(is_like & (sign * ohm > 0)) for sign in _SIGNS)
        return bool(min(ups, downs) > 0.02 * len(ohm))

    def answer_both_ways(self) -> bool:
        """More load moves the voltage up at some steps and down at others."""
        answers = np.sign(self._rise_v * (self._after_a - self._before_a))[self._is_clear]
        fewer = min(np.count_nonzero(answers == sign) for sign in _SIGNS)
        return bool(fewer >= max(2, 0.01 * len(answers)))

    def best_signs(self) -> Array | None:
        """The sign before the first step and after each, by the Viterbi algorithm.

        None unless they explain the voltage far better than one sign throughout.
        """
        at_rest = (self._rested ^ self._rests) & self._is_clear
        chosen = at_rest if at_rest.any() else self._is_clear
        total_a = self._before_a + self._after_a
        if not (ohm := median_positive(np.abs(self._rise_v / total_a)[chosen])):
            return None
        # (step, sign before, sign after)
        due_a = (
            self._after_a[:, None, None] * _SIGNS - (self._before_a[:, None] * _SIGNS)[..., None]
        )
        most_a = np.maximum(total_a, 1e-12)[:, None, None]
        seen_a = np.clip((self._rise_v / ohm)[:, None, None], -most_a, most_a)
        weight = self._is_known * np.minimum(ohm * total_a / self._clear_v, 1)
        error = np.abs(seen_a - due_a) / (2 * most_a) * weight[:, None, None]
        is_loaded = ~(self._rested | self._rests) & self._is_known
        costs = error + (1 - np.eye(2)) * np.where(is_loaded, _REVERSAL_COST, 1e-6)[:, None, None]

        totals, choices = np.zeros(2), []
        for cost in costs:
            options = totals[:, None] + cost
            choices.append(options.argmin(axis=0))
            totals = options.min(axis=0)
        path = [int(totals.argmin())]
        for choice in reversed(choices):
            path.append(int(choice[path[-1]]))
        states = np.array(path[::-1])
        best = error[np.arange(len(error)), states[:-1], states[1:]].sum()
        one_way = min(error[:, 0, 0].sum(), error[:, 1, 1].sum())
        return _SIGNS[states] if best < 0.5 * one_way and best < 0.2 * weight.sum() else None
