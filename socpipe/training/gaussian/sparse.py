"""Sparse GP regression on inducing points, by the collapsed bound of Titsias (2009).

With L L' = K(inducing, inducing) and A = L⁻¹ K(inducing, inputs) / noise, all that the rows
contribute is A A' and A (target / noise). Those are sums, so memory does not grow with the rows.
"""

import math

import torch
from torch import Tensor

from socpipe.training.gaussian.algebra import cholesky, identity_like, solve_lower, times_transpose
from socpipe.training.gaussian.kernels import Hyperparameters, covariance, embed, noise_variance

_CHUNK_ROWS = 1024
_JITTER = 1e-11


def loss(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> Tensor:
    """An upper bound on the negative log marginal likelihood, tight with every input inducing."""
    _, gram, projected = _sums(kernel, hyper, inputs, target, inducing)
    inner = cholesky(identity_like(gram) + gram)
    noise = noise_variance(hyper, inputs, torch)
    misfit = (target.square() / noise).sum() - solve_lower(inner, projected).square().sum()
    complexity = 2 * inner.diagonal().log().sum() + (2 * math.pi * noise).log().sum()
    left_out = (torch.exp(2 * hyper.log_signal) / noise).sum() - gram.diagonal().sum()
    bound: Tensor = (misfit + complexity + left_out) / 2
    return bound


def condition(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Posterior`'s coefficients and explained, with the inducing inputs as its points."""
    factor, gram, projected = _sums(kernel, hyper, inputs, target, inducing)
    identity = identity_like(gram)
    whiten = solve_lower(factor, identity)
    remaining = torch.cholesky_inverse(cholesky(identity + gram))
    # I - remaining = U U' with U upper triangular, which keeps `explained` lower triangular.
    upper = cholesky((identity - remaining).flip(0, 1)).flip(0, 1)
    return whiten.T @ (remaining @ projected[:, 0]), upper.T @ whiten


def _sums(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor, inducing: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """L, A A' and A (target / noise)."""
    points = embed(hyper, inducing, torch)
    factor = cholesky(covariance(kernel, hyper, points, points, torch), _JITTER)
    gram, projected = torch.zeros_like(factor), factor.new_zeros(len(factor), 1)
    for first in range(0, len(inputs), _CHUNK_ROWS):
        rows = slice(first, first + _CHUNK_ROWS)
        precision = noise_variance(hyper, inputs[rows], torch).rsqrt()
        cross = covariance(kernel, hyper, points, embed(hyper, inputs[rows], torch), torch)
        scaled = solve_lower(factor, cross * precision)
        gram = gram + times_transpose(scaled)
        projected = projected + scaled @ (target[rows] * precision)[:, None]
    return factor, gram, projected
