"""Where values fall along an axis, and which round numbers label it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from socpipe.report.chart import Axis

_MOST_STEPS = 6
_MARGIN = 0.03


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    logarithmic: bool = False

    @classmethod
    def fitting(cls, axis: Axis, values: NDArray[np.float64]) -> "Scale":
        if axis.limits:
            return cls(*axis.limits, axis.logarithmic)
        values = values[np.isfinite(values)]
        if axis.logarithmic and (positive := values[values > 0]).size:
            return cls(float(positive.min()) / 1.5, float(positive.max()) * 1.5, logarithmic=True)
        if axis.from_zero or not values.size:
            values = np.append(values, 0)
        low, high = float(values.min()), float(values.max())
        flat = math.isclose(low, high, abs_tol=1e-12)
        margin = max(0.1 * abs(high), 1) if flat else _MARGIN * (high - low)
        return cls(0 if low == 0 else low - margin, high + margin)

    def share(self, values: ArrayLike) -> NDArray[np.float64]:
        """0 at the low end and 1 at the high end; NaN for what has no place."""
        points = np.asarray(values, dtype=np.float64)
        low, high = self.low, self.high
        if self.logarithmic:
            points, low, high = np.log(np.maximum(points, low / 2)), math.log(low), math.log(high)
        return np.where(np.isfinite(points), (points - low) / (high - low), np.nan)

    def ticks(self) -> list[float]:
        return self._logarithmic_ticks() if self.logarithmic else self._linear_ticks()

    def _linear_ticks(self) -> list[float]:
        finest = (self.high - self.low) / _MOST_STEPS
        decade = 10.0 ** math.floor(math.log10(finest))
        step = next(decade * size for size in (1, 2, 5, 10) if decade * size >= finest * 0.999)
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [count * step for count in range(first, last + 1)]

    def _logarithmic_ticks(self) -> list[float]:
        decades = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
        sizes = (1, 2, 5) if self.high / self.low < 500 else (1,)
        ticks = (size * 10.0**decade for decade in decades for size in sizes)
        return [tick for tick in ticks if self.low <= tick <= self.high]
