"""Exact and sparse GP regression: the loss of each, and the posterior that it gives.

Each ARD kernel is a function of the squared distance r² between embedded inputs.

The exact form is algorithm 2.1 of Rasmussen and Williams (2006). The sparse one is the collapsed
bound of Titsias (2009). With L L' = K(inducing, inducing) and A = L⁻¹ K(inducing, inputs) / noise,
all that the rows contribute is A A' and A (target / noise). Those are sums, so memory does not grow
with the rows.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from socpipe.errors import SocpipeError
from socpipe.runtime.gaussian_process import LEAST_NOISE_VARIANCE

_CHUNK_ROWS = 1024
_JITTER = 1e-11
_solve_lower = partial(torch.linalg.solve_triangular, upper=False)


class Hyperparameters(NamedTuple):
    """Of a zero-mean process over d inputs. The positive ones are held as logarithms."""

    log_lengths: Tensor
    """(d,)"""
    directions: Tensor
    """(d, k): oblique axes, whose distances add to those along the inputs."""
    log_periods: Tensor
    log_periodic_lengths: Tensor
    """(d,) each for the quasi-periodic kernel; otherwise empty."""
    log_signal: Tensor
    log_alpha: Tensor
    """The rational quadratic's mixture of scales."""
    log_noise: Tensor
    noise_slopes: Tensor
    """(2, d): how the noise's logarithm follows each input and its square; or (0, d)."""


def embed(hyper: Hyperparameters, inputs: Tensor) -> Tensor:
    """(n, d) -> (n, e). On a circle, -r²/2 becomes the periodic kernel's -2 sin²(πΔ/p) / l²."""
    parts = [inputs * torch.exp(-hyper.log_lengths), inputs @ hyper.directions]
    if len(hyper.log_periods):
        angle = 2 * math.pi * inputs * torch.exp(-hyper.log_periods)
        radius = torch.exp(-hyper.log_periodic_lengths)
        parts += [radius * torch.cos(angle), radius * torch.sin(angle)]
    return torch.hstack(parts)


def covariance(kernel: str, hyper: Hyperparameters, a: Tensor, b: Tensor) -> Tensor:
    """(n, e), (m, e), both embedded -> (n, m)"""
    squared = (a * a).sum(1)[:, None] + ((b * b).sum(1) - (2 * a) @ b.T)
    # The floor keeps the square root's gradient finite where points coincide.
    correlation = _correlation(kernel, squared.clip(min=1e-18), hyper.log_alpha.exp())
    return torch.exp(2 * hyper.log_signal) * correlation


def _correlation(kernel: str, squared: Tensor, alpha: Tensor) -> Tensor:
    if kernel == "exponential":
        return torch.exp(-squared.sqrt())
    if kernel == "matern32":
        distance = torch.sqrt(3 * squared)
        return (1 + distance) * torch.exp(-distance)
    if kernel == "matern52":
        distance = torch.sqrt(5 * squared)
        return (1 + distance + 5 / 3 * squared) * torch.exp(-distance)
    if kernel == "rational_quadratic":
        return torch.pow(1 + squared / (2 * alpha), -alpha)
    return torch.exp(-0.5 * squared)


def noise_variance(hyper: Hyperparameters, inputs: Tensor) -> Tensor:
    """(n, d) -> (n,). Beyond the training range, which is -1..1, it is held."""
    log_noise = hyper.log_noise + 0 * inputs[:, 0]
    for power, slopes in enumerate(hyper.noise_slopes, start=1):
        log_noise = log_noise + inputs.clip(-1, 1) ** power @ slopes
    return torch.exp(2 * log_noise) + LEAST_NOISE_VARIANCE


def exact_loss(kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor) -> Tensor:
    """The negative log marginal likelihood."""
    noisy = _noisy_covariance(kernel, hyper, inputs)
    with torch.no_grad():
        factor = _cholesky(noisy)
        inverse = torch.cholesky_inverse(factor)
        coefficients = inverse @ target
        value = target @ coefficients / 2 + factor.diagonal().log().sum()
        slope = (inverse - coefficients.outer(coefficients)) / 2
    # The gradient in closed form costs a third of what autograd takes through the factor.
    linear = (noisy * slope).sum()
    return value + len(target) * math.log(2 * math.pi) / 2 + (linear - linear.detach())


def exact_posterior(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Posterior`'s coefficients and explained, with the inputs as its points."""
    factor = _cholesky(_noisy_covariance(kernel, hyper, inputs))
    explained = _solve_lower(factor, _identity_like(factor))
    return explained.T @ (explained @ target), explained


def _noisy_covariance(kernel: str, hyper: Hyperparameters, inputs: Tensor) -> Tensor:
    points = embed(hyper, inputs)
    return covariance(kernel, hyper, points, points) + noise_variance(hyper, inputs).diag()


def sparse_loss(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> Tensor:
    """An upper bound on the negative log marginal likelihood, tight with every input inducing."""
    _, gram, projected = _sums(kernel, hyper, inputs, target, inducing)
    inner = _cholesky(_identity_like(gram) + gram)
    noise = noise_variance(hyper, inputs)
    misfit = (target.square() / noise).sum() - _solve_lower(inner, projected).square().sum()
    complexity = 2 * inner.diagonal().log().sum() + (2 * math.pi * noise).log().sum()
    left_out = (torch.exp(2 * hyper.log_signal) / noise).sum() - gram.diagonal().sum()
    bound: Tensor = (misfit + complexity + left_out) / 2
    return bound


def sparse_posterior(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Posterior`'s coefficients and explained, with the inducing inputs as its points."""
    factor, gram, projected = _sums(kernel, hyper, inputs, target, inducing)
    identity = _identity_like(gram)
    whiten = _solve_lower(factor, identity)
    remaining = torch.cholesky_inverse(_cholesky(identity + gram))
    # I - remaining = U U' with U upper triangular, which keeps `explained` lower triangular.
    upper = _cholesky((identity - remaining).flip(0, 1)).flip(0, 1)
    return whiten.T @ (remaining @ projected[:, 0]), upper.T @ whiten


def _sums(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """L, A A' and A (target / noise)."""
    points = embed(hyper, inducing)
    factor = _cholesky(covariance(kernel, hyper, points, points), _JITTER)
    gram, projected = torch.zeros_like(factor), factor.new_zeros(len(factor), 1)
    for first in range(0, len(inputs), _CHUNK_ROWS):
        rows = slice(first, first + _CHUNK_ROWS)
        precision = noise_variance(hyper, inputs[rows]).rsqrt()
        cross = covariance(kernel, hyper, points, embed(hyper, inputs[rows]))
        scaled = _solve_lower(factor, cross * precision)
        gram = gram + _times_transpose(scaled)
        projected = projected + scaled @ (target[rows] * precision)[:, None]
    return factor, gram, projected


def _cholesky(matrix: Tensor, least_jitter: float = 0.0) -> Tensor:
    """The lower factor, after the least addition to the diagonal that lets it exist."""
    size = matrix.diagonal().mean().detach()
    for jitter in (least_jitter, 1e-9, 1e-7, 1e-5, 1e-3):
        factor, failed = torch.linalg.cholesky_ex(matrix + jitter * size * _identity_like(matrix))
        if failed.is_meta or not failed:
            return factor  # type: ignore[no-any-return]
    raise SocpipeError("The GP's covariance is not finite. Try another kernel, or fewer inputs.")


def _times_transpose(matrix: Tensor) -> Tensor:
    if matrix.requires_grad or not matrix.is_cpu:
        return matrix @ matrix.T
    # NumPy sees that the product is symmetric, and works out only half of it.
    return torch.from_numpy((values := matrix.numpy()) @ values.T)


def _identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
