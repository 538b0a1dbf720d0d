"""`estimators.fused.filter` as a graph, in matrices rather than loops."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.export.onnx.cell import expected_voltage
from socpipe.export.onnx.graph import Value, joined
from socpipe.export.onnx.seam import Belief, Memory, Step
from socpipe.model.cell import model
from socpipe.model.cell.model import ERROR, FIRST_RC, HEAT, PAIRS, SOC, CellModel
from socpipe.model.fused.filter import (
    GAIN,
    LEARNED_ERROR,
    OFFSET,
    OUTLIER_DEVIATIONS,
    RESISTANCE,
    new_belief,
)
from socpipe.model.fused.trust import Trust
from socpipe.model.seam import Weights

_SIZE = len(new_belief()[0])
_UNIT: Array = np.eye(_SIZE)
_RC = slice(FIRST_RC, FIRST_RC + PAIRS)


class _Normal(NamedTuple):
    mean: Value
    covariance: Value


def advance_fused(weights: Weights, memory: Memory, step: Step, learned: Belief) -> Belief:
    cell, trust = CellModel.from_weights(weights), Trust.from_weights(weights)
    mean, covariance = memory.slot(_SIZE), memory.slot(_SIZE, _SIZE)

    def follow() -> list[Value]:
        state = _predict(cell, trust, _Normal(mean.value, covariance.value), step)
        state = _hear_voltage(cell, trust, _hear_learned(trust, state, learned), step)
        return [*state, *_weighed(trust, state)]

    mean.value, covariance.value, soc, deviation = step.cold.graph.branch(
        step.cold, lambda: [*_start(cell, trust, step, learned), *learned], follow
    )
    return Belief(soc, deviation)


def _by_state(values: Mapping[int, float]) -> Array:
    return np.array([values.get(index, 0.0) for index in range(_SIZE)])


def _lasting_variances(trust: Trust) -> Array:
    faults = {OFFSET: trust.offset_c_rate**2, GAIN: trust.gain**2, RESISTANCE: trust.resistance**2}
    return _by_state({ERROR: trust.voltage_lasting, LEARNED_ERROR: trust.learned_lasting} | faults)


def _start(cell: CellModel, trust: Trust, step: Step, learned: Belief) -> _Normal:
    rc = step.means[1] / cell.capacity_ah * cell.rc_per_current + cell.rc_without_current
    covariance = np.diag(_lasting_variances(trust))
    covariance[_RC, _RC] = trust.rc_doubt * cell.rc_covariance
    return _Normal(
        learned.soc * _UNIT[SOC] + rc @ _UNIT[_RC] + cell.typical_heat * _UNIT[HEAT],
        learned.deviation.square() * np.diag(trust.start_variance * _UNIT[SOC]) + covariance,
    )


def _predict(cell: CellModel, trust: Trust, state: _Normal, step: Step) -> _Normal:
    lifetimes_s = dict(enumerate(model.TIME_CONSTANTS_S, start=FIRST_RC)) | {
        SOC: np.inf,
        ERROR: trust.voltage_lasts_s,
        HEAT: model.HEAT_LASTS_S,
        OFFSET: trust.faults_last_s,
        GAIN: trust.faults_last_s,
        LEARNED_ERROR: trust.learned_lasts_s,
        RESISTANCE: trust.resistance_lasts_s,
    }
    lengths = step.elapsed_s / _by_state(lifetimes_s)
    kept = (-lengths).exp()
    settled, hours = 1 - kept, step.elapsed_s / 3600
    current = step.means[1] / cell.capacity_ah
    faults = current * np.outer(_UNIT[SOC], _UNIT[GAIN]) - np.outer(_UNIT[SOC], _UNIT[OFFSET])
    transition = kept * _UNIT + hours * faults

    heat = current.square() + (step.current_spread_a / cell.capacity_ah).square()
    of_trend = 1 - settled[_RC] / 2 - settled[_RC] / lengths[_RC]
    rc = settled[_RC] * current + of_trend * (step.current_trend_a / cell.capacity_ah)
    driven = current * hours * _UNIT[SOC] + rc @ _UNIT[_RC] + settled * heat * _UNIT[HEAT]
    noise = (1 - kept.square()) * _lasting_variances(trust)
    noise += step.elapsed_s * (trust.soc_variance_per_s * _UNIT[SOC])
    carried = transition @ state.covariance @ transition.apply("Transpose")
    return _Normal(transition @ state.mean + driven, carried + noise * _UNIT)


def _hear_learned(trust: Trust, state: _Normal, learned: Belief) -> _Normal:
    errors = _by_state({LEARNED_ERROR: 1.0, OFFSET: trust.learned_per_offset})
    gradient = learned.deviation * errors + _UNIT[SOC]
    miss = learned.soc - (gradient * state.mean).sum()
    return _update(state, gradient, miss, learned.deviation.square() * trust.learned_white)


def _hear_voltage(cell: CellModel, trust: Trust, state: _Normal, step: Step) -> _Normal:
    expected = expected_voltage(cell, state.mean, step)
    per_offset_v = -(expected.per_current_v + expected.per_rc_v.sum())
    errors = expected.deviation_v * _UNIT[ERROR] + per_offset_v * _UNIT[OFFSET]
    errors += (expected.terminal_v - expected.open_circuit_v) * _UNIT[RESISTANCE]
    gradient = errors + expected.per_soc_v * _UNIT[SOC] + expected.per_rc_v @ _UNIT[_RC]
    miss_v = step.means[0] - expected.terminal_v - (errors * state.mean).sum()
    return _update(state, gradient, miss_v, expected.deviation_v.square() * trust.voltage_white)


def _update(state: _Normal, gradient: Value, miss: Value, white: Value) -> _Normal:
    cross = state.covariance @ gradient
    variance = (gradient * cross).sum() + white
    variance *= (abs(miss) / (variance.sqrt() * OUTLIER_DEVIATIONS)).at_least(1.0)
    return _given(state, cross, miss, variance)


def _given(state: _Normal, cross: Value, miss: Value, variance: Value) -> _Normal:
    shrunk = state.covariance - cross.reshape(-1, 1) * cross / variance
    return _Normal(state.mean + cross * (miss / variance), shrunk)


def _weighed(trust: Trust, state: _Normal) -> Belief:
    """Over four cases: offset and gain are each either zero or free."""

    def without(before: _Normal, fault: int, prior: float, odds: float) -> tuple[_Normal, Value]:
        cross, value = before.covariance @ _UNIT[fault], before.mean[fault]
        variance = cross[fault]
        surprise = value.square() / variance + (variance / prior**2).log()
        log_weight = surprise * (-trust.evidence_weight / 2) - np.log(odds)
        return _given(before, cross, -value, variance), log_weight

    no_offset, by_offset = without(state, OFFSET, trust.offset_c_rate, trust.offset_odds)
    no_gain, by_gain = without(state, GAIN, trust.gain, trust.gain_odds)
    neither, then_by_gain = without(no_offset, GAIN, trust.gain, trust.gain_odds)
    cases = (state, no_offset, no_gain, neither)
    weights = joined(0.0, by_offset, by_gain, by_offset + then_by_gain).apply("Softmax")
    means = joined(*(case.mean[SOC] for case in cases))
    variances = joined(*(case.covariance[SOC] for case in cases)) @ _UNIT[SOC]
    soc = (weights * means).sum()
    return Belief(soc, (weights * (variances.at_least(0.0) + (means - soc).square())).sum().sqrt())
