"""A small exact Gaussian process whose mean is linear in uncertain coefficients.

    y = H β + f + ε,   f ~ GP(0, K),   β ~ N(0, diag(1 / precision))

A precision of zero leaves a coefficient free. The coefficients are integrated out, so a forecast's
variance holds the mean's own uncertainty (Rasmussen and Williams 2006, section 2.7).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from socpipe.arrays import Array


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
