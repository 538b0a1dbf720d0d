"""A particle filter over SoC. Given a particle's SoC, a Kalman filter tracks the rest exactly."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.runtime import kalman, textbook
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import SOC, Ecm, copy_circuit
from socpipe.runtime.resample import AGE, ELAPSED
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage
from socpipe.runtime.textbook import ERROR, Tuning, bounded_soc


class ParticleFilter(NamedTuple):
    ecm: Ecm
    tuning: Tuning
    particles: int
    noise: Array
    """A ring of normal draws, begun anew at each cold start, so that runs repeat."""
    start_reach: float = 4.0
    """The first particles span this many deviations either side."""
    resample_below: float = 0.5
    """The effective share of the particles."""
    roughening: float = 0.3
    """Resampled copies are parted by this share of the cloud's spread (Liu and West 2001)."""


class Cloud(NamedTuple):
    means: Array
    covariances: Array
    log_weights: Array
    drawn: Array


def new_cloud(pf: ParticleFilter) -> Cloud:
    size = len(textbook.new_state(pf.ecm).mean)
    shapes = ((pf.particles, size), (pf.particles, size, size), (pf.particles,), (1,))
    return Cloud(*map(np.zeros, shapes))


@compiled
def advance(pf: ParticleFilter, cloud: Cloud, step: Array, outputs: Array) -> None:
    outputs[OUT_SOC], outputs[OUT_DEVIATION] = _soc_and_deviation(pf, cloud, step)
    copy_circuit(pf.ecm.circuit, cloud.means[np.argmax(cloud.log_weights)], outputs)


@compiled
def _soc_and_deviation(pf: ParticleFilter, cloud: Cloud, step: Array) -> tuple[float, float]:
    ecm, tuning, noise, drawn = pf.ecm, pf.tuning, pf.noise, cloud.drawn
    means, covariances, log_weights = cloud.means, cloud.covariances, cloud.log_weights
    if step[AGE] == 0:
        drawn[0] = 0
        textbook.start(ecm, tuning, means[0], covariances[0], step)
        soc, deviation = means[0, SOC], math.sqrt(covariances[0, SOC, SOC])
        covariances[0, SOC, SOC] = 0.0
        _copy_particles(means, covariances, np.zeros(len(means), dtype=np.int64))
        for particle, draw in enumerate(np.linspace(-pf.start_reach, pf.start_reach, len(means))):
            means[particle, SOC] = bounded_soc(ecm, tuning, soc + deviation * draw)
            log_weights[particle] = -(draw**2) / 2
        return soc, deviation

    size = means.shape[1]
    jacobian, cross = np.zeros(size), np.empty(size)
    walk = math.sqrt(tuning.soc_variance_per_s * step[ELAPSED])
    for particle in range(len(means)):
        mean, covariance = means[particle], covariances[particle]
        innovation_v = textbook.linearise(ecm, mean, step, jacobian)
        variance = kalman.project(covariance, jacobian, cross)
        variance += textbook.noise(tuning, jacobian[ERROR])
        log_weights[particle] -= (innovation_v**2 / variance + math.log(variance)) / 2
        kalman.correct(mean, covariance, cross, innovation_v, variance)
        textbook.predict(ecm, tuning, mean, covariance, step)
        covariance[SOC, SOC] = 0.0
        mean[SOC] = bounded_soc(ecm, tuning, mean[SOC] + walk * _draw(noise, drawn))

    log_weights -= log_weights.max()
    weights = np.exp(log_weights)
    weights /= weights.sum()
    soc = (weights * means[:, SOC]).sum()
    deviation = math.sqrt((weights * (means[:, SOC] - soc) ** 2).sum() + walk**2)
    if (weights**2).sum() > 1 / (pf.resample_below * len(means)):
        evenly = (np.arange(len(means)) + 0.5) / len(means)
        _copy_particles(means, covariances, np.searchsorted(np.cumsum(weights), evenly))
        log_weights[:] = 0.0
        for particle in range(len(means)):
            apart = math.sqrt(1 - pf.roughening**2) * (means[particle, SOC] - soc)
            means[particle, SOC] = soc + apart + pf.roughening * deviation * _draw(noise, drawn)
    return soc, deviation


@compiled
def _draw(noise: Array, drawn: Array) -> float:
    drawn[0] = (drawn[0] + 1) % len(noise)
    return float(noise[int(drawn[0])])


@compiled
def _copy_particles(means: Array, covariances: Array, parents: Rows) -> None:
    old_means, old_covariances = means.copy(), covariances.copy()
    for child, parent in enumerate(parents):
        for j in range(means.shape[1]):
            means[child, j] = old_means[parent, j]
            for k in range(means.shape[1]):
                covariances[child, j, k] = old_covariances[parent, j, k]


PF = Stage("pf", ParticleFilter, new_cloud, advance)
