"""Train a network, and keep the weights that did best on the validation tests."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from socpipe.errors import SocpipeError
from socpipe.runtime.card import Progress
from socpipe.runtime.chain import run_stages
from socpipe.runtime.stage import OUT_SOC
from socpipe.settings.estimators import FnnSettings, GruSettings, NetworkSettings
from socpipe.training import training_set
from socpipe.training.device import choose_device
from socpipe.training.job import Fit, Job
from socpipe.training.networks.learner import Learner
from socpipe.training.networks.network import Network
from socpipe.training.training_set import TrainingSet, Windows, prepare_training_set

_CHECKS = 25
_WARM_UP_SHARE = 0.03


def fit_fnn(job: Job[FnnSettings]) -> Fit:
    options = job.options
    prepared = prepare_training_set(job, pieces=job.budget(1000, least=100))
    network = Network(len(prepared.inputs.chosen), (), options.units, 0.0, job.settings.seed)
    batches = training_set.single_steps(prepared.training, options.batch_size, job.random())
    summary = f"feed-forward network of {options.units} sigmoid units"
    return _train(job, network, prepared, batches, summary)


def fit_gru(job: Job[GruSettings]) -> Fit:
    options = job.options
    pieces = job.budget(2 * options.updates // 3 + 1, least=100)
    prepared = prepare_training_set(job, pieces, wakings=2 * pieces)
    inputs = len(prepared.inputs.chosen)
    network = Network(
        inputs, options.units, options.dense_units, options.dropout, job.settings.seed
    )
    batches = training_set.consecutive_windows(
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
    options, device = job.options, choose_device(job.settings.device)
    inputs, training, validation, _ = prepared
    learner = Learner(network, inputs.of_steps(training.steps), training.soc, options, device)
    path = job.checkpoint and job.checkpoint / "training.safetensors"
    if path and (earlier := learner.resume(path)):
        job.curve, job.started_s = earlier, job.started_s - earlier[-1].seconds

    updates = job.budget(options.updates, least=_CHECKS)
    between = math.ceil(updates / _CHECKS)
    batches = islice(batches, between * len(job.curve), None)
    for done in range(between * len(job.curve), updates, between):
        if _checks_since_best(job.curve) >= options.patience:
            break
        last = min(done + between, updates)
        squares = [
            learner.learn(next(batches), update, _learning_rate(options, update / updates))
            for update in range(done + 1, last + 1)
        ]
        stage = learner.averaged.to_stage(inputs, options.learn_spread)
        error_pct = validation.rmse_pct(run_stages((stage,), validation.steps)[:, OUT_SOC])
        if not math.isfinite(error_pct + (loss := float(torch.stack(squares).mean()))):
            raise SocpipeError("Training diverged. Lower learning_rate in socpipe.toml.")
        job.record(done=last / updates, training_loss=loss, validation_rmse_pct=error_pct)
        if _checks_since_best(job.curve) == 0:
            learner.best.load_state_dict(learner.averaged.state_dict())
        if path:
            learner.save(path, job.curve)
        job.on_progress(job.curve[-1])
    return Fit((learner.best.to_stage(inputs, options.learn_spread),), summary, device.type)


def _learning_rate(options: NetworkSettings, done: float) -> float:
    if not options.decay:
        return options.learning_rate
    return options.learning_rate * min(done / _WARM_UP_SHARE, 1.01 - done)


def _checks_since_best(curve: list[Progress]) -> int:
    errors = [progress.validation_rmse_pct or 0.0 for progress in reversed(curve)]
    return int(np.argmin(errors)) if errors else 0
