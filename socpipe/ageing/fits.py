"""The least-squares fits of Zhang, Zhang and Tian, which describe a fade's past.

The paper leaves orders open. A cubic and a Fourier series of three harmonics have the numbers of
parameters that its SSE and RMSE imply. The exponential here is the two-term one usual for fade.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import least_squares

from socpipe.ageing.curve import FadeCurve
from socpipe.arrays import Array

_DEGREE = 3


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

    def polynomial(_: Array) -> Array:
        return np.vander(age, _DEGREE + 1)

    def exponential(rates: Array) -> Array:
        return np.exp(np.outer(age, rates) - np.maximum(rates, 0))

    def trigonometric(frequency: Array) -> Array:
        phases = np.outer(age, frequency * [1, 2, 3])
        return np.column_stack([np.ones_like(age), np.cos(phases), np.sin(phases)])

    return [
        fit_family("polynomial", polynomial, [()], values),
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
