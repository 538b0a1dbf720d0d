"""What the filters share: their noise, the first belief, and the step forward in time."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import ELAPSED
from socpipe.model.cell.cold_start import first_state
from socpipe.model.cell.model import (
    ERROR,
    FIRST_RC,
    PAIRS,
    SOC,
    STATES,
    TIME_CONSTANTS_S,
    CellModel,
    advance_state,
)
from socpipe.model.seam import Weights

GUESS_VARIANCE = 0.1**2


class Tuning(NamedTuple):
    soc_variance_per_s: float
    error_lasts_s: float
    lasting_variance: float
    white_variance: float
    """The two parts of the model's error, as multiples of its deviation's square."""
    voltage_variance: float
    """A stated measurement noise in V², on top of those."""
    start_soc: float
    """A stated first guess, or NaN."""
    repeats: float
    """Linearisations for the EKF; particles for the particle filter."""


class KalmanCore:
    """The model, mean and covariance of a filter whose subclass supplies `advance`."""

    def __init__(self, weights: Weights) -> None:
        cell, tuning = CellModel.from_weights(weights), Tuning(*weights["tuning"].tolist())
        self._arguments = (cell, tuning, np.zeros(STATES), np.zeros((STATES, STATES)))


@compiled
def start(cell: CellModel, tuning: Tuning, state: Array, covariance: Array, step: Array) -> None:
    start_covariance(cell, tuning.lasting_variance, 1.0, covariance)
    # Wider than the posterior, which takes the RC currents to be more typical than they may be.
    covariance[SOC, SOC] = 2 * first_state(cell, step, state)
    if not math.isnan(tuning.start_soc):
        state[SOC], covariance[SOC, SOC] = tuning.start_soc, GUESS_VARIANCE


@compiled
def start_covariance(
    cell: CellModel, lasting_variance: float, rc_doubt: float, covariance: Array
) -> None:
    covariance[:] = 0.0
    covariance[ERROR, ERROR] = lasting_variance
    for j in range(PAIRS):
        for k in range(PAIRS):
            covariance[FIRST_RC + j, FIRST_RC + k] = rc_doubt * cell.rc_covariance[j, k]


@compiled
def predict(cell: CellModel, tuning: Tuning, state: Array, covariance: Array, step: Array) -> None:
    """The model is linear in time, so this is exact for every filter."""
    advance_circuit(cell.capacity_ah, state, covariance, step)
    renew(state, covariance, ERROR, step[ELAPSED] / tuning.error_lasts_s, tuning.lasting_variance)
    covariance[SOC, SOC] += tuning.soc_variance_per_s * step[ELAPSED]


@compiled
def advance_circuit(capacity_ah: float, state: Array, covariance: Array, step: Array) -> None:
    advance_state(capacity_ah, state, step)
    for k in range(PAIRS):
        _fade(covariance, FIRST_RC + k, math.exp(-step[ELAPSED] / TIME_CONSTANTS_S[k]))


@compiled
def _fade(covariance: Array, index: int, kept: float) -> None:
    for k in range(len(covariance)):
        covariance[index, k] *= kept
        covariance[k, index] *= kept


@compiled
def renew(state: Array, covariance: Array, index: int, lifetimes: float, variance: float) -> None:
    """Let an error that lasts (a Gauss-Markov process of this variance) grow older."""
    kept = math.exp(-lifetimes)
    state[index] *= kept
    _fade(covariance, index, kept)
    covariance[index, index] += variance * (1 - kept**2)


@compiled
def white_variance(tuning: Tuning, deviation_v: float) -> float:
    return tuning.voltage_variance + tuning.white_variance * deviation_v**2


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
def correct(state: Array, covariance: Array, cross: Array, miss: float, variance: float) -> None:
    """Take in one measurement: its miss, its variance, and its covariance with the state."""
    for j in range(len(cross)):
        state[j] += cross[j] * miss / variance
        for k in range(len(cross)):
            covariance[j, k] -= cross[j] * cross[k] / variance


@compiled
def bounded_soc(cell: CellModel, soc: float) -> float:
    """Far beyond the tables the model says nothing, and a filter could never find its way back."""
    return float(min(max(soc, min(cell.soc_axis[0], 0.0) - 0.05), 1.02))
