"""Fit a Gaussian process to a table: hyperparameters on a sample, the posterior on all rows."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from socpipe.arrays import Array
from socpipe.runtime.gaussian_process import KERNELS, Kernel, Posterior
from socpipe.settings.estimators import GprSettings
from socpipe.training.gaussian import exact, sparse
from socpipe.training.gaussian.kernels import Hyperparameters, embed
from socpipe.training.gaussian.likelihood import minimise, on_device, starts

_LIKELIHOOD_POINTS = {"exact": 1000, "sparse": 4096}
_CLUSTERED_POINTS = 16_384
_LIKELIHOOD_INDUCING_POINTS = 160


def fit_posterior(
    inputs: Array,
    soc: Array,
    options: GprSettings,
    random: np.random.Generator,
    device: torch.device,
    on_iteration: Callable[[float], None] = lambda loss: None,
) -> Posterior:
    """`options.method` must be exact or sparse."""
    kernel, offset = options.kernel, float(soc.mean())
    x, y = torch.from_numpy(inputs).to(device), torch.from_numpy(soc - offset).to(device)
    sample = random.permutation(len(soc))
    few = sample[: options.likelihood_points or _LIKELIHOOD_POINTS[options.method]]

    def inducing(hyper: Hyperparameters, rows: Array, count: int) -> Tensor:
        return torch.from_numpy(_centres(hyper, rows, count, random)).to(device)

    def climb(hyper: Hyperparameters) -> tuple[float, Hyperparameters]:
        if options.method == "exact":
            return minimise(
                lambda trial: exact.loss(kernel, trial, x[few], y[few]) / len(few),
                *(hyper, options.iterations, device, on_iteration),
            )
        # The inducing points are placed again once the first round has shown which inputs count.
        for iterations in (options.iterations // 3, options.iterations - options.iterations // 3):
            z = inducing(
                hyper, inputs[few], min(options.inducing_points, _LIKELIHOOD_INDUCING_POINTS)
            )
            value, hyper = minimise(
                lambda trial, z=z: sparse.loss(kernel, trial, x[few], y[few], z) / len(few),  # type: ignore[misc]
                *(hyper, max(iterations, 1), device, on_iteration),
            )
        return value, hyper

    _, hyper = min(map(climb, starts(options, inputs.shape[1], random)), key=lambda end: end[0])
    if options.method == "exact":
        z = x
        solved = exact.condition(kernel, on_device(hyper, device), x, y)
    else:
        z = inducing(hyper, inputs[sample[:_CLUSTERED_POINTS]], options.inducing_points)
        solved = sparse.condition(kernel, on_device(hyper, device), x, y, z)
    return to_posterior(kernel, hyper, offset, z.cpu().numpy(), solved)


def to_posterior(
    kernel: str, hyper: Hyperparameters, offset: float, inputs: Array, solved: tuple[Tensor, Tensor]
) -> Posterior:
    """The form that runs without torch."""
    coefficients, explained = (part.cpu().numpy() for part in solved)
    stored = Kernel.from_logarithms(KERNELS.index(kernel), hyper._asdict())
    triangle = explained[np.tril_indices(len(inputs))]
    return Posterior(stored, offset, embed(hyper, inputs, np), coefficients, triangle)


def _centres(
    hyper: Hyperparameters, inputs: Array, count: int, random: np.random.Generator
) -> Array:
    """The mean input of each cluster, with distance as the kernel measures it."""
    if len(inputs) <= count:
        return inputs
    clusters = KMeans(count, max_iter=10, n_init=1, random_state=int(random.integers(2**31)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Repeated rows: fewer clusters do.
        cluster = clusters.fit_predict(embed(hyper, inputs, np))
    return np.array([inputs[cluster == each].mean(axis=0) for each in np.unique(cluster)])
