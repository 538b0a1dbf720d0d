"""What a cell's own curve says at a given age: how long cells like it took to lose more.

Time is counted in units of that age, and capacity as a share of the rating. So the same figures
describe a cell that lives 200 cycles and one that lives 2,000. The prior is a small network and a
power law, which benchmarks/fade_prior.py fits to other families of cells.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np
from scipy.interpolate import make_interp_spline

from socpipe.ageing.curve import FadeCurve
from socpipe.arrays import Array

_BINS = 40
_EDGES = np.linspace(0, 1, _BINS + 1)
_CENTRES = _EDGES[1:] - 0.5 / _BINS - 1
# Windows of bins, which are shortest where the curve is newest or changes fastest.
_WINDOWS = np.array([0, 1, 2, 4, 8, 14, 20, 25, 29, 32, 34, 36, 38, 39, 40])
LOSSES = np.geomspace(0.002, 2, 19)
"""Those whose times are forecast, as shares of the rating."""
TIMES = np.geomspace(0.003, 3, 7)
"""Those at which the capacity above the floor is forecast."""
RECOVERY_UNIT = 3e-4
"""A share of the rating. The prior counts larger recoveries by their ratio."""


def _loss_term(weights: Array, degree: int) -> Array:
    """Turns bins into the highest term of a polynomial through their loss, by least squares."""
    basis = np.vander(_CENTRES, degree + 1)
    return np.asarray(-np.linalg.solve(basis.T * weights @ basis, basis.T * weights)[0])


_FLOOR_RATES = np.array([_loss_term(np.exp(_CENTRES / memory), 1) for memory in (0.05, 0.4)])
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
        heights = np.array([self.floor, self.floor + self.recovered, self.recovered**2])
        heights = np.hstack([heights[:, :1], heights])
        self._areas = make_interp_spline([0, *self.ages], heights, k=1, axis=1).antiderivative()

    @cached_property
    def final(self) -> "Trend":
        return Trend.of([(self, self.ages[-1:])])

    @cached_property
    def _times_ahead(self) -> Array:
        return np.asarray(self.final.times(LOSSES)[0, 0])

    def age_at(self, levels: Array) -> Array:
        """When the floor fell to each level. Below the record's end, by the trend at that end."""
        peak = self.floor.argmax()
        unseen = np.maximum(self.floor[-1] - levels, 0)
        beyond = self.ages[-1] * np.interp(unseen, [0, *LOSSES], [0, *self._times_ahead])
        return np.asarray(np.interp(-levels, -self.floor[peak:], self.ages[peak:]) + beyond)

    def at(self, ages: Array) -> Array:
        """Rows: the age, the floor, the capacity above it, and the measurements until then."""
        heights = (np.interp(ages, self.ages, each) for each in (self.floor, self.recovered))
        return np.array([ages, *heights, self.ages.searchsorted(ages, "right")])

    def binned(self, ages: Array) -> Array:
        """(floor or capacity or their squared difference, age, bin): means over parts of a life."""
        return np.asarray(np.diff(self._areas(np.outer(ages, _EDGES))) * _BINS / ages[:, None])


@dataclass(frozen=True)
class Trend:
    """An entry for each age."""

    history: Array
    """The network's inputs: past rates of the floor and of the capacity, and how noisy they are."""
    rates: Array
    """Of the floor: recent, and over longer."""
    roughness: Array
    features: Array
    """By which cells are compared: log age, level, recent rate, long rate, curvature, roughness,
    loss since the peak, and early loss. From the third on, large values count by their ratio."""

    @classmethod
    def of(cls, cells: Sequence[tuple[Fade, Array]]) -> "Trend":
        """Each cell at each of its ages."""
        floor, capacity, squares = np.hstack([cell.binned(ages) for cell, ages in cells])
        ages, level, now, points = np.hstack([cell.at(ages) for cell, ages in cells])
        # Where bins outnumber measurements they are smoother than those, and are scaled up.
        roughness = np.sqrt(np.mean(np.diff(capacity[:, _BINS // 4 :], n=2) ** 2, axis=1))
        roughness *= np.maximum(_BINS / points, 1) ** 1.5
        means = np.add.reduceat([floor, capacity], _WINDOWS[:-1], axis=2) / np.diff(_WINDOWS)
        rates = np.diff(means) / (_WINDOWS[:-2] - _WINDOWS[2:]) * 2 * _BINS
        newest = (means[:, :, -1] - level) * 2 * _BINS
        above = now, (capacity - floor)[:, _BINS // 2 :].mean(axis=1), roughness
        scatter = [np.sqrt(abs(squares[:, start:].mean(axis=1))) for start in (10, 32)]
        history = [
            *np.arcsinh(rates / 0.01),
            *np.arcsinh(newest / 0.01),
            *np.arcsinh(np.array([*above, *scatter]) / RECOVERY_UNIT),
            np.log(points) - 5,
        ]
        shapes = [
            *_SHAPES @ capacity.T,
            roughness / 0.0005,
            (capacity.max(axis=1) - level) / 0.004,
            (capacity[:, :2].mean(axis=1) - capacity[:, 8:12].mean(axis=1)) / 0.01,
        ]
        return cls(
            np.column_stack(history) / 2,
            floor @ _FLOOR_RATES.T,
            roughness,
            np.column_stack([np.log(ages), level, *np.arcsinh(shapes)]),
        )

    def times(self, losses: Array) -> Array:
        """(median or 2.5% or 97.5%, age, loss): the time until the floor has fallen so far.

        The network alone is erratic on rough curves, so the median is half-way to the power law's.
        Where the two disagree, the interval widens.
        """
        times = np.cumsum(LOSSES * np.exp(self._quantiles[..., : len(LOSSES)]), axis=2)
        halfway = np.sqrt(times[0] * power_law_times(self.rates, self.roughness))
        ends = times[1:] * halfway / times[0]
        times = np.array([halfway, np.minimum(times[1], ends[0]), np.maximum(times[2], ends[1])])
        between = make_interp_spline(np.log(LOSSES), np.log(times), k=1, axis=2)
        return np.asarray(np.exp(between(np.log(losses))))

    def spread(self, losses: Array) -> Array:
        """The scale of the log time. A 95% interval of Student's t with 5 degrees is 5.14 wide."""
        return np.asarray(np.ptp(np.log(self.times(losses)), axis=0) / 5.14)

    def recovered(self, times: Array) -> Array:
        """(median or 2.5% or 97.5%, time): the capacity that will be measured above the floor."""
        known = RECOVERY_UNIT * np.sinh(self._quantiles[:, -1, len(LOSSES) :])
        return np.array([np.interp(np.log(times), np.log(TIMES), each) for each in known])

    @property
    def _quantiles(self) -> Array:
        state = self.history
        for name in ("first", "second", "last"):  # A layer's last row is its bias.
            outputs = state @ prior()[name][:-1] + prior()[name][-1]
            state = np.tanh(outputs)
        median, *spreads = np.split(outputs, 3, axis=1)
        below, above = np.logaddexp(0, spreads)
        return np.array([median, median - below, median + above])


def power_law_times(rates: Array, roughness: Array) -> Array:
    """(age, loss), if the rate of fade goes on as `rate * (1 + time) ** exponent`."""
    least_rate, noise, gain, speeding_up, usual_exponent = prior()["power_law"]
    recent, long = rates.T
    # A change of rate is believed as far as it stands out from the curve's roughness. Only where
    # the rate itself hardly does is the cell taken to speed up as most do.
    belief, clarity = 1 / (1 + (noise * roughness / (np.abs([recent - long, long]) + 1e-9)) ** 2)
    rate = long + gain * belief * (recent - long)
    rate = (rate + np.hypot(rate, least_rate))[:, None] / 2
    ratio = np.divide(*np.maximum(rates.T, 0) + least_rate)
    exponent = speeding_up * belief * np.log(ratio) + usual_exponent * (1 - clarity)
    power = 1 + np.clip(exponent, -0.4, 5)[:, None]
    return np.asarray(np.expm1(np.log1p(power * LOSSES / rate) / power))


@cache
def prior() -> dict[str, Array]:
    """The network's layers, and the constants of the power law and of the sisters' covariance."""
    shipped = json.loads(files("socpipe.ageing").joinpath("prior.json").read_bytes())
    return {name: np.array(values) for name, values in shipped["fitted"].items()}
