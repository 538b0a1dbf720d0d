"""The steps of a Kalman filter, on a mean and a covariance of any size."""

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    HYSTERESIS,
    Circuit,
    advance_state,
    hysteresis_kept,
    kept_after,
    lost_after,
)
from socpipe.runtime.resample import ELAPSED


@compiled
def advance_circuit(circuit: Circuit, mean: Array, covariance: Array, step: Array) -> None:
    """The circuit's time update. It is linear in its state, so this is exact."""
    advance_state(circuit, mean, step)
    if circuit.is_reduced:
        return
    first_rc = len(mean) - len(circuit.time_constants_s)
    for k in range(len(circuit.time_constants_s)):
        decay(covariance, first_rc + k, kept_after(step[ELAPSED] / circuit.time_constants_s[k]))
    decay(covariance, HYSTERESIS, hysteresis_kept(circuit, step))


@compiled
def decay(covariance: Array, index: int, kept: float) -> None:
    """P = F P F', where F multiplies one state by `kept`."""
    for k in prange(len(covariance)):
        covariance[index, k] = covariance[k, index] = kept * covariance[index, k]
    covariance[index, index] *= kept


@compiled
def couple(mean: Array, covariance: Array, index: int, source: int, factor: float) -> None:
    """x = F x and P = F P F', where F adds `factor` times the state `source` to another."""
    mean[index] += factor * mean[source]
    added = factor * (2 * covariance[index, source] + factor * covariance[source, source])
    variance = covariance[index, index] + added
    for k in prange(len(covariance)):
        shared = covariance[index, k] + factor * covariance[source, k]
        covariance[index, k] = covariance[k, index] = shared
    covariance[index, index] = variance


@compiled
def gauss_markov(
    mean: Array, covariance: Array, index: int, time_constants: float, variance: float
) -> None:
    """Age a correlated error of this variance: x = a x + noise, with a = exp(-time_constants)."""
    lost = lost_after(time_constants)
    mean[index] -= lost * mean[index]
    decay(covariance, index, 1 - lost)
    covariance[index, index] += variance * lost * (2 - lost)


@compiled
def project(covariance: Array, jacobian: Array, cross: Array) -> float:
    """Set cross = P h, and return h' P h."""
    cross[:] = 0.0
    for j in prange(len(cross)):
        if jacobian[j] != 0:
            for k in prange(len(cross)):
                cross[k] += covariance[j, k] * jacobian[j]
    variance = 0.0
    for k in prange(len(cross)):
        variance += jacobian[k] * cross[k]
    return max(variance, 0.0)


@compiled
def correct(
    mean: Array, covariance: Array, cross: Array, innovation: float, variance: float
) -> None:
    """The measurement update: x += cross * innovation / variance; P -= cross cross' / variance."""
    for k in prange(len(cross)):
        mean[k] += cross[k] * (innovation / variance)
    add_noise(covariance, cross, -1 / variance)


@compiled
def add_noise(covariance: Array, direction: Array, variance: float) -> None:
    """P += variance * direction direction'"""
    for j in prange(len(direction)):
        scaled = variance * direction[j]
        for k in prange(j + 1):
            added = covariance[j, k] + scaled * direction[k]
            covariance[j, k] = covariance[k, j] = added
