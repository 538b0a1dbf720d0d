"""The unscented Kalman filter. The ECM is linear in time, so only the update needs points."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import ERROR, SOC, Ecm
from socpipe.runtime.kalman import FilterState, Tuning
from socpipe.runtime.resample import AGE, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage


class Ukf(NamedTuple):
    ecm: Ecm
    tuning: Tuning


@compiled
def advance(ukf: Ukf, state: FilterState, step: Array, outputs: Array) -> None:
    (ecm, tuning), (mean, covariance) = ukf, state
    if step[AGE] == 0:
        kalman.start(ecm, tuning, mean, covariance, step)
    else:
        kalman.predict(ecm.circuit, tuning, mean, covariance, step)
        _update(ecm, tuning, mean, covariance, step)
    outputs[OUT_SOC], outputs[OUT_DEVIATION] = mean[SOC], math.sqrt(max(covariance[SOC, SOC], 0.0))


@compiled
def _update(ecm: Ecm, tuning: Tuning, mean: Array, covariance: Array, step: Array) -> None:
    size = len(mean)
    unused, point = np.empty(size), np.empty(size)
    # Points at √3 deviations match a normal's fourth moment (Julier and Uhlmann 2004).
    reach = math.sqrt(3) * _square_root(covariance)
    centre = kalman.expected_with_extrapolation(ecm, mean, step, unused)
    centre_v = centre.terminal_v + centre.deviation_v * mean[ERROR]
    rise_v, cross = np.empty((size, 2)), np.zeros(size)
    for axis in range(size):
        for side in range(2):
            for k in range(size):
                point[k] = mean[k] + (1 - 2 * side) * reach[k, axis]
            there = kalman.expected_with_extrapolation(ecm, point, step, unused)
            rise_v[axis, side] = there.terminal_v + there.deviation_v * point[ERROR] - centre_v
        for k in range(size):
            cross[k] += reach[k, axis] * (rise_v[axis, 0] - rise_v[axis, 1]) / 6
    # Taken about the centre, the variance stays positive although the centre's weight is not.
    variance = (rise_v**2).sum() / 6 + kalman.measurement_noise(tuning, centre.deviation_v)
    innovation_v = step[VOLTAGE] - centre_v - rise_v.sum() / 6
    kalman.correct(mean, covariance, cross, innovation_v, variance)
    mean[SOC] = kalman.bounded_soc(ecm, tuning, mean[SOC])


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


UKF = Stage("ukf", Ukf, lambda ukf: kalman.new_state(), advance)
