"""A trained network, one step at a time, without torch: a GRU, or a feed-forward one."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array, Single
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.inputs import Inputs, next_inputs
from socpipe.runtime.resample import AGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage

TYPICAL_DEVIATION, MOST_LOG_SPREAD = 0.01, 3.5


class Affine(NamedTuple):
    weight: Single
    """(units, inputs)"""
    bias: Single


class GruLayer(NamedTuple):
    """As torch defines it, with the gates in the order reset, update, new."""

    input: Affine
    state: Affine


class Head(NamedTuple):
    dense: Affine
    output: Affine
    typical_deviation: float = TYPICAL_DEVIATION
    most_log_spread: float = MOST_LOG_SPREAD


class Fnn(NamedTuple):
    inputs: Inputs
    head: Head


class Gru(NamedTuple):
    inputs: Inputs
    layers: tuple[GruLayer, ...]
    head: Head


class FnnState(NamedTuple):
    candidates: Array


class GruState(NamedTuple):
    candidates: Array
    hidden: Single
    """(layers, the most units)"""


def new_gru_state(gru: Gru) -> GruState:
    units = max(layer.state.weight.shape[1] for layer in gru.layers)
    return GruState(gru.inputs.new_candidates(), np.zeros((len(gru.layers), units), np.float32))


@compiled
def advance_fnn(fnn: Fnn, state: FnnState, step: Array, outputs: Array) -> None:
    inputs = np.empty(len(fnn.inputs.chosen), np.float32)
    dense = np.empty(len(fnn.head.dense.bias), np.float32)
    next_inputs(fnn.inputs, state.candidates, step, inputs)
    for unit in prange(len(dense)):
        dense[unit] = _sigmoid(_affine(fnn.head.dense, unit, inputs))
    _conclude(fnn.head, dense, outputs)


@compiled
def advance_gru(gru: Gru, state: GruState, step: Array, outputs: Array) -> None:
    inputs = np.empty(len(gru.inputs.chosen), np.float32)
    dense = np.empty(len(gru.head.dense.bias), np.float32)
    next_inputs(gru.inputs, state.candidates, step, inputs)
    if step[AGE] == 0:
        state.hidden[:] = 0.0
    _advance_layer(gru.layers[0], inputs, state.hidden[0])
    for layer in range(1, len(gru.layers)):
        _advance_layer(gru.layers[layer], state.hidden[layer - 1], state.hidden[layer])
    last = state.hidden[-1]
    for unit in prange(len(dense)):
        dense[unit] = max(_affine(gru.head.dense, unit, last), 0.0)
    _conclude(gru.head, dense, outputs)


@compiled
def _advance_layer(layer: GruLayer, inputs: Single, hidden: Single) -> None:
    """With a = W x + bias and b = U h + bias, each in three parts:

    reset, update = sigmoid(a + b)      new = tanh(a + reset b)      h' = new + update (h - new)
    """
    units, before = layer.state.weight.shape[1], hidden.copy()
    for unit in prange(units):
        reset = _gate(layer, unit, inputs, before)
        update = _gate(layer, units + unit, inputs, before)
        recalled = reset * _affine(layer.state, 2 * units + unit, before)
        # tanh(x) = 2 sigmoid(2 x) - 1
        new = 2 * _sigmoid(2 * (_affine(layer.input, 2 * units + unit, inputs) + recalled)) - 1
        hidden[unit] = new + update * (before[unit] - new)


@compiled
def _gate(layer: GruLayer, row: int, inputs: Single, hidden: Single) -> float:
    return _sigmoid(_affine(layer.input, row, inputs) + _affine(layer.state, row, hidden))


@compiled
def _conclude(head: Head, dense: Single, outputs: Array) -> None:
    spread = _affine(head.output, 1, dense)
    spread = min(max(spread, -head.most_log_spread), head.most_log_spread)
    outputs[OUT_SOC] = (1 + _affine(head.output, 0, dense)) / 2
    outputs[OUT_DEVIATION] = head.typical_deviation * math.exp(spread)


@compiled
def _affine(affine: Affine, row: int, values: Single) -> float:
    """One unit's bias, plus its weights times the values."""
    total = np.float32(0.0)
    for k in prange(affine.weight.shape[1]):
        total += affine.weight[row, k] * values[k]
    return affine.bias[row] + total  # type: ignore[no-any-return]


@compiled
def _sigmoid(value: float) -> float:
    return 1 / (1 + math.exp(-value))


FNN = Stage("fnn", Fnn, lambda fnn: FnnState(fnn.inputs.new_candidates()), advance_fnn)
GRU = Stage("gru", Gru, new_gru_state, advance_gru)
