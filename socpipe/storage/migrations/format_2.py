"""Move a model of format 2 to today's circuit and filter, in memory.

Its circuit gave a step's voltage from the state at the step's end, with two Butler-Volmer shapes.
Those terms are very nearly linear in today's, so its tables carry over by least squares. Its noise
belonged to another filter, and today's defaults take its place.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from socpipe.arrays import Array
from socpipe.cell.model import TABLE_SOC, temperature_gains
from socpipe.cell.observations import run_circuit
from socpipe.cell.priors import ageing
from socpipe.cell.tables import WARP_SOC, error_table, parts_of_polarisation, service_steps
from socpipe.runtime.card import Card
from socpipe.runtime.ecm import (
    BY_CHARGING,
    BY_HYSTERESIS,
    BY_MIDDLE,
    BY_ONE,
    BY_SLOW,
    FIRST_OWN,
    FIRST_PAIR,
    HEAT,
    HYSTERESIS_TERM,
    LOADS,
    OHMIC,
    Circuit,
    Ecm,
)
from socpipe.runtime.interval import DEVIATIONS_TO_BOUND
from socpipe.runtime.resample import CURRENT, CURRENT_SPREAD, CURRENT_TREND
from socpipe.runtime.spec import leaves

Values = dict[str, Any]
_ON_A_CIRCUIT = ("coulomb", "ekf", "ukf", "pf", "fused")
_KNOTS = 13
"""Its polarisations were identified on so many, evenly spaced."""
_BEYOND_SOC, _BEYOND_C = 0.2, 30.0
_MISMATCH_PER_DEVIATION, _LEAST_PER_LOAD_V = 2.0, 0.008
"""Its deviation was the residuals' alone. Today's noise is tuned for a mismatch that also holds the
posterior's doubt, and that grows with the load."""


def upgraded(card: Card, stages: list[str], values: Values) -> tuple[list[str], Values]:
    """An `ekf` stays the textbook's only if its settings asked for that."""
    old = stages[-2]
    if old not in _ON_A_CIRCUIT:
        return stages, values
    stated = (card.settings.get(key) for key in ("start_soc", "soc_variance", "voltage_variance"))
    is_plain = card.name == "ekf" and card.settings["cell_model"] == "rc" and set(stated) == {None}
    new = "fused" if is_plain and card.settings["iterations"] == 3 else old
    ecm = _ecm(_below(f"{old}.ecm.", values), values["sampling.step_s"])
    if new == "fused":
        scale = (
            max(values["interval.scale"], DEVIATIONS_TO_BOUND)
            if old == new
            else DEVIATIONS_TO_BOUND
        )
        values = {name: one for name, one in values.items() if not name.startswith(f"{old}.")}
        values |= {"fused.has_network": len(stages) > 2, "interval.scale": scale}
        values |= {"interval.cold_start": 0.0, "interval.disagreement_weight": 0.0}
    return [*stages[:-2], new, stages[-1]], values | dict(leaves(f"{new}.ecm", ecm))


def _below(prefix: str, values: Values) -> SimpleNamespace:
    """By the last part of each name. Only the two axes of SoC share theirs."""
    own = {name.rpartition(".")[2]: one for name, one in values.items() if name.startswith(prefix)}
    axes = (values[f"{prefix}{part}soc_axis"] for part in ("", "uncertainty."))
    return SimpleNamespace(**own, **dict(zip(("soc_knots", "doubt_knots"), axes, strict=True)))


def _ecm(old: SimpleNamespace, step_s: float) -> Ecm:
    circuit = Circuit(old.capacity_ah, temperature_coefficient_per_c=old.cooling_per_c, read_at=1.0)
    # One more knot at each end lets the error grow beyond what was tested.
    soc = np.linspace(old.soc_knots[0], old.soc_knots[-1], _KNOTS)
    soc_axis = np.r_[soc[0] - _BEYOND_SOC, soc, soc[-1] + _BEYOND_SOC]
    celsius = old.temperature_axis
    temperature_axis = np.r_[celsius[0] - _BEYOND_C, celsius, celsius[-1] + _BEYOND_C]
    gain = temperature_gains(circuit, temperature_axis)

    def on_knots(table: Array, axis: Array = old.soc_knots) -> Array:
        found = make_interp_spline(axis, table, k=1)(soc)
        return np.pad(found, [(1, 1)] * 2 + [(0, 0)] * (table.ndim - 2), "edge")

    ocv_v = old.tables_v[:, :, 0]
    tables_v = on_knots(old.tables_v[:, :, 1:]) @ _old_terms_in_todays(circuit, step_s).T

    mismatch_v = _MISMATCH_PER_DEVIATION * on_knots(old.deviation_v)
    at_rest_v, loaded_v = (mismatch_v * (old.least_load + c) ** old.load_exponent for c in (0, 2))
    covariance = _load_covariance(on_knots(old.covariance_v2, old.doubt_knots), tables_v, gain)
    covariance[[0, -1], :, BY_ONE, BY_ONE] += (old.beyond_v_per_soc * _BEYOND_SOC) ** 2
    covariance[:, [0, -1], :BY_ONE, :BY_ONE] += (old.beyond_per_c * _BEYOND_C) ** 2
    covariance[:, [0, -1], BY_ONE, BY_ONE] += (old.beyond_v_per_c * _BEYOND_C) ** 2
    return Ecm(
        *(circuit, old.soc_knots, soc_axis, temperature_axis),
        *(np.pad(ocv_v, [(0, 0), (1, 1)], "edge"), tables_v),
        error_table(
            at_rest_v, np.sqrt(loaded_v**2 - at_rest_v**2).clip(_LEAST_PER_LOAD_V), covariance
        ),
        *(WARP_SOC, np.zeros((len(WARP_SOC) - 1,) * 2)),
        *(np.c_[old.rc_without_current, old.rc_per_current], old.rc_covariance, old.typical_heat),
        usual_hysteresis=-1.0,
        ageing=np.column_stack([np.interp(soc_axis, TABLE_SOC, by) for by in ageing("nmc").T]),
    )


def _old_terms_in_todays(circuit: Circuit, step_s: float) -> Array:
    """(today's term, old term)"""
    steps = service_steps(circuit, step_s)
    terms, states, _ = run_circuit(circuit, steps, np.zeros(len(steps)))
    current, spread, trend = steps[:-1, [CURRENT, CURRENT_SPREAD, CURRENT_TREND]].T
    current, spread, trend = (amperes / circuit.capacity_ah for amperes in (current, spread, trend))
    rc, heat = states[1:, FIRST_OWN:], states[1:, HEAT]
    instant = (
        4**-0.7 * (np.arcsinh(4 * (current + spread)) + np.arcsinh(4 * (current - spread))) / 2
    )
    lagging, heated = 8**-0.7 * np.arcsinh(8 * rc), rc[:, 2] * np.log1p(heat)
    old = np.c_[current, instant, trend, rc, lagging, heated]
    # Only the hysteresis does not scale with temperature, so it stands apart.
    found = np.zeros((terms.shape[1], old.shape[1] + 1))
    found[OHMIC:, :-1], found[HYSTERESIS_TERM, -1] = np.linalg.lstsq(terms[:-1, OHMIC:], old)[0], 1
    return found


def _load_covariance(covariance: Array, tables_v: Array, gain: Array) -> Array:
    """Its loads were 1, the third RC current, its positive part, the RMS current, and h."""
    parts = parts_of_polarisation(Circuit(1.0))
    parts[:, :FIRST_PAIR] = 0
    resistances_v = np.maximum(np.abs(tables_v) @ parts.T * gain[:, None], 0.005)
    change = np.zeros((*tables_v.shape[:2], LOADS, 5))
    change[:, :, BY_ONE, 0] = change[:, :, BY_HYSTERESIS, 4] = 1
    change[:, :, BY_SLOW, 1] = 1 / resistances_v[:, :, BY_SLOW]
    change[:, :, BY_CHARGING, 2] = 1 / gain
    change[:, :, BY_MIDDLE, 3] = -1 / resistances_v[:, :, BY_MIDDLE]
    return np.asarray(change @ covariance @ change.swapaxes(2, 3))
