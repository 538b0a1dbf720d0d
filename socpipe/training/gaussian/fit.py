"""Gaussian-process regression from one step's inputs to SoC (Ozcan et al. 2016).

Hyperparameters are fitted on a sample, and the posterior on all rows. The marginal likelihood is
climbed from several starts, by L-BFGS within bounds.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from socpipe.arrays import Array
from socpipe.runtime.card import Progress
from socpipe.runtime.gaussian_process import KERNELS, Gpr, Kernel, Posterior
from socpipe.settings.estimators import GprSettings
from socpipe.training.device import choose_device
from socpipe.training.gaussian.inference import (
    exact_loss,
    exact_posterior,
    sparse_loss,
    sparse_posterior,
)
from socpipe.training.gaussian.kernels import Hyperparameters, embed
from socpipe.training.job import Fit, Job
from socpipe.training.threads import one_thread
from socpipe.training.training_set import prepare_training_set

EXACT_POINTS = 2000
_TITLES = {"matern32": "Matérn 3/2", "matern52": "Matérn 5/2", "quasi_periodic": "quasi-periodic"}
_LIKELIHOOD_POINTS = {"exact": 1000, "sparse": 4096}
_CLUSTERED_POINTS = 16_384
_LIKELIHOOD_INDUCING_POINTS = 160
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


def fit_gpr(job: Job[GprSettings]) -> Fit:
    options, started = job.options, time.perf_counter()
    prepared = prepare_training_set(job, pieces=job.budget(600, least=40))
    rows, most = np.flatnonzero(prepared.training.labelled), options.max_points
    small = min(prepared.measured_steps, most or np.inf) <= EXACT_POINTS
    method = options.method if options.method != "auto" else "exact" if small else "sparse"
    most = most or (EXACT_POINTS if method == "exact" else len(rows))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int))]
    inputs = prepared.inputs.of_steps(prepared.training.steps)[rows]

    iterations = job.budget(options.iterations, least=10)
    losses: list[float] = []

    def report(loss: float) -> None:
        losses.append(loss)
        done = min(len(losses) / (iterations * (options.restarts + 1)), 1)
        job.report(Progress(seconds=time.perf_counter() - started, done=done, training_loss=loss))

    device = choose_device(job.device, double_precision=True)
    options = options.model_copy(update={"method": method, "iterations": iterations})
    soc = prepared.training.soc[rows]
    with one_thread():
        posterior = fit_posterior(inputs, soc, options, job.random(), device, report)

    size = f"{len(rows):,} points"
    if method == "sparse":
        size = f"{len(posterior.points)} inducing points for {size}"
    title = _TITLES.get(options.kernel, options.kernel.replace("_", " "))
    return Fit(
        (Gpr(prepared.inputs, posterior),),
        f"{method} GP, {title}, {size}",
        device.type,
        dict(zip(prepared.inputs.names, _importance(posterior.kernel, inputs), strict=True)),
    )


def _importance(kernel: Kernel, inputs: Array) -> list[float]:
    """Each input's spread over its length scale, as a share of the sum over all inputs."""
    inverse_squares = kernel.inverse_lengths**2 + (kernel.directions**2).sum(axis=0)
    if len(kernel.radii):
        inverse_squares += (kernel.frequencies * kernel.radii) ** 2
    reach = inputs.std(axis=0) * np.sqrt(inverse_squares) + 1e-12
    return list(map(float, reach / reach.sum()))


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
                lambda trial: exact_loss(kernel, trial, x[few], y[few]) / len(few),
                *(hyper, options.iterations, device, on_iteration),
            )
        # The inducing points are placed again once the first round has shown which inputs count.
        for iterations in (options.iterations // 3, options.iterations - options.iterations // 3):
            z = inducing(
                hyper, inputs[few], min(options.inducing_points, _LIKELIHOOD_INDUCING_POINTS)
            )
            value, hyper = minimise(
                lambda trial, z=z: sparse_loss(kernel, trial, x[few], y[few], z) / len(few),  # type: ignore[misc]
                *(hyper, max(iterations, 1), device, on_iteration),
            )
        return value, hyper

    _, hyper = min(map(climb, starts(options, inputs.shape[1], random)), key=lambda end: end[0])
    if options.method == "exact":
        z = x
        solved = exact_posterior(kernel, on_device(hyper, device), x, y)
    else:
        z = inducing(hyper, inputs[sample[:_CLUSTERED_POINTS]], options.inducing_points)
        solved = sparse_posterior(kernel, on_device(hyper, device), x, y, z)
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
