"""Covariances of unit amplitude between ages. Arguments broadcast against each other."""

import numpy as np

from socpipe.arrays import Array

# An age of 1 is the cell's whole past, so these two figures serve short and long lives alike.
_RECOVERY_LENGTH = 0.02
_LEVEL_DRIFT = 100.0
_RATE_DRIFT = 3000.0


def matern_3_2(a: Array, b: Array, length: float) -> Array:
    distance = np.sqrt(3) * np.abs(a - b) / length
    return np.asarray((1 + distance) * np.exp(-distance))


def periodic(a: Array, b: Array, length: float, period: float) -> Array:
    return np.asarray(np.exp(-2 * (np.sin(np.pi * (a - b) / period) / length) ** 2))


def wandering_level(a: Array, b: Array) -> Array:
    """Capacity strays from the mean and stays there: a Wiener process."""
    return recovery(a, b) + _LEVEL_DRIFT * np.minimum(a, b)


def wandering_rate(a: Array, b: Array) -> Array:
    """The rate of fade strays from the mean's: an integrated Wiener process."""
    earlier = np.minimum(a, b)
    integrated = earlier**2 * (earlier / 3 + np.abs(a - b) / 2)
    return np.asarray(recovery(a, b) + _RATE_DRIFT * integrated)


def recovery(a: Array, b: Array) -> Array:
    """Capacity that a rest or a warm day lends for a few cycles: Matérn 1/2."""
    return np.asarray(np.exp(-np.abs(a - b) / _RECOVERY_LENGTH))
