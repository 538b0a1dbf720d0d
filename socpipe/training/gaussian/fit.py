"""Gaussian-process regression from one step's inputs to SoC (Ozcan et al. 2016)."""

import time

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.card import Progress
from socpipe.runtime.gaussian_process import Gpr, Kernel
from socpipe.settings.estimators import GprSettings
from socpipe.training.device import choose_device
from socpipe.training.gaussian.regression import fit_posterior
from socpipe.training.job import Fit, Job
from socpipe.training.threads import one_thread
from socpipe.training.training_set import prepare_training_set

EXACT_POINTS = 2000
_TITLES = {"matern32": "Matérn 3/2", "matern52": "Matérn 5/2", "quasi_periodic": "quasi-periodic"}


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
