"""A cell model as the tables that a filter runs on.

The model's covariance has millions of entries, and a filter has room for a few errors. So it is
split in two. The *warp* is how far along SoC the tables as a whole may be off. What is left is kept
for each knot, as the covariance of a correction that is linear in a few loads.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from socpipe.arrays import Array
from socpipe.cell.identification import usual_mismatch_v
from socpipe.cell.model import (
    CAPACITY,
    OCV,
    OCV_KNOTS,
    OCV_SOC,
    TABLE_KNOTS,
    TABLE_SOC,
    TEMPERATURE_C,
    CellModel,
    bilinear,
    temperature_gains,
    term_count,
)
from socpipe.cell.observations import Observations, run_circuit
from socpipe.cell.priors import ageing
from socpipe.runtime.ecm import (
    BY_FAST,
    BY_SLOW,
    CHARGING,
    FIRST_OWN,
    FIRST_PAIR,
    HEAT,
    HEATED,
    HYSTERESIS,
    HYSTERESIS_TERM,
    LOADS,
    OHMIC,
    REFERENCE_C,
    Circuit,
    Ecm,
    lasting_pair,
)
from socpipe.runtime.resample import (
    AGE,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    STEP_WIDTH,
    TEMPERATURE,
)

WARP_SOC = np.array([0.0, 0.3, 0.65, 1.0])
_WIDEST_WARP = 0.2
_UNANCHORED_WARP = 0.03
"""With no label, only the prior's shape says where full is, and real cells stray from it."""
# A product's use in brief: the mean C-rate of each spell, and how lively its load is.
_SPELLS = (
    *((-0.5, 1), (0, 0), (-1, 0), (-0.2, 0.5), (0.5, 0)),
    *((0, 0), (-1, 1.5), (-0.1, 0), (0.3, 0), (-0.4, 0.7)),
)
_SPELL_STEPS = 150
_SOC, _CELSIUS = (x.ravel() for x in np.meshgrid(TABLE_SOC, TEMPERATURE_C, indexing="ij"))


def service_steps(circuit: Circuit, step_s: float = 10.0) -> Array:
    """Rests, steady loads, drives and charges, from light to heavy."""
    mean, liveliness = circuit.capacity_ah * np.repeat(_SPELLS, _SPELL_STEPS, axis=0).T
    steps = np.zeros((len(mean), STEP_WIDTH))
    draws = np.random.default_rng(0).standard_normal((3, len(mean)))
    steps[:, CURRENT] = mean + 0.4 * liveliness * np.convolve(draws[0], np.ones(3), "same")
    steps[:, CURRENT_TREND] = 0.7 * liveliness * draws[1]
    steps[:, CURRENT_SPREAD] = 0.3 * liveliness * np.abs(draws[2])
    steps[:, ELAPSED], steps[:, AGE] = step_s, step_s * np.arange(len(steps))
    steps[:, TEMPERATURE] = REFERENCE_C
    return steps


def to_ecm(cell: CellModel, seen: Observations | None = None) -> Ecm:
    """`seen` says which loads are usual, for a cold start."""
    steps = service_steps(cell.circuit)
    terms, states, _ = run_circuit(cell.circuit, steps, np.zeros(len(steps)))
    by_parameter, by_soc = knot_derivatives(cell)
    to_loads, typical = _in_service(cell, terms)

    shapes = np.array([np.interp(_SOC, WARP_SOC, x) for x in np.eye(len(WARP_SOC))[:-1]]).T
    shapes /= cell.capacity_share
    by_warp = (typical * by_soc).sum(axis=1, keepdims=True) * shapes
    warp, to_warp = _warp(cell, np.einsum("kt,ktp->kp", typical, by_parameter), by_warp, seen)
    errors = to_loads @ by_parameter - to_loads @ by_soc[:, :, None] * (shapes @ to_warp)[:, None]
    spread = (errors.reshape(-1, len(cell.mean)) @ cell.covariance).reshape(errors.shape)
    local = (spread @ errors.swapaxes(1, 2)).reshape(*cell.mismatch.shape[1:], LOADS, LOADS)
    at_rest_v, per_load_v = cell.mismatch * usual_mismatch_v(cell)
    spreads = np.sqrt(np.median(np.diagonal(local, axis1=2, axis2=3), axis=0).min(axis=0))
    fade = np.sqrt(np.average(seen.fade**2, weights=seen.weight)) if seen else 0.0
    warp += _UNANCHORED_WARP**2 if seen and not seen.is_labelled.any() else 0.0
    sisters = np.vstack([cell.sisters, np.zeros(2)])
    capacity_spread, resistance_spread = np.sqrt(
        (sisters**2).sum(axis=0) / max(len(sisters) - 2, 1)
    )

    return Ecm(
        cell.circuit,
        1 - (1 - OCV_SOC) * cell.capacity_share,
        1 - (1 - TABLE_SOC) * cell.capacity_share,
        TEMPERATURE_C.copy(),
        np.column_stack([isotonic_regression(curve_v).x for curve_v in cell.ocv_v.T]),
        np.ascontiguousarray(cell.tables_v.transpose(1, 2, 0)),
        error_table(at_rest_v, per_load_v, local),
        1 - (1 - WARP_SOC) * cell.capacity_share,
        warp + capacity_spread**2 * np.outer(*[1 - WARP_SOC[:-1]] * 2),
        *_usual_history(steps[:, CURRENT] / cell.circuit.capacity_ah, states, seen),
        ageing(cell.chemistry),
        np.array([fade, spreads[BY_SLOW], np.hypot(spreads[BY_FAST], resistance_spread)]),
    )


def error_table(at_rest_v: Array, per_load_v: Array, covariance: Array) -> Array:
    ridge = 1e-9 * np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] + 1e-14
    factor = np.linalg.cholesky(covariance + ridge * np.eye(LOADS))
    return np.ascontiguousarray(
        np.dstack([at_rest_v, per_load_v, factor[..., *np.tril_indices(LOADS)]])
    )


def without_temperature(ecm: Ecm) -> Ecm:
    """The tables at 25 °C, for any temperature."""
    twice = np.flatnonzero(ecm.temperature_axis == REFERENCE_C).repeat(2)
    return ecm._replace(
        circuit=ecm.circuit._replace(temperature_coefficient_per_c=0.0),
        temperature_axis=np.array([0.0, 1.0]),
        **{
            name: getattr(ecm, name).take(twice, axis=1) for name in ("ocv_v", "tables_v", "errors")
        },
    )


def parts_of_polarisation(circuit: Circuit) -> Array:
    """(3, term): which terms make the fast, the middle and the slow part."""
    parts = np.zeros((3, term_count(circuit)))
    slow = FIRST_PAIR + 2 * lasting_pair(circuit)
    parts[0, OHMIC:HEATED] = parts[1, FIRST_PAIR:slow] = 1
    parts[2, HEATED:FIRST_PAIR] = parts[2, slow:] = 1
    return parts


def knot_derivatives(cell: CellModel) -> tuple[Array, Array]:
    """Of each knot's open-circuit voltage and tables: by the parameters, and by SoC."""
    on_ocv, (ocv_slopes_v, table_slopes_v) = bilinear(OCV_SOC, _SOC, _CELSIUS), cell.slopes_v
    by_soc = np.c_[on_ocv @ ocv_slopes_v.ravel(), table_slopes_v.reshape(cell.terms, -1).T]
    by_parameter = np.zeros((TABLE_KNOTS, 1 + cell.terms, len(cell.mean)))
    by_parameter[:, 0, OCV] = on_ocv.toarray()
    term, knot = np.indices((cell.terms, TABLE_KNOTS))
    column = OCV_KNOTS + term * TABLE_KNOTS + knot
    by_parameter[knot, 1 + term, column] = np.where(cell.is_logarithm, cell.values, 1.0)[column]
    by_parameter[:, :, CAPACITY] = by_soc * (1 - _SOC)[:, None]
    by_parameter[:, 0, CAPACITY] = on_ocv @ (ocv_slopes_v * (1 - OCV_SOC)[:, None]).ravel()
    return by_parameter, by_soc


def _in_service(cell: CellModel, terms: Array) -> tuple[Array, Array]:
    """For each knot: how 1 and the terms follow from the loads, and their means in a discharge."""
    gains = temperature_gains(cell.circuit, _CELSIUS)
    parts, to_loads, typical = parts_of_polarisation(cell.circuit), [], []
    for gain, table_v in zip(gains, cell.tables_v.reshape(cell.terms, -1).T, strict=True):
        own, ones = terms * np.r_[1, np.full(cell.terms - 1, gain)], np.ones(len(terms))
        loads = np.c_[own * table_v @ parts.T, ones, own[:, [HYSTERESIS_TERM, CHARGING]]]
        to_loads.append(np.linalg.lstsq(loads, np.c_[ones, own])[0])
        typical.append(np.c_[ones, own][own[:, HYSTERESIS_TERM] < -0.5].mean(axis=0))
    return np.array(to_loads), np.array(typical)


def _warp(
    cell: CellModel, by_parameter: Array, by_warp: Array, seen: Observations | None
) -> tuple[Array, Array]:
    """The warp's covariance, and its best estimate from the parameters' error.

    It is the shift that a discharge could not tell from that error, at the least known of the
    temperatures that were well tested.
    """
    found: list[tuple[Array, Array]] = []
    tested = 1e-9 * (TEMPERATURE_C == REFERENCE_C)
    if seen:
        at = bilinear(TABLE_SOC, seen.soc, seen.temperature_c)
        tested += (seen.weight @ at).reshape(-1, len(TEMPERATURE_C)).sum(axis=0)
    for column in np.flatnonzero(tested >= tested.max() / 2):
        errors, design = (x[column :: len(TEMPERATURE_C)] for x in (by_parameter, by_warp))
        spread = errors @ cell.covariance @ errors.T
        weighted = np.linalg.solve(spread + np.diag(0.0005**2 + 0.02 * np.diag(spread)), design)
        warp = np.linalg.inv(design.T @ weighted + np.eye(design.shape[1]) / _WIDEST_WARP**2)
        found.append((np.asarray(warp, float), warp @ weighted.T @ errors))
    return max(found, key=lambda each: float(np.linalg.det(each[0])))


def _usual_history(
    current: Array, states: Array, seen: Observations | None
) -> tuple[Array, Array, float, float]:
    """The RC currents' regression on the current, what it leaves, and the median heat and h.

    Service counts as one test, and a test counts where its load is changing.
    """
    weight = np.full(len(current), 1 / len(current))
    if seen is not None:
        lag = np.abs(seen.current - seen.state[:, FIRST_OWN + 1])
        seen = seen[seen.is_level & (seen.load > 0.1) & (lag > 0.05)]
        current, states = np.r_[current, seen.current], np.vstack([states, seen.state])
        weight = np.r_[weight, seen.weight / 25]
    root = np.sqrt(weight / weight.sum())[:, None]
    design, rc = root * np.c_[np.ones(len(root)), current], root * states[:, FIRST_OWN:]
    line = np.linalg.lstsq(design, rc)[0]
    medians = np.quantile(states, 0.5, axis=0, weights=weight, method="inverted_cdf")
    left = rc - design @ line
    return line.T.copy(), left.T @ left, float(medians[HEAT]), float(medians[HYSTERESIS])
