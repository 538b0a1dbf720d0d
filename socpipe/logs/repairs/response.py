"""How the voltage in a log answers its current, in whatever units and sign they are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from socpipe.arrays import Array, Mask, Rows
from socpipe.logs.repairs.intervals import quantile
from socpipe.signals import SPIKE_ROWS

_STRETCH_ROWS = 200
_STEADY_SHARE = 0.02
"""The load is steady if no more of the rows than this are steps."""


class Response:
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
        if (
            only_near is not None
            and not only_near[max(start - 1, 0) : start + _STRETCH_ROWS + 1].any()
        ):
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
            fitted_a = inputs @ np.linalg.solve(
                weighted @ inputs + ridge, weighted @ current_a[near]
            )
            off_a = np.abs(fitted_a - current_a[near]) + 1e-15
            weights = ~bad[near] * np.minimum(1, 2 * quantile(off_a, 0.8) / off_a)
        implied_a[start : start + _STRETCH_ROWS] = fitted_a[start - near[0] :][:_STRETCH_ROWS]
    return implied_a
