"""A chart as plain data. `svg.py` draws it, for a page or as an image of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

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


@dataclass(frozen=True)
class Dots:
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    hollow: bool = False
    radius: float = 2.5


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


Mark = Line | Dots | Band | Rule


@dataclass(frozen=True)
class Axis:
    quantity: str
    unit: str
    """Empty only for a count that the quantity names, such as "Cycle"."""
    limits: tuple[float, float] | None = None
    """Taken from the marks where not given."""
    from_zero: bool = False
    logarithmic: bool = False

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
