"""Runs of rows that leave the course of a signal, and what to put in their place."""

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.signals import SPIKE_ROWS, Runs


def longest_burst(rows: int) -> int:
    """The most rows in a run that a passing fault is held to spoil."""
    return int(np.clip(0.006 * rows + 1, SPIKE_ROWS, 2_000))


def with_bursts(bad: Mask) -> Mask:
    """And the rows among a cluster of bad ones, which can only look sound by chance."""
    runs = Runs.of(bad)
    is_near = runs.starts[1:] - runs.stops[:-1] <= 2 * SPIKE_ROWS
    links = Runs.of(is_near)
    links = links.where(links.lengths >= 2)
    return bad | Runs(runs.starts[links.starts], runs.stops[links.stops]).mask(len(bad))


def paired(rows: Rows, longest: int) -> Rows:
    """Those of `rows` that another follows or precedes within `longest` rows."""
    is_close = np.diff(rows) <= longest
    return np.union1d(rows[:-1][is_close], rows[1:][is_close])


def jumps_by(height: float, values: Array) -> Mask:
    """From each row to the next: by more than `height`, or to or from a blank."""
    return ~(np.abs(np.diff(values)) <= height)
