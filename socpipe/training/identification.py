"""Identify the ECM from labelled tests. With SoC known, it is linear least squares."""

import hashlib
import math

import numpy as np
import scipy.linalg
from scipy import sparse

from socpipe.arrays import Array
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
from socpipe.model.ecm import (
    FIRST_RC,
    HEAT,
    OCV,
    OHMIC,
    PAIRS,
    STATES,
    TERMS,
    Circuit,
    ColdStartPrior,
    Ecm,
    advance_state,
    write_terms,
)
from socpipe.training.surfaces import Grid, solve

# Every third knot of the open-circuit voltage is a knot of the polarisations.
_OCV_KNOTS, _POLARISATION_KNOTS = 37, 13
_MOST_STEPS = 100_000
_LEAST_DEVIATION_V = 0.001
_last_identified: dict[tuple[bytes, float, bool], Ecm] = {}


def identify_rc_model(episodes: Episodes, capacity_ah: float, has_temperature: bool) -> Ecm:
    """Tables by SoC and temperature, kept smooth where the tests say little.

    The last answer is kept, since the estimators of one run all ask the same question.
    """
    digest = hashlib.sha256(episodes.steps.tobytes() + episodes.soc.tobytes()).digest()
    key = (digest, capacity_ah, has_temperature)
    if (ecm := _last_identified.get(key)) is None:
        ecm = _identified(episodes, capacity_ah, has_temperature)
        _last_identified.clear()
        _last_identified[key] = ecm
    return ecm


def _identified(episodes: Episodes, capacity_ah: float, has_temperature: bool) -> Ecm:
    cooling = _cooling_per_c(episodes.steps, capacity_ah) if has_temperature else 0.0
    circuit = Circuit(float(capacity_ah), cooling)
    terms, states = _terms_and_states(circuit, episodes.steps)
    rows = np.flatnonzero(episodes.labelled)
    rows = rows[:: math.ceil(len(rows) / _MOST_STEPS)]
    steps, soc, terms, states = episodes.steps[rows], episodes.soc[rows], terms[rows], states[rows]
    temperature_c = steps[:, TEMPERATURE] if has_temperature else np.zeros(len(rows))

    fine = Grid.over(soc, _OCV_KNOTS, temperature_c)
    coarse = Grid.over(soc, _POLARISATION_KNOTS, temperature_c)
    on_fine, on_coarse = fine.basis(soc, temperature_c), coarse.basis(soc, temperature_c)
    polarisations = [on_coarse * term[:, None] for term in terms.T[OHMIC:]]
    design = sparse.csr_array(sparse.hstack([on_fine, *polarisations]))
    penalty = scipy.linalg.block_diag(
        fine.penalty(7e-4, 3e-4), *[coarse.penalty(2e-4, 5e-4, size=5e-5)] * len(polarisations)
    )
    weight = even = np.ones(len(rows))
    for _ in range(2):  # The second pass favours the regions that the first one fitted well.
        solution = solve(design, steps[:, VOLTAGE], weight, penalty)
        residual_v = np.abs(steps[:, VOLTAGE] - design @ solution)
        log_residual = solve(
            on_fine, np.log(residual_v + _LEAST_DEVIATION_V), even, fine.penalty(1e-2, 1e-3)
        )
        typical_v = np.exp(on_fine @ log_residual)
        weight = 1 / np.minimum(typical_v, 10 * np.median(typical_v))
    # Where no test has been, the smooth surface must not run away.
    deviation_v = np.exp(log_residual).clip(*np.quantile(typical_v, [0.01, 0.999]))
    deviation_v *= np.sqrt(np.mean((residual_v / typical_v) ** 2))

    ocv, rest = np.split(solution, [on_fine.shape[1]])
    knots = np.meshgrid(fine.soc_axis, fine.temperature_axis, indexing="ij")
    refined = coarse.basis(*(knot.ravel() for knot in knots)) @ rest.reshape(TERMS - 1, -1).T
    tables_v = np.c_[ocv, refined].reshape(*fine.shape, TERMS)
    deviation_v = np.maximum(deviation_v, _LEAST_DEVIATION_V).reshape(fine.shape)
    if not has_temperature:
        for table in (tables_v, deviation_v):
            table[:] = table.mean(axis=1, keepdims=True)
    return Ecm(
        circuit,
        fine.soc_axis,
        fine.temperature_axis,
        np.ascontiguousarray(tables_v),
        deviation_v,
        _cold_start_prior(steps[:, CURRENT] / capacity_ah, states),
    )


def identify_combined_model(episodes: Episodes, capacity_ah: float) -> Ecm:
    """Plett (2004): V = K0 + R i - K1 / z - K2 z + K3 ln z + K4 ln(1 - z), put into tables."""

    def shapes(soc: Array) -> Array:
        z = soc.clip(0.01, 0.999)
        return np.column_stack([np.ones(len(z)), 1 / z, z, np.log(z), np.log(1 - z)])

    steps, soc = episodes.steps[episodes.labelled], episodes.soc[episodes.labelled]
    design = np.c_[shapes(soc), steps[:, CURRENT] / capacity_ah]
    solution = np.linalg.lstsq(design, steps[:, VOLTAGE])[0]
    soc_axis = np.linspace(0.01, 0.99, 99)
    tables_v = np.zeros((len(soc_axis), 2, TERMS))
    tables_v[:, :, OCV] = (shapes(soc_axis) @ solution[:-1])[:, None]
    tables_v[:, :, OHMIC] = solution[-1]
    deviation_v = max(float(np.std(steps[:, VOLTAGE] - design @ solution)), _LEAST_DEVIATION_V)
    return Ecm(
        circuit=Circuit(float(capacity_ah)),
        soc_axis=soc_axis,
        temperature_axis=np.array([0.0, 1.0]),
        tables_v=tables_v,
        deviation_v=np.full(tables_v.shape[:2], deviation_v),
        prior=ColdStartPrior(np.zeros(PAIRS), np.zeros(PAIRS), np.zeros((PAIRS, PAIRS)), 0.0),
    )


def _cooling_per_c(steps: Array, capacity_ah: float) -> float:
    """How fast the logarithm of the resistance within a step falls with temperature."""
    lively = steps[(steps[:, CURRENT_SPREAD] > 0.1 * capacity_ah) & (steps[:, COVARIANCE] > 0)]
    if len(lively) < 20 or np.std(lively[:, TEMPERATURE]) < 3:
        return 0.0
    log_resistance = np.log(lively[:, COVARIANCE] / lively[:, CURRENT_SPREAD] ** 2)
    return float(np.clip(-np.polyfit(lively[:, TEMPERATURE], log_resistance, 1)[0], 0, 0.06))


def _cold_start_prior(current: Array, states: Array) -> ColdStartPrior:
    rc, design = states[:, FIRST_RC:HEAT], np.c_[np.ones(len(current)), current]
    line = np.ascontiguousarray(np.linalg.lstsq(design, rc)[0])
    left = rc - design @ line
    typical_heat = float(np.median(states[:, HEAT]))
    return ColdStartPrior(line[0], line[1], left.T @ left / len(left), typical_heat)


@compiled
def _terms_and_states(circuit: Circuit, steps: Array) -> tuple[Array, Array]:
    terms, states = np.empty((len(steps), TERMS)), np.zeros((len(steps), STATES))
    for row in range(len(steps)):
        if steps[row, AGE] > 0:
            for k in range(STATES):
                states[row, k] = states[row - 1, k]
            advance_state(circuit, states[row], steps[row])
        write_terms(circuit, states[row], steps[row], terms[row])
    return terms, states
