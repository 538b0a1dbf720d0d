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
from socpipe.cell import priors
from socpipe.cell.model import (
    CAPACITY,
    OCV,
    OCV_KNOTS,
    OCV_SOC,
    SIGNED_TERMS,
    TABLE_KNOTS,
    TABLE_SOC,
    TEMPERATURE_C,
    CellModel,
    bilinear,
    corners,
    temperature_gains,
)
from socpipe.cell.observations import FULL_SOC, Observations
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import BUTLER_VOLMER, FIRST_PAIR, OHMIC, REFERENCE_C, Circuit

_ROUNDS, _FREEDOM = 9, 5.0
# The deviations of a stretch's unknowns, and of a cell's.
_LABEL_SOC, _ZERO_C_RATE, _CHARGE_SHARE, _STRETCH_RESISTANCE = 0.002, 1e-4, 0.03, 0.02
_CELL_CAPACITY, _CELL_RESISTANCE = 0.02, 0.1
# The usual mismatch: a voltage, an error of SoC, and a share of the polarisation. No test shows
# that it is less than the last share of that.
_MISMATCH_V, _MISMATCH_SOC, _MISMATCH_SHARE, _LEAST_MISMATCH = 0.003, 0.002, 0.025, 0.35
_MOST_EVIDENCE = 25.0
_CAPACITY_SHARES = 1.05 ** np.arange(-12, 13)


def likeliest_prior(
    seen: Observations, circuit: Circuit, fitted: priors.Fitted | None = None
) -> CellModel:
    """That of the chemistry, and of the true capacity, under which the voltages are likeliest.

    Each is tried in a linear model, of its curves and of a few factors on its usual resistances.
    """
    fitted, seen = fitted or priors.shipped(), seen[seen.is_level]
    is_full = (seen.soc > FULL_SOC) & (np.abs(seen.current) < 0.15)
    charge_v = float(seen.voltage_v[is_full].max()) if is_full.any() else None
    seen, found = seen.sample(300), {}
    # So simple a model is wrong in the same way in every test, and more tests show no more.
    seen.weight[:] *= min(_MOST_EVIDENCE / seen.weight.sum(), 1.0)
    at = bilinear(TABLE_SOC, seen.soc, seen.temperature_c)
    for chemistry in priors.CHEMISTRIES:
        top_v = charge_v or (seen.voltage_v.max() if chemistry == priors.OTHER else None)
        ocv = priors.curves(chemistry, top_v, fitted)
        tables_v = np.exp(priors.usual_tables(chemistry, circuit, ocv.scale, fitted))
        tables_v[list(SIGNED_TERMS)] = 0.0
        loaded_v = (at @ tables_v.reshape(len(tables_v), -1).T * seen.terms).sum(axis=1)
        for share in _CAPACITY_SHARES:
            # Data sheets are mostly right, and now and then far off.
            surprise = 1.5 * np.log1p((np.log(share) / priors.CAPACITY_SPREAD) ** 2 / 2)
            soc = 1 - (1 - seen.soc) / share
            found[chemistry, top_v, share] = _log_evidence(seen, soc, ocv, loaded_v) - surprise
    chemistry, top_v, share = max(found, key=lambda case: found[case])
    prior = priors.prior(chemistry, circuit, top_v, fitted)
    prior.mean[CAPACITY] = np.log(share)
    return prior


def _log_evidence(seen: Observations, soc: Array, ocv: priors.Curves, loaded_v: Array) -> float:
    on_curve = bilinear(OCV_SOC, soc, 0 * soc + REFERENCE_C)
    on_curve = on_curve[:, np.tile(TEMPERATURE_C == REFERENCE_C, len(OCV_SOC))]
    shapes = [
        np.ones(len(soc)),
        (seen.temperature_c - REFERENCE_C) / 30,
        np.exp(-soc.clip(0) / 0.1),
    ]
    design = np.c_[on_curve.toarray(), (loaded_v * shapes).T]
    slope_v = np.interp(soc, OCV_SOC, np.gradient(ocv.mean_v, OCV_SOC))
    variance = (0.015 * ocv.scale) ** 2 + (0.3 * loaded_v) ** 2 + (0.02 * slope_v) ** 2
    residual_v = seen.voltage_v - design @ np.r_[ocv.mean_v, 1, 0, 0]
    covariance = scipy.linalg.block_diag(ocv.covariance, 0.7**2 * np.eye(len(shapes)))
    weighted = design.T * (seen.weight / variance)
    spread = np.eye(len(covariance)) + covariance @ weighted @ design
    right = weighted @ residual_v
    squares = seen.weight @ (residual_v**2 / variance + np.log(variance))
    squares -= right @ np.linalg.solve(spread, covariance @ right)
    return -float(squares + np.linalg.slogdet(spread)[1]) / 2


def identify(prior: CellModel, seen: Observations) -> CellModel:
    fit = _Fit(prior, seen)
    for done in range(_ROUNDS):
        # Far from the mode every residual is large, and none may be taken for an outlier.
        fit.step(scatter=max(8 * 0.4**done, 1.0))
        if done >= 3:
            fit.learn_mismatch()
    size = len(prior.mean)
    return replace(fit.model, covariance=_inverse(fit.factor)[:size, :size])


def usual_mismatch_v(cell: CellModel) -> tuple[Array, Array]:
    """(TABLE_SOC, TEMPERATURE_C), twice: at rest, and for each C-rate of recent load."""
    ocv_v, tables_v = cell.ocv_v[:, TEMPERATURE_C == REFERENCE_C].ravel(), cell.tables_v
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
        ones, rows = np.ones(len(seen.soc)), np.arange(len(seen.soc))
        # One cell alone is the type.
        sisters = 1.0 if seen.cell.any() else 0.01
        unknowns = [
            (seen.stretch, ones, _LABEL_SOC),
            (seen.stretch, seen.hours, _ZERO_C_RATE),
            (seen.stretch, seen.charged, _CHARGE_SHARE),
            (seen.cell, 1 - seen.soc, sisters * _CELL_CAPACITY),
            (seen.cell, ones, sisters * _CELL_RESISTANCE),
            (seen.stretch, ones, _STRETCH_RESISTANCE),
        ]
        blocks = [sparse.csr_array((size * by, (rows, whose))) for whose, by, size in unknowns]
        self.moves, self.scales = (sparse.hstack(part).tocsr() for part in (blocks[:4], blocks[4:]))
        self.own = np.zeros(self.moves.shape[1] + self.scales.shape[1])
        self.centre = np.r_[prior.mean, self.own]
        precision = _inverse(scipy.linalg.cholesky(prior.covariance, check_finite=False))
        self.precision = scipy.linalg.block_diag(precision, np.eye(len(self.own)))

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
        self.usual = at_rest_v**2 + (per_load_v * seen.load) ** 2 + (_MISMATCH_SOC * slope_v) ** 2
        variance = self.usual * (self.on_tables @ model.mismatch.ravel()) ** 2
        of_change = 0.05 * variance + (0.1 * polarisation_v) ** 2 + (0.3 * drift_v) ** 2
        variance = np.where(seen.is_level, variance, of_change) * scatter**2
        # Student's t, so that a stretch that is wrong cannot bend the tables.
        weight = seen.weight * (_FREEDOM + 1) / (_FREEDOM * variance + self.residual_v**2)

        by_capacity_v = along_soc_v(1 - OCV_SOC, 1 - TABLE_SOC)
        columns, slopes = self._slopes(soc, terms, by_capacity_v)
        by_own = [self.moves * (slope_v / share)[:, None], self.scales * polarisation_v[:, None]]
        own = sparse.hstack(by_own).tocsr()
        normal = self.precision.copy()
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

    def learn_mismatch(self) -> None:
        """A weighted mean of the squared errors near each knot, pulled towards the overall one."""
        weight = self.seen.weight * self.seen.is_level
        squares = np.minimum(self.residual_v**2 / self.usual, 100)
        distances = (np.arange(len(TABLE_SOC)), TEMPERATURE_C / 10)
        near = np.kron(*(np.exp(-(np.subtract.outer(x, x) ** 2) / 2) for x in distances))
        overall = (weight @ squares + 10) / (weight.sum() + 10)
        local = near @ (self.on_tables.T @ (weight * squares)) + 5 * overall
        local /= near @ (self.on_tables.T @ weight) + 5
        mismatch = np.sqrt(local + _LEAST_MISMATCH**2).reshape(self.model.mismatch.shape)
        self.model = replace(self.model, mismatch=mismatch)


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
