"""Fit and run `fused`: the learned estimate is given, and the filter is fitted around it."""

import numpy as np

from socpipe.estimators.cell.identify import identify_rc_model
from socpipe.estimators.cell.model import CellModel
from socpipe.estimators.fused import filter
from socpipe.estimators.fused.filter import Trust
from socpipe.estimators.kinds import new_core
from socpipe.estimators.seam import Fit, Job, Weights, below, prefixed, run_core
from socpipe.features.episodes import to_episodes
from socpipe.features.signals import Array
from socpipe.settings.estimators import FusedSettings

BASES = ("gru", "gpr", "fnn")


def fit(job: Job[FusedSettings]) -> Fit:
    assert job.base is not None
    kind, base_weights = job.base
    episodes = to_episodes(job.data.training, job.sampling)
    cell = identify_rc_model(episodes, job.data.capacity_ah, job.has_temperature)
    weights = {**prefixed(kind, base_weights), **cell.to_weights(), "trust": np.array(Trust())}
    return Fit(weights, f"{kind}, a cell model and counted charge in one filter")


class Core:
    def __init__(self, weights: Weights) -> None:
        kind = next(kind for kind in BASES if below(kind, weights))
        self._base = new_core(kind, below(kind, weights))
        cell = CellModel.from_weights(weights)
        self._arguments = (cell, Trust(*weights["trust"].tolist()), *filter.new_belief())

    def advance(self, step: Array) -> tuple[float, float]:
        return filter.advance(*self._arguments, step, *self._base.advance(step))

    def run(self, steps: Array) -> tuple[Array, Array]:
        return filter.run(*self._arguments, steps, *run_core(self._base, steps))
