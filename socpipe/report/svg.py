"""Charts as SVG. Only the marks stretch with the page, so text keeps its size on a phone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from socpipe.report.chart import Band, Chart, Dots, Line, Mark, Rule
from socpipe.report.scale import Scale

# Paths are written in whole steps of this grid, which keeps a hundred traces small.
_GRID = 2000


@dataclass(frozen=True)
class Drawing:
    """A chart in the coordinates that `chart.svg.jinja` writes out."""

    chart: Chart
    x: Scale
    y: Scale
    grid: int = _GRID

    @classmethod
    def of(cls, chart: Chart) -> "Drawing":
        extents = [_extent(mark) for mark in chart.marks]
        x_values = np.concatenate([_array([]), *(x for x, _ in extents)])
        y_values = np.concatenate([_array([]), *(y for _, y in extents)])
        return cls(chart, Scale.fitting(chart.x, x_values), Scale.fitting(chart.y, y_values))

    def left(self, x: float) -> str:
        return f"{100 * self.x.share(x):.2f}%"

    def top(self, y: float) -> str:
        return f"{100 * (1 - self.y.share(y)):.2f}%"

    def dots(self, dots: Dots) -> list[tuple[str, str]]:
        points = 100 * self._points(dots.x, dots.y)
        inside = ((points >= 0) & (points <= 100)).all(axis=1)
        return [(f"{left:.2f}%", f"{top:.2f}%") for left, top in points[inside]]

    def line(self, line: Line) -> str:
        points = self._points(line.x, line.y)
        return "".join(_path(points[run]) for run in _finite_runs(points))

    def band(self, band: Band) -> str:
        lower, upper = self._points(band.x, band.lower), self._points(band.x, band.upper)
        outlines = (
            np.vstack([upper[run], lower[run][::-1]]) for run in _finite_runs(lower + upper)
        )
        return "".join(_path(outline) + "z" for outline in outlines)

    def _points(self, x: ArrayLike, y: ArrayLike) -> NDArray[np.float64]:
        return np.column_stack([self.x.share(x), 1 - self.y.share(y)])


def _extent(mark: Mark) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    match mark:
        case Band():
            return _array(mark.x), np.append(_array(mark.lower), _array(mark.upper))
        case Line() | Dots():
            return _array(mark.x), _array(mark.y)
        case Rule():
            return _array([]), _array(mark.y)


def _array(values: ArrayLike) -> NDArray[np.float64]:
    return np.array(values, dtype=np.float64, ndmin=1)


def _finite_runs(points: NDArray[np.float64]) -> list[slice]:
    finite = np.isfinite(points).all(axis=1)
    edges = np.flatnonzero(np.diff(finite, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _path(points: NDArray[np.float64]) -> str:
    on_grid = np.rint(np.clip(points, -10, 10) * _GRID).astype(int)
    steps = np.diff(on_grid, axis=0).ravel().tolist() or [0, 0]
    return f"M{on_grid[0, 0]} {on_grid[0, 1]}l" + " ".join(map(str, steps)).replace(" -", "-")
