"""Train a network, and keep the weights that did best on the validation tests."""

import math
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from socpipe.errors import SocpipeError
from socpipe.features.windows import Windows
from socpipe.model.card import Progress
from socpipe.model.lessons import Lessons
from socpipe.model.networks.checkpoint import History, resume, save_checkpoint
from socpipe.model.networks.learner import Learner
from socpipe.model.networks.network import Network
from socpipe.model.networks.running import NetworkCore
from socpipe.model.seam import Fit, Job, Weights, run_core
from socpipe.settings.estimators import NetworkSettings
from socpipe.training.device import choose_device
from socpipe.training.threads import one_thread

_CHECKS = 25
_WARM_UP_SHARE = 0.03


def train(
    job: Job[NetworkSettings],
    network: Network,
    lessons: Lessons,
    batches: Iterator[Windows],
    summary: str,
) -> Fit:
    options, device = job.options, choose_device(job.device)
    training = lessons.training
    inputs = lessons.inputs.of_steps(training.steps)
    learner = Learner(network, inputs, training.soc, options, device)
    path = job.checkpoint / "training.safetensors" if job.checkpoint else None
    history = resume(path, learner) if path else History()
    for progress in history.curve:
        job.report(progress)

    updates = job.budget(options.updates, least=_CHECKS)
    started = time.perf_counter() - (history.curve[-1].seconds if history.curve else 0)
    batches = islice(batches, history.updates, None)
    with one_thread():
        while history.updates < updates and _checks_since_best(history) < options.patience:
            last = min(history.updates + math.ceil(updates / _CHECKS), updates)
            squares = [
                learner.learn(next(batches), update, _learning_rate(options, update / updates))
                for update in range(history.updates + 1, last + 1)
            ]
            weights = {**lessons.inputs.to_weights(), **_stored(learner.averaged, options)}
            progress = Progress(
                seconds=time.perf_counter() - started,
                done=last / updates,
                training_loss=_finite(float(torch.stack(squares).mean())),
                validation_rmse_pct=_finite(_validation_rmse_pct(weights, lessons)),
            )
            history.updates = last
            history.curve.append(progress)
            if _checks_since_best(history) == 0:
                history.best_weights = weights
            if path:
                save_checkpoint(path, learner, history)
            job.report(progress)
    return Fit(history.best_weights, summary, device.type)


def _learning_rate(options: NetworkSettings, done: float) -> float:
    if not options.decay:
        return options.learning_rate
    return options.learning_rate * min(done / _WARM_UP_SHARE, 1.01 - done)


def _stored(network: Network, options: NetworkSettings) -> Weights:
    weights = network.to_weights()
    if not options.learn_spread:
        weights["output.weight"][1] = weights["output.bias"][1] = 0
    return weights


def _validation_rmse_pct(weights: Weights, lessons: Lessons) -> float:
    soc, _ = run_core(NetworkCore(weights), lessons.validation.steps)
    return 100 * float(np.mean(lessons.validation.rmse_by_episode(soc)))


def _checks_since_best(history: History) -> int:
    errors = [progress.validation_rmse_pct or 0.0 for progress in reversed(history.curve)]
    return int(np.argmin(errors)) if errors else 0


def _finite(error: float) -> float:
    if not math.isfinite(error):
        raise SocpipeError("Training diverged. Lower learning_rate in socpipe.toml.")
    return error
