"""Finding the charges that end at a small current, and so may have filled the cell."""

from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.history.labels.charge import REST_C_RATE, Counted

# Regenerative braking also meets the voltage limit with a falling current, but only for seconds.
_SHORTEST_HOLD_S = 120.0
_HOLD_TOLERANCE = 0.004
_LEAST_FALL = 0.7
_SHORTEST_SLOW_CHARGE_S = 1200.0
_LONGEST_CHARGE_ROWS = 500_000
_MOST_STRAY_ROWS = 2


@dataclass(frozen=True)
class Taper:
    """The last row of a charge that ended at `voltage_v` with a small current."""

    row: int
    time_s: float
    charge_ah: float
    voltage_v: float
    held: bool
    """The voltage was held while the current died away. Otherwise the whole charge was slow."""


class TaperFinder:
    def __init__(self, capacity_ah: float, end_c_rate: float) -> None:
        self._rest_a = REST_C_RATE * capacity_ah
        self._end_a = end_c_rate * capacity_ah
        self._tapers: list[Taper] = []
        self._open_charge: Array = np.empty((4, 0))
        self._next_row = 0

    def add(self, batch: Counted) -> None:
        new = np.stack([batch.time_s, batch.voltage_v, batch.current_a, batch.charge_ah])
        rows = np.hstack([self._open_charge, new]) if self._open_charge.size else new
        first_row = batch.first_row - self._open_charge.shape[1]
        self._next_row = batch.first_row + len(batch.time_s)

        starts, stops = self._charges(rows)
        # The next rows may yet show that a charge which has just stopped goes on.
        ended = stops < rows.shape[1] - 2 * _MOST_STRAY_ROWS - 1
        first_open = starts[~ended].min(initial=rows.shape[1])
        self._open_charge = rows[:, first_open:][:, -_LONGEST_CHARGE_ROWS:].copy()
        self._tapers += self._tapers_in(rows, starts[ended], stops[ended], first_row)

    def tapers(self) -> list[Taper]:
        rows = self._open_charge
        first_row = self._next_row - rows.shape[1]
        return self._tapers + self._tapers_in(rows, *self._charges(rows), first_row)

    def _charges(self, rows: Array) -> tuple[Rows, Rows]:
        """Where each starts and stops. A stray reading or two do not end one early."""
        edges = np.flatnonzero(np.diff(rows[2] > self._rest_a, prepend=False, append=False))
        starts, stops = edges[::2], edges[1::2]
        brief = starts[1:] - stops[:-1] <= _MOST_STRAY_ROWS
        goes_on = (stops[1:] - starts[1:] > 1) | np.r_[brief[1:], False][: len(brief)]
        resumed = np.flatnonzero(brief & goes_on)
        return np.delete(starts, resumed + 1), np.delete(stops, resumed)

    def _tapers_in(self, rows: Array, starts: Rows, stops: Rows, first_row: int) -> list[Taper]:
        tapers = []
        lasted = rows[0, stops - 1] - rows[0, starts] >= _SHORTEST_HOLD_S
        for start, stop in zip(starts[lasted], stops[lasted], strict=True):
            stray_last = int(rows[2, stop - 1] > 2 * rows[2, stop - 2] > 2 * self._rest_a)
            last = int(stop) - 1 - stray_last
            tapers += self._taper_of(rows[:, start : last + 1], first_row + last)
        return tapers

    def _taper_of(self, charge: Array, last_row: int) -> list[Taper]:
        time_s, voltage_v, current_a, charge_ah = charge
        spikes = current_a > 2 * np.maximum(np.roll(current_a, 1), np.roll(current_a, -1))
        current_a = np.where(spikes, np.roll(current_a, -1), current_a)
        # Noise can make the first rows of the rest look like part of the charge.
        end_a = max(current_a[-1], np.median(current_a[time_s >= time_s[-1] - 10]))
        if end_a > self._end_a:
            return []
        held_v = np.median(voltage_v[time_s >= time_s[-1] - 60])
        below = voltage_v < held_v * (1 - _HOLD_TOLERANCE)
        still_rising = np.flatnonzero(below[:-1] & below[1:] & (time_s[1:] < time_s[-1] - 10))
        hold = slice(still_rising[-1] + 2 if len(still_rising) else 0, None)
        end = last_row, float(time_s[-1]), float(charge_ah[-1])
        lasted = time_s[-1] - time_s[hold][0] >= _SHORTEST_HOLD_S
        if lasted and end_a <= _LEAST_FALL * current_a[hold].max():
            return [Taper(*end, float(held_v), held=True)]
        lately = time_s >= time_s[-1] - _SHORTEST_SLOW_CHARGE_S
        if not lately[0] and np.median(current_a[lately]) <= self._end_a:
            return [Taper(*end, float(voltage_v[-1]), held=False)]
        return []
