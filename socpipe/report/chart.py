"""A chart as plain data. `interactive.py` puts it on a page, and `image.py` in an artifact."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
INK = "#1c2430"
GREY = "#858e9b"

SOLID = ""
DASHED = "6 4"
DOTTED = "1 4"
DASH_DOT = "8 4 1 4"


@dataclass(frozen=True)
class Line:
    """A mark with a label stands in the legend. A NaN breaks the line."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    dash: str = SOLID
    width: float = 1.6
    name: str = ""
    """Shown on hover, in place of the label."""


@dataclass(frozen=True)
class Dots:
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    hollow: bool = False
    radius: float = 2.5
    names: Sequence[str] = ()
    """One for each dot, shown on hover."""


@dataclass(frozen=True)
class Band:
    x: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    label: str = ""
    colour: str = BLUE


@dataclass(frozen=True)
class Rule:
    """A level line across the whole chart."""

    y: float
    label: str = ""
    colour: str = GREY
    dash: str = DASHED


@dataclass(frozen=True)
class Spans:
    """Level bars from `start` to `end`, each at least a hairline wide. For pages only."""

    start: ArrayLike
    end: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    names: Sequence[str] = ()


@dataclass(frozen=True)
class Heatmap:
    """`values[row][column]`, shaded on a logarithmic scale from 0.01; 0 is blank. Pages only."""

    x: ArrayLike
    y: ArrayLike
    values: ArrayLike
    unit: str


Mark = Line | Dots | Band | Rule | Spans | Heatmap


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
    """The values are Unix times in seconds. For pages only."""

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


def floats(values: ArrayLike) -> NDArray[np.float64]:
    """With NaN for whatever has no place on an axis."""
    array = np.array(values, dtype=np.float64, ndmin=1)
    return np.where(np.isfinite(array), array, np.nan)


def finite_runs(values: NDArray[np.float64]) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]
