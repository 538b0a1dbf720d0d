"""Identify the cell model from labelled tests. With SoC known, it is linear least squares."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from socpipe.estimators.filters.cell_model import (
    FIRST_RC_TERM,
    CellModel,
    advance_rc,
    write_terms,
)
from socpipe.features.compiled import compiled
from socpipe.features.episodes import Episodes
from socpipe.features.resample import (
    AGE,
    COVARIANCE,
    CURRENT,
    CURRENT_SPREAD,
    TEMPERATURE,
    VOLTAGE,
)
from socpipe.features.signals import Array

_TIME_CONSTANTS_S = (8.0, 40.0, 200.0, 1000.0)
_SOC_KNOTS = 41
_TEMPERATURE_KNOT_C = 10.0
_MOST_STEPS = 200_000
_LEAST_DEVIATION_V = 0.001
P = dict(ocv_s=1e-5, r_s=1e-3, ocv_t=1e-3, r_t=1e-4, ridge=5e-5, power=1.0, cap=10.0, warp=1.0)


def identify_rc_model(episodes: Episodes, capacity_ah: float, has_temperature: bool) -> CellModel:
    """Tables by SoC and temperature, kept smooth where the tests say little."""
    time_constants_s = np.array(_TIME_CONSTANTS_S)
    cooling = _cooling_per_c(episodes.steps, capacity_ah) if has_temperature else 0.0
    terms, rc_current_a = _terms(episodes.steps, time_constants_s, capacity_ah, cooling)
    rows = np.flatnonzero(episodes.labelled)
    rows = rows[:: math.ceil(len(rows) / _MOST_STEPS)]
    steps, soc, terms = episodes.steps[rows], episodes.soc[rows], terms[rows]

    temperature_c = steps[:, TEMPERATURE] if has_temperature else np.zeros(len(rows))
    soc_axis = _denser_at_ends(_axis(soc, _SOC_KNOTS, least_span=0.1))
    knots = 1 + max(round(float(np.ptp(temperature_c)) / _TEMPERATURE_KNOT_C), 1)
    temperature_axis = _axis(temperature_c, knots, least_span=_TEMPERATURE_KNOT_C)
    basis = _bilinear_basis(soc_axis, soc, temperature_axis, temperature_c)
    along_soc, along_temperature = _roughness(_SOC_KNOTS, knots)

    unit = np.r_[1.0, np.full(terms.shape[1] - 1, capacity_ah)]
    design = sparse.hstack([basis * term[:, None] for term in (terms / unit).T], format="csr")
    identity = sparse.eye_array(basis.shape[1])
    resistance = P["r_s"] * along_soc * 100 + P["r_t"] * along_temperature + P["ridge"] * identity
    ocv = P["ocv_s"] * along_soc * 100 + P["ocv_t"] * along_temperature
    penalty = sparse.block_diag([ocv, *[resistance] * (terms.shape[1] - 1)]) / knots
    smooth = (10 * along_soc + along_temperature) * 1e-3 / knots

    weight = np.ones(len(rows))
    for _ in range(2):  # The second pass trusts each region as far as the first one fitted it.
        solution = _solve(design, steps[:, VOLTAGE], weight, penalty)
        miss_v = np.abs(steps[:, VOLTAGE] - design @ solution)
        log_miss = _solve(basis, np.log(miss_v + _LEAST_DEVIATION_V), np.ones(len(rows)), smooth)
        typical_v = np.exp(basis @ log_miss)
        weight = np.minimum(typical_v, P["cap"] * np.median(typical_v)) ** -P["power"]
    # Where no test has been, the smooth surface must not run away.
    log_miss = log_miss.clip(*np.log(np.quantile(typical_v, [0.01, 0.999])))
    deviation_v = np.exp(log_miss) * np.sqrt(np.mean((miss_v / typical_v) ** 2))

    tables = solution.reshape(-1, _SOC_KNOTS, knots).transpose(1, 2, 0) / unit
    deviation_v = deviation_v.reshape(_SOC_KNOTS, knots)
    if not has_temperature:
        tables[:], deviation_v[:] = (t.mean(axis=1, keepdims=True) for t in (tables, deviation_v))
    return CellModel(
        capacity_ah,
        soc_axis,
        temperature_axis,
        np.ascontiguousarray(tables),
        np.maximum(deviation_v, _LEAST_DEVIATION_V),
        cooling,
        time_constants_s,
        *_cold_start_prior(steps[:, CURRENT], rc_current_a[rows]),
    )


def identify_combined_model(episodes: Episodes, capacity_ah: float) -> CellModel:
    """Plett (2004): V = K0 + R i - K1 / z - K2 z + K3 ln z + K4 ln(1 - z), put into tables."""

    def shapes(soc: Array) -> Array:
        z = soc.clip(0.01, 0.999)
        return np.c_[np.ones(len(z)), 1 / z, z, np.log(z), np.log(1 - z)]

    steps, soc = episodes.steps[episodes.labelled], episodes.soc[episodes.labelled]
    design = np.c_[shapes(soc), steps[:, CURRENT]]
    solution = np.linalg.lstsq(design, steps[:, VOLTAGE])[0]
    soc_axis = np.linspace(0.01, 0.99, 99)
    tables = np.zeros((len(soc_axis), 2, FIRST_RC_TERM))
    tables[:, :, 0] = (shapes(soc_axis) @ solution[:-1])[:, None]
    tables[:, :, 1] = solution[-1]
    deviation_v = max(float(np.std(steps[:, VOLTAGE] - design @ solution)), _LEAST_DEVIATION_V)
    return CellModel(
        capacity_ah=capacity_ah,
        soc_axis=soc_axis,
        temperature_axis=np.array([0.0, 1.0]),
        tables=tables,
        deviation_v=np.full(tables.shape[:2], deviation_v),
        cooling_per_c=0.0,
        time_constants_s=np.zeros(0),
        rc_per_ampere=np.zeros(0),
        rc_covariance=np.zeros((0, 0)),
    )


def _cooling_per_c(steps: Array, capacity_ah: float) -> float:
    """How fast the logarithm of the resistance within a step falls with temperature."""
    lively = steps[(steps[:, CURRENT_SPREAD] > 0.1 * capacity_ah) & (steps[:, COVARIANCE] > 0)]
    if len(lively) < 20 or np.std(lively[:, TEMPERATURE]) < 3:
        return 0.0
    log_resistance = np.log(lively[:, COVARIANCE] / lively[:, CURRENT_SPREAD] ** 2)
    return float(np.clip(-np.polyfit(lively[:, TEMPERATURE], log_resistance, 1)[0], 0, 0.06))


def _cold_start_prior(current_a: Array, rc_current_a: Array) -> tuple[Array, Array]:
    per_ampere = current_a @ rc_current_a / max(current_a @ current_a, 1e-12)
    left = rc_current_a - np.outer(current_a, per_ampere)
    return per_ampere, left.T @ left / len(left) + 1e-12 * np.eye(len(per_ampere))


def _axis(values: Array, knots: int, least_span: float) -> Array:
    margin = max(least_span - float(np.ptp(values)), 0) / 2
    return np.linspace(values.min() - margin, values.max() + margin, knots)


def _denser_at_ends(axis: Array) -> Array:
    """Voltage and resistance change fastest near empty and near full."""
    even = np.linspace(0, 1, len(axis))
    return axis[0] + np.ptp(axis) * (
        even - P["warp"] * 0.75 * np.sin(2 * np.pi * even) / (2 * np.pi)
    )


def _bilinear_basis(
    soc_axis: Array, soc: Array, temperature_axis: Array, temperature_c: Array
) -> sparse.csr_array:
    def split(axis: Array, values: Array) -> tuple[Array, Array]:
        position = np.interp(values, axis, np.arange(len(axis)))
        index = np.floor(position).clip(0, len(axis) - 2)
        return np.c_[index, index + 1], np.c_[index + 1 - position, position - index]

    (rows, row_shares), (columns, column_shares) = (
        split(soc_axis, soc),
        split(temperature_axis, temperature_c),
    )
    knot = (rows[:, :, None] * len(temperature_axis) + columns[:, None, :]).astype(int)
    share = row_shares[:, :, None] * column_shares[:, None, :]
    return sparse.csr_array(
        (share.ravel(), knot.ravel(), np.arange(0, share.size + 1, 4)),
        shape=(len(soc), len(soc_axis) * len(temperature_axis)),
    )


def _roughness(soc_knots: int, temperature_knots: int) -> tuple[Array, Array]:
    """Quadratic forms: curvature along SoC; slope and curvature along temperature."""

    def differences(knots: int, order: int) -> Array:
        operator = np.diff(np.eye(knots), order, axis=0)
        return operator.T @ operator

    by_temperature = differences(temperature_knots, 2) + 0.1 * differences(temperature_knots, 1)
    return (
        sparse.kron(differences(soc_knots, 2), np.eye(temperature_knots)),
        sparse.kron(np.eye(soc_knots), by_temperature),
    )


def _solve(design: sparse.csr_array, target: Array, weight: Array, penalty: Array) -> Array:
    weighted = design.T * (weight / weight.sum())
    normal = (weighted @ design + penalty).toarray()
    normal[np.diag_indices_from(normal)] += 1e-12
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), weighted @ target)


@compiled
def _terms(
    steps: Array, time_constants_s: Array, capacity_ah: float, cooling_per_c: float
) -> tuple[Array, Array]:
    terms = np.empty((len(steps), FIRST_RC_TERM + len(time_constants_s)))
    rc_current_a = np.zeros((len(steps), len(time_constants_s)))
    for row in range(len(steps)):
        if steps[row, AGE] > 0:
            for k in range(len(time_constants_s)):
                rc_current_a[row, k] = rc_current_a[row - 1, k]
            advance_rc(time_constants_s, rc_current_a[row], steps[row])
        write_terms(capacity_ah, cooling_per_c, rc_current_a[row], steps[row], terms[row])
    return terms, rc_current_a
