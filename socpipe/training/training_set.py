"""What a learned model trains and validates on: episodes, and their scaled inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.history import LabelledTest
from socpipe.runtime.inputs import Inputs
from socpipe.settings.estimators import LearnedSettings
from socpipe.training.episodes import Episodes, random_starts, to_episodes, with_random_faults
from socpipe.training.filters import identified_circuit
from socpipe.training.job import Job
from socpipe.training.simulated_drives import simulate_episodes

_WAKING_S, _SHORT_EPISODE_S, _LONG_EPISODE_S = 470.0, 1280.0, 10240.0
_LONG_SHARE = 0.25


@dataclass(frozen=True)
class TrainingSet:
    inputs: Inputs
    training: Episodes
    validation: Episodes
    measured_steps: int
    """The labelled steps of the training tests as they are."""


def prepare_training_set(job: Job[LearnedSettings], pieces: int, wakings: int = 0) -> TrainingSet:
    """With `augment`, training also has this many pieces, from random starts and faulty sensors.

    `wakings` are further, brief ones: most of the error from an unknown start is made in its first
    two minutes.
    """
    data, random = job.data, job.random()
    training = to_episodes(data.training, job.sampling)
    inputs = Inputs.unscaled(job.options, data.capacity_ah, job.has_temperature)
    inputs = inputs.scaled_to(inputs.of_steps(training.steps)[training.labelled])
    measured_steps, validation = int(training.labelled.sum()), list(data.validation)
    if job.options.augment:
        extra = to_episodes(_pieces(data.training, pieces, wakings, random), job.sampling)
        count = round(pieces * job.options.simulated)
        if count:
            ecm = identified_circuit(job)
            long = random.random(count) < _LONG_SHARE
            durations_s = np.where(long, _LONG_EPISODE_S, _SHORT_EPISODE_S)
            step_s = job.sampling.step_s
            extra = extra.followed_by(simulate_episodes(ecm, training, durations_s, step_s, random))
        training = training.followed_by(extra)
        validation += random_starts(data.validation, len(validation), _LONG_EPISODE_S, random)
    return TrainingSet(inputs, training, to_episodes(validation, job.sampling), measured_steps)


def _pieces(
    tests: Sequence[LabelledTest], count: int, wakings: int, random: np.random.Generator
) -> Iterator[LabelledTest]:
    long = round(count * _LONG_SHARE)
    numbers = {_LONG_EPISODE_S: long, _SHORT_EPISODE_S: count - long, _WAKING_S: wakings}
    for duration_s, number in numbers.items():
        for piece in random_starts(tests, number, duration_s, random):
            yield with_random_faults(piece, random)
