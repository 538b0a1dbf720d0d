"""What a learned model trains and validates on: episodes, their scaled inputs, and batches."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Mask, Rows
from socpipe.history import LabelledTest
from socpipe.runtime.inputs import Inputs
from socpipe.settings.estimators import LearnedSettings
from socpipe.training import faults
from socpipe.training.episodes import Episodes, random_starts, to_episodes
from socpipe.training.job import Job
from socpipe.training.simulated_drives import error_share, simulate_episodes

_WAKING_S, _SHORT_EPISODE_S, _LONG_EPISODE_S = 470.0, 1280.0, 10240.0
_LONG_SHARE = 0.25
_FEWEST_VALIDATION_STARTS = 16
"""With fewer, luck on one of them picks weights that are half trained."""


class TrainingSet(NamedTuple):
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
        faulty = _pieces(data.training, pieces, wakings, random)
        parts = [training, to_episodes(faulty, job.sampling)]
        if count := round(pieces * job.options.simulated):
            long = random.random(count) < _LONG_SHARE
            durations_s = np.where(long, _LONG_EPISODE_S, _SHORT_EPISODE_S)
            step_s, share = job.sampling.step_s, error_share(job.ecm, training)
            parts.append(simulate_episodes(job.ecm, training, durations_s, step_s, random, share))
        training = Episodes.joined(parts)
        starts = max(len(validation), _FEWEST_VALIDATION_STARTS)
        validation += random_starts(data.validation, starts, _LONG_EPISODE_S, random)
    return TrainingSet(inputs, training, to_episodes(validation, job.sampling), measured_steps)


def _pieces(
    tests: Sequence[LabelledTest], count: int, wakings: int, random: np.random.Generator
) -> Iterator[LabelledTest]:
    long = round(count * _LONG_SHARE)
    numbers = {_LONG_EPISODE_S: long, _SHORT_EPISODE_S: count - long, _WAKING_S: wakings}
    for duration_s, number in numbers.items():
        for piece in random_starts(tests, number, duration_s, random):
            yield faults.at_random(piece, random)


class Windows(NamedTuple):
    """A batch as row numbers into one table of steps, so that no window is ever copied."""

    rows: Rows
    """(steps, lanes)"""
    counts: Mask
    """(steps, lanes): False where there is no label, or the lane's episode is over."""
    continues: Mask
    """(lanes,): whether the window follows on from the lane's last one."""


def consecutive_windows(
    episodes: Episodes, lanes: int, steps: int, random: np.random.Generator
) -> Iterator[Windows]:
    """Each lane walks through an episode, then draws another: none crosses an end or a gap.

    A recurrent network keeps its state along a lane, so it learns both cold starts and long runs.
    """
    labelled, starts = episodes.labelled, episodes.starts
    last_label = np.maximum.reduceat(np.where(labelled, np.arange(len(labelled)), -1), starts)
    starts, ends = starts[last_label >= 0], last_label[last_label >= 0] + 1
    drawn = random.integers(len(starts), size=lanes)
    # The first episodes are cut short at random, or the lanes would march in step.
    position, end = starts[drawn], random.integers(starts[drawn], ends[drawn]) + 1
    continues = np.zeros(lanes, dtype=bool)
    while True:
        rows = position + np.arange(steps)[:, None]
        inside, rows = rows < end, np.minimum(rows, end - 1)
        yield Windows(rows, inside & labelled[rows], continues)
        continues = position + steps < end
        drawn = random.integers(len(starts), size=lanes)
        position = np.where(continues, position + steps, starts[drawn])
        end = np.where(continues, end, ends[drawn])


def single_steps(episodes: Episodes, lanes: int, random: np.random.Generator) -> Iterator[Windows]:
    """For a network with no memory: labelled steps, drawn at random."""
    labelled = np.flatnonzero(episodes.labelled)
    while True:
        rows = random.choice(labelled, size=(1, lanes))
        yield Windows(rows, np.ones((1, lanes), dtype=bool), np.zeros(lanes, dtype=bool))
