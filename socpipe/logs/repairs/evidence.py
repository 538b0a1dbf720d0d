"""What a log's rows show, in whatever units and sign they are. Nothing here changes them."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import TIME
from socpipe.logs.blocks import BlockTable
from socpipe.signals import GAP_NEIGHBOURS, SPIKE_ROWS, Runs, find_gaps

_WINDOWS = 25
_STRETCH_ROWS = 200
_STEADY_SHARE = 0.02
"""The load is steady if no more of the rows than this are steps."""


def median_positive(values: Array) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else 0.0


def quantile(values: Array, share: float) -> float:
    """Of those that are numbers; 0 if none is. A long column is thinned first."""
    values = values[:: 1 + 2 * (len(values) // 50_000)]
    values = values[np.isfinite(values)]
    place = round(share * (len(values) - 1))
    return float(np.partition(values, place)[place]) if len(values) else 0.0


def last_digit(values: Array) -> float:
    """What the last decimal place that is written is worth; at most 0.01."""
    some = values[np.abs(values) > 0][:: 1 + len(values) // 1000]
    for worth in 10.0 ** -np.arange(2, 14):
        digits = np.round(some / worth)
        is_whole = (np.abs(some / worth - digits) <= 0.01) & (digits != 0)
        if np.count_nonzero(~is_whole) <= len(some) // 50:
            return float(worth)
    return 1e-14


def typical_ratio(coarse: Array, fine: Array) -> float | None:
    """The median over stretches of sum(coarse) / sum(fine), given the increments of each.

    Stretches end where `coarse` moves, so that its rounding cancels. None if it hardly does.
    """
    known = np.isfinite(coarse) & np.isfinite(fine)
    coarse, fine = coarse[known], fine[known]
    moves = np.flatnonzero(coarse)
    ends = moves[:: max(1, len(moves) // _WINDOWS)]
    above, below = (np.diff(np.cumsum(each)[ends]) for each in (coarse, fine))
    usable = below > 0
    return float(np.median(above[usable] / below[usable])) if usable.sum() >= 2 else None


def near(ratio: float | None, factors: Iterable[float], within: float = 1.3) -> float | None:
    close = (factor for factor in factors if ratio and 1 / within < ratio / factor < within)
    return next(close, None)


def changes(*differences: Array) -> Mask:
    changed: Mask = np.logical_or.reduce([np.abs(each) > 0 for each in differences])
    return changed


def among_numbers(find: Callable[[Array], Mask], values: Array) -> Mask:
    """The rows that `find` picks when it is shown no blanks."""
    is_picked = np.isfinite(values)
    if is_picked.any():
        is_picked[is_picked] = find(values[is_picked])
    return is_picked


def pace_s(table: BlockTable, clock: str) -> float:
    return median_positive(np.diff(table.sample(clock)))


def find_decreases(table: BlockTable, name: str) -> Rows:
    return table.find_changes(lambda change: change < 0, name)


def follows_gap(time_s: Array) -> Mask:
    """After a gap, anything may have been done to the cell."""
    follows = np.zeros(len(time_s), bool)
    follows[find_gaps(np.diff(time_s)) + 1] = True
    return follows


def gap_rows(table: BlockTable) -> Rows:
    return table.find(follows_gap, TIME, margin=GAP_NEIGHBOURS + 1)


def runs_of_rows(rows: Rows) -> Runs:
    """Like `Runs.of`, where a mask of the whole log would be too large."""
    return Runs(rows[~np.isin(rows - 1, rows)], rows[~np.isin(rows + 1, rows)] + 1)


def longest_burst(rows: int) -> int:
    """The most rows in a run that a passing fault may affect."""
    return int(np.clip(0.006 * rows + 1, SPIKE_ROWS, 2_000))


def with_bursts(bad: Mask) -> Mask:
    """And the rows among a cluster of bad ones, which can only look sound by chance."""
    runs = Runs.of(bad)
    is_near = runs.starts[1:] - runs.stops[:-1] <= 2 * SPIKE_ROWS
    links = Runs.of(is_near)
    links = links.where(links.lengths >= 2)
    return bad | Runs(runs.starts[links.starts], runs.stops[links.stops]).mask(len(bad))


def load_steps(voltage_v: Array, current_a: Array, rows: int = 1) -> tuple[Array, Array]:
    """The change of voltage and of current, over so many rows, at each large change of load."""
    change_v, change_a = (each[rows:] - each[:-rows] for each in (voltage_v, current_a))
    peak_a = np.nanmax(np.abs(current_a), initial=0)
    large = (np.abs(change_a) > 0.1 * peak_a) & (np.abs(change_v) > 0.002)
    return change_v[large], change_a[large]


def agreement(products: Array) -> float:
    """1 if all are positive, -1 if all are negative, by weight."""
    return float(np.nansum(products) / (np.nansum(np.abs(products)) or 1))


def agreement_at_steps(voltage_v: Array, current_a: Array) -> tuple[float, int]:
    """From 1, if voltage always steps the way that current does, to -1; and of how many steps."""
    # Some cyclers log the voltage a row later than the current, so wider steps are taken too.
    on_time, late = (
        [np.multiply(*load_steps(v, a, rows)) for rows in (1, 3)]
        for v, a in ((voltage_v, current_a), (voltage_v[1:], current_a[:-1]))
    )
    narrow, wide = late if abs(late[0].sum()) > 1.5 * abs(on_time[0].sum()) else on_time
    return agreement(np.append(narrow, wide)), len(narrow)


class StepResponse:
    """How the voltage answers the current: the resistance at each clean step in load."""

    def __init__(self, voltage_v: Array, current_a: Array, usual_a: float) -> None:
        rise_v, rise_a = np.diff(voltage_v), np.diff(current_a)
        size_v, size_a = np.abs(rise_v), np.abs(rise_a)
        is_step = size_a > max(0.1 * usual_a, 10 * quantile(size_a, 0.25))
        steps = np.flatnonzero(is_step)
        finest_v = np.min(size_v, where=size_v > 1e-7, initial=0.02 * np.abs(voltage_v).max())
        least_v = max(float(finest_v) / 2, 2e-4)
        self.noise_v = max(quantile(size_v[~is_step], 0.5), least_v)
        self.noise_a = quantile(size_a, 0.5)
        self.is_steady = len(steps) <= max(_STEADY_SHARE * len(size_a), 2 * SPIKE_ROWS)
        self._limits_v = voltage_v.min(), voltage_v.max()

        def late(lag: int) -> Rows:
            return (steps + lag).clip(0, len(size_v) - 1)

        self.lag = max((0, 1, -1), key=lambda n: size_v[late(n)].sum())
        """By how many rows the voltage is usually late."""
        answer_v, step_a = rise_v[late(self.lag)], rise_a[steps]
        # A voltage that is brought up to date only now and then may be several rows late.
        is_slow = not self.is_steady and np.mean(answer_v == 0) > 0.2
        self.lags = range(-10, 11) if is_slow else range(-1, 3)

        is_clean = np.abs(answer_v) > np.maximum(4 * self.noise_v, 2 * size_v[late(self.lag - 2)])
        is_clean &= np.abs(answer_v) > 0.2 * quantile(np.abs(answer_v[is_clean]), 0.9)
        self.step_a = quantile(np.abs(step_a[is_clean]), 0.75)
        """A large step that the voltage answers."""
        is_clean &= np.abs(step_a) > 0.3 * self.step_a
        self._rows, ohm = steps[is_clean], (answer_v / step_a)[is_clean]
        self.is_known = len(ohm) > 0
        agreement = np.sign(ohm).mean() if self.is_known else 0
        self.sign = int(np.sign(agreement)) if abs(agreement) > 0.6 else 0
        """1 if positive current raises the voltage, -1 if it lowers it, 0 if it does both."""
        if self.is_known:
            windows = sliding_window_view(np.pad(np.abs(ohm), 7, "reflect"), 15)
            self._ohm = np.median(windows, axis=1)
            # In a load that never rests, even the small steps are not noise.
            left_v = np.roll(rise_v, -self.lag) - self.sign * np.median(self._ohm) * rise_a
            self.noise_v = min(self.noise_v, max(quantile(np.abs(left_v), 0.5), least_v))

    def ohm(self, rows: Rows) -> Array:
        ohm: Array = np.interp(rows, self._rows, self._ohm)
        return ohm

    def is_at_limit(self, voltage_v: Array) -> Mask:
        low_v, high_v = self._limits_v
        is_near: Mask = (voltage_v < 1.015 * low_v) | (voltage_v > 0.995 * high_v)
        return is_near


def implied_current(
    voltage_v: Array, current_a: Array, bad: Mask, only_near: Mask | None = None
) -> Array:
    """The current as a linear filter of the voltage, fitted afresh to each stretch of good rows.

    This inverts an equivalent circuit without naming its parts. The fit is robust (Huber).
    """
    implied_a, rows = current_a.copy(), len(current_a)
    summed_v = np.append(0, np.cumsum(voltage_v - voltage_v[0]))
    for start in range(0, rows, _STRETCH_ROWS):
        beside = slice(max(start - 1, 0), start + _STRETCH_ROWS + 1)
        if only_near is not None and not only_near[beside].any():
            continue
        near = np.arange(max(start - _STRETCH_ROWS, 0), min(start + 2 * _STRETCH_ROWS, rows))
        terms = [voltage_v[(near + lag).clip(0, rows - 1)] for lag in range(-2, 3)]
        for back in (6, 20, 60):
            first = (near - back).clip(0)
            terms.append((summed_v[near + 1] - summed_v[first]) / (near + 1 - first))
        inputs = np.column_stack([*terms, (near - start) / 1e4])
        inputs = np.column_stack([inputs - inputs.mean(axis=0), np.ones(len(near))])
        weights = ~bad[near] * 1.0
        for _ in range(3):
            weighted = inputs.T * weights
            ridge = 1e-5 * np.eye(inputs.shape[1])
            gains = np.linalg.solve(weighted @ inputs + ridge, weighted @ current_a[near])
            fitted_a = inputs @ gains
            off_a = np.abs(fitted_a - current_a[near]) + 1e-15
            weights = ~bad[near] * np.minimum(1, 2 * quantile(off_a, 0.8) / off_a)
        implied_a[start : start + _STRETCH_ROWS] = fitted_a[start - near[0] :][:_STRETCH_ROWS]
    return implied_a
