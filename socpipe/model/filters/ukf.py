"""The unscented Kalman filter. The model is linear in time, so only the update needs points."""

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
    return fit_filter(job, Core, "unscented Kalman filter", repeats=1)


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
    size = len(state)
    unused, point = np.empty(size), np.empty(size)
    # Points at √3 deviations match a normal's fourth moment (Julier and Uhlmann 2004).
    reach = math.sqrt(3) * _square_root(covariance)
    centre = expected_voltage(cell, state, step, unused)
    centre_v = centre.terminal_v + centre.deviation_v * state[ERROR]
    rise_v, cross = np.empty((size, 2)), np.zeros(size)
    for axis in range(size):
        for side in range(2):
            for k in range(size):
                point[k] = state[k] + (1 - 2 * side) * reach[k, axis]
            there = expected_voltage(cell, point, step, unused)
            rise_v[axis, side] = there.terminal_v + there.deviation_v * point[ERROR] - centre_v
        for k in range(size):
            cross[k] += reach[k, axis] * (rise_v[axis, 0] - rise_v[axis, 1]) / 6
    # Taken about the centre, the variance stays positive although the centre's weight is not.
    variance = (rise_v**2).sum() / 6 + kalman.white_variance(tuning, centre.deviation_v)
    miss_v = step[VOLTAGE] - centre_v - rise_v.sum() / 6
    kalman.correct(state, covariance, cross, miss_v, variance)
    state[SOC] = kalman.bounded_soc(cell, state[SOC])
    return state[SOC], math.sqrt(max(covariance[SOC, SOC], 0.0))


@compiled
def _square_root(covariance: Array) -> Array:
    """Cholesky's factor, for a covariance in which settled RC currents have left zeros."""
    root = np.zeros_like(covariance)
    for column in range(len(root)):
        for row in range(column, len(root)):
            left = covariance[row, column]
            for k in range(column):
                left -= root[row, k] * root[column, k]
            if row == column and left <= 1e-18:
                break
            root[row, column] = math.sqrt(left) if row == column else left / root[column, column]
    return root
