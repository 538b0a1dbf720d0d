"""From a prior and logs to a posterior, by Gauss-Newton steps towards its mode.

Beside the cell's parameters, the fit has unknowns that belong to the logs, and that are integrated
out at the end. Each stretch has an error of its label, of the current sensor's zero, of the count
while charging, and of its resistance. Each cell has its own capacity and resistance.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy import sparse

from socpipe.arrays import Array, Rows
from socpipe.cell.model import (
    OCV,
    OCV_KNOTS,
    OCV_SOC,
    TABLE_KNOTS,
    TABLE_SOC,
    TEMPERATURE_C,
    CellModel,
    bilinear,
    corners,
    temperature_gains,
)
from socpipe.cell.observations import Observations
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import BUTLER_VOLMER, FIRST_PAIR, OHMIC

_ROUNDS, _FREEDOM, _MOST_DOUBTED = 9, 5.0, 1500
# The deviations of a stretch's unknowns, and of a cell's.
_LABEL_SOC, _ZERO_C_RATE, _CHARGE_SHARE, _STRETCH_RESISTANCE = 0.002, 1e-4, 0.03, 0.02
_CELL_CAPACITY, _CELL_RESISTANCE = 0.02, 0.1
# The usual mismatch: a voltage, an error of SoC, and a share of the polarisation. No test shows
# that it is less than the last share of that.
_MISMATCH_V, _MISMATCH_SOC, _MISMATCH_SHARE, _LEAST_MISMATCH = 0.003, 0.002, 0.025, 0.35
# Under a load lighter than this, most polarisation is a slow relaxation that does not grow with the
# current. Taken for resistance, it would be far too large in a drive.
_LIGHT_C_RATE, _LIGHT_SHARE = 0.07, 2.0
# Without a label, a stretch may begin anywhere. It is from the field, whose sensors are worse.
_UNLABELLED_SOC, _UNLABELLED_ZERO_C_RATE, _UNLABELLED_RESISTANCE = 0.3, 0.003, 0.05


def identify(prior: CellModel, seen: Observations) -> CellModel:
    """Stretches without a label must have been placed, near enough for these steps."""
    fit = _Fit(prior, seen)
    for done in range(_ROUNDS):
        # Far from the mode every residual is large, and none may be taken for an outlier.
        fit.step(scatter=max(8 * 0.4**done, 1.0))
        if done >= 3:
            fit.learn_mismatch()
    size, covariance = len(prior.mean), _inverse(fit.factor)
    fit.learn_mismatch(covariance)
    return replace(fit.model, covariance=covariance[:size, :size], sisters=fit.sisters)


def usual_mismatch_v(cell: CellModel) -> tuple[Array, Array]:
    """(TABLE_SOC, TEMPERATURE_C), twice: at rest, and for each C-rate of recent load."""
    ocv_v, tables_v = cell.room_ocv_v, cell.tables_v
    above_v, below_v = (np.interp(TABLE_SOC + side, OCV_SOC, ocv_v) for side in (0.02, -0.02))
    at_rest_v = np.hypot(_MISMATCH_V, _MISMATCH_SOC * (above_v - below_v) / 0.04)
    gain = temperature_gains(cell.circuit, TEMPERATURE_C)
    curved_v = tables_v[BUTLER_VOLMER] + tables_v[FIRST_PAIR + 1 :: 2].sum(axis=0)
    steady_v = gain * (tables_v[OHMIC] + tables_v[FIRST_PAIR::2].sum(axis=0) + 0.6 * curved_v)
    return np.broadcast_to(at_rest_v[:, None], steady_v.shape), _MISMATCH_SHARE * steady_v


class _Fit:
    """`own` holds the logs' unknowns: first those that move SoC, then those of resistance."""

    def __init__(self, prior: CellModel, seen: Observations) -> None:
        self.model, self.seen = prior, seen
        known, rows = seen.is_labelled, np.arange(len(seen))
        # One cell alone is the type.
        sisters = np.full(len(seen), 1.0 if seen.cell.any() else 0.01)
        unknowns = [
            (seen.stretch, np.where(known, _LABEL_SOC, _UNLABELLED_SOC)),
            (seen.stretch, np.where(known, _ZERO_C_RATE, _UNLABELLED_ZERO_C_RATE) * seen.hours),
            (seen.stretch, _CHARGE_SHARE * seen.charged),
            (seen.cell, sisters * _CELL_CAPACITY * (1 - seen.soc)),
            (seen.cell, sisters * _CELL_RESISTANCE),
            (seen.stretch, np.where(known, _STRETCH_RESISTANCE, _UNLABELLED_RESISTANCE)),
        ]
        blocks = [sparse.csr_array((by, (rows, whose))) for whose, by in unknowns]
        self.moves, self.scales = (sparse.hstack(part).tocsr() for part in (blocks[:4], blocks[4:]))
        self.own = np.zeros(self.moves.shape[1] + self.scales.shape[1])
        self.centre = np.r_[prior.mean, self.own]
        precision = _inverse(scipy.linalg.cholesky(prior.covariance, check_finite=False))
        self.precision = scipy.linalg.block_diag(precision, np.eye(len(self.own)))

    @property
    def sisters(self) -> Array:
        cells, middle = int(self.seen.cell.max()) + 1, self.moves.shape[1]
        own = self.own[middle - cells : middle + cells].reshape(2, cells).T
        return np.asarray(own * [_CELL_CAPACITY, _CELL_RESISTANCE] * (cells > 1))

    def step(self, scatter: float) -> None:
        seen, model, size = self.seen, self.model, len(self.model.mean)
        moved, scaled = np.split(self.own, [self.moves.shape[1]])
        share, terms = model.capacity_share, seen.terms.copy()
        soc = 1 - (1 - seen.soc - self.moves @ moved) / share
        terms[:, OHMIC:] *= np.exp(self.scales @ scaled)[:, None]
        on_ocv, self.on_tables = (
            bilinear(x, soc, seen.temperature_c) for x in (OCV_SOC, TABLE_SOC)
        )

        def by_term_v(tables_v: Array) -> Array:
            return np.asarray(self.on_tables @ tables_v.reshape(model.terms, -1).T * terms)

        def along_soc_v(by_ocv: Array, by_table: Array) -> Array:
            """Slopes are those of the knots, so that the tables can undo a shift exactly."""
            tables_v = by_term_v(table_slopes_v * by_table[:, None]).sum(axis=1)
            slope_v = on_ocv @ (ocv_slopes_v * by_ocv[:, None]).ravel() + tables_v
            return np.asarray(slope_v * seen.is_level)

        (ocv_slopes_v, table_slopes_v), parts_v = model.slopes_v, by_term_v(model.tables_v)
        slope_v = along_soc_v(np.ones_like(OCV_SOC), np.ones_like(TABLE_SOC))
        polarisation_v = parts_v[:, OHMIC:].sum(axis=1)
        drift_v = on_ocv @ ocv_slopes_v.ravel() * seen.soc_change / share
        ocv_v = np.where(seen.is_level, on_ocv @ model.mean[OCV], drift_v)
        self.residual_v = seen.voltage_v - parts_v.sum(axis=1) - ocv_v

        at_rest_v, per_load_v = (self.on_tables @ x.ravel() for x in usual_mismatch_v(model))
        self.usual = np.square(
            [np.hypot(at_rest_v, _MISMATCH_SOC * slope_v), per_load_v * seen.load]
        )
        variance = (self.usual * (model.mismatch.reshape(2, -1) @ self.on_tables.T) ** 2).sum(
            axis=0
        )
        variance += (_LIGHT_SHARE * np.exp(-seen.load / _LIGHT_C_RATE) * polarisation_v) ** 2
        of_change = 0.05 * variance + (0.1 * polarisation_v) ** 2 + (0.3 * drift_v) ** 2
        variance = np.where(seen.is_level, variance, of_change) * scatter**2
        # Student's t, so that a stretch that is wrong cannot bend the tables.
        weight = seen.weight * (_FREEDOM + 1) / (_FREEDOM * variance + self.residual_v**2)

        by_capacity_v = along_soc_v(1 - OCV_SOC, 1 - TABLE_SOC)
        columns, slopes = self._slopes(soc, terms, by_capacity_v)
        by_own = [self.moves * (slope_v / share)[:, None], self.scales * polarisation_v[:, None]]
        own = sparse.hstack(by_own).tocsr()
        self.derivatives, normal = (columns, slopes, own), self.precision.copy()
        right = self.precision @ (self.centre - np.r_[model.mean, self.own])
        own_rows = (own.indptr.astype(np.intp), own.indices.astype(np.intp) + size, own.data)
        _accumulate(columns, slopes, *own_rows, weight, self.residual_v, normal, right)
        self.factor = scipy.linalg.cho_factor(normal, check_finite=False, overwrite_a=True)[0]
        change = scipy.linalg.cho_solve((self.factor, False), right, check_finite=False)
        # The curve's knee is linear for a few points of SoC only.
        ours, theirs = np.split(change / max(abs(change[size - 1]) / 0.03, 1.0), [size])
        # The voltage is linear in a resistance, and not in its logarithm.
        ours[model.is_logarithm] = np.log1p(ours[model.is_logarithm].clip(-0.7, 3))
        self.model, self.own = replace(model, mean=model.mean + ours), self.own + theirs

    def _slopes(self, soc: Array, terms: Array, by_capacity_v: Array) -> tuple[Rows, Array]:
        """For each observation: the parameters that it depends on, and its derivatives by them."""
        seen, model = self.seen, self.model
        ocv_knots, ocv_shares = corners(OCV_SOC, soc, seen.temperature_c)
        knots, shares = corners(TABLE_SOC, soc, seen.temperature_c)
        firsts = OCV_KNOTS + TABLE_KNOTS * np.arange(model.terms)
        in_tables = (firsts[:, None] + knots[:, None, :]).reshape(len(soc), -1)
        by_tables = (terms[:, :, None] * shares[:, None, :]).reshape(len(soc), -1)
        by_tables *= np.where(model.is_logarithm, model.values, 1.0)[in_tables]
        columns = np.c_[ocv_knots, in_tables, np.full(len(soc), len(model.mean) - 1)]
        return columns, np.c_[ocv_shares * seen.is_level[:, None], by_tables, by_capacity_v]

    def learn_mismatch(self, covariance: Array | None = None) -> None:
        """A weighted mean of the squared errors near each knot, pulled towards the overall one.

        A few tests are fitted more closely than the next will be. `covariance` says by how much.
        """
        squares, total = self.residual_v**2, self.usual.sum(axis=0)
        if covariance is not None:
            columns, slopes, own = self.derivatives
            starts, shape = np.arange(0, columns.size + 1, columns.shape[1]), len(self.model.mean)
            ours = sparse.csr_array((slopes.ravel(), columns.ravel(), starts), (len(total), shape))
            rows = np.flatnonzero(self.seen.is_level)[:: len(total) // _MOST_DOUBTED + 1]
            jacobian = sparse.hstack([ours, own]).tocsr()[rows]
            doubts = (np.asarray(jacobian @ covariance) * jacobian.toarray()).sum(1) / total[rows]
            squares += np.interp(np.arange(len(total)), rows, doubts) * total
        squares, found = np.minimum(squares / total, 100), list[Array]()
        distances = (np.arange(len(TABLE_SOC)), TEMPERATURE_C / 10)
        near = np.kron(*(np.exp(-(np.subtract.outer(x, x) ** 2) / 2) for x in distances))
        # A stated curve shows no error of the circuit.
        is_measured = self.seen.is_level & self.seen.terms.any(axis=1)
        for weight in self.seen.weight * is_measured * self.usual / total:
            overall = (weight @ squares + 5) / (weight.sum() + 5)
            local = near @ (self.on_tables.T @ (weight * squares)) + 5 * overall
            found.append(local / (near @ (self.on_tables.T @ weight) + 5))
        mismatch = np.sqrt(np.array(found) + _LEAST_MISMATCH**2)
        self.model = replace(self.model, mismatch=mismatch.reshape(self.model.mismatch.shape))


def _inverse(factor: Array) -> Array:
    """Of a matrix, from the upper triangle of its Cholesky factor."""
    upper = scipy.linalg.lapack.dpotri(factor)[0]
    return np.asarray(np.triu(upper) + np.triu(upper, 1).T)


@compiled
def _accumulate(
    columns: Rows,
    slopes: Array,
    starts: Rows,
    own_columns: Rows,
    own_slopes: Array,
    weight: Array,
    residual: Array,
    normal: Array,
    right: Array,
) -> None:
    """Add J' W J to the upper half of `normal`, and J' W r to `right`."""
    for row in range(len(weight)):
        at = np.concatenate((columns[row], own_columns[starts[row] : starts[row + 1]]))
        by = np.concatenate((slopes[row], own_slopes[starts[row] : starts[row + 1]]))
        for j in range(len(at)):
            weighted = weight[row] * by[j]
            right[at[j]] += weighted * residual[row]
            for k in range(j, len(at)):
                normal[min(at[j], at[k]), max(at[j], at[k])] += weighted * by[k]
