"""What a cell's own curve says at a given age: its rate of fade, and how that rate is changing.

Time is counted in units of that age, and capacity as a share of the rating. So the same figures
describe a cell that lives 200 cycles and one that lives 2,000. docs/health.md says on which cells
the constants were fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from socpipe.ageing.curve import FadeCurve
from socpipe.arrays import Array

_BINS = 40
_EDGES = np.linspace(0, 1, _BINS + 1)
_CENTRES = _EDGES[1:] - 0.5 / _BINS - 1
# A cell that has not begun to fade is still taken to lose this much in as many cycles again.
_LEAST_RATE = 0.0036
_EXPONENTS = (-0.4, 5.0)
_USUAL_EXPONENT = 1.4


def _loss_term(weights: Array, degree: int) -> Array:
    """Turns bins into the highest term of a polynomial through their loss, by least squares."""
    basis = np.vander(_CENTRES, degree + 1)
    return np.asarray(-np.linalg.solve(basis.T * weights @ basis, basis.T * weights)[0])


_FLOOR_RATES = np.array([_loss_term(np.exp(_CENTRES / memory), 1) for memory in (0.056, 0.41)])
_SHAPES = np.array(
    [
        _loss_term(np.exp(-((_CENTRES / memory) ** 2)), degree) / unit
        for memory, degree, unit in ((0.046, 1, 0.004), (0.33, 1, 0.004), (0.13, 2, 0.003))
    ]
)


class Fade:
    """A curve, and a floor beneath the recoveries that rests bring. Past its peak, that only falls.

    A trend fitted to the curve itself would mistake each recovery for a change of pace.
    """

    def __init__(self, curve: FadeCurve, rated_ah: float, name: str = "") -> None:
        self.curve, self.rated_ah, self.name = curve, rated_ah, name
        self.ages: Array = curve.cycles - curve.cycles[0] + 1
        self.levels: Array = curve.levels_ah() / rated_ah
        # Each new peak starts the running minimum afresh, by lying below all that came before.
        peaks = np.cumsum(self.levels >= np.maximum.accumulate(self.levels))
        self.floor: Array = np.minimum.accumulate(self.levels - 10 * peaks) + 10 * peaks
        self.recovered: Array = curve.capacity_ah / rated_ah - self.floor
        self._knots = np.append(0, self.ages)
        heights = np.array([self.floor, self.floor + self.recovered])
        self._heights = np.hstack([heights[:, :1], heights])
        strips = np.diff(self._knots) * (self._heights[:, 1:] + self._heights[:, :-1]) / 2
        self._areas = np.hstack([np.zeros((2, 1)), np.cumsum(strips, axis=1)])

    @cached_property
    def final(self) -> "Trend":
        return Trend.of([(self, self.ages[-1:])])

    def age_at(self, levels: Array) -> Array:
        """When the floor fell to each level. Below the record's end, by the trend at that end."""
        peak = self.floor.argmax()
        unseen = np.maximum(self.floor[-1] - levels, 0)
        beyond = time_to_lose(unseen, self.final.rate, self.final.exponent) * self.ages[-1]
        return np.asarray(np.interp(-levels, -self.floor[peak:], self.ages[peak:]) + beyond)

    def binned(self, ages: Array) -> Array:
        """(floor or capacity, age, bin): exact means over equal parts of the life to each age."""
        edges = np.outer(ages, _EDGES)
        before = np.searchsorted(self._knots, edges, "right") - 1
        heights = [np.interp(edges, self._knots, each) for each in self._heights]
        rest = (self._heights[:, before] + heights) / 2 * (edges - self._knots[before])
        return np.asarray(np.diff(self._areas[:, before] + rest) * _BINS / ages[:, None])


@dataclass(frozen=True)
class Trend:
    """An entry for each age. Ahead, the rate of fade is `rate * (1 + time) ** exponent`."""

    rate: Array
    exponent: Array
    roughness: Array
    features: Array
    """By which cells are compared: log age, level, recent rate, long rate, curvature, roughness,
    loss since the peak, and early loss. From the third on, large values count by their ratio."""

    @classmethod
    def of(cls, cells: Sequence[tuple[Fade, Array]]) -> "Trend":
        """Each cell at each of its ages."""
        floor, capacity = np.concatenate([cell.binned(ages) for cell, ages in cells], axis=1)
        ages, level, points = np.hstack(
            [
                [
                    ages,
                    np.interp(ages, cell.ages, cell.floor),
                    cell.ages.searchsorted(ages, "right"),
                ]
                for cell, ages in cells
            ]
        )
        # Where bins outnumber measurements they are smoother than those, and are scaled up.
        roughness = np.sqrt(np.mean(np.diff(capacity[:, _BINS // 4 :], n=2) ** 2, axis=1))
        roughness *= np.maximum(_BINS / points, 1) ** 1.5
        recent, long = rates = _FLOOR_RATES @ floor.T
        # A change of rate is believed as far as it stands out from the curve's roughness. Where
        # even the rate hardly does, the cell is taken to speed up as most do.
        belief = 1 / (1 + (12.5 * roughness / (abs(recent - long) + 1e-9)) ** 2)
        blur = 1 - 1 / (1 + (30 * roughness / (abs(recent) + abs(long) + 1e-9)) ** 2)
        rate = long + (recent - long) * (0.16 + 1.07 * belief)
        speeding_up = np.log(np.divide(*np.maximum(rates, 0) + 2 * _LEAST_RATE))
        shapes = [
            *_SHAPES @ capacity.T,
            roughness / 0.0005,
            (capacity.max(axis=1) - level) / 0.004,
            (capacity[:, :2].mean(axis=1) - capacity[:, 8:12].mean(axis=1)) / 0.01,
        ]
        return cls(
            (rate + np.hypot(rate, 2 * _LEAST_RATE)) / 2,
            np.clip(2.5 * belief * speeding_up + blur * _USUAL_EXPONENT, *_EXPONENTS),
            roughness,
            np.column_stack([np.log(ages), level, *np.arcsinh(shapes)]),
        )


def time_to_lose(losses: Array, rate: Array, exponent: Array) -> Array:
    """Inverts the integral of a `Trend`'s rate: a row for each age, a column for each loss."""
    power = exponent[:, None] + 1
    return np.asarray(np.expm1(np.log1p(power * losses / rate[:, None]) / power))
