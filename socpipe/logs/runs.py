"""Runs of rows that leave the course of a signal, and what to put in their place."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array, Mask, Rows

SPIKE_ROWS = 3
"""The most rows that a spike can last."""


class Runs(NamedTuple):
    starts: Rows
    stops: Rows
    """The row after each run."""

    @classmethod
    def of(cls, mask: Mask) -> "Runs":
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        return cls(edges[::2], edges[1::2])

    @property
    def lengths(self) -> Rows:
        return self.stops - self.starts

    def where(self, chosen: Mask) -> "Runs":
        return Runs(self.starts[chosen], self.stops[chosen])

    def mask(self, rows: int) -> Mask:
        opened, closed = (np.bincount(each, minlength=rows + 1) for each in self)
        return np.cumsum(opened - closed)[:rows] > 0

    def beside(self, rows: int) -> tuple[Rows, Rows]:
        """The rows before and after. A run at either end of the signal has its one twice."""
        before = np.where(self.starts > 0, self.starts - 1, np.minimum(self.stops, rows - 1))
        return before, np.where(self.stops < rows, self.stops, before)

    def ranges(self, values: Array) -> Array:
        """The highest value in each run less the lowest."""
        edges, padded = np.column_stack(self).ravel(), np.append(values, 0)
        return (np.maximum.reduceat(padded, edges) - np.minimum.reduceat(padded, edges))[::2]


def longest_burst(rows: int) -> int:
    """The most rows in a run that a passing fault is held to spoil."""
    return int(np.clip(0.006 * rows + 1, SPIKE_ROWS, 2_000))


def excursions(values: Array, height: float, longest: int = SPIKE_ROWS) -> Iterator[Runs]:
    """Runs that lie over `height` above both their neighbours, or below both; shortest first.

    `values` may be mended between one length and the next.
    """
    for length in range(1, SPIKE_ROWS + 1):
        starts = np.flatnonzero(np.abs(np.diff(values[:-length])) > height) + 1
        if not len(starts):
            return
        inside = values[starts[:, None] + np.arange(length)]
        sides = values[starts - 1], values[starts + length]
        above, below = inside.min(1) - np.maximum(*sides), np.minimum(*sides) - inside.max(1)
        if len(starts := starts[np.maximum(above, below) > height]):
            yield Runs(starts, starts + length)
    if longest > SPIKE_ROWS:
        rises = np.diff(values)
        jumps = np.flatnonzero(np.abs(rises) > height)
        runs = Runs(jumps[:-1] + 1, jumps[1:] + 1)
        returns = rises[jumps[:-1]] * rises[jumps[1:]] < 0
        runs = runs.where(returns & (runs.lengths > SPIKE_ROWS) & (runs.lengths <= longest))
        if len(runs.starts):
            yield runs


def heights(values: Array, runs: Runs) -> Array:
    """The smaller of the jumps into and out of each run."""
    before, after = runs.beside(len(values))
    jumps = values[runs.starts] - values[before], values[runs.stops - 1] - values[after]
    smaller: Array = np.abs(jumps).min(axis=0)
    return smaller


def returns(values: Array, runs: Runs) -> Mask:
    """Whether the signal goes on after each run about where it left off."""
    before, after = runs.beside(len(values))
    goes_on: Mask = np.abs(values[after] - values[before]) < heights(values, runs) / 2
    return goes_on


def bridged(values: Array, bad: Mask) -> Array:
    """A copy, with a straight line through each run of bad rows."""
    mended, good = values.copy(), np.flatnonzero(~bad)
    if 0 < len(good) < len(values):
        mended[bad] = np.interp(np.flatnonzero(bad), good, values[good])
    return mended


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
