"""The iterated extended Kalman filter. With one iteration it is the plain one."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, VOLTAGE
from socpipe.model.cell.model import ERROR, SOC, CellModel, expected_voltage
from socpipe.model.filters import kalman
from socpipe.model.filters.kalman import Tuning
from socpipe.model.filters.tuning import fit_filter
from socpipe.model.seam import Fit, Job
from socpipe.settings.estimators import FilterSettings


def fit(job: Job[FilterSettings]) -> Fit:
    return fit_filter(job, Core, "extended Kalman filter", repeats=job.options.iterations)


class Core(kalman.KalmanCore):
    def advance(self, step: Array) -> tuple[float, float]:
        return _advance(*self._arguments, step)


@compiled
def _advance(
    cell: CellModel, tuning: Tuning, state: Array, covariance: Array, step: Array
) -> tuple[float, float]:
    if step[AGE] == 0:
        kalman.start(cell, tuning, state, covariance, step)
        return state[SOC], math.sqrt(covariance[SOC, SOC])
    kalman.predict(cell, tuning, state, covariance, step)
    prior = state.copy()
    gradient, cross = np.empty(len(state)), np.empty(len(state))
    variance = 1.0
    for _ in range(int(tuning.repeats)):
        expected = expected_voltage(cell, state, step, gradient)
        miss_v = step[VOLTAGE] - expected.terminal_v - expected.deviation_v * state[ERROR]
        for k in range(len(state)):
            miss_v += gradient[k] * (state[k] - prior[k])
        variance = kalman.project(covariance, gradient, cross)
        variance += kalman.white_variance(tuning, expected.deviation_v)
        for k in range(len(state)):
            state[k] = prior[k] + cross[k] * miss_v / variance
        state[SOC] = kalman.bounded_soc(cell, state[SOC])
    kalman.correct(state, covariance, cross, 0.0, variance)  # The mean has moved already.
    return state[SOC], math.sqrt(max(covariance[SOC, SOC], 0.0))
