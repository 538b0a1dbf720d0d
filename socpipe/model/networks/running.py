"""A trained network, one step at a time, without torch."""

import math
from itertools import count, takewhile

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.inputs import Inputs
from socpipe.features.resample import AGE
from socpipe.model.seam import Weights, below

TYPICAL_DEVIATION = 0.01
Single = NDArray[np.float32]


def gru_layers(network: Weights) -> list[Weights]:
    return list(takewhile(bool, (below(f"gru{index}", network) for index in count())))


class NetworkCore:
    """GRU layers as torch defines them (gates in the order reset, update, new), then a head."""

    def __init__(self, weights: Weights) -> None:
        self._inputs = Inputs.from_weights(weights).stream()
        layers = range(len(gru_layers(weights)))
        affines = [f"gru{k}.{source}_" for k in layers for source in ("input", "state")]
        blocks = [
            np.vstack([weights[f"{name}bias"], weights[f"{name}weight"].T])
            for name in (*affines, "dense.", "output.")
        ]
        # One flat array, because each further argument makes a compiled call slower to start.
        self._packed = np.concatenate([block.ravel() for block in blocks])
        units = [len(weights[f"gru{k}.state_bias"]) // 3 for k in layers]
        self._widths = np.array([*units, len(weights["dense.bias"])])
        self._state = np.zeros(sum(units), dtype=np.float32)

    def advance(self, step: Array) -> tuple[float, float]:
        return _advance(self._packed, self._widths, self._state, self._inputs.advance(step), step)


@compiled
def _advance(
    packed: Single, widths: NDArray[np.int64], state: Single, inputs: Array, step: Array
) -> tuple[float, float]:
    if step[AGE] == 0:
        state[:] = 0.0
    values = inputs.astype(np.float32)
    for units in widths[:-1]:
        hidden, state = state[:units], state[units:]
        from_input, packed = _affine(packed, values, 3 * units)
        from_state, packed = _affine(packed, hidden, 3 * units)
        for k in range(units):
            reset = _sigmoid(from_input[k] + from_state[k])
            update = _sigmoid(from_input[units + k] + from_state[units + k])
            new = from_input[2 * units + k] + reset * from_state[2 * units + k]
            hidden[k] += (1 - update) * (2 * _sigmoid(new + new) - 1 - hidden[k])
        values = hidden
    values, packed = _affine(packed, values, widths[-1])
    for k in range(len(values)):
        values[k] = max(values[k], 0) if len(widths) > 1 else _sigmoid(values[k])
    output, _ = _affine(packed, values, 2)
    return (1 + output[0]) / 2, TYPICAL_DEVIATION * math.exp(min(max(output[1], -3.5), 3.5))


@compiled
def _affine(packed: Single, values: Single, width: int) -> tuple[Single, Single]:
    """bias + weight @ values, and what is left of `packed`."""
    result = packed[:width].copy()
    for row in range(len(values)):
        weights, value = packed[(row + 1) * width : (row + 2) * width], values[row]
        for column in range(width):
            result[column] += value * weights[column]
    return result, packed[(len(values) + 1) * width :]


@compiled
def _sigmoid(value: np.float32) -> np.float32:
    one = np.float32(1)
    return np.float32(one / (one + np.exp(-np.float32(value))))
