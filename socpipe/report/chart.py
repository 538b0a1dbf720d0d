"""A chart as plain data, and as an image for an artifact. `page.py` puts one on a page."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpipe.arrays import Array
from socpipe.notes import printable
from socpipe.signals import Runs

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
INK = "#1c2430"
GREY = "#858e9b"
QUIET = "#596373"
GRID = "#e6e9ee"
PALETTE = (BLUE, VERMILION, GREEN, INK, ORANGE, PURPLE, SKY, GREY)

SOLID, DASHED, DASH_DOT, DOTTED = DASHES = ("", "6 4", "8 4 1 4", "1 4")

_IMAGE_STYLE = {
    "svg.fonttype": "none",  # The browser draws the text, so any script will do.
    "text.parse_math": False,
    "font.size": 11.5,
    "lines.scale_dashes": False,
    "axes.formatter.useoffset": False,
    "axes.edgecolor": GREY,
    **dict.fromkeys(["axes.labelcolor", "xtick.color", "ytick.color"], QUIET),
    **dict.fromkeys(["axes.spines.left", "axes.spines.right", "axes.spines.top"], False),
    **dict.fromkeys(["xtick.bottom", "ytick.left", "legend.frameon"], False),
}


@dataclass(frozen=True)
class Mark:
    """One with a label stands in the legend. A NaN leaves a point out, and breaks a line."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    _: KW_ONLY
    names: str | Sequence[str] = ""
    """Shown on hover in place of the label: one for all points, or one for each."""


@dataclass(frozen=True)
class Line(Mark):
    dash: str = SOLID
    width: float = 1.6


@dataclass(frozen=True)
class Dots(Mark):
    hollow: bool = False
    radius: float = 2.5


class Area(Mark):
    """The points are its outline."""


@dataclass(frozen=True, kw_only=True)
class Spans(Mark):
    """Level bars from `x` to `end`, each at least a hairline wide. For pages only."""

    end: ArrayLike


@dataclass(frozen=True, kw_only=True)
class Heatmap(Mark):
    """Hours between the edges `x` and `y`, on a logarithmic scale; 0 is blank. For pages only."""

    hours: Array


def band(x: ArrayLike, lower: ArrayLike, upper: ArrayLike, label: str) -> Area:
    """Each unbroken stretch is an outline of its own: along the lower edge, and back above."""
    below, above = (np.array([plottable(x), plottable(edge)]) for edge in (lower, upper))
    whole, outline = Runs.of(np.isfinite((below + above).sum(axis=0))), [np.empty((2, 0))]
    for rows in map(slice, *whole):
        outline += [below[:, rows], above[:, rows][:, ::-1], np.full((2, 1), np.nan)]
    x, y = np.hstack(outline)
    return Area(x, y, label)


def rule(x: ArrayLike, y: float, label: str = "", colour: str = INK) -> Line:
    """A level line across all of `x`."""
    return Line([np.min(x), np.max(x)], [y, y], label, colour, DASHED, width=1)


@dataclass(frozen=True)
class Axis:
    quantity: str
    unit: str
    """Empty only for a count that the quantity names, such as "Cycle"."""
    limits: tuple[float, float] | None = None
    """Taken from the marks where not given."""
    from_zero: bool = False
    logarithmic: bool = False
    categories: Sequence[str] = ()
    """Names for the values 0, 1, 2 and so on. For pages only."""
    dates: bool = False
    """The values are Unix times in milliseconds. For pages only."""

    @property
    def title(self) -> str:
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    """Drawn in order, the last on top."""
    height_px: int = 200


def time_axis(duration_s: float) -> tuple[Axis, float]:
    """In the unit that suits the duration, and that unit in seconds."""
    units_s = {"days": 86_400.0, "h": 3600.0, "min": 60.0}
    unit = next((unit for unit, unit_s in units_s.items() if duration_s > 4 * unit_s), "s")
    return Axis("Time", unit), units_s.get(unit, 1.0)


def plottable(values: ArrayLike) -> Array:
    """With NaN for whatever has no place on an axis."""
    array = np.array(values, dtype=np.float64, ndmin=1)
    return np.where(np.isfinite(array), array, np.nan)


def render_image(*charts: Chart) -> str:
    """The charts one above the other, as SVG. Plotly would need a browser to draw that."""
    from matplotlib import style
    from matplotlib.figure import Figure

    # Sizes are in points, of which an inch has 72. Each chart has room above it and below.
    rows = [size for chart in charts for size in (64, chart.height_px, 44)]
    with style.context(["default", _IMAGE_STYLE]), warnings.catch_warnings(action="ignore"):
        figure = Figure((760 / 72, sum(rows) / 72))
        edges: Any = {"left": 0.1, "right": 0.975, "top": 1, "bottom": 0, "hspace": 0}
        grid = figure.add_gridspec(len(rows), height_ratios=rows, **edges)
        for number, chart in enumerate(charts):
            _draw(chart, figure.add_subplot(grid[3 * number + 1]))
        figure.savefig(image := io.StringIO(), format="svg", metadata={"Date": None})
    return image.getvalue()


def _draw(chart: Chart, axes: Any) -> None:
    listed: dict[str, Any] = {}
    for order, mark in enumerate(chart.marks):
        drawn = _draw_mark(mark, axes)
        drawn.set_zorder(1 + order)
        if mark.label:
            listed.setdefault(printable(mark.label), drawn)
    axes.set_title(printable(chart.title), {"weight": "bold"}, "left", 36, x=-0.09, color=INK)
    axes.legend(listed.values(), listed, loc=(0, 1.01), ncols=6, columnspacing=1.2, labelcolor=INK)
    axes.grid(axis="y", color=GRID, zorder=0)
    axes.set(xlabel=chart.x.title, ylabel=chart.y.title, axisbelow=True)
    if chart.y.logarithmic:
        axes.set_yscale("log")
        if np.ptp(np.log10(axes.get_ylim())) < 2.5:
            axes.locator_params("y", subs=(1, 2, 5))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    for axis, limit in ((chart.x, axes.set_xlim), (chart.y, axes.set_ylim)):
        limit(*axis.limits or (0 if axis.from_zero else None, None))


def _draw_mark(mark: Mark, axes: Any) -> Any:
    x, y = plottable(mark.x), plottable(mark.y)
    if isinstance(mark, Line):
        dashes = (0, tuple(map(float, mark.dash.split()))) if mark.dash else "-"
        return axes.plot(x, y, c=mark.colour, lw=mark.width, ls=dashes, dash_capstyle="round")[0]
    if isinstance(mark, Dots):
        face = "white" if mark.hollow else mark.colour
        return axes.plot(x, y, "o", c=mark.colour, mfc=face, ms=2 * mark.radius, clip_on=False)[0]
    return axes.fill(x, y, color=mark.colour, alpha=0.2, linewidth=0)[0]
