"""Identify the ECM from labelled tests. With SoC known, it is linear least squares."""

import hashlib
import math
import threading
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from socpipe.arrays import Array
from socpipe.runtime.ecm import (
    BV,
    FIRST_BV_RC_TERM,
    FIRST_RC,
    FIRST_RC_TERM,
    HEAT,
    HYSTERESIS_TERM,
    OCV,
    OHMIC,
    PAIRS,
    TERMS,
    TREND,
    WARMED,
    Circuit,
    ColdStartPrior,
    Ecm,
    no_uncertainty,
)
from socpipe.runtime.resample import CURRENT, TEMPERATURE, VOLTAGE
from socpipe.training.job import Job
from socpipe.training.model_error import LEAST_DEVIATION_V, fit_deviation, fit_uncertainty
from socpipe.training.observations import Observations
from socpipe.training.surfaces import Grid, solve, solve_in_folds

# Every third knot of the open-circuit voltage is a knot of the polarisations.
_OCV_KNOTS, _POLARISATION_KNOTS = 37, 13
_USUAL_COOLING_PER_C = 0.02
_STATED_OCV_WEIGHT = 10.0
_last_identified: dict[tuple[object, ...], Ecm] = {}
_identifying = threading.Lock()


def identify_rc_model(job: Job[Any]) -> Ecm:
    """Tables by SoC and temperature, kept smooth where the tests say little.

    The last answer is kept, since the estimators of one run all ask the same question.
    """
    circuit = Circuit(float(job.data.capacity_ah))
    seen = Observations.of(job.data.training, job.sampling, circuit)
    digest = hashlib.sha256(np.c_[seen.steps, seen.soc, seen.weight].tobytes()).digest()
    key = (digest, circuit, job.has_temperature, job.stated_ocv)
    with _identifying:
        if (ecm := _last_identified.get(key)) is None:
            stated = np.reshape(job.stated_ocv, (-1, 2))
            ecm = _identified(seen, circuit, job.has_temperature, stated)
            _last_identified.clear()
            _last_identified[key] = ecm
    return ecm


def _identified(seen: Observations, circuit: Circuit, has_temperature: bool, stated: Array) -> Ecm:
    temperature_c = seen.steps[:, TEMPERATURE] if has_temperature else np.zeros(len(seen.soc))
    if has_temperature:
        circuit = circuit._replace(cooling_per_c=_cooling_per_c(seen, circuit))
    terms = seen.terms.copy()
    terms[:, OHMIC:HYSTERESIS_TERM] *= _gain(circuit, temperature_c)[:, None]
    span = np.r_[seen.soc, stated[:, 0]]
    fine, coarse = (Grid.over(span, n, temperature_c) for n in (_OCV_KNOTS, _POLARISATION_KNOTS))
    on_fine, on_coarse = fine.basis(seen.soc, temperature_c), coarse.basis(seen.soc, temperature_c)
    by_term = [on_coarse * term[:, None] for term in terms.T[OHMIC:]]
    design = sparse.csr_array(sparse.hstack([on_fine, *by_term]))

    # With a stated curve, what is fitted is the small departure from it.
    known_v = np.zeros(design.shape[1])
    ocv_penalty = fine.penalty(7e-4, 3e-4)
    if len(stated):
        known_v[: on_fine.shape[1]] = np.interp(fine.soc_axis, *stated.T).repeat(fine.shape[1])
        within = (fine.soc_axis >= stated[0, 0]) & (fine.soc_axis <= stated[-1, 0])
        distance_c = np.abs(fine.temperature_axis - circuit.reference_temperature_c)
        there = np.outer(within, (distance_c == distance_c.min()) | (not has_temperature))
        ocv_penalty += np.diag(_STATED_OCV_WEIGHT * there.ravel())
    # Without drives, the trend's table would follow the artefacts of a few steps of current.
    sizes = [2e-3 if term == TREND else 4e-5 for term in range(OHMIC, HYSTERESIS_TERM)]
    penalty = scipy.linalg.block_diag(
        ocv_penalty,
        *(coarse.penalty(2e-4, 5e-4, size, slope=2e-4) for size in sizes),
        coarse.penalty(2e-3, 2e-2, size=5e-3),
    )
    voltage_v = seen.steps[:, VOLTAGE] - design @ known_v

    # The second fit weighs a region by how well the first one did there.
    residual_v = np.abs(voltage_v - design @ solve(design, voltage_v, seen.weight, penalty))
    typical_v = on_fine @ fit_deviation(fine, on_fine, seen, residual_v)[0].ravel()
    weight = seen.weight / np.minimum(typical_v, 10 * np.median(typical_v))
    signs = _physical_signs(fine, coarse)
    solution, left_out_v = solve_in_folds(
        design, voltage_v, weight, penalty, seen.fold, signs, -signs @ known_v
    )
    # A test that is left out may be the only one of its kind, so its errors are too large, just as
    # the fit's own are too small.
    residual_v = np.cbrt((voltage_v - design @ solution) ** 2 * np.abs(left_out_v))
    deviation_v, load_exponent = fit_deviation(fine, on_fine, seen, residual_v)

    ocv, others = np.split(solution + known_v, [on_fine.shape[1]])
    knots = np.meshgrid(fine.soc_axis, fine.temperature_axis, indexing="ij")
    refined = coarse.basis(*(knot.ravel() for knot in knots)) @ others.reshape(TERMS - 1, -1).T
    tables_v = np.ascontiguousarray(np.c_[ocv, refined].reshape(*fine.shape, TERMS))
    steady_v = tables_v[:, :, OHMIC:WARMED].sum(axis=2) - tables_v[:, :, TREND]
    resistance_v = np.median(steady_v, axis=0) * _gain(circuit, fine.temperature_axis)
    doubt = fit_uncertainty(fine, seen, temperature_c, deviation_v, load_exponent, resistance_v)
    if not has_temperature:
        doubt = doubt._replace(beyond_per_c=0.0, beyond_v_per_c=0.0)
        for table in (tables_v, deviation_v, doubt.covariance_v2):
            table[:] = table.mean(axis=1, keepdims=True)
    prior = _cold_start_prior(seen, circuit)
    return Ecm(circuit, fine.soc_axis, fine.temperature_axis, tables_v, deviation_v, prior, doubt)


def identify_combined_model(job: Job[Any]) -> Ecm:
    """Plett (2004): V = K0 + R i - K1 / z - K2 z + K3 ln z + K4 ln(1 - z), put into tables."""

    def shapes(soc: Array) -> Array:
        z = soc.clip(0.01, 0.999)
        return np.column_stack([np.ones(len(z)), 1 / z, z, np.log(z), np.log(1 - z)])

    circuit = Circuit(float(job.data.capacity_ah))
    seen = Observations.of(job.data.training, job.sampling, circuit)
    voltage_v = seen.steps[:, VOLTAGE]
    design = np.c_[shapes(seen.soc), seen.steps[:, CURRENT] / circuit.capacity_ah]
    solution = np.linalg.lstsq(design, voltage_v)[0]
    soc_axis = np.linspace(0.01, 0.99, 99)
    tables_v = np.zeros((len(soc_axis), 2, TERMS))
    tables_v[:, :, OCV] = (shapes(soc_axis) @ solution[:-1])[:, None]
    tables_v[:, :, OHMIC] = solution[-1]
    deviation_v = max(float(np.std(voltage_v - design @ solution)), LEAST_DEVIATION_V)
    return Ecm(
        circuit=circuit,
        soc_axis=soc_axis,
        temperature_axis=np.array([0.0, 1.0]),
        tables_v=tables_v,
        deviation_v=np.full(tables_v.shape[:2], deviation_v),
        prior=ColdStartPrior(np.zeros(PAIRS), np.zeros(PAIRS), np.zeros((PAIRS, PAIRS)), 0.0),
        uncertainty=no_uncertainty(temperatures=2),
    )


def _physical_signs(fine: Grid, coarse: Grid) -> sparse.csr_array:
    """Rows of what must not be negative, if the ECM is to hold beyond the currents of its tests:
    the rise of the open-circuit voltage, each resistance, and the hysteresis."""
    rising = sparse.kron(np.diff(np.eye(fine.shape[0]), axis=0), sparse.eye_array(fine.shape[1]))
    pairs = [[FIRST_RC_TERM + k, FIRST_BV_RC_TERM + k] for k in range(PAIRS)]
    sums = [np.isin(range(OHMIC, TERMS), s) for s in ([OHMIC], [BV], *pairs, [HYSTERESIS_TERM])]
    positive = sparse.kron(np.array(sums, dtype=float), sparse.eye_array(math.prod(coarse.shape)))
    return sparse.csr_array(sparse.block_diag([rising, positive]))


def _gain(circuit: Circuit, temperature_c: Array) -> Array:
    return np.exp(-circuit.cooling_per_c * (temperature_c - circuit.reference_temperature_c))


def _cooling_per_c(seen: Observations, circuit: Circuit) -> float:
    """How fast the logarithm of the resistance falls with temperature, in a much simpler model."""
    if np.std(seen.steps[:, TEMPERATURE]) < 3:
        return _USUAL_COOLING_PER_C
    rows = np.flatnonzero(seen.soc >= np.quantile(seen.soc, 0.2))[:: 1 + len(seen.soc) // 10_000]
    root, steps = np.sqrt(seen.weight[rows]), seen.steps[rows]
    ocv = np.polynomial.legendre.legvander(2 * seen.soc[rows] - 1, 8)
    currents = seen.terms[rows][:, [OHMIC, BV, FIRST_RC_TERM + 1, FIRST_RC_TERM + 2]]

    def squares(cooling_per_c: float) -> float:
        gain = _gain(circuit._replace(cooling_per_c=cooling_per_c), steps[:, TEMPERATURE])
        design = np.c_[ocv, currents * gain[:, None]] * root[:, None]
        voltage_v = steps[:, VOLTAGE] * root
        return float(np.sum((design @ np.linalg.lstsq(design, voltage_v)[0] - voltage_v) ** 2))

    return min((0.005 * k for k in range(13)), key=squares)


def _cold_start_prior(seen: Observations, circuit: Circuit) -> ColdStartPrior:
    root = np.sqrt(seen.weight / seen.weight.sum())[:, None]
    design = root * np.c_[np.ones(len(root)), seen.steps[:, CURRENT] / circuit.capacity_ah]
    rc = root * seen.states[:, FIRST_RC:HEAT]
    line = np.ascontiguousarray(np.linalg.lstsq(design, rc)[0])
    left = rc - design @ line
    heat = np.quantile(seen.states[:, HEAT], 0.5, weights=seen.weight, method="inverted_cdf")
    return ColdStartPrior(line[0], line[1], left.T @ left, float(heat))
