"""Exact GP regression (Rasmussen and Williams 2006, algorithm 2.1)."""

import math

import torch
from torch import Tensor

from socpipe.training.gaussian.algebra import cholesky, identity_like, solve_lower
from socpipe.training.gaussian.kernels import Hyperparameters, covariance, embed, noise_variance


def loss(kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor) -> Tensor:
    """The negative log marginal likelihood."""
    noisy = _noisy_covariance(kernel, hyper, inputs)
    with torch.no_grad():
        factor = cholesky(noisy)
        inverse = torch.cholesky_inverse(factor)
        coefficients = inverse @ target
        value = target @ coefficients / 2 + factor.diagonal().log().sum()
        slope = (inverse - coefficients.outer(coefficients)) / 2
    # The gradient in closed form costs a third of what autograd takes through the factor.
    linear = (noisy * slope).sum()
    return value + len(target) * math.log(2 * math.pi) / 2 + (linear - linear.detach())


def condition(
    kernel: str, hyper: Hyperparameters, inputs: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """A `Posterior`'s coefficients and explained, with the inputs as its points."""
    factor = cholesky(_noisy_covariance(kernel, hyper, inputs))
    explained = solve_lower(factor, identity_like(factor))
    return explained.T @ (explained @ target), explained


def _noisy_covariance(kernel: str, hyper: Hyperparameters, inputs: Tensor) -> Tensor:
    points = embed(hyper, inputs, torch)
    noise = torch.diag(noise_variance(hyper, inputs, torch))
    noisy: Tensor = covariance(kernel, hyper, points, points, torch) + noise
    return noisy
