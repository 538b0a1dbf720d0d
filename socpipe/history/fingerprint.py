"""Recognising one measurement under another name, in another format or inside a longer file.

The voltage is cut into 2 mV steps. A landmark is the hash of 24 consecutive changes of step, with
the rows between them. Rounding leaves most landmarks whole, while a repeat of the same protocol
shares next to none. Each log keeps those with the smallest hashes, and so two copies keep the same.

A copy at another rate shares no landmark. It is known by its outline: the mean voltage over time
in each of 32 equal parts.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel

from socpipe.arrays import Array, Item, Rows
from socpipe.columns import SURFACE_TEMPERATURE, TIME, VOLTAGE
from socpipe.history.counting import floats
from socpipe.signals import with_holes

Hashes = NDArray[np.uint64]

_CHANGES = 24
# Two sets of steps: rounding to 1 mV moves no value across an edge of one, to 0.1 mV of the other.
_OFFSETS_V = (0.000498, 0.000548)
_USUAL_CEILING = 2**48 // 256
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 128, 20_000
_LOST_ROWS = 4
_CHANCE_ROWS = 100
_OTHER_TEST_C = 4
_OUTLINE_PARTS = 32
_MIXER = 0x9E3779B97F4A7C15
COMMONPLACE = 8
"""Of the logs that have one landmark, each is compared with this many. It may be a protocol's."""


class Fingerprint(BaseModel, frozen=True):
    hashes: list[int] = []
    """In order of time."""
    rows: list[int] = []
    temperatures_c: list[int | None] = []
    ceiling: int = 0
    """Every landmark of the log whose hash is at most this is listed."""
    outline_v: list[float] = []


class Fingerprinter:
    """Takes a log's batches in order. A few landmarks are lost at each batch's start."""

    def __init__(self, span_s: tuple[float, float]) -> None:
        self._landmarks = np.empty((3, 0))
        """Hash, row and temperature, in order of hash. A float holds 48 bits exactly."""
        self._ceiling = 2**48
        self._next_row = 0
        self._edges_s = np.linspace(*span_s, _OUTLINE_PARTS + 1)
        self._areas_vs = np.zeros(_OUTLINE_PARTS)
        self._last_row: tuple[float, float] | None = None

    def add(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Returns the batch, for the next stage."""
        voltage_v, temperature_c = floats(batch, VOLTAGE), with_holes(batch, SURFACE_TEMPERATURE)
        for offset_v in _OFFSETS_V:
            self._add_landmarks(*_landmarks(voltage_v + offset_v), temperature_c)
        self._add_to_outline(floats(batch, TIME), voltage_v)
        self._next_row += len(batch)
        return batch

    def result(self) -> Fingerprint:
        hashes, rows, warmth_c = self._landmarks[:, self._landmarks[1].argsort(kind="stable")]
        part_s = self._edges_s[1] - self._edges_s[0]
        has_outline = part_s > 0 and np.isfinite(self._areas_vs).all()
        known_c = [None if math.isnan(c) else round(c) for c in warmth_c.clip(-999, 999).tolist()]
        return Fingerprint(
            hashes=hashes.astype(np.int64).tolist(),
            rows=rows.astype(np.int64).tolist(),
            temperatures_c=known_c,
            ceiling=self._ceiling,
            outline_v=(self._areas_vs / part_s).round(5).tolist() if has_outline else [],
        )

    def _add_to_outline(self, time_s: Array, voltage_v: Array) -> None:
        last_s, last_v = self._last_row or (time_s[0], voltage_v[0])
        time_s, voltage_v = np.r_[last_s, time_s], np.r_[last_v, voltage_v]
        area_vs = np.cumsum(np.r_[0, np.diff(time_s) * (voltage_v[1:] + voltage_v[:-1]) / 2])
        self._areas_vs += np.diff(np.interp(self._edges_s, time_s, area_vs))
        self._last_row = time_s[-1], voltage_v[-1]

    def _add_landmarks(self, changes: Rows, hashes: Hashes, temperature_c: Array) -> None:
        plenty = 4 * _FEWEST_LANDMARKS
        if np.count_nonzero(hashes <= self._ceiling) > plenty:
            bound = max(np.partition(hashes, plenty)[plenty], _USUAL_CEILING)
            self._ceiling = min(self._ceiling, int(bound))
        rows = changes[kept := np.flatnonzero(hashes <= self._ceiling)]
        new = hashes[kept], self._next_row + rows, temperature_c[rows]
        known = np.hstack([self._landmarks, new])
        known = known[:, np.unique(known[0], return_index=True)[1]]
        most = np.clip((known[0] <= _USUAL_CEILING).sum(), _FEWEST_LANDMARKS, _MOST_LANDMARKS)
        self._landmarks = known[:, :most]
        self._ceiling = int((known[0, most:] - 1).min(initial=self._ceiling))


def _landmarks(voltage_v: Array) -> tuple[Rows, Hashes]:
    """The row at which each landmark begins, and its hash of 48 bits."""
    steps = np.floor(np.clip(voltage_v, -1e6, 1e6) * 500).astype(np.int64)
    changes = np.flatnonzero(steps[1:] != steps[:-1]) + 1
    if len(changes) <= _CHANGES:
        return changes[:0], np.empty(0, np.uint64)
    hashes = (steps[changes[1:]] * 1_000_003 + np.diff(changes)).view(np.uint64)
    # A polynomial hash of 3 changes, whose reach then doubles to 6, 12 and 24.
    mixer = np.uint64(_MIXER)
    hashes = (hashes[:-2] * mixer + hashes[1:-1]) * mixer + hashes[2:]
    for reach in (3, 6, 12):
        hashes = hashes[:-reach] * np.uint64(pow(_MIXER, reach, 2**64)) + hashes[reach:]
    hashes *= mixer
    return changes, (hashes ^ (hashes >> np.uint64(32))) * mixer >> np.uint64(16)


def overlapping(logs: Sequence[tuple[Item, Fingerprint]]) -> Iterator[tuple[Item, Item]]:
    """The owners of each two that overlap, the later first, without comparing all pairs."""
    hashes = np.fromiter(chain.from_iterable(each.hashes for _, each in logs), np.int64)
    places = np.arange(len(logs)).repeat([len(each.hashes) for _, each in logs])
    marks = pl.DataFrame({"hash": hashes, "log": places}).filter(pl.col("hash").is_duplicated())
    met = marks.join(marks.group_by("hash").head(COMMONPLACE), on="hash", suffix="_before")
    for later, earlier, count in met.group_by("log", "log_before").len().iter_rows():
        if later > earlier and count >= 3 and overlap(logs[later][1], logs[earlier][1]):
            yield logs[later][0], logs[earlier][0]


def overlap(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether two logs hold a stretch of the same measurement."""
    _, in_one, in_other = np.intersect1d(one.hashes, other.hashes, return_indices=True)
    order = np.argsort(in_one)
    in_one, in_other = in_one[order], in_other[order]
    # Like cycles of a cell meet here and there by chance; copies meet in step, and all along.
    lag = np.take(one.rows, in_one) - np.take(other.rows, in_other)
    linked = np.flatnonzero(abs(np.diff(lag)) <= _LOST_ROWS)
    in_step = np.union1d(linked, linked + 1)
    in_one, in_other = in_one[in_step], in_other[in_step]

    ceiling = min(one.ceiling, other.ceiling)
    comparable = [np.array(log.hashes) <= ceiling for log in (one, other)]
    # Eight, or most of what a short log has to show.
    if len(in_one) < np.clip(0.6 * min(each.sum() for each in comparable), 3, 8):
        return False
    between = comparable[0][in_one.min() : in_one.max() + 1].sum()
    between_other = comparable[1][in_other.min() : in_other.max() + 1].sum()
    rows, other_rows = np.array(one.rows), np.array(other.rows)
    if np.ptp(rows[in_one]) < _CHANCE_ROWS:
        # Sister cells on a steady slope can agree this long. Copies agree wherever both have rows.
        shifted = other_rows + rows[in_one[0]] - other_rows[in_other[0]]
        between = (comparable[0] & (rows >= shifted[0]) & (rows <= shifted[-1])).sum()
        between_other = (comparable[1] & (shifted >= rows[0]) & (shifted <= rows[-1])).sum()
    if len(in_one) < 0.3 * min(between, between_other):
        return False
    one_c, other_c = (np.array(log.temperatures_c, float) for log in (one, other))
    return bool((abs(one_c[in_one] - other_c[in_other]) > _OTHER_TEST_C).mean() < 0.5)
