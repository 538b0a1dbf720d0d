"""A `torch.nn.GRU` layer in training, compiled for the CPU.

On a batch this small, torch spends most of its time starting operations. With a = W x + bias and
b = U h + bias, each in three parts:

    reset, update = sigmoid(a + b)      new = tanh(a + reset b)      h' = new + update (h - new)
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from socpipe.arrays import Single
from socpipe.features.compiled import compiled

_ONE, _HALF = np.float32(1), np.float32(0.5)
_TANH_IS_ONE_FROM = np.float32(7.5)


def run_layer(layer: nn.Module, inputs: Tensor, state: Tensor) -> Tensor:
    """(steps, lanes, inputs), (lanes, units) -> the state after each step."""
    if not inputs.is_cpu:
        return layer(inputs, state[None].contiguous())[0]  # type: ignore[no-any-return]
    return _Layer.apply(inputs, state, *layer.parameters())  # type: ignore[no-any-return, no-untyped-call]


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, state: Tensor, *parameters: Tensor) -> Tensor:
        input_weight, state_weight, input_bias, state_bias = parameters
        gates = nn.functional.linear(inputs, input_weight, input_bias)
        states = state.new_empty(len(inputs) + 1, *state.shape)
        states[0], recalled = state, torch.empty_like(states[1:])
        _forward(*_arrays(state_weight.T, state_bias, gates, recalled, states))
        context.save_for_backward(inputs, input_weight, state_weight, gates, recalled, states)
        return states[1:]

    @staticmethod
    def backward(context: Any, by_states: Tensor) -> tuple[Tensor | None, ...]:
        """A name `by_x` is the loss's slope by x. The first state is taken as given."""
        inputs, input_weight, state_weight, gates, recalled, states = context.saved_tensors
        by_a, by_b = torch.empty_like(gates), torch.empty_like(gates)
        _backward(*_arrays(state_weight, gates, recalled, states, by_states, by_a, by_b))
        by_inputs = by_a @ input_weight if context.needs_input_grad[0] else None
        by_a, by_b = by_a.flatten(0, 1), by_b.flatten(0, 1)
        by_weights = by_a.T @ inputs.flatten(0, 1), by_b.T @ states[:-1].flatten(0, 1)
        return by_inputs, None, *by_weights, by_a.sum(dim=0), by_b.sum(dim=0)


def _arrays(*tensors: Tensor) -> list[Single]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


@compiled
def _forward(weight: Single, bias: Single, gates: Single, recalled: Single, states: Single) -> None:
    """`gates` comes as a, and is left as reset, update and new. `recalled` is b's third part."""
    steps, lanes, units = recalled.shape
    for step in range(steps):
        from_state = np.dot(states[step], weight)
        for lane in range(lanes):
            a, b, before = gates[step, lane], from_state[lane], states[step, lane]
            for k in range(3 * units):
                b[k] += bias[k]
            for k in range(2 * units):
                a[k] = _HALF + _HALF * _tanh(_HALF * (a[k] + b[k]))
            update, new, third = a[units:], a[2 * units :], b[2 * units :]
            for k in range(units):
                new[k] = _tanh(new[k] + a[k] * third[k])
            for k in range(units):
                recalled[step, lane, k] = third[k]
            for k in range(units):
                states[step + 1, lane, k] = new[k] + update[k] * (before[k] - new[k])


@compiled
def _backward(
    weight: Single,
    gates: Single,
    recalled: Single,
    states: Single,
    by_states: Single,
    by_a: Single,
    by_b: Single,
) -> None:
    steps, lanes, units = recalled.shape
    carried = np.zeros((lanes, units), np.float32)
    for step in range(steps - 1, -1, -1):
        for lane in range(lanes):
            reset, a, b = gates[step, lane], by_a[step, lane], by_b[step, lane]
            update, new, by_state = reset[units:], reset[2 * units :], carried[lane]
            by_update, by_new, by_third = a[units:], a[2 * units :], b[2 * units :]
            for k in range(units):
                by_state[k] += by_states[step, lane, k]
            for k in range(units):
                by_new[k] = by_state[k] * (_ONE - update[k]) * (_ONE - new[k] * new[k])
            for k in range(units):
                by_third[k] = by_new[k] * reset[k]
            for k in range(units):
                a[k] = by_third[k] * recalled[step, lane, k] * (_ONE - reset[k])
            for k in range(units):
                by_state[k] *= update[k]
                by_update[k] = by_state[k] * (states[step, lane, k] - new[k]) * (_ONE - update[k])
            for k in range(2 * units):
                b[k] = a[k]
        through_gates = np.dot(by_b[step], weight)
        for lane in range(lanes):
            for k in range(units):
                carried[lane, k] += through_gates[lane, k]


@compiled
def _tanh(value: np.float32) -> np.float32:
    """By Lambert's continued fraction, to within 1e-6. Unlike libm's, it vectorises."""
    value = min(max(value, -_TANH_IS_ONE_FROM), _TANH_IS_ONE_FROM)
    above, below = np.float32(21), _ONE
    for level in range(10):
        above, below = np.float32(19 - 2 * level) * above + value * value * below, above
    return value * below / above
