"""Coulomb counting from a start that the first voltage gives, or that the user states."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.features.episodes import to_episodes
from socpipe.features.resample import AGE, CURRENT, ELAPSED
from socpipe.model.cell.cold_start import first_state
from socpipe.model.cell.identify import identify_rc_model
from socpipe.model.cell.model import SOC, STATES, CellModel
from socpipe.model.seam import Fit, Job, Weights
from socpipe.settings.estimators import CoulombSettings

_STATED_START_DEVIATION = 0.01
# The interval allows for a current sensor that is off by this much.
_DRIFT_C_RATE = 0.005


def fit(job: Job[CoulombSettings]) -> Fit:
    options = job.options
    episodes = to_episodes(job.data.training, job.sampling)
    cell = identify_rc_model(episodes, job.data.capacity_ah, job.has_temperature)
    stated = options.start_soc is not None
    counter = [options.start_soc if stated else math.nan, options.coulombic_efficiency]
    return Fit(
        {**cell.to_weights(), "counter": np.array(counter)},
        f"charge counted from {'a stated start' if stated else 'the first voltage'}",
    )


class Core:
    def __init__(self, weights: Weights) -> None:
        self._cell = CellModel.from_weights(weights)
        self._start_soc, self._efficiency = weights["counter"].tolist()
        self._soc = self._start_deviation = 0.0

    def advance(self, step: Array) -> tuple[float, float]:
        if step[AGE] == 0:
            self._soc, self._start_deviation = self._start(step)
        charge_ah = step.item(CURRENT) * step.item(ELAPSED) / 3600
        self._soc += charge_ah * (self._efficiency if charge_ah > 0 else 1) / self._cell.capacity_ah
        return self._soc, math.hypot(self._start_deviation, _DRIFT_C_RATE * step[AGE] / 3600)

    def _start(self, step: Array) -> tuple[float, float]:
        if not math.isnan(self._start_soc):
            return self._start_soc, _STATED_START_DEVIATION
        state = np.zeros(STATES)
        variance = first_state(self._cell, step, state)
        return state.item(SOC), math.sqrt(variance)
