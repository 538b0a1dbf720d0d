"""A cell's capacity against cycle count, as the forecast sees it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from socpipe.arrays import Array

# So many measurements make a level: one odd cycle neither ends a life nor revives it.
LEVEL_CYCLES = 5
FEWEST_CYCLES = 10
"""For a forecast."""


@dataclass(frozen=True)
class FadeCurve:
    """Complete cycles only, in rising order. Cycles may be missing."""

    cycles: Array
    capacity_ah: Array

    def __len__(self) -> int:
        return len(self.cycles)

    def __getitem__(self, kept: slice | NDArray[np.bool_]) -> "FadeCurve":
        return FadeCurve(self.cycles[kept], self.capacity_ah[kept])

    def age(self, cycles: Array) -> Array:
        """0 just before the first cycle, 1 at the last."""
        start = self.cycles[0] - 1
        return np.asarray((cycles - start) / (self.cycles[-1] - start))

    def binned(self, most: int) -> tuple["FadeCurve", Array]:
        """Means over at most `most` equal spans of cycles, and how many cycles each holds."""
        width = np.ceil((self.cycles[-1] - self.cycles[0] + 1) / most)
        spans_back = (self.cycles[-1] - self.cycles) // width
        _, bins, counts = np.unique(-spans_back, return_inverse=True, return_counts=True)
        means = (np.bincount(bins, values) / counts for values in (self.cycles, self.capacity_ah))
        return FadeCurve(*means), counts.astype(float)

    def levels_ah(self) -> Array:
        """A running median. Past the last cycle it is fed the trend, so that it does not lag."""
        trend = self[-4 * LEVEL_CYCLES :]
        rates = np.diff(trend.capacity_ah) / np.diff(trend.cycles)
        rate = np.median(rates) if len(self) >= LEVEL_CYCLES else 0.0
        recent = self[-LEVEL_CYCLES:]
        final_ah = np.median(recent.capacity_ah + rate * (self.cycles[-1] - recent.cycles))
        padded = np.r_[self.capacity_ah, np.full(LEVEL_CYCLES // 2, final_ah)]
        levels_ah = median_filter(padded, LEVEL_CYCLES, mode="nearest")[: len(self) - 1]
        return np.append(levels_ah, final_ah)

    def scatter_ah(self) -> float:
        """The noise of one measurement, from second differences over the later half."""
        recent = self.capacity_ah[-max(len(self) // 2, 20) :]
        scatter = np.sqrt(np.mean(np.diff(recent, n=2) ** 2) / 6)
        # No cycler repeats better than this, and a perfectly smooth table must stay solvable.
        return float(max(scatter, 1e-4 * recent.max()))
