"""Gaussian-process regression from one step's inputs to SoC (Ozcan et al. 2016).

Hyperparameters are fitted on a sample, and the posterior on more rows. The marginal likelihood is
climbed from several starts, by L-BFGS within bounds.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.optimize
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from socpipe.arrays import Array
from socpipe.runtime.gaussian_process import KERNELS, Gpr, Kernel, Posterior
from socpipe.settings.estimators import GprSettings
from socpipe.training.device import choose_device
from socpipe.training.gaussian import inference
from socpipe.training.gaussian.inference import Hyperparameters, embed
from socpipe.training.job import Fit, Job
from socpipe.training.training_set import prepare_training_set

EXACT_POINTS, _AUGMENTED_POINTS = 2000, 100_000
_TITLES = {"matern32": "Matérn 3/2", "matern52": "Matérn 5/2", "quasi_periodic": "quasi-periodic"}
_LIKELIHOOD_POINTS = {"exact": 1000, "sparse": 4096}
_CLUSTERED_POINTS = 16_384
_LIKELIHOOD_INDUCING_POINTS = 160
# Inputs span -1..1 and SoC 0..1, so these leave every sensible model inside.
_BOUNDS = {
    "log_lengths": (math.log(0.02), math.log(1e3)),
    "directions": (-30, 30),
    "log_periods": (math.log(0.1), math.log(100)),
    "log_periodic_lengths": (math.log(0.05), math.log(1e3)),
    "log_signal": (math.log(1e-3), math.log(10)),
    "log_alpha": (math.log(0.01), math.log(1e3)),
    "log_noise": (math.log(1e-4), 0),
    "noise_slopes": (-2, 2),
}


def fit_gpr(job: Job[GprSettings]) -> Fit:
    options = job.options
    prepared = prepare_training_set(job, pieces=job.budget(600, least=40))
    rows, most = np.flatnonzero(prepared.training.labelled), options.max_points
    small = min(prepared.measured_steps, most or np.inf) <= EXACT_POINTS
    method = options.method if options.method != "auto" else "exact" if small else "sparse"
    enough = _AUGMENTED_POINTS if options.augment else len(rows)
    most = most or (EXACT_POINTS if method == "exact" else enough)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int))]
    inputs = prepared.inputs.of_steps(prepared.training.steps)[rows]

    iterations = job.budget(options.iterations, least=10)

    def report(loss: float) -> None:
        done = min((len(job.curve) + 1) / (iterations * (options.restarts + 1)), 1)
        job.on_progress(job.record(done=done, training_loss=loss))

    device = choose_device(job.settings.device, double_precision=True)
    options = options.model_copy(update={"method": method, "iterations": iterations})
    soc = prepared.training.soc[rows]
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

    def climb(hyper: Hyperparameters) -> tuple[float, Hyperparameters]:
        if options.method == "exact":
            loss = partial(inference.exact_loss, kernel, inputs=x[few], target=y[few])
            return _minimise(loss, len(few), hyper, options.iterations, on_iteration)
        # The inducing points are placed again once the first round has shown which inputs count.
        count = min(options.inducing_points, _LIKELIHOOD_INDUCING_POINTS)
        for iterations in (options.iterations // 3, options.iterations - options.iterations // 3):
            z = _centres(hyper, x[few], count, random)
            loss = partial(inference.sparse_loss, kernel, inputs=x[few], target=y[few], inducing=z)
            value, hyper = _minimise(loss, len(few), hyper, max(iterations, 1), on_iteration)
        return value, hyper

    _, hyper = min(map(climb, starts(options, x, random)), key=lambda end: end[0])
    if options.method == "exact":
        z, solved = x, inference.exact_posterior(kernel, hyper, x, y)
    else:
        z = _centres(hyper, x[sample[:_CLUSTERED_POINTS]], options.inducing_points, random)
        solved = inference.sparse_posterior(kernel, hyper, x, y, z)
    return to_posterior(kernel, hyper, offset, z, solved)


def to_posterior(
    kernel: str, hyper: Hyperparameters, offset: float, z: Tensor, solved: tuple[Tensor, Tensor]
) -> Posterior:
    """The form that runs without torch. `z` are the inputs that it keeps."""
    points, coefficients, explained = (part.cpu().numpy() for part in (embed(hyper, z), *solved))
    fitted = {name: part.cpu().numpy() for name, part in hyper._asdict().items()}
    stored = Kernel.from_logarithms(KERNELS.index(kernel), fitted)
    return Posterior(stored, offset, points, coefficients, explained[np.tril_indices(len(points))])


def _centres(
    hyper: Hyperparameters, inputs: Tensor, count: int, random: np.random.Generator
) -> Tensor:
    """The mean input of each cluster, with distance as the kernel measures it."""
    if len(inputs) <= count:
        return inputs
    clusters = KMeans(count, max_iter=10, n_init=1, random_state=int(random.integers(2**31)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # Repeated rows.
        cluster = clusters.fit_predict(embed(hyper, inputs).cpu().numpy())
    rows = inputs.cpu().numpy()
    centres = np.array([rows[cluster == each].mean(axis=0) for each in np.unique(cluster)])
    return torch.from_numpy(centres).to(inputs.device)


def starts(
    options: GprSettings, x: Tensor, random: np.random.Generator
) -> Iterator[Hyperparameters]:
    inputs, to_tensor = x.shape[1], partial(torch.tensor, dtype=x.dtype, device=x.device)
    periodic = inputs if options.kernel == "quasi_periodic" else 0
    for restart in range(options.restarts + 1):
        scatter = 0.8 if restart else 0.0
        yield Hyperparameters(
            log_lengths=to_tensor(random.normal(1.0, scatter, inputs)),
            directions=to_tensor(random.normal(0.0, 0.1, (inputs, options.directions))),
            log_periods=to_tensor(random.normal(1.0, scatter, periodic)),
            log_periodic_lengths=to_tensor(random.normal(1.5, scatter, periodic)),
            log_signal=to_tensor(math.log(0.3)),
            log_alpha=to_tensor(0.0),
            log_noise=to_tensor(math.log(0.03)),
            noise_slopes=to_tensor(np.zeros((2 if options.varying_noise else 0, inputs))),
        )


def _minimise(
    loss: Callable[[Hyperparameters], Tensor],
    rows: int,
    start: Hyperparameters,
    iterations: int,
    on_iteration: Callable[[float], None],
) -> tuple[float, Hyperparameters]:
    """The least loss for each row, and where it lies."""
    sizes, device = [part.numel() for part in start], start.log_noise.device

    def unpacked(vector: Tensor) -> Hyperparameters:
        return Hyperparameters(*map(Tensor.view_as, torch.split(vector, sizes), start))

    def value_and_gradient(vector: Array) -> tuple[float, Array]:
        trial = torch.tensor(vector, device=device).requires_grad_()
        value = loss(unpacked(trial)) / rows
        return value.item(), torch.autograd.grad(value, trial)[0].cpu().numpy()

    result = scipy.optimize.minimize(
        value_and_gradient,
        torch.cat([part.flatten() for part in start]).cpu().numpy(),
        method="L-BFGS-B",
        jac=True,
        bounds=np.repeat([_BOUNDS[name] for name in start._fields], sizes, axis=0).tolist(),
        callback=lambda intermediate_result: on_iteration(intermediate_result.fun),
        options={"maxiter": iterations, "maxfun": 2 * iterations + 10, "maxcor": 40, "ftol": 1e-7},
    )
    return float(result.fun), unpacked(torch.tensor(result.x, device=device))
