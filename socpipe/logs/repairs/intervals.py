"""The charge that the current carries between one row and the next."""

import numpy as np

from socpipe.arrays import Array, Mask


def interval_charge_ah(time_s: Array, current_a: Array, opens_step: Mask | None = None) -> Array:
    """By the trapezoid rule; but an interval that opens a step runs at the new current."""
    mean_a = (current_a[1:] + current_a[:-1]) / 2
    if opens_step is not None:
        np.copyto(mean_a, current_a[1:], where=opens_step)
    mean_a *= np.diff(time_s)
    mean_a /= 3600
    return mean_a


def load_steps(voltage_v: Array, current_a: Array, rows: int = 1) -> tuple[Array, Array]:
    """The change of voltage and of current, over so many rows, at each large change of load."""
    change_v, change_a = (each[rows:] - each[:-rows] for each in (voltage_v, current_a))
    peak_a = np.nanmax(np.abs(current_a), initial=0)
    large = (np.abs(change_a) > 0.1 * peak_a) & (np.abs(change_v) > 0.002)
    return change_v[large], change_a[large]
