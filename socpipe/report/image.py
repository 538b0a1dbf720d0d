"""Charts as one static SVG image, for artifacts. Plotly would need a browser to draw that."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from socpipe.report.chart import Axis, Band, Chart, Dots, Line, Mark, Rule, finite_runs, floats
from socpipe.report.page import render_page

_WIDTH_PX = 680
_MOST_STEPS = 6
_MARGIN = 0.03


def render_image(*charts: Chart) -> str:
    """The charts one above the other."""
    return render_page("image.svg.jinja", drawings=map(Drawing.of, charts), width=_WIDTH_PX)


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


@dataclass(frozen=True)
class Drawing:
    """A chart in pixels from the top left corner of its plot."""

    chart: Chart
    x: Scale
    y: Scale

    @classmethod
    def of(cls, chart: Chart) -> "Drawing":
        extents = [(floats([]), floats([])), *map(_extent, chart.marks)]
        x_values, y_values = map(np.concatenate, zip(*extents, strict=True))
        return cls(chart, Scale.fitting(chart.x, x_values), Scale.fitting(chart.y, y_values))

    def left(self, x: ArrayLike) -> NDArray[np.float64]:
        return _pixels(self.x.share(x), _WIDTH_PX)

    def top(self, y: ArrayLike) -> NDArray[np.float64]:
        return _pixels(1 - self.y.share(y), self.chart.height_px)

    def dots(self, dots: Dots) -> list[tuple[float, float]]:
        points = zip(self.left(dots.x).tolist(), self.top(dots.y).tolist(), strict=True)
        return [(x, y) for x, y in points if 0 <= x <= _WIDTH_PX and 0 <= y <= self.chart.height_px]

    def path(self, mark: Line | Band | Rule) -> str:
        if isinstance(mark, Rule):
            return f"M0 {self.top(mark.y):g}H{_WIDTH_PX}"
        x = self.left(mark.x)
        if isinstance(mark, Line):
            y = self.top(mark.y)
            return "".join(_path(x[run], y[run]) for run in finite_runs(x + y))
        lower, upper = self.top(mark.lower), self.top(mark.upper)
        return "".join(
            _path(np.append(x[run], x[run][::-1]), np.append(upper[run], lower[run][::-1])) + "z"
            for run in finite_runs(x + lower + upper)
        )


def _pixels(share: NDArray[np.float64], size_px: int) -> NDArray[np.float64]:
    pixels: NDArray[np.float64] = (size_px * share.clip(-10, 10)).round(1)
    return pixels


def _extent(mark: Mark) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    match mark:
        case Band():
            return floats(mark.x), np.append(floats(mark.lower), floats(mark.upper))
        case Line() | Dots():
            return floats(mark.x), floats(mark.y)
        case Rule():
            return floats([]), floats(mark.y)
    raise TypeError(f"{type(mark).__name__} is drawn on pages only.")


def _path(x: NDArray[np.float64], y: NDArray[np.float64]) -> str:
    return "M" + " ".join(f"{left:g} {top:g}" for left, top in zip(x, y, strict=True))
