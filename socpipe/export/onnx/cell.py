"""`estimators.cell.model.expected_voltage` as a graph."""

import math
from typing import NamedTuple

import numpy as np
from onnx import TensorProto

from socpipe.arrays import Array
from socpipe.export.onnx.graph import Value, joined
from socpipe.export.onnx.seam import Step
from socpipe.model.cell import model
from socpipe.model.cell.model import CURRENT_BEND, PAIRS, RC_BEND, CellModel


class Voltage(NamedTuple):
    terminal_v: Value
    open_circuit_v: Value
    deviation_v: Value
    per_soc_v: Value
    per_rc_v: Value
    per_current_v: Value


def expected_voltage(cell: CellModel, mean: Value, step: Step) -> Voltage:
    temperature_c = step.means[2]
    gain = ((25 - temperature_c) * cell.cooling_per_c).exp()
    current, spread = step.means[1] / cell.capacity_ah, step.current_spread_a / cell.capacity_ah
    rc = mean[model.FIRST_RC : model.FIRST_RC + PAIRS]
    warmth = (1 + mean[model.HEAT]).log()
    polarisations = joined(
        current,
        _bent(joined(current + spread, current - spread), CURRENT_BEND).sum() / 2,
        step.current_trend_a / cell.capacity_ah,
        rc,
        _bent(rc, RC_BEND),
        rc[model.WARMED_PAIR] * warmth,
    )
    terms = joined(1.0, gain * polarisations)

    rows, up, soc_spacing = _locate(cell.soc_axis, mean[model.SOC])
    columns, right, _ = _locate(cell.temperature_axis, temperature_c)
    tables = np.dstack([cell.tables_v, cell.deviation_v])
    corners = mean.graph.node("Gather", tables, rows).apply("Gather", columns, axis=1)
    ends = _shares(right.clip(0.0, 1.0)) @ corners
    values = _shares(up) @ ends
    rise = np.array([-1.0, 1.0]) @ ends

    bent_rc = values[model.FIRST_BENT_RC_TERM : model.FIRST_BENT_RC_TERM + PAIRS]
    per_rc = values[model.FIRST_RC_TERM : model.FIRST_RC_TERM + PAIRS]
    per_rc += bent_rc * _bent_slope(rc, RC_BEND)
    per_rc += values[model.WARMED] * warmth * np.eye(PAIRS)[model.WARMED_PAIR]
    size = (current.square() + spread.square()).sqrt()
    per_current = values[model.OHMIC] + values[model.BENT] * _bent_slope(size, CURRENT_BEND)
    return Voltage(
        terminal_v=(values[: model.TERMS] * terms).sum(),
        open_circuit_v=values[model.OCV],
        deviation_v=(_shares(up.clip(0.0, 1.0)) @ ends)[model.TERMS],
        per_soc_v=(rise[: model.TERMS] * terms).sum() / soc_spacing,
        per_rc_v=gain * per_rc,
        per_current_v=gain * per_current,
    )


def _bent(current: Value, bend: float) -> Value:
    # ONNX Runtime has no Asinh for doubles.
    scaled = current * bend
    return (scaled + (1 + scaled.square()).sqrt()).log() / math.pow(bend, 0.7)


def _bent_slope(current: Value, bend: float) -> Value:
    return math.pow(bend, 0.3) / (1 + (current * bend).square()).sqrt()


def _shares(share: Value) -> Value:
    return joined(1 - share, share)


def _locate(axis: Array, value: Value) -> tuple[Value, Value, Value]:
    """The two knots of the nearest interval, the share of it below `value`, and its length."""
    passed = (value >= np.r_[axis[1:-1], np.inf]).apply("Cast", to=TensorProto.INT64)
    knots = passed.sum() + np.array([0, 1])
    ends = value.graph.node("Gather", axis, knots)
    length = ends[1] - ends[0]
    return knots, (value - ends[0]) / length, length
