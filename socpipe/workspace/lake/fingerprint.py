"""Recognising one measurement under another name, in another format or inside a longer file.

The voltage is cut into 2 mV steps. A landmark is the hash of 24 consecutive changes of step, with
the rows between them. Rounding leaves most landmarks whole, while a repeat of the same protocol
shares next to none. Each log keeps those with the smallest hashes, and so two copies keep the same.
"""

import numpy as np
import polars as pl

from socpipe.columns import SURFACE_TEMPERATURE, VOLTAGE
from socpipe.labels.charge import floats
from socpipe.workspace.lake.records import Fingerprint

_CHANGES = 24
_USUAL_CEILING = 2**48 // 256
_FEWEST, _MOST = 96, 20_000
_OUTLINE_POINTS = 32
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_LANDMARKS = pl.Schema({"hash": pl.UInt64, "row": pl.Int64, "temperature_c": pl.Float64})


class Fingerprinter:
    """Takes a log's batches in order. A few landmarks are lost at each batch's start."""

    def __init__(self, rows: int) -> None:
        self._landmarks = pl.DataFrame(schema=_LANDMARKS)
        self._ceiling = 2**48
        self._outline_edges = np.linspace(0, rows, _OUTLINE_POINTS + 1).astype(int)
        self._outline_sums_v = np.zeros(_OUTLINE_POINTS)
        self._next_row = 0

    def add(self, batch: pl.DataFrame) -> None:
        voltage_v = floats(batch, VOLTAGE)
        self._add_landmarks(batch, voltage_v)
        edges = np.clip(self._outline_edges - self._next_row, 0, len(batch))
        self._outline_sums_v += [part.sum() for part in np.split(voltage_v, edges[1:-1])]
        self._next_row += len(batch)

    def result(self) -> Fingerprint:
        landmarks = self._landmarks.sort("row")
        rows_each = np.diff(self._outline_edges)
        outline_v = self._outline_sums_v / rows_each if rows_each.all() else np.empty(0)
        return Fingerprint(
            hashes=landmarks["hash"].to_list(),
            temperatures_c=landmarks["temperature_c"].fill_nan(None).round(0).to_list(),
            ceiling=self._ceiling,
            outline_v=outline_v.round(5).tolist(),
        )

    def _add_landmarks(self, batch: pl.DataFrame, voltage_v: np.ndarray) -> None:
        # The edges lie where rounding to 1 mV or 0.1 mV moves the fewest values across them.
        steps = np.floor((np.clip(voltage_v, -1e6, 1e6) + 0.000548) * 500).astype(np.int64)
        changes = np.flatnonzero(steps[1:] != steps[:-1]) + 1
        count = len(changes) - _CHANGES
        if count <= 0:
            return
        symbols = (steps[changes[1:]] * 1_000_003 + np.diff(changes)).view(np.uint64)
        hashes = np.zeros(count, np.uint64)
        for offset in range(_CHANGES):
            hashes += symbols[offset : offset + count]
            hashes *= _MIXER
        hashes = (hashes ^ (hashes >> np.uint64(32))) * _MIXER >> np.uint64(16)

        kept = np.flatnonzero(hashes <= self._ceiling)
        rows = changes[kept]
        temperature_c = batch.get_column(SURFACE_TEMPERATURE, default=None)
        found = {
            "hash": hashes[kept],
            "row": self._next_row + rows,
            "temperature_c": None if temperature_c is None else temperature_c.gather(rows),
        }
        self._keep_smallest(pl.concat([self._landmarks, pl.DataFrame(found).cast(_LANDMARKS)]))

    def _keep_smallest(self, landmarks: pl.DataFrame) -> None:
        usual = landmarks.filter(pl.col("hash") <= _USUAL_CEILING)
        if usual["hash"].n_unique() >= _FEWEST:
            landmarks, self._ceiling = usual, min(self._ceiling, _USUAL_CEILING)
        landmarks = landmarks.unique("hash", keep="first").sort("hash")
        most = _MOST if self._ceiling <= _USUAL_CEILING else _FEWEST
        if len(landmarks) > most:
            landmarks, self._ceiling = landmarks[:most], landmarks["hash"][most - 1]
        self._landmarks = landmarks


def overlap(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether two logs hold a stretch of the same measurement."""
    _, in_one, in_other = np.intersect1d(one.hashes, other.hashes, return_indices=True)
    ceiling = min(one.ceiling, other.ceiling)
    comparable = [np.array(log.hashes) <= ceiling for log in (one, other)]
    # Eight, or most of what a short log has to show.
    if len(in_one) < np.clip(0.6 * min(rows.sum() for rows in comparable), 3, 8):
        return False
    # Like cycles of an ageing cell meet here and there by chance; copies meet all along.
    between = comparable[0][in_one.min() : in_one.max() + 1].sum()
    between_other = comparable[1][in_other.min() : in_other.max() + 1].sum()
    if len(in_one) < 0.4 * min(between, between_other):
        return False
    apart_c = abs(
        np.array(one.temperatures_c, float)[in_one]
        - np.array(other.temperatures_c, float)[in_other]
    )
    return bool((apart_c > 4).mean() < 0.5)


def same_outline(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether the mean voltages of 32 equal parts agree, as they do after resampling."""
    if not one.outline_v or not other.outline_v or np.ptp(one.outline_v) < 0.05:
        return False
    return bool(np.median(abs(np.subtract(one.outline_v, other.outline_v))) < 0.001)
