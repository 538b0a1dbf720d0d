"""Train a network, and keep the weights that did best on the validation tests."""

import math
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from socpipe.errors import SocpipeError
from socpipe.runtime.card import Progress
from socpipe.runtime.chain import run_stages
from socpipe.runtime.network import Fnn, Gru
from socpipe.runtime.stage import OUT_SOC
from socpipe.settings.estimators import FnnSettings, GruSettings, NetworkSettings
from socpipe.training.device import choose_device
from socpipe.training.job import Fit, Job
from socpipe.training.networks.learner import History, Learner, resume, save_checkpoint
from socpipe.training.networks.network import Network
from socpipe.training.threads import one_thread
from socpipe.training.training_set import TrainingSet, prepare_training_set
from socpipe.training.windows import Windows, consecutive_windows, single_steps

_CHECKS = 25
_WARM_UP_SHARE = 0.03


def fit_fnn(job: Job[FnnSettings]) -> Fit:
    options = job.options
    prepared = prepare_training_set(job, pieces=job.budget(1000, least=100))
    network = Network(len(prepared.inputs.chosen), (), options.units, 0.0, job.seed)
    batches = single_steps(prepared.training, options.batch_size, job.random())
    summary = f"feed-forward network of {options.units} sigmoid units"
    return _train(job, network, prepared, batches, summary)


def fit_gru(job: Job[GruSettings]) -> Fit:
    options = job.options
    pieces = job.budget(2 * options.updates // 3 + 1, least=100)
    prepared = prepare_training_set(job, pieces, wakings=2 * pieces)
    inputs = len(prepared.inputs.chosen)
    network = Network(inputs, options.units, options.dense_units, options.dropout, job.seed)
    batches = consecutive_windows(
        prepared.training, options.batch_size, options.window_steps, job.random()
    )
    units = " + ".join(map(str, options.units))
    summary = f"GRU of {units} units on {options.step_s:g} s steps"
    return _train(job, network, prepared, batches, summary)


def _train(
    job: Job[NetworkSettings],
    network: Network,
    prepared: TrainingSet,
    batches: Iterator[Windows],
    summary: str,
) -> Fit:
    options, device = job.options, choose_device(job.device)
    training = prepared.training
    inputs = prepared.inputs.of_steps(training.steps)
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
            stage = learner.averaged.to_stage(prepared.inputs, options.learn_spread)
            progress = Progress(
                seconds=time.perf_counter() - started,
                done=last / updates,
                training_loss=_finite(float(torch.stack(squares).mean())),
                validation_rmse_pct=_finite(_validation_rmse_pct(stage, prepared)),
            )
            history.updates = last
            history.curve.append(progress)
            if _checks_since_best(history) == 0:
                weights = learner.averaged.state_dict().items()
                history.best_weights = {name: value.cpu().clone() for name, value in weights}
            if path:
                save_checkpoint(path, learner, history)
            job.report(progress)
    network.load_state_dict(history.best_weights)
    return Fit((network.to_stage(prepared.inputs, options.learn_spread),), summary, device.type)


def _learning_rate(options: NetworkSettings, done: float) -> float:
    if not options.decay:
        return options.learning_rate
    return options.learning_rate * min(done / _WARM_UP_SHARE, 1.01 - done)


def _validation_rmse_pct(stage: Fnn | Gru, prepared: TrainingSet) -> float:
    soc = run_stages((stage,), prepared.validation.steps)[:, OUT_SOC]
    return 100 * float(np.mean(prepared.validation.rmse_by_episode(soc)))


def _checks_since_best(history: History) -> int:
    errors = [progress.validation_rmse_pct or 0.0 for progress in reversed(history.curve)]
    return int(np.argmin(errors)) if errors else 0


def _finite(error: float) -> float:
    if not math.isfinite(error):
        raise SocpipeError("Training diverged. Lower learning_rate in socpipe.toml.")
    return error
