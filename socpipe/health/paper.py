"""The method of Zhang, Zhang and Tian: least-squares fits, then a GP with a polynomial mean.

The paper leaves orders open. A cubic and a Fourier series of three harmonics have the numbers of
parameters that its SSE and RMSE imply. The exponential here is the two-term one usual for fade.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import least_squares, minimize

from socpipe.arrays import Array
from socpipe.health import kernels
from socpipe.health.curve import FadeCurve
from socpipe.health.gp import Posterior, condition

_DEGREE = 3
_TRAINING_SHARE = 0.8
# Amplitude, length and noise of the Matérn part; amplitude, length and period of the periodic.
# Amplitudes are in units of the capacity's spread; lengths and periods in units of the past.
_MATERN_START = (0.2, 0.03, 0.05)
_PERIODIC_STARTS = ((0.1, 1.0, 0.05), (0.1, 1.0, 0.15), (0.1, 1.0, 0.45))
_BOUNDS = (np.log(1e-3), np.log(10))


@dataclass(frozen=True)
class CurveFit:
    family: str
    parameters: int
    sse: float
    rmse_ah: float
    """Over the degrees of freedom, as in the paper."""
    r2: float | None


@dataclass(frozen=True)
class SplitScore:
    mae_ah: float
    rmse_ah: float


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


def split(curve: FadeCurve) -> tuple[FadeCurve, FadeCurve]:
    """The first 80% of the cycles, and the rest."""
    seen = round(_TRAINING_SHARE * len(curve))
    return curve[:seen], curve[seen:]


def score_split(curve: FadeCurve, *, periodic: bool) -> SplitScore:
    past, future = split(curve)
    error_ah = _forecast(past, future.cycles, periodic) - future.capacity_ah
    return SplitScore(float(abs(error_ah).mean()), float(np.sqrt(np.mean(error_ah**2))))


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


def _forecast(past: FadeCurve, cycles: Array, periodic: bool) -> Array:
    """Hyperparameters are those of greatest marginal likelihood, on the past alone."""
    age, ahead = past.age(past.cycles), past.age(cycles)
    spread_ah = past.capacity_ah.std()

    def kernel(a: Array, b: Array, logs: Array) -> Array:
        amplitude, length, _, *rest = np.exp(logs)
        covariance = amplitude**2 * kernels.matern_3_2(a, b, length)
        if rest:
            covariance += rest[0] ** 2 * kernels.periodic(a, b, rest[1], rest[2])
        return np.asarray(spread_ah**2 * covariance)

    # Cycles are whole numbers, so a few hundred distances make up the whole matrix.
    lags, places = np.unique(abs(past.cycles[:, None] - past.cycles), return_inverse=True)
    lag_ages = past.age(past.cycles[0] - 1 + lags)

    def fit(logs: Array) -> Posterior:
        by_lag = kernel(lag_ages, np.zeros(1), logs)
        by_lag[0] += (spread_ah * np.exp(logs[2])) ** 2
        basis = np.vander(age, _DEGREE + 1)
        return condition(past.capacity_ah, by_lag[places], basis, np.zeros(_DEGREE + 1))

    def misfit(logs: Array) -> float:
        return -fit(logs).log_evidence

    starts = [_MATERN_START + start for start in _PERIODIC_STARTS] if periodic else [_MATERN_START]
    searches = (minimize(misfit, np.log(start), bounds=[_BOUNDS] * len(start)) for start in starts)
    best = min(searches, key=lambda search: search.fun).x
    cross, variance = kernel(age[:, None], ahead, best), kernel(ahead, ahead, best)
    return fit(best).predict(np.vander(ahead, _DEGREE + 1), cross, variance)[0]
