"""A particle filter over SoC. Given a particle's SoC, a Kalman filter tracks the rest exactly."""

import math

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import AGE, ELAPSED, VOLTAGE
from socpipe.model.cell.model import ERROR, SOC, CellModel, expected_voltage
from socpipe.model.filters import kalman
from socpipe.model.filters.kalman import Tuning
from socpipe.model.filters.tuning import fit_filter
from socpipe.model.seam import Fit, Job, Weights
from socpipe.settings.estimators import FilterSettings

_NOISE_DRAWS = 10_007
# After resampling, copies are parted by this share of the cloud's spread (Liu and West 2001).
_ROUGHENING = 0.3


def fit(job: Job[FilterSettings]) -> Fit:
    particles = job.options.particles
    return fit_filter(job, Core, f"filter of {particles} particles", repeats=particles)


class Core(kalman.KalmanCore):
    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        cell, tuning, state, covariance = self._arguments
        count = int(tuning.repeats)
        self._cloud = (
            *(cell, tuning, np.zeros((count, len(state))), np.zeros((count, *covariance.shape))),
            np.zeros(count),
            # A ring of seeded draws, begun anew at each cold start, so that runs repeat.
            np.random.default_rng(int(weights["seed"])).standard_normal(_NOISE_DRAWS),
            np.zeros(1, dtype=np.int64),
        )

    def advance(self, step: Array) -> tuple[float, float]:
        return _advance(*self._cloud, step)


@compiled
def _advance(
    cell: CellModel,
    tuning: Tuning,
    states: Array,
    covariances: Array,
    log_weights: Array,
    noise: Array,
    drawn: NDArray[np.int64],
    step: Array,
) -> tuple[float, float]:
    if step[AGE] == 0:
        drawn[0] = 0
        kalman.start(cell, tuning, states[0], covariances[0], step)
        soc, deviation = states[0, SOC], math.sqrt(covariances[0, SOC, SOC])
        covariances[0, SOC, SOC] = 0.0
        _copy_particles(states, covariances, np.zeros(len(states), dtype=np.int64))
        for particle, draw in enumerate(np.linspace(-4, 4, len(states))):
            states[particle, SOC] = kalman.bounded_soc(cell, soc + deviation * draw)
            log_weights[particle] = -(draw**2) / 2
        return soc, deviation

    size = states.shape[1]
    gradient, cross = np.empty(size), np.empty(size)
    wander = math.sqrt(tuning.soc_variance_per_s * step[ELAPSED])
    for particle in range(len(states)):
        state, covariance = states[particle], covariances[particle]
        kalman.predict(cell, tuning, state, covariance, step)
        covariance[SOC, SOC] = 0.0
        state[SOC] = kalman.bounded_soc(cell, state[SOC] + wander * _draw(noise, drawn))
        expected = expected_voltage(cell, state, step, gradient)
        miss_v = step[VOLTAGE] - expected.terminal_v - expected.deviation_v * state[ERROR]
        variance = kalman.project(covariance, gradient, cross)
        variance += kalman.white_variance(tuning, expected.deviation_v)
        log_weights[particle] -= (miss_v**2 / variance + math.log(variance)) / 2
        kalman.correct(state, covariance, cross, miss_v, variance)

    log_weights -= log_weights.max()
    weights = np.exp(log_weights)
    weights /= weights.sum()
    soc = (weights * states[:, SOC]).sum()
    deviation = math.sqrt((weights * (states[:, SOC] - soc) ** 2).sum() + wander**2)
    if (weights**2).sum() > 2 / len(states):
        evenly = (np.arange(len(states)) + 0.5) / len(states)
        _copy_particles(states, covariances, np.searchsorted(np.cumsum(weights), evenly))
        log_weights[:] = 0.0
        for particle in range(len(states)):
            apart = math.sqrt(1 - _ROUGHENING**2) * (states[particle, SOC] - soc)
            states[particle, SOC] = soc + apart + _ROUGHENING * deviation * _draw(noise, drawn)
    return soc, deviation


@compiled
def _draw(noise: Array, drawn: NDArray[np.int64]) -> float:
    drawn[0] = (drawn[0] + 1) % len(noise)
    return float(noise[drawn[0]])


@compiled
def _copy_particles(states: Array, covariances: Array, parents: NDArray[np.int64]) -> None:
    old_states, old_covariances = states.copy(), covariances.copy()
    for child, parent in enumerate(parents):
        for j in range(states.shape[1]):
            states[child, j] = old_states[parent, j]
            for k in range(states.shape[1]):
                covariances[child, j, k] = old_covariances[parent, j, k]
