"""Recognising a copy that was logged or exported at another rate, and so shares no landmark."""

import numpy as np

from socpipe.labels.charge import Array
from socpipe.workspace.lake.records import StoredLog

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


def is_resampled(one: StoredLog, other: StoredLog) -> bool:
    """At the same rate, logs with one outline are repeats of a protocol and not copies."""
    outlines_v = one.fingerprint.outline_v, other.fingerprint.outline_v
    if not all(outlines_v):
        return False
    slower, faster = sorted(log.summary.rows / log.summary.duration_s for log in (one, other))
    if faster < 1.01 * slower or np.ptp(outlines_v[0]) < _LEAST_RANGE_V:
        return False
    # Thinning a drive cycle moves its means a little; the loss of a few rows hardly does.
    allowed_v = 0.003 if faster >= 1.5 * slower else 0.0001
    return bool(np.median(abs(np.subtract(*outlines_v))) < allowed_v)
