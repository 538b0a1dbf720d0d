"""A cell's capacity against cycle count: its level, its outliers, and fits of its past."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from socpipe.arrays import Array

# So many measurements make a level: one odd cycle neither ends a life nor revives it.
LEVEL_CYCLES = 5
FEWEST_CYCLES = 10
"""For a forecast."""

_DEGREE = 3
_NEIGHBOURS = 5
_LEAST_MARGIN = 0.025
_MARGIN_DEVIATIONS = 6
# A rest gives back a few percent, and that is real. A cut-short cycle can only be too low.
_HIGH_MARGINS = 3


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

    def straight_line(self, cycles: Array) -> Array:
        """The forecast to beat: least squares through the last 100 cycles."""
        recent = self[min(int((self.cycles <= self.cycles[-1] - 100).sum()), len(self) - 3) :]
        return np.asarray(
            np.polynomial.Polynomial.fit(recent.cycles, recent.capacity_ah, 1)(cycles)
        )

    def is_copy_of(self, other: "FadeCurve") -> bool:
        """By content, since a cell's table and its logs, or two copies, share no name.

        A copy may be numbered a few cycles off. Young sisters can lie as close together, so a copy
        must also share the noise of each cycle, or differ by no more than rounding.
        """
        ours = self[(self.cycles >= other.cycles[0] + 3) & (self.cycles <= other.cycles[-1] - 3)]
        if len(ours := ours[-200:]) < 3:
            return False
        shifted = ours.cycles + np.arange(-3, 4)[:, None]
        apart_ah = np.interp(shifted, other.cycles, other.capacity_ah) - ours.capacity_ah
        apart_ah = apart_ah[abs(apart_ah).mean(axis=1).argmin()]
        if np.median(abs(apart_ah)) > 4e-4 * ours.capacity_ah.max():
            return False
        step_ah = max(_resolution_ah(each.capacity_ah) for each in (self, other))
        noise_ah, noise_apart_ah = (
            abs(np.diff(each, n=2)).mean() for each in (ours.capacity_ah, apart_ah)
        )
        return bool(
            np.quantile(abs(apart_ah), 0.9) < 0.51 * step_ah or noise_apart_ah < noise_ah / 5
        )

    def levels_ah(self) -> Array:
        """A running median. Past the last cycle it is fed the trend, so that it does not lag."""
        trend = self[-4 * LEVEL_CYCLES :]
        rates = np.diff(trend.capacity_ah) / np.diff(trend.cycles)
        rate = np.median(rates) if len(self) >= LEVEL_CYCLES else 0.0
        recent = self[-LEVEL_CYCLES:]
        final_ah = np.median(recent.capacity_ah + rate * (self.cycles[-1] - recent.cycles))
        final_ah = np.clip(final_ah, recent.capacity_ah.min(), recent.capacity_ah.max())
        padded = np.r_[self.capacity_ah, np.full(LEVEL_CYCLES // 2, final_ah)]
        levels_ah = median_filter(padded, LEVEL_CYCLES, mode="nearest")[: len(self) - 1]
        return np.append(levels_ah, final_ah)

    def present_ah(self) -> float:
        """The median of the last five cycles. Of rarer check-ups, that is the last alone."""
        return float(np.median(self.capacity_ah[self.cycles > self.cycles[-1] - LEVEL_CYCLES]))

    def passed_at(self, threshold_ah: float) -> int | None:
        """The cycle from which the level has stayed below the threshold."""
        above = np.flatnonzero(self.levels_ah() > threshold_ah)
        first = above[-1] + 1 if len(above) else 0
        return int(self.cycles[first]) if first < len(self) else None


def _resolution_ah(capacity_ah: Array) -> float:
    rounded = (n for n in range(6) if np.allclose(capacity_ah, capacity_ah.round(n), 0, 1e-9))
    return 10.0 ** -next(rounded, 6)


def find_outliers(capacity_ah: Array) -> NDArray[np.bool_]:
    """Values far from both the cycles before and the cycles after. A step is no outlier."""
    if len(capacity_ah) <= _NEIGHBOURS:
        return np.zeros(len(capacity_ah), dtype=bool)
    steps = np.diff(capacity_ah)
    rate = np.median(steps)
    deviation = 1.4826 * np.median(abs(steps - rate))
    margin = max(_LEAST_MARGIN * np.median(capacity_ah), _MARGIN_DEVIATIONS * deviation)

    level = capacity_ah - rate * np.arange(len(capacity_ah))
    before, after = _median_before(level), _median_before(level[::-1])[::-1]
    too_low = level < np.fmin(before, after) - margin
    too_high = level > np.fmax(before, after) + _HIGH_MARGINS * margin
    return np.asarray(too_low | too_high)


def _median_before(values: Array) -> Array:
    """NaN where fewer than three come before: those might all be outliers themselves."""
    return pl.Series(values).rolling_median(_NEIGHBOURS, min_samples=3).shift().to_numpy()


@dataclass(frozen=True)
class CurveFit:
    family: str
    parameters: int
    sse: float
    rmse_ah: float
    """Over the degrees of freedom, as in the paper."""
    r2: float | None


def fit_curves(curve: FadeCurve) -> list[CurveFit]:
    age, values = curve.age(curve.cycles), curve.capacity_ah

    def exponential(rates: Array) -> Array:
        return np.exp(np.outer(age, rates) - np.maximum(rates, 0))

    def trigonometric(frequency: Array) -> Array:
        phases = np.outer(age, frequency * [1, 2, 3])
        return np.column_stack([np.ones_like(age), np.cos(phases), np.sin(phases)])

    return [
        fit_family("polynomial", lambda _: np.vander(age, _DEGREE + 1), [()], values),
        fit_family("exponential", exponential, list(combinations((-20, -3, 0, 3, 9), 2)), values),
        fit_family("trigonometric", trigonometric, [(w,) for w in np.arange(1, 10, 0.5)], values),
    ]


def fit_family(
    family: str,
    basis: Callable[[Array], Array],
    starts: Sequence[tuple[float, ...]],
    values: Array,
) -> CurveFit:
    """Search the parameters that shape `basis`; its coefficients follow by linear least squares."""

    def residual(shape: Array) -> Array:
        columns = basis(shape)
        return np.asarray(values - columns @ np.linalg.lstsq(columns, values)[0])

    shape = min(map(np.array, starts), key=lambda start: np.sum(residual(start) ** 2))
    if len(shape):
        shape = least_squares(residual, shape, bounds=(-200, 200)).x
    sse = float(np.sum(residual(shape) ** 2))
    parameters = len(shape) + basis(shape).shape[1]
    r2 = 1 - sse / float(len(values) * values.var()) if np.ptp(values) else None
    return CurveFit(family, parameters, sse, float(np.sqrt(sse / (len(values) - parameters))), r2)
