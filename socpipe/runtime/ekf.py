"""The iterated extended Kalman filter. With one iteration it is the plain one."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import ERROR, SOC, STATES, Ecm
from socpipe.runtime.kalman import FilterState, Tuning
from socpipe.runtime.resample import AGE, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage


class Ekf(NamedTuple):
    ecm: Ecm
    tuning: Tuning
    iterations: int
    damping: float = 1.0
    """Iteration k moves the mean 1 / (1 + k * damping) of its way, so it cannot swing for ever."""


@compiled
def advance(ekf: Ekf, state: FilterState, step: Array, outputs: Array) -> None:
    if step[AGE] == 0:
        kalman.start(ekf.ecm, ekf.tuning, state.mean, state.covariance, step)
    else:
        kalman.predict(ekf.ecm.circuit, ekf.tuning, state.mean, state.covariance, step)
        _update(ekf, state.mean, state.covariance, step)
    outputs[OUT_SOC] = state.mean[SOC]
    outputs[OUT_DEVIATION] = math.sqrt(max(state.covariance[SOC, SOC], 0.0))


@compiled
def _update(ekf: Ekf, mean: Array, covariance: Array, step: Array) -> None:
    """Each iteration linearises the ECM about the mean that the one before it found."""
    prior = mean.copy()
    jacobian, cross = np.empty(STATES), np.zeros(STATES)
    variance = 1.0
    for iteration in range(ekf.iterations):
        expected = kalman.expected_with_extrapolation(ekf.ecm, mean, step, jacobian)
        innovation_v = step[VOLTAGE] - expected.terminal_v - expected.deviation_v * mean[ERROR]
        for k in prange(STATES):
            innovation_v += jacobian[k] * (mean[k] - prior[k])
        variance = kalman.project(covariance, jacobian, cross)
        variance += kalman.measurement_noise(ekf.tuning, expected.deviation_v)
        for k in prange(STATES):
            way = prior[k] + cross[k] * innovation_v / variance - mean[k]
            mean[k] += way / (1 + iteration * ekf.damping)
        mean[SOC] = kalman.bounded_soc(ekf.ecm, ekf.tuning, mean[SOC])
    # The mean has moved already.
    kalman.correct(mean, covariance, cross, 0.0, variance)


# Where it is unsure, a change in a reading's seventh digit can move it by a tenth of a point.
EKF = Stage("ekf", Ekf, lambda ekf: kalman.new_state(), advance, magnifies_rounding=True)
