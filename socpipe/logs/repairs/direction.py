"""The direction of a current that is logged as a magnitude, from the voltage alone."""

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.draft import Draft
from socpipe.logs.repairs.intervals import gap_rows, median_positive, quantile, without_gaps
from socpipe.logs.repairs.response import implied_current
from socpipe.logs.table import Table
from socpipe.signals import interval_charge_ah

_SIGNS = np.array([-1.0, 1.0])
_TRIAL_ROWS = 2_000
_REVERSAL_COST = 0.1
"""Of a change of direction with no rest between, where a step that fits not at all costs 1."""


def direct_by_voltage(draft: Draft) -> bool:
    """Give the current its sign, if the voltage shows both charge and discharge."""
    at_steps = _direct_at_steps(draft)
    if not (_direct_within_drives(draft.table) or at_steps):
        return False
    draft.current_was_unsigned = True
    draft.repaired(
        f"{draft.header(CURRENT)} is positive in discharge too. It was given the direction that "
        "the voltage shows."
    )
    return True


def _direct_within_drives(table: Table) -> bool:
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
    if _implied_signs(voltage_v[trial], current_a[trial]) is None:
        return False
    table.revise(_implied_signs, VOLTAGE, CURRENT, margin=500)
    if np.nansum(np.diff(table.sample(VOLTAGE)) * np.diff(table.sample(CURRENT))) < 0:
        table.compute(CURRENT, lambda current_a: 0 - current_a)
    return True


def _implied_signs(voltage_v: Array, current_a: Array) -> list[Array] | None:
    """Fit, take the signs of the fit, and fit again. None unless the fit improves much."""
    blank, signed_a, misfits = np.isnan(voltage_v + current_a), current_a, []
    if blank.any():
        return None
    for _ in range(8):
        implied_a = implied_current(voltage_v, signed_a, blank)
        misfits.append(np.mean(np.diff(signed_a - implied_a) ** 2))
        signed_a, before_a = np.copysign(current_a, implied_a) + 0, signed_a
        if np.array_equal(signed_a, before_a):
            break
    is_turned = np.abs(signed_a - current_a).sum() > 0.002 * np.abs(current_a).sum()
    return [voltage_v, signed_a] if is_turned and misfits[-1] < 0.6 * misfits[0] else None


def _direct_at_steps(draft: Draft) -> bool:
    table = draft.table
    time_s, voltage_v, current_a = (table.sample(name) for name in (TIME, VOLTAGE, CURRENT))
    peak_a = quantile(current_a[current_a > 0], 0.99)
    if not peak_a or table.rows < 10:
        return False
    steps = _Steps(table, peak_a, quantile(np.abs(np.diff(voltage_v, 2)), 0.5))
    runs_both_ways = _runs_both_ways(time_s, without_gaps(time_s, voltage_v), current_a)
    is_certain = runs_both_ways or steps.start_both_ways()
    if not (is_certain or steps.answer_both_ways()):
        return False
    if (signs := steps.best_signs()) is None:
        if not is_certain:
            return False
        raise LogError(
            f"{draft.header(CURRENT)} is never negative, and the voltage shows both charge and "
            "discharge, but not clearly which rows are which.\n"
            "State columns.state in socpipe.toml if a column holds the direction, or "
            'positive_current = "charge" or "discharge" if the current does flow one way only.'
        )
    pairs = zip(table.blocks(CURRENT), table.row_numbers(), strict=True)
    table.put(
        CURRENT, (a * signs[np.searchsorted(steps.rows, rows, "right")] + 0 for (a,), rows in pairs)
    )
    return True


def _runs_both_ways(time_s: Array, voltage_v: Array, current_a: Array) -> bool:
    """Under a steady load the voltage both rises and falls far, each over much of the charge."""
    rise_v, flow_ah = np.diff(voltage_v), np.abs(interval_charge_ah(time_s, current_a))
    is_steady = (np.abs(np.diff(current_a)) < 0.02 * current_a[1:]) & np.isfinite(rise_v + flow_ah)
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

    def __init__(self, table: Table, peak_a: float, noise_v: float) -> None:
        rest_a, self._clear_v = 0.01 * peak_a, max(5 * noise_v, 0.003)

        def is_step(voltage_v: Array, current_a: Array) -> Mask:
            size_v = np.abs(np.diff(voltage_v))
            leaps = size_v > np.maximum(self._clear_v, 5 * np.append(0, size_v[:-1]))
            changes: Mask = (np.abs(np.diff(current_a)) > 0.05 * peak_a) | np.diff(
                current_a > rest_a
            )
            changes |= leaps & (current_a[1:] > rest_a) & ~np.append(False, changes[:-1])
            return changes

        self.rows: Rows = table.find(is_step, VOLTAGE, CURRENT)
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
        misfit = np.abs(seen_a - due_a) / (2 * most_a) * weight[:, None, None]
        is_loaded = ~(self._rested | self._rests) & self._is_known
        costs = misfit + (1 - np.eye(2)) * np.where(is_loaded, _REVERSAL_COST, 1e-6)[:, None, None]

        totals, choices = np.zeros(2), []
        for cost in costs:
            options = totals[:, None] + cost
            choices.append(options.argmin(axis=0))
            totals = options.min(axis=0)
        path = [int(totals.argmin())]
        for choice in reversed(choices):
            path.append(int(choice[path[-1]]))
        states = np.array(path[::-1])
        best = misfit[np.arange(len(misfit)), states[:-1], states[1:]].sum()
        one_way = min(misfit[:, 0, 0].sum(), misfit[:, 1, 1].sum())
        return _SIGNS[states] if best < 0.5 * one_way and best < 0.2 * weight.sum() else None
