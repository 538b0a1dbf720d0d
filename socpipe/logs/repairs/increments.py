"""What one counter adds in each interval, through its resets, jumps and holes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.logs.repairs.falls import changes
from socpipe.logs.repairs.intervals import interval_charge_ah

Counting = Literal["net", "reversed", "magnitude", "charge", "discharge"]


class Flow:
    def __init__(self, time_s: Array, current_a: Array, *steps: Array) -> None:
        self.time_s, self.current_a = time_s, current_a
        self.opens_step: Mask = changes(*steps) if steps else np.zeros(len(time_s) - 1, bool)
        self.charge_ah = interval_charge_ah(time_s, current_a, self.opens_step)


@dataclass
class Counter:
    counting: Counting
    resolution_ah: float
    range_ah: float
    peak_a: float
    resets: int = 0
    jumps: int = 0

    def increments(self, count: Array, flow: Flow) -> Array:
        """The net charge of each interval. Where the counter cannot say, the current does."""
        count, expected = self._as_counted(count, flow.charge_ah)
        rise = np.diff(count)
        rows = np.flatnonzero(~(np.abs(rise - expected) <= 1.5 * self.resolution_ah))
        due, hours = expected[rows], (flow.time_s[rows + 1] - flow.time_s[rows]) / 3600
        is_reset = self._is_reset(count[rows], count[rows + 1], due, flow, rows)
        moved = np.where(is_reset, count[rows + 1], rise[rows])
        # Some cyclers bring the counter up to date only every few seconds.
        is_jump = np.abs(moved) > 2 * self.peak_a * (hours + 5 / 3600) + 2 * self.resolution_ah
        rise[rows] = np.where(is_jump | np.isnan(moved), np.nan_to_num(due), moved)
        is_material = np.abs(count[rows]) > self.range_ah * 1e-6
        self.resets += int((is_reset & is_material & ~is_jump).sum())
        self.jumps += int(is_jump.sum())

        if self.counting == "magnitude":
            return rise * np.where(
                flow.charge_ah, np.sign(flow.charge_ah), np.sign(flow.current_a[:-1])
            )
        return -rise if self.counting in ("reversed", "discharge") else rise

    def _is_reset(self, old: Array, new: Array, due: Array, flow: Flow, rows: Rows) -> Mask:
        """The count makes more sense from zero than from the row before."""
        hours = (flow.time_s[rows + 1] - flow.time_s[rows]) / 3600
        load_a = np.fmax(np.abs(flow.current_a[rows]), np.abs(flow.current_a[rows + 1]))
        miss = np.abs(new - old - due)
        # Within a step, the current may have changed at any moment of the interval.
        slack = 2 * self.resolution_ah + load_a * hours * ~flow.opens_step[rows]
        is_reset: Mask = (np.abs(new - due) < miss / 2) & (miss > slack)
        if self.counting not in ("net", "reversed"):
            return is_reset | (new < old / 2)
        # Over a gap nothing is due, and only a plunge to nearly zero tells.
        plunges = (np.abs(new) < np.abs(old) / 50) & (np.abs(old) > self.range_ah / 100)
        return is_reset | (plunges & (miss > np.abs(old) / 2) & ((miss > slack) | (hours > 0.1)))

    def _as_counted(self, count: Array, charge_ah: Array) -> tuple[Array, Array]:
        if self.counting in ("net", "reversed"):
            return count, charge_ah if self.counting == "net" else -charge_ah
        if self.counting == "magnitude":
            return np.abs(count), np.abs(charge_ah)
        return np.abs(count), np.maximum(charge_ah if self.counting == "charge" else -charge_ah, 0)
