"""What the filters share: their noise, the first belief, and the step forward in time."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.estimators.filters.cell_model import (
    ERROR,
    FIRST_RC,
    SOC,
    CellModel,
    advance_rc,
    deviation_v,
)
from socpipe.estimators.filters.cold_start import first_state
from socpipe.estimators.seam import Weights
from socpipe.features.compiled import compiled
from socpipe.features.resample import CURRENT, ELAPSED
from socpipe.features.signals import Array

_GUESS_VARIANCE = 0.1**2


class Tuning(NamedTuple):
    soc_variance_per_s: float
    error_lasts_s: float
    lasting_share: float
    """The share of the model's error variance that lasts; the rest is white."""
    voltage_variance: float
    """A stated measurement noise, or NaN for the model's own."""
    start_soc: float
    """A stated first guess, or NaN."""
    repeats: float
    """Linearisations for the EKF; particles for the particle filter."""


class KalmanCore:
    """The model, mean and covariance of a filter whose subclass supplies `advance`."""

    def __init__(self, weights: Weights) -> None:
        cell = CellModel.from_weights(weights)
        size = FIRST_RC + len(cell.time_constants_s)
        tuning = Tuning(*weights["tuning"].tolist())
        self._arguments = (cell, tuning, np.zeros(size), np.zeros((size, size)))


@compiled
def start(cell: CellModel, tuning: Tuning, state: Array, covariance: Array, step: Array) -> None:
    covariance[:] = 0.0
    # Wider than the posterior, which takes the RC currents to be more typical than they may be.
    covariance[SOC, SOC] = 2 * first_state(cell, step, state)
    if not math.isnan(tuning.start_soc):
        state[SOC], covariance[SOC, SOC] = tuning.start_soc, _GUESS_VARIANCE
    covariance[ERROR, ERROR] = tuning.lasting_share + 1e-12
    for j in range(len(cell.time_constants_s)):
        for k in range(len(cell.time_constants_s)):
            covariance[FIRST_RC + j, FIRST_RC + k] = cell.rc_covariance[j, k]


@compiled
def predict(cell: CellModel, tuning: Tuning, state: Array, covariance: Array, step: Array) -> None:
    """The model is linear in time, so this is exact for every filter."""
    predict_with(kept_shares(cell, tuning, len(state), step), cell, tuning, state, covariance, step)


@compiled
def kept_shares(cell: CellModel, tuning: Tuning, size: int, step: Array) -> Array:
    """How much of each state outlasts the step."""
    kept = np.ones(size)
    kept[ERROR] = math.exp(-step[ELAPSED] / tuning.error_lasts_s)
    for k in range(len(cell.time_constants_s)):
        kept[FIRST_RC + k] = math.exp(-step[ELAPSED] / cell.time_constants_s[k])
    return kept


@compiled
def predict_with(
    kept: Array, cell: CellModel, tuning: Tuning, state: Array, covariance: Array, step: Array
) -> None:
    state[SOC] += step[CURRENT] * step[ELAPSED] / (3600 * cell.capacity_ah)
    state[ERROR] *= kept[ERROR]
    advance_rc(cell.time_constants_s, state[FIRST_RC : FIRST_RC + len(cell.time_constants_s)], step)
    for j in range(len(state)):
        for k in range(len(state)):
            covariance[j, k] *= kept[j] * kept[k]
    covariance[SOC, SOC] += tuning.soc_variance_per_s * step[ELAPSED]
    covariance[ERROR, ERROR] += tuning.lasting_share * (1 - kept[ERROR] ** 2)


@compiled
def white_variance(cell: CellModel, tuning: Tuning, soc: float, step: Array) -> float:
    if math.isnan(tuning.voltage_variance):
        return (1 - tuning.lasting_share) * deviation_v(cell, soc, step) ** 2
    return tuning.voltage_variance


@compiled
def project(covariance: Array, gradient: Array, cross: Array) -> float:
    """Set cross = P h, and return h' P h."""
    variance = 0.0
    for j in range(len(cross)):
        cross[j] = 0.0
        for k in range(len(cross)):
            cross[j] += covariance[j, k] * gradient[k]
        variance += gradient[j] * cross[j]
    return variance


@compiled
def shrink(covariance: Array, cross: Array, variance: float) -> None:
    """What one measurement of this variance, and this covariance with the state, takes away."""
    for j in range(len(cross)):
        for k in range(len(cross)):
            covariance[j, k] -= cross[j] * cross[k] / variance


@compiled
def bounded_soc(cell: CellModel, soc: float) -> float:
    """Far beyond the tables the model says nothing, and a filter could never find its way back."""
    return float(min(max(soc, min(cell.soc_axis[0], 0.0) - 0.05), 1.02))
