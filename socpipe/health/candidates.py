"""One way to extrapolate a fade: a mean and a kernel, fitted to the past as a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from socpipe.arrays import Array
from socpipe.health import means
from socpipe.health.curve import FadeCurve
from socpipe.health.gp import Posterior, condition

# Averaging neighbours loses nothing of the trend, and makes a fit's cost independent of the life.
_MOST_POINTS = 90
# A real fade is none of our shapes, so its likelihood is far too sure of the nearest one.
_EVIDENCE_TRUST = 0.25


@dataclass(frozen=True)
class Candidate:
    mean_name: str
    kernel_name: str
    mean: means.Mean
    kernel: Callable[[Array, Array], Array]
    of_floor: bool = True
    """Whether it is fitted to the floor beneath the recoveries, or to capacity as measured."""

    def predict(self, past: FadeCurve, cycles: Array) -> tuple[Array, Array]:
        """Mean and variance at `cycles`."""
        seen, counts = past.binned(_MOST_POINTS)
        noise = past.scatter_ah() ** 2
        age, ahead = past.age(seen.cycles), past.age(cycles)
        shape = self.kernel(age[:, None], age)
        forms = self.mean(past, seen.cycles)

        def covariance(amplitude: float) -> Array:
            return amplitude * shape + np.diag(noise / counts)

        plainest = max(forms, key=lambda form: form.log_prior)
        amplitude = _likeliest(
            lambda amplitude: _fit(seen, covariance(amplitude), plainest), near=noise
        )
        cross = amplitude * self.kernel(age[:, None], ahead)
        prior_variance = amplitude * self.kernel(ahead, ahead)

        scores, predictions = [], []
        for form, future in zip(forms, self.mean(past, cycles), strict=True):
            posterior, terms = _fit_without_gains(seen, covariance(amplitude), form)
            mean, variance = posterior.predict(future.basis[:, terms], cross, prior_variance)
            scores.append(_EVIDENCE_TRUST * posterior.log_evidence + form.log_prior)
            predictions.append((future.offset + mean, variance + noise))
        return _blend(softmax(scores), *np.array(predictions).swapaxes(0, 1))


def _blend(weights: Array, each_mean: Array, each_variance: Array) -> tuple[Array, Array]:
    """Mean and variance of a mixture: the forms' disagreement counts as uncertainty."""
    mean = weights @ each_mean
    return mean, weights @ (each_variance + (each_mean - mean) ** 2)


def _fit(
    seen: FadeCurve, covariance: Array, form: means.Design, terms: list[int] | slice = slice(None)
) -> Posterior:
    values = seen.capacity_ah - form.offset
    return condition(values, covariance, form.basis[:, terms], form.precision[terms])


def _fit_without_gains(
    seen: FadeCurve, covariance: Array, form: means.Design
) -> tuple[Posterior, list[int]]:
    """Drop loss terms of the wrong sign, the surest first, and say which terms remain."""
    terms = list(range(form.basis.shape[1]))
    first_loss = len(terms) - form.losses
    while True:
        posterior = _fit(seen, covariance, form, terms)
        deviations = np.sqrt(np.diag(posterior.coefficient_covariance))
        scores = (posterior.coefficients / deviations)[first_loss:]
        if (scores >= 0).all():
            return posterior, terms
        del terms[first_loss + int(scores.argmin())]


def _likeliest(fit: Callable[[float], Posterior], near: float) -> float:
    """The kernel's amplitude of greatest marginal likelihood."""
    best = minimize_scalar(
        lambda log_ratio: -fit(near * np.exp(log_ratio)).log_evidence,
        bounds=(-8, 12),
        method="bounded",
        options={"xatol": 0.1},
    )
    return float(near * np.exp(best.x))
