"""Training batches as row numbers into one table of steps, so that no window is ever copied."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from socpipe.training.episodes import Episodes


class Windows(NamedTuple):
    rows: NDArray[np.intp]
    """(steps, lanes)"""
    counts: NDArray[np.bool_]
    """(steps, lanes): False where there is no label, or the lane's episode is over."""
    continues: NDArray[np.bool_]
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
