"""What is known of a cell type: a normal distribution over the parameters of its circuit.

The parameters lie on one grid for every cell. Its SoC runs from where this cell is truly empty to
where it is full, and one more parameter, the true capacity over the stated one, maps that to the
SoC of the labels. Resistances are volts for each C-rate, so that cells of any size compare.

Resistances, the hysteresis and the capacity are held as logarithms, and so stay positive.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from socpipe.arrays import Array, Mask, Rows
from socpipe.runtime.ecm import CHARGING, FIRST_PAIR, HEATED, REFERENCE_C, TREND, Circuit

# Knots are denser near empty and near full, where the tables change fastest.
OCV_SOC = np.r_[
    [-0.03, -0.015, 0.0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.09, 0.115, 0.14, 0.17],
    np.linspace(0.2, 0.9, 22),
    [0.925, 0.95, 0.97, 0.982, 0.99, 0.996, 1.0],
]
TABLE_SOC = np.array([0.0, 0.04, 0.09, 0.15, 0.22, 0.31, 0.42, 0.54, 0.66, 0.78, 0.89, 0.96, 1.0])
TEMPERATURE_C = np.array([-25.0, -15.0, -5.0, 5.0, 15.0, 25.0, 35.0, 50.0])
OCV_KNOTS, TABLE_KNOTS = (len(soc) * len(TEMPERATURE_C) for soc in (OCV_SOC, TABLE_SOC))
OCV, TABLES, CAPACITY = slice(OCV_KNOTS), slice(OCV_KNOTS, -1), -1
"""The parts of the vector of parameters."""
SIGNED_TERMS = (TREND, HEATED, CHARGING)
"""These may have either sign, and so are not held as logarithms."""


@dataclass(frozen=True)
class CellModel:
    chemistry: str
    circuit: Circuit
    mean: Array
    covariance: Array
    mismatch: Array
    """(2, TABLE_SOC, TEMPERATURE_C): what the circuit cannot explain at rest and under load, as
    multiples of the usual."""
    sisters: Array
    """(cell, 2): the logarithms of each tested cell's capacity and resistance, over the type's."""

    @property
    def terms(self) -> int:
        return term_count(self.circuit)

    @property
    def is_logarithm(self) -> Mask:
        by_term = ~np.isin(np.arange(self.terms), SIGNED_TERMS)
        return np.asarray(np.r_[np.zeros(OCV_KNOTS, bool), by_term.repeat(TABLE_KNOTS), True])

    @property
    def values(self) -> Array:
        """The median of each parameter, in its own unit."""
        return np.exp(self.mean, out=self.mean.copy(), where=self.is_logarithm)

    @property
    def ocv_v(self) -> Array:
        return self.mean[OCV].reshape(len(OCV_SOC), len(TEMPERATURE_C))

    @property
    def room_ocv_v(self) -> Array:
        return self.ocv_v[:, TEMPERATURE_C == REFERENCE_C].ravel()

    @property
    def tables_v(self) -> Array:
        """(term, TABLE_SOC, TEMPERATURE_C)"""
        return self.values[TABLES].reshape(self.terms, len(TABLE_SOC), len(TEMPERATURE_C))

    @property
    def slopes_v(self) -> tuple[Array, Array]:
        """Of `ocv_v` and `tables_v`, along SoC."""
        return np.gradient(self.ocv_v, OCV_SOC, axis=0), np.gradient(
            self.tables_v, TABLE_SOC, axis=1
        )

    @property
    def capacity_share(self) -> float:
        """The charge from full to truly empty, over the stated capacity."""
        return float(np.exp(self.mean[CAPACITY]))


def term_count(circuit: Circuit) -> int:
    return FIRST_PAIR + 2 * len(circuit.time_constants_s)


def temperature_gains(circuit: Circuit, temperature_c: Array) -> Array:
    """The runtime's `temperature_gain`, for many temperatures."""
    return np.exp(-circuit.temperature_coefficient_per_c * (temperature_c - REFERENCE_C))


def bilinear(soc_axis: Array, soc: Array, temperature_c: Array) -> sparse.csr_array:
    """(points, knots): the weights of interpolation, as the runtime does it."""
    knots, weights = corners(soc_axis, soc, temperature_c)
    shape = len(soc), len(soc_axis) * len(TEMPERATURE_C)
    return sparse.csr_array((weights.ravel(), knots.ravel(), np.arange(len(soc) + 1) * 4), shape)


def corners(soc_axis: Array, soc: Array, temperature_c: Array) -> tuple[Rows, Array]:
    """(points, 4), twice: the knots around each point, and their weights.

    The open-circuit voltage is extended beyond its ends. All else is held there.
    """
    rows, by_row = _neighbours(soc_axis, soc if soc_axis is OCV_SOC else soc.clip(0, 1))
    columns, by_column = _neighbours(TEMPERATURE_C, temperature_c.clip(*TEMPERATURE_C[[0, -1]]))
    knots = rows[:, :, None] * len(TEMPERATURE_C) + columns[:, None, :]
    return knots.reshape(-1, 4), (by_row[:, :, None] * by_column[:, None, :]).reshape(-1, 4)


def _neighbours(axis: Array, values: Array) -> tuple[Rows, Array]:
    index = (np.searchsorted(axis, values, side="right") - 1).clip(0, len(axis) - 2)
    fraction = (values - axis[index]) / (axis[index + 1] - axis[index])
    return np.c_[index, index + 1], np.c_[1 - fraction, fraction]
