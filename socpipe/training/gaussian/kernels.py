"""The ARD kernels, each a function of the squared distance r² between embedded inputs.

Every function takes NumPy arrays or torch tensors, and `xp`, the module that goes with them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from socpipe.runtime.gaussian_process import LEAST_NOISE_VARIANCE

Matrix = Any


class Hyperparameters(NamedTuple):
    """Of a zero-mean process over d inputs. The positive ones are held as logarithms."""

    log_lengths: Matrix
    """(d,)"""
    directions: Matrix
    """(d, k): oblique axes, whose distances add to those along the inputs."""
    log_periods: Matrix
    log_periodic_lengths: Matrix
    """(d,) each for the quasi-periodic kernel; otherwise empty."""
    log_signal: Matrix
    log_alpha: Matrix
    """The rational quadratic's mixture of scales."""
    log_noise: Matrix
    noise_slopes: Matrix
    """(2, d): how the noise's logarithm follows each input and its square; or (0, d)."""


def _matern32(squared: Matrix, alpha: Matrix, xp: Any) -> Matrix:
    distance = xp.sqrt(3 * squared)
    return (1 + distance) * xp.exp(-distance)


def _matern52(squared: Matrix, alpha: Matrix, xp: Any) -> Matrix:
    distance = xp.sqrt(5 * squared)
    return (1 + distance + 5 / 3 * squared) * xp.exp(-distance)


KERNELS: dict[str, Callable[[Matrix, Matrix, Any], Matrix]] = {
    "squared_exponential": lambda squared, alpha, xp: xp.exp(-0.5 * squared),
    "exponential": lambda squared, alpha, xp: xp.exp(-xp.sqrt(squared)),
    "matern32": _matern32,
    "matern52": _matern52,
    "rational_quadratic": lambda squared, alpha, xp: (1 + squared / (2 * alpha)) ** -alpha,
    "quasi_periodic": lambda squared, alpha, xp: xp.exp(-0.5 * squared),
}


def embed(hyper: Hyperparameters, inputs: Matrix, xp: Any) -> Matrix:
    """(n, d) -> (n, e). On a circle, -r²/2 becomes the periodic kernel's -2 sin²(πΔ/p) / l²."""
    parts = [inputs * xp.exp(-hyper.log_lengths), inputs @ hyper.directions]
    if len(hyper.log_periods):
        angle = 2 * math.pi * inputs * xp.exp(-hyper.log_periods)
        radius = xp.exp(-hyper.log_periodic_lengths)
        parts += [radius * xp.cos(angle), radius * xp.sin(angle)]
    return xp.hstack(parts)


def covariance(kernel: str, hyper: Hyperparameters, a: Matrix, b: Matrix, xp: Any) -> Matrix:
    """(n, e), (m, e), both embedded -> (n, m)"""
    squared = (a * a).sum(1)[:, None] + ((b * b).sum(1) - (2 * a) @ b.T)
    # The floor keeps the square root's gradient finite where points coincide.
    shape = KERNELS[kernel](squared.clip(min=1e-18), xp.exp(hyper.log_alpha), xp)
    return xp.exp(2 * hyper.log_signal) * shape


def noise_variance(hyper: Hyperparameters, inputs: Matrix, xp: Any) -> Matrix:
    """(n, d) -> (n,). Beyond the training range, which is -1..1, it is held."""
    log_noise = hyper.log_noise + 0 * inputs[:, 0]
    for power, slopes in enumerate(hyper.noise_slopes, start=1):
        log_noise = log_noise + inputs.clip(-1, 1) ** power @ slopes
    return xp.exp(2 * log_noise) + LEAST_NOISE_VARIANCE
