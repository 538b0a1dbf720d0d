"""Fit and run `fused`: the learned estimate is given, and the filter is fitted around it."""

from collections.abc import Iterator
from itertools import product
from typing import get_args

import numpy as np

from socpipe.arrays import Array
from socpipe.features.episodes import to_episodes
from socpipe.model.cell.identify import identify_rc_model
from socpipe.model.cell.model import CellModel
from socpipe.model.fused import filter
from socpipe.model.fused.trust import Trust
from socpipe.model.kinds import new_core
from socpipe.model.rehearsal import rehearse
from socpipe.model.seam import Fit, Job, Weights, below, prefixed, run_core
from socpipe.settings.estimators import BaseName, FusedSettings

_MARGIN = 1.03


def fit(job: Job[FusedSettings]) -> Fit:
    assert job.base is not None
    kind, base_weights = job.base
    episodes = to_episodes(job.data.training, job.sampling)
    cell = identify_rc_model(episodes, job.data.capacity_ah, job.has_temperature)
    trial = rehearse(job)
    learned = run_core(new_core(kind, base_weights), trial.steps)

    def error(trust: Trust) -> float:
        soc, _ = filter.run(cell, trust, *filter.new_belief(), trial.steps, *learned)
        return trial.score(soc) * (1 if trust == Trust() else _MARGIN)

    trust = min(_candidates(), key=error)
    weights = {**prefixed(kind, base_weights), **cell.to_weights(), "trust": np.array(trust)}
    return Fit(weights, f"{kind.upper()}, cell model and counted charge in one filter")


def _candidates() -> Iterator[Trust]:
    """The default, and warier ones. None is bolder: validation tests resemble the training tests
    more than the next drive will."""
    usual = Trust()
    for voltage, learned, start in product((1, 4, 16), (1, 4), (1, 4)):
        yield usual._replace(
            voltage_lasting=voltage * usual.voltage_lasting,
            voltage_white=voltage * usual.voltage_white,
            learned_lasting=learned * usual.learned_lasting,
            start_variance=start * usual.start_variance,
        )


def base_of(fused: Weights) -> tuple[str, Weights]:
    """The kind and weights of the learned model within `fused`."""
    return next((kind, below(kind, fused)) for kind in get_args(BaseName) if below(kind, fused))


class Core:
    def __init__(self, weights: Weights) -> None:
        self._base = new_core(*base_of(weights))
        self._model = (CellModel.from_weights(weights), Trust.from_weights(weights))
        self._belief = filter.new_belief()
        self._plain_arguments = (tuple(self._model[0]), tuple(self._model[1]), *self._belief)

    def advance(self, step: Array) -> tuple[float, float]:
        return filter.advance(*self._plain_arguments, step, *self._base.advance(step))

    def run(self, steps: Array) -> tuple[Array, Array]:
        return filter.run(*self._model, *self._belief, steps, *run_core(self._base, steps))
