"""Climb the marginal likelihood from several starts, by L-BFGS within bounds."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from socpipe.arrays import Array
from socpipe.settings.estimators import GprSettings
from socpipe.training.gaussian.kernels import Hyperparameters

# Inputs span -1..1 and SoC 0..1, so these leave every sensible model inside.
_BOUNDS = Hyperparameters(
    log_lengths=(math.log(0.02), math.log(1e3)),
    directions=(-30, 30),
    log_periods=(math.log(0.1), math.log(100)),
    log_periodic_lengths=(math.log(0.05), math.log(1e3)),
    log_signal=(math.log(1e-3), math.log(10)),
    log_alpha=(math.log(0.01), math.log(1e3)),
    log_noise=(math.log(1e-4), 0),
    noise_slopes=(-2, 2),
)


def starts(
    options: GprSettings, inputs: int, random: np.random.Generator
) -> Iterator[Hyperparameters]:
    periodic = inputs if options.kernel == "quasi_periodic" else 0
    for restart in range(options.restarts + 1):
        scatter = 0.8 if restart else 0.0
        yield Hyperparameters(
            log_lengths=random.normal(1.0, scatter, inputs),
            directions=random.normal(0.0, 0.1, (inputs, options.directions)),
            log_periods=random.normal(1.0, scatter, periodic),
            log_periodic_lengths=random.normal(1.5, scatter, periodic),
            log_signal=np.array(math.log(0.3)),
            log_alpha=np.array(0.0),
            log_noise=np.array(math.log(0.03)),
            noise_slopes=np.zeros((2 if options.varying_noise else 0, inputs)),
        )


def minimise(
    loss: Callable[[Hyperparameters], Tensor],
    start: Hyperparameters,
    iterations: int,
    device: torch.device,
    on_iteration: Callable[[float], None],
) -> tuple[float, Hyperparameters]:
    edges = np.cumsum([part.size for part in start])[:-1]

    def unpacked(vector: Array) -> Hyperparameters:
        parts = zip(np.split(vector, edges), start, strict=True)
        return Hyperparameters(*(values.reshape(like.shape) for values, like in parts))

    def value_and_gradient(vector: Array) -> tuple[float, Array]:
        hyper = on_device(unpacked(vector), device)
        value = loss(Hyperparameters(*(part.requires_grad_() for part in hyper)))
        slopes = torch.autograd.grad(value, hyper, materialize_grads=True)
        return value.item(), torch.cat([slope.flatten() for slope in slopes]).cpu().numpy()

    result = scipy.optimize.minimize(
        value_and_gradient,
        np.concatenate([part.ravel() for part in start]),
        method="L-BFGS-B",
        jac=True,
        bounds=[limit for limit, part in zip(_BOUNDS, start, strict=True) for _ in part.flat],
        callback=lambda intermediate_result: on_iteration(intermediate_result.fun),
        options={"maxiter": iterations, "maxfun": 2 * iterations + 10, "maxcor": 40, "ftol": 1e-7},
    )
    return float(result.fun), unpacked(result.x)


def on_device(hyper: Hyperparameters, device: torch.device) -> Hyperparameters:
    return Hyperparameters(*(torch.tensor(part, device=device) for part in hyper))
