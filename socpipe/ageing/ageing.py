"""A cell's capacity by date, for the SoC labels of tests that it ran as it aged."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.ndimage import median_filter

from socpipe.ageing.curve import LEVEL_CYCLES
from socpipe.ageing.cycles import COMPLETE, DISCHARGE
from socpipe.arrays import Array
from socpipe.columns import UNIX_TIME

_LONGEST_LEAD_S = 30 * 24 * 3600


@dataclass(frozen=True)
class DatedCapacity:
    unix_time_s: Array
    capacity_ah: Array

    @classmethod
    def of(cls, cycles: pl.DataFrame) -> "DatedCapacity":
        """From the complete cycles, through a running median that one odd cycle does not move."""
        dated = cycles.filter(COMPLETE).drop_nulls(UNIX_TIME).sort(UNIX_TIME)
        level_ah = median_filter(dated[DISCHARGE].to_numpy(), LEVEL_CYCLES, mode="nearest")
        return cls(dated[UNIX_TIME].to_numpy(), level_ah)

    def at(self, unix_time_s: float) -> float | None:
        """Interpolated; after the last cycle, that cycle's. None well before the first."""
        if not len(self.unix_time_s) or unix_time_s < self.unix_time_s[0] - _LONGEST_LEAD_S:
            return None
        return float(np.interp(unix_time_s, self.unix_time_s, self.capacity_ah))
