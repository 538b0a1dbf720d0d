"""The forecast of Zhang, Zhang and Tian: a Gaussian process with a cubic mean.

    y = H β + f + ε,   f ~ GP(0, K),   β ~ N(0, diag(1 / precision))

A precision of zero leaves a coefficient free. The coefficients are integrated out, so a forecast's
variance holds the mean's own uncertainty (Rasmussen and Williams 2006, section 2.7).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

from socpipe.ageing.curve import FadeCurve
from socpipe.arrays import Array

_DEGREE = 3
_TRAINING_SHARE = 0.8
# Amplitude, length and noise of the Matérn part; amplitude, length and period of the periodic.
# Amplitudes are in units of the capacity's spread; lengths and periods in units of the past.
_MATERN_START = (0.2, 0.03, 0.05)
_PERIODIC_STARTS = ((0.1, 1.0, 0.05), (0.1, 1.0, 0.15), (0.1, 1.0, 0.45))
_BOUNDS = (np.log(1e-3), np.log(10))


@dataclass(frozen=True)
class SplitScore:
    mae_ah: float
    rmse_ah: float


@dataclass(frozen=True)
class Posterior:
    coefficients: Array
    coefficient_covariance: Array
    log_evidence: float
    """The log marginal likelihood, but for a constant for each free coefficient."""
    factor: Array
    whitened_basis: Array
    whitened_residual: Array

    def predict(self, basis: Array, cross: Array, prior_variance: Array) -> tuple[Array, Array]:
        """Mean and variance at m new points: `basis` is (m, q), `cross` is K(seen, new), (n, m)."""
        whitened = solve_triangular(self.factor, cross, lower=True, check_finite=False)
        unexplained = basis - whitened.T @ self.whitened_basis
        mean = basis @ self.coefficients + whitened.T @ self.whitened_residual
        of_process = np.maximum(prior_variance - (whitened**2).sum(axis=0), 0)
        of_mean = ((unexplained @ self.coefficient_covariance) * unexplained).sum(axis=1)
        return mean, of_process + of_mean


def condition(values: Array, covariance: Array, basis: Array, precision: Array) -> Posterior:
    """`covariance` is K plus the noise, (n, n); `basis` is H, (n, q)."""
    factor = cholesky(covariance, lower=True, check_finite=False)
    stacked = np.column_stack([values, basis])
    whitened = solve_triangular(factor, stacked, lower=True, check_finite=False)
    target, whitened_basis = whitened[:, 0], whitened[:, 1:]

    information = whitened_basis.T @ whitened_basis + np.diag(precision)
    coefficient_covariance = np.linalg.inv(information).astype(np.float64)
    coefficients = coefficient_covariance @ (whitened_basis.T @ target)
    residual = target - whitened_basis @ coefficients

    misfit = residual @ residual + precision @ coefficients**2
    complexity = (
        2 * np.log(np.diag(factor)).sum()
        + np.linalg.slogdet(information)[1]
        - np.log(precision[precision > 0]).sum()
    )
    log_evidence = -0.5 * float(misfit + complexity + len(values) * np.log(2 * np.pi))
    return Posterior(
        coefficients, coefficient_covariance, log_evidence, factor, whitened_basis, residual
    )


def matern_3_2(a: Array, b: Array, length: float) -> Array:
    distance = np.sqrt(3) * np.abs(a - b) / length
    return np.asarray((1 + distance) * np.exp(-distance))


def periodic_kernel(a: Array, b: Array, length: float, period: float) -> Array:
    return np.asarray(np.exp(-2 * (np.sin(np.pi * (a - b) / period) / length) ** 2))


def split(curve: FadeCurve) -> tuple[FadeCurve, FadeCurve]:
    """The first 80% of the cycles, and the rest."""
    seen = round(_TRAINING_SHARE * len(curve))
    return curve[:seen], curve[seen:]


def score_split(curve: FadeCurve, *, periodic: bool) -> SplitScore:
    past, future = split(curve)
    error_ah = _forecast(past, future.cycles, periodic) - future.capacity_ah
    return SplitScore(float(abs(error_ah).mean()), float(np.sqrt(np.mean(error_ah**2))))


def _forecast(past: FadeCurve, cycles: Array, periodic: bool) -> Array:
    """Hyperparameters are those of greatest marginal likelihood, on the past alone."""
    age, ahead = past.age(past.cycles), past.age(cycles)
    spread_ah = past.capacity_ah.std()

    def kernel(a: Array, b: Array, logs: Array) -> Array:
        amplitude, length, _, *rest = np.exp(logs)
        covariance = amplitude**2 * matern_3_2(a, b, length)
        if rest:
            covariance += rest[0] ** 2 * periodic_kernel(a, b, rest[1], rest[2])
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
