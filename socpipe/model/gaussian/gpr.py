"""Gaussian-process regression from one step's inputs to SoC (Ozcan et al. 2016)."""

import time

import numpy as np

from socpipe.arrays import Array
from socpipe.features.inputs import Inputs
from socpipe.model.card import Progress
from socpipe.model.gaussian.kernels import Hyperparameters
from socpipe.model.gaussian.posterior import Posterior
from socpipe.model.lessons import prepare_lessons
from socpipe.model.seam import Fit, Job, Weights
from socpipe.settings.estimators import GprSettings
from socpipe.training.threads import one_thread

EXACT_POINTS = 2000
_BATCH_STEPS = 128
_TITLES = {"matern32": "Matérn 3/2", "matern52": "Matérn 5/2", "quasi_periodic": "quasi-periodic"}


def fit(job: Job[GprSettings]) -> Fit:
    # Imported here, so that running a stored model needs no torch.
    from socpipe.model.gaussian.regression import fit_posterior
    from socpipe.training.device import choose_device

    options, started = job.options, time.perf_counter()
    lessons = prepare_lessons(job, pieces=job.budget(600, least=40))
    rows, most = np.flatnonzero(lessons.training.labelled), options.max_points
    small = min(lessons.measured_steps, most or np.inf) <= EXACT_POINTS
    method = options.method if options.method != "auto" else "exact" if small else "sparse"
    most = most or (EXACT_POINTS if method == "exact" else len(rows))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int))]
    inputs = lessons.inputs.of_steps(lessons.training.steps)[rows]

    iterations = job.budget(options.iterations, least=10)
    losses: list[float] = []

    def report(loss: float) -> None:
        losses.append(loss)
        done = min(len(losses) / (iterations * (options.restarts + 1)), 1)
        job.report(Progress(seconds=time.perf_counter() - started, done=done, training_loss=loss))

    device = choose_device(job.device, double_precision=True)
    options = options.model_copy(update={"method": method, "iterations": iterations})
    soc = lessons.training.soc[rows]
    with one_thread():
        posterior = fit_posterior(inputs, soc, options, job.random(), device, report)

    size = f"{len(rows):,} points"
    if method == "sparse":
        size = f"{len(posterior.points)} inducing points for {size}"
    title = _TITLES.get(options.kernel, options.kernel.replace("_", " "))
    return Fit(
        {**lessons.inputs.to_weights(), **posterior.to_weights()},
        f"{method} GP, {title}, {size}",
        device.type,
        dict(zip(lessons.inputs.names, _importance(posterior.hyper, inputs), strict=True)),
    )


def _importance(hyper: Hyperparameters, inputs: Array) -> list[float]:
    """Each input's spread over its length scale, as a share of the sum over all inputs."""
    inverse_squares = np.exp(-2 * hyper.log_lengths) + (hyper.directions**2).sum(axis=1)
    if len(hyper.log_periods):
        inverse_squares += (2 * np.pi / np.exp(hyper.log_periods + hyper.log_periodic_lengths)) ** 2
    reach = inputs.std(axis=0) * np.sqrt(inverse_squares) + 1e-12
    return list(map(float, reach / reach.sum()))


class Core:
    def __init__(self, weights: Weights) -> None:
        self._inputs = Inputs.from_weights(weights)
        self._stream = self._inputs.stream()
        self._posterior = Posterior.from_weights(weights)

    def advance(self, step: Array) -> tuple[float, float]:
        soc, deviation = self._posterior.predict(self._stream.advance(step)[None])
        return soc.item(), deviation.item()

    def run(self, steps: Array) -> tuple[Array, Array]:
        # Batches of one shape, so that not even the rounding depends on the steps that follow.
        inputs = np.pad(self._inputs.of_steps(steps), ((0, -len(steps) % _BATCH_STEPS), (0, 0)))
        batches = inputs.reshape(-1, _BATCH_STEPS, inputs.shape[1])
        soc, deviation = np.hstack([self._posterior.predict(batch) for batch in batches])
        return soc[: len(steps)], deviation[: len(steps)]
