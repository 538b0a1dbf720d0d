"""Smooth tables over SoC and temperature, by penalised least squares."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse

from socpipe.arrays import Array, Rows

_TEMPERATURE_KNOT_C = 10.0
_BOUND_WEIGHT, _BOUND_ROUNDS = 0.1, 6


@dataclass(frozen=True)
class Grid:
    soc_axis: Array
    temperature_axis: Array

    @classmethod
    def over(cls, soc: Array, soc_knots: int, temperature_c: Array) -> Self:
        """Knots are denser near empty and near full, where the tables change fastest."""
        even = np.linspace(0, 1, soc_knots)
        knots = 1 + max(round(float(np.ptp(temperature_c)) / _TEMPERATURE_KNOT_C), 1)
        return cls(
            _spanning(soc, even - 0.75 * np.sin(2 * np.pi * even) / (2 * np.pi), least=0.1),
            _spanning(temperature_c, np.linspace(0, 1, knots), least=_TEMPERATURE_KNOT_C),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.soc_axis), len(self.temperature_axis)

    def basis(self, soc: Array, temperature_c: Array) -> sparse.csr_array:
        """(points, knots): the weights of bilinear interpolation."""
        rows, row_shares = _neighbours(self.soc_axis, soc)
        columns, column_shares = _neighbours(self.temperature_axis, temperature_c)
        knot = (rows[:, :, None] * self.shape[1] + columns[:, None, :]).astype(int)
        share = row_shares[:, :, None] * column_shares[:, None, :]
        return sparse.csr_array(
            (share.ravel(), knot.ravel(), np.arange(0, share.size + 1, 4)),
            shape=(len(soc), self.shape[0] * self.shape[1]),
        )

    def penalty(
        self, along_soc: float, along_temperature: float, size: float = 0.0, slope: float = 0.0
    ) -> Array:
        """A quadratic form: curvature along SoC and along temperature, size, slope along SoC."""
        rows, columns = self.shape
        by_soc = along_soc * _differences(rows, 2) + size * np.eye(rows)
        by_soc += slope * _differences(rows, 1)
        by_temperature = _differences(columns, 2) + 0.1 * _differences(columns, 1)
        form = np.kron(by_soc, np.eye(columns))
        form += along_temperature * np.kron(np.eye(rows), by_temperature)
        return np.asarray(form / columns, dtype=np.float64)


def solve(design: sparse.csr_array, target: Array, weight: Array, penalty: Array) -> Array:
    """Minimise the weighted mean square error plus the penalty."""
    normal, right = _normal_equations(design, target, weight / weight.sum())
    return _solved(normal + penalty, right)


def solve_in_folds(
    design: sparse.csr_array,
    target: Array,
    weight: Array,
    penalty: Array,
    fold: Rows,
    bounded: sparse.csr_array,
    least: Array,
) -> tuple[Array, Array]:
    """As `solve`, with `bounded @ solution` held to `least` or more by a stiff penalty.

    Also returns each point's residual when its fold is left out.
    """
    folds = [fold == each for each in np.unique(fold)]
    parts = [_normal_equations(design[f], target[f], weight[f] / weight.sum()) for f in folds]
    free_normal, free_right = penalty + sum(p[0] for p in parts), sum(p[1] for p in parts)
    held = np.zeros(len(least), dtype=bool)
    for _ in range(_BOUND_ROUNDS):
        bounds = _normal_equations(bounded[held], least[held], np.full(held.sum(), _BOUND_WEIGHT))
        normal, right = free_normal + bounds[0], free_right + bounds[1]
        solution = _solved(normal, right)
        held = bounded @ solution < least
    residual = target - design @ solution
    for rows, part in zip(folds, parts, strict=True):
        if not rows.all():
            without = _solved(normal - part[0], right - part[1])
            residual[rows] = target[rows] - design[rows] @ without
    return solution, residual


def _normal_equations(
    design: sparse.csr_array, target: Array, weight: Array
) -> tuple[Array, Array]:
    weighted = design.T * weight
    return (weighted @ design).toarray(), weighted @ target


def _solved(normal: Array, right: Array) -> Array:
    factor = scipy.linalg.cho_factor(normal + 1e-11 * np.eye(len(right)), check_finite=False)
    return scipy.linalg.cho_solve(factor, right, check_finite=False)


def _spanning(values: Array, shares: Array, least: float) -> Array:
    span = max(float(np.ptp(values)), least)
    axis: Array = (values.min() + values.max() - span) / 2 + span * shares
    return axis


def _neighbours(axis: Array, values: Array) -> tuple[Array, Array]:
    position = np.interp(values, axis, np.arange(len(axis)))
    index = np.floor(position).clip(0, len(axis) - 2)
    return np.c_[index, index + 1], np.c_[index + 1 - position, position - index]


def _differences(knots: int, order: int) -> Array:
    operator = np.diff(np.eye(knots), order, axis=0)
    return operator.T @ operator
