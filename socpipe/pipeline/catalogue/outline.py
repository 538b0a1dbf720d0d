"""Recognising a copy that was logged or exported at another rate, and so shares no landmark."""

from collections import defaultdict
from typing import Generic, TypeVar

import numpy as np

from socpipe.arrays import Array
from socpipe.storage.lake.records import StoredLog

Owner = TypeVar("Owner")

_PARTS = 32
_LEAST_RANGE_V = 0.05


class Outline:
    """The mean voltage over time in each of 32 equal parts of a log, which arrives in batches."""

    def __init__(self, span_s: tuple[float, float]) -> None:
        self._edges_s = np.linspace(*span_s, _PARTS + 1)
        self._areas_vs = np.zeros(_PARTS)
        self._last_row: tuple[float, float] | None = None

    def add(self, time_s: Array, voltage_v: Array) -> None:
        last_s, last_v = self._last_row or (time_s[0], voltage_v[0])
        time_s, voltage_v = np.r_[last_s, time_s], np.r_[last_v, voltage_v]
        area_vs = np.cumsum(np.r_[0, np.diff(time_s) * (voltage_v[1:] + voltage_v[:-1]) / 2])
        self._areas_vs += np.diff(np.interp(self._edges_s, time_s, area_vs))
        self._last_row = time_s[-1], voltage_v[-1]

    def means_v(self) -> list[float]:
        part_s = self._edges_s[1] - self._edges_s[0]
        if part_s <= 0 or not np.isfinite(self._areas_vs).all():
            return []
        return [round(float(area_vs / part_s), 5) for area_vs in self._areas_vs]


class Outlines(Generic[Owner]):
    """Logs by their duration, so that each is compared with few others, and with those at once."""

    def __init__(self) -> None:
        self._by_minutes: dict[int, list[tuple[Owner, float, Array]]] = defaultdict(list)

    def add(self, log: StoredLog, owner: Owner) -> None:
        if _has_a_shape(log):
            outline_v = np.array(log.fingerprint.outline_v)
            self._by_minutes[_minutes(log)].append((owner, _rate_hz(log), outline_v))

    def at_other_rates(self, log: StoredLog) -> list[Owner]:
        """At the same rate, logs with one outline are repeats of a protocol and not copies."""
        if not _has_a_shape(log):
            return []
        own_hz = _rate_hz(log)
        slower_hz, faster_hz = own_hz / 1.01, own_hz * 1.01
        others = [
            other
            for minutes in range(_minutes(log) - 1, _minutes(log) + 2)
            for other in self._by_minutes[minutes]
            if not slower_hz < other[1] < faster_hz
        ]
        if not others:
            return []
        owners, rates_hz, outlines_v = zip(*others, strict=True)
        # Thinning a drive cycle moves its means a little; the loss of a few rows hardly does.
        thinned = abs(np.log(np.divide(rates_hz, own_hz))) >= np.log(1.5)
        allowed_v = np.where(thinned, 0.003, 0.0001)
        agreeing = abs(np.array(outlines_v) - log.fingerprint.outline_v) < allowed_v[:, None]
        return [owners[index] for index in np.flatnonzero(agreeing.mean(axis=1) >= 0.5)]


def _has_a_shape(log: StoredLog) -> bool:
    outline_v = log.fingerprint.outline_v
    return bool(outline_v) and max(outline_v) - min(outline_v) >= _LEAST_RANGE_V


def _minutes(log: StoredLog) -> int:
    return round(log.summary.duration_s / 60)


def _rate_hz(log: StoredLog) -> float:
    return log.summary.rows / log.summary.duration_s
