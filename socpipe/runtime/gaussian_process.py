"""A fitted Gaussian process, exact or sparse.

    mean = offset + k . coefficients        variance = signal - |explained k|^2 + noise

k is the covariance of a step's inputs with the `points`.
"""

import math
from typing import NamedTuple, Self, get_args

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.inputs import Inputs, next_inputs
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage
from socpipe.settings.estimators import KernelName

KERNELS: tuple[str, ...] = get_args(KernelName)
EXPONENTIAL, MATERN_32, MATERN_52, RATIONAL_QUADRATIC = range(1, 5)
LEAST_NOISE_VARIANCE = 1e-10
_BATCH_STEPS, _BAND_ROWS = 128, 96


class Kernel(NamedTuple):
    shape: int
    """A position in `KERNELS`."""
    inverse_lengths: Array
    directions: Array
    """(axes, inputs): oblique axes, whose distances add to those along the inputs."""
    frequencies: Array
    radii: Array
    """Of the quasi-periodic kernel; otherwise empty."""
    signal_variance: float
    alpha: float
    log_noise: float
    noise_slopes: Array
    """(2, inputs): how the noise's logarithm follows each input and its square; or (0, inputs)."""
    least_noise_variance: float = LEAST_NOISE_VARIANCE

    @classmethod
    def from_logarithms(cls, shape: int, fitted: dict[str, Array]) -> Self:
        """From the hyperparameters as they are fitted."""
        return cls(
            shape,
            np.exp(-fitted["log_lengths"]),
            np.ascontiguousarray(fitted["directions"].T),
            2 * np.pi * np.exp(-fitted["log_periods"]),
            np.exp(-fitted["log_periodic_lengths"]),
            np.exp(2 * fitted["log_signal"]).item(),
            np.exp(fitted["log_alpha"]).item(),
            fitted["log_noise"].item(),
            fitted["noise_slopes"],
        )


class Posterior(NamedTuple):
    kernel: Kernel
    offset: float
    points: Array
    """(points, axes), embedded."""
    coefficients: Array
    explained: Array
    """A lower triangle, row after row."""

    def predict(self, inputs: Array) -> Array:
        """(steps, 2): the mean, and the standard deviation of a new observation.

        As `advance` does it, but the triangle is read once for many steps.
        """
        # In bands, which skip most of its zeros. SciPy's own product would hold Python's lock.
        bands = [self._band(first) for first in range(0, len(self.points), _BAND_ROWS)]
        # Batches of one shape, so that not even the rounding depends on the steps that follow.
        padded = np.pad(inputs, ((0, -len(inputs) % _BATCH_STEPS), (0, 0)))
        outputs = np.empty((len(padded), OUT_DEVIATION + 1))
        for first in range(0, len(padded), _BATCH_STEPS):
            batch = slice(first, first + _BATCH_STEPS)
            covariances = _covariances_of_batch(self, padded[batch])
            parts = np.hstack([covariances[:, : band.shape[1]] @ band.T for band in bands])
            explained = np.einsum("ij,ij->i", parts, parts)
            _conclude_batch(self, padded[batch], covariances, explained, outputs[batch])
        return outputs[: len(inputs), [OUT_SOC, OUT_DEVIATION]]

    def _band(self, first: int) -> Array:
        """Some rows of the triangle, as wide as the last of them."""
        stop = min(first + _BAND_ROWS, len(self.points))
        band, inside = np.zeros((stop - first, stop)), np.tri(stop - first, stop, first, dtype=bool)
        band[inside] = self.explained[first * (first + 1) // 2 : stop * (stop + 1) // 2]
        return band


class Gpr(NamedTuple):
    inputs: Inputs
    posterior: Posterior


class GprState(NamedTuple):
    candidates: Array


@compiled
def advance(gpr: Gpr, state: GprState, step: Array, outputs: Array) -> None:
    posterior = gpr.posterior
    inputs, covariances = np.empty(len(gpr.inputs.chosen)), np.empty(len(posterior.points))
    next_inputs(gpr.inputs, state.candidates, step, inputs)
    _write_covariances(posterior, inputs, covariances)
    explained = 0.0
    for point in prange(len(covariances)):
        first, row = point * (point + 1) // 2, 0.0
        for k in prange(point + 1):
            row += posterior.explained[np.uintp(first + k)] * covariances[k]
        explained += row**2
    _conclude(posterior, inputs, covariances, explained, outputs)


@compiled
def _write_covariances(posterior: Posterior, inputs: Array, covariances: Array) -> None:
    place = np.empty(posterior.points.shape[1])
    _embed(posterior.kernel, inputs, place)
    for point in prange(len(covariances)):
        squared = 0.0
        for k in prange(len(place)):
            squared += (place[k] - posterior.points[point, k]) ** 2
        correlation = _correlation(posterior.kernel.shape, posterior.kernel.alpha, squared)
        covariances[point] = posterior.kernel.signal_variance * correlation


@compiled
def _embed(kernel: Kernel, inputs: Array, place: Array) -> None:
    """Into the space in which the kernel depends on plain distance."""
    for k in prange(len(inputs)):
        place[k] = inputs[k] * kernel.inverse_lengths[k]
    for axis in prange(len(kernel.directions)):
        along = 0.0
        for k in prange(len(inputs)):
            along += kernel.directions[axis, k] * inputs[k]
        place[len(inputs) + axis] = along
    for k in prange(len(kernel.radii)):
        angle, first = inputs[k] * kernel.frequencies[k], len(inputs) + len(kernel.directions)
        place[first + k] = kernel.radii[k] * math.cos(angle)
        place[first + len(inputs) + k] = kernel.radii[k] * math.sin(angle)


@compiled
def _correlation(shape: int, alpha: float, squared: float) -> float:
    """The kernel, of a squared distance."""
    if shape == EXPONENTIAL:
        return math.exp(-math.sqrt(squared))
    if shape == MATERN_32:
        distance = math.sqrt(3 * squared)
        return (1 + distance) * math.exp(-distance)
    if shape == MATERN_52:
        distance = math.sqrt(5 * squared)
        return (1 + distance + 5 / 3 * squared) * math.exp(-distance)
    if shape == RATIONAL_QUADRATIC:
        return math.pow(1 + squared / (2 * alpha), -alpha)
    return math.exp(-squared / 2)


@compiled
def _conclude(
    posterior: Posterior, inputs: Array, covariances: Array, explained: float, outputs: Array
) -> None:
    """mean = offset + k . coefficients        variance = signal - explained + noise"""
    kernel, mean = posterior.kernel, posterior.offset
    for point in prange(len(covariances)):
        mean += covariances[point] * posterior.coefficients[point]
    log_noise = kernel.log_noise
    if len(kernel.noise_slopes) > 0:
        for k in prange(len(inputs)):
            # Beyond the training range, which is -1..1, the noise is held.
            held = min(max(inputs[k], -1.0), 1.0)
            log_noise += held * (kernel.noise_slopes[0, k] + held * kernel.noise_slopes[1, k])
    noise = math.exp(2 * log_noise) + kernel.least_noise_variance
    outputs[OUT_SOC] = mean
    outputs[OUT_DEVIATION] = math.sqrt(max(kernel.signal_variance - explained, 0.0) + noise)


@compiled
def _covariances_of_batch(posterior: Posterior, inputs: Array) -> Array:
    covariances = np.empty((len(inputs), len(posterior.points)))
    for row in range(len(inputs)):
        _write_covariances(posterior, inputs[row], covariances[row])
    return covariances


@compiled
def _conclude_batch(
    posterior: Posterior, inputs: Array, covariances: Array, explained: Array, outputs: Array
) -> None:
    for row in range(len(inputs)):
        _conclude(posterior, inputs[row], covariances[row], explained[row], outputs[row])


def _run_in_batches(gpr: Gpr, state: GprState, steps: Array, outputs: Array) -> None:
    inputs = gpr.inputs.of_steps(steps, state.candidates)
    outputs[:, [OUT_SOC, OUT_DEVIATION]] = gpr.posterior.predict(inputs)


# Both of its sums cancel to a small part of their terms.
GPR = Stage(
    "gpr",
    Gpr,
    lambda gpr: GprState(gpr.inputs.new_candidates()),
    advance,
    magnifies_rounding=True,
    run_in_batches=_run_in_batches,
)
