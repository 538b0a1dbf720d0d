"""Exact and sparse GP regression: the loss of each, and the posterior that it gives.

The exact form is algorithm 2.1 of Rasmussen and Williams (2006). The sparse one is the collapsed
bound of Titsias (2009). With L L' = K(inducing, inducing) and A = L⁻¹ K(inducing, inputs) / noise,
all that the rows contribute is A A' and A (target / noise). Those are sums, so memory does not grow
with the rows.
"""

import math

import torch
from torch import Tensor

from socpipe.errors import SocpipeError
from socpipe.training.gaussian.kernels import Hyperparameters, covariance, embed, noise_variance

_CHUNK_ROWS = 1024
_JITTER = 1e-11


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
    points = embed(hyper, inputs, torch)
    noise = torch.diag(noise_variance(hyper, inputs, torch))
    noisy: Tensor = covariance(kernel, hyper, points, points, torch) + noise
    return noisy


def sparse_loss(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> Tensor:
    """An upper bound on the negative log marginal likelihood, tight with every input inducing."""
    _, gram, projected = _sums(kernel, hyper, inputs, target, inducing)
    inner = _cholesky(_identity_like(gram) + gram)
    noise = noise_variance(hyper, inputs, torch)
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
    points = embed(hyper, inducing, torch)
    factor = _cholesky(covariance(kernel, hyper, points, points, torch), _JITTER)
    gram, projected = torch.zeros_like(factor), factor.new_zeros(len(factor), 1)
    for first in range(0, len(inputs), _CHUNK_ROWS):
        rows = slice(first, first + _CHUNK_ROWS)
        precision = noise_variance(hyper, inputs[rows], torch).rsqrt()
        cross = covariance(kernel, hyper, points, embed(hyper, inputs[rows], torch), torch)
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


def _solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)  # type: ignore[no-any-return]


def _times_transpose(matrix: Tensor) -> Tensor:
    if matrix.requires_grad or not matrix.is_cpu:
        return matrix @ matrix.T
    # NumPy sees that the product is symmetric, and works out only half of it.
    return torch.from_numpy((values := matrix.numpy()) @ values.T)


def _identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
