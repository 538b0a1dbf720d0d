"""A circuit for the smallest chips: of those with few pairs and knots, the nearest to a full one.

What its pairs cannot follow adds to its mismatch, and what its curve misses to its tables' error.
"""

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.cell.model import temperature_gains
from socpipe.cell.observations import run_circuit
from socpipe.cell.tables import parts_of_polarisation, service_steps
from socpipe.runtime.ecm import CHARGING, FIRST_FACTOR, HYSTERESIS_TERM, LOADS, OHMIC, Ecm

TIME_CONSTANTS_S = np.array([40.0, 1000.0])
OCV_KNOTS, SOC_KNOTS, TEMPERATURE_KNOTS = 14, 6, 5
_FLAT_V = 0.1
"""Knots are placed for the least error of SoC, but no slope counts as less than this."""


def reduced(ecm: Ecm) -> Ecm:
    circuit = ecm.circuit._replace(time_constants_s=TIME_CONSTANTS_S, is_reduced=True)
    steps = service_steps(circuit)
    (full, full_states, _), (terms, states, load) = (
        run_circuit(each, steps, np.zeros(len(steps))) for each in (ecm.circuit, circuit)
    )
    tables_v = ecm.tables_v @ np.linalg.lstsq(terms, full)[0].T
    to_rc = np.linalg.lstsq(full_states[:, -len(ecm.usual_rc) :], states[:, -2:])[0].T

    # These are all (soc, temperature, step).
    gains = temperature_gains(circuit, ecm.temperature_axis)[:, None]
    polarised_v = gains * (tables_v[..., OHMIC:] @ terms[:, OHMIC:].T)
    lost_v = gains * (ecm.tables_v @ full.T - tables_v @ terms.T)
    mismatch_v2 = ecm.errors[..., :1] ** 2 + (ecm.errors[..., 1:2] * load) ** 2 + lost_v**2
    unknown_v2 = _unknown_v2(ecm, full, gains)

    weights = 1 / np.sqrt((mismatch_v2 + unknown_v2).mean(axis=2, keepdims=True))
    rows = _best_knots(ecm.soc_axis, polarised_v, weights, SOC_KNOTS)
    along_v, weights = (polarised_v / gains).swapaxes(0, 1), (weights * gains).swapaxes(0, 1)
    columns = _best_knots(ecm.temperature_axis, along_v, weights, TEMPERATURE_KNOTS)
    slopes_v = np.gradient(ecm.ocv_v, ecm.ocv_soc_axis, axis=0)
    points = _best_knots(ecm.ocv_soc_axis, ecm.ocv_v, 1 / (_FLAT_V + slopes_v), OCV_KNOTS)
    unknown_v2 += np.median(_missed(ecm.ocv_soc_axis, ecm.ocv_v, points) ** 2)
    errors = np.dstack([_two_parts(mismatch_v2, load), _two_parts(unknown_v2, polarised_v)])

    # By least squares along SoC, so that what the knots miss has no bias.
    shares, weighted_v = weights * _shares(ecm.soc_axis, rows), weights * tables_v.swapaxes(0, 1)
    tables_v = (np.linalg.pinv(shares) @ weighted_v)[columns].swapaxes(0, 1)

    depths = (1 - ecm.warp_soc_axis) / (1 - ecm.warp_soc_axis[0])
    return ecm._replace(
        circuit=circuit,
        ocv_soc_axis=ecm.ocv_soc_axis[points],
        soc_axis=ecm.soc_axis[rows],
        temperature_axis=ecm.temperature_axis[columns],
        ocv_v=ecm.ocv_v[np.ix_(points, columns)],
        # The C then stores half of each float, and the unused terms once.
        tables_v=with_8_digits(np.where(terms.any(axis=0), tables_v, 0.0)),
        errors=with_8_digits(errors[np.ix_(rows, columns)]),
        warp_soc_axis=ecm.warp_soc_axis[[0, -1]],
        warp_covariance=np.array([[np.trace(ecm.warp_covariance) / (depths @ depths)]]),
        ageing=ecm.ageing[rows, :1],
        usual_rc=to_rc @ ecm.usual_rc,
        rc_covariance=to_rc @ ecm.rc_covariance @ to_rc.T,
    )


def with_8_digits(values: Array) -> Array:
    """Binary ones, which the upper half of a float holds. That is within 0.4%."""
    bits = values.astype(np.float32).view(np.uint32)
    return np.asarray(((bits + 0x8000) & 0xFFFF0000).view(np.float32), float)


def _unknown_v2(ecm: Ecm, terms: Array, gains: Array) -> Array:
    """The variance of the tables' error, at each knot and in each step."""
    parts = [ecm.tables_v * part @ terms.T for part in parts_of_polarisation(ecm.circuit)]
    loads = [*(gains * parts), 1, terms[:, HYSTERESIS_TERM], gains * terms[:, CHARGING]]
    factor = np.zeros((*ecm.errors.shape[:2], LOADS, LOADS))
    factor[..., *np.tril_indices(LOADS)] = ecm.errors[..., FIRST_FACTOR:]
    slopes_v = factor.swapaxes(2, 3) @ np.stack(np.broadcast_arrays(*loads), axis=2)
    return np.asarray((slopes_v**2).sum(axis=2))


def _two_parts(variance: Array, size: Array) -> Array:
    """a and b, so that variance = a² + (b size)² holds for the smallest sizes and on average."""
    square = np.broadcast_to(size**2, variance.shape)
    constant = variance.mean(axis=2, where=square <= np.quantile(square, 0.1, 2, keepdims=True))
    rest = np.maximum(variance.mean(axis=2) - constant, 0)
    return np.dstack([np.sqrt(constant), np.sqrt(rest / square.mean(axis=2))])


def _best_knots(axis: Array, values: Array, weights: Array, count: int) -> Rows:
    """The ends, and those between them that straight lines would miss most."""
    kept = np.arange(len(axis))
    while len(kept) > count:
        fewer = [np.delete(kept, k) for k in range(1, len(kept) - 1)]
        kept = min(fewer, key=lambda each: ((weights * _missed(axis, values, each)) ** 2).sum())
    return kept


def _missed(axis: Array, values: Array, kept: Rows) -> Array:
    return np.asarray(np.abs(np.tensordot(_shares(axis, kept), values[kept], 1) - values))


def _shares(axis: Array, kept: Rows) -> Array:
    """(knot, kept knot): the weights of a straight line."""
    return np.array([np.interp(axis, axis[kept], one) for one in np.eye(len(kept))]).T
