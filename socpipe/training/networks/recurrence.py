"""A `torch.nn.GRU` layer in training, compiled for the CPU.

On a batch this small, torch spends most of its time starting operations. With a = W x and b = U h,
each in three parts:

    reset, update = sigmoid(a + b)      new = tanh(a + reset b)      h' = new + update (h - new)

Here x and h end in a row of ones, and W and U in the bias. Lanes are the last axis, so each part
is one long run of memory. A name `by_x` is the loss's slope by x.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from socpipe.arrays import Single
from socpipe.runtime.compiled import compiled

_ONE, _HALF = np.float32(1), np.float32(0.5)
_TANH_IS_ONE_FROM = np.float32(7.5)


def run_layer(layer: nn.Module, inputs: Tensor, state: Tensor) -> Tensor:
    """(steps, inputs, lanes), (units, lanes) -> the state after each step."""
    if not inputs.is_cpu:
        return layer(inputs.mT, state.T[None].contiguous())[0].mT  # type: ignore[no-any-return]
    return _Layer.apply(inputs, state, *layer.parameters())  # type: ignore[no-any-return, no-untyped-call]


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, state: Tensor, *parameters: Tensor) -> Tensor:
        (steps, width, lanes), units = inputs.shape, len(state)
        x = inputs.new_empty(steps, width + 1, lanes)
        h = state.new_empty(steps + 1, units + 1, lanes)
        x[:, :-1], x[:, -1], h[0, :-1], h[:, -1] = inputs, 1.0, state, 1.0
        w, u = (torch.column_stack(parameters[first::2]) for first in (0, 1))
        parts = state.new_empty(steps, 4, units * lanes)
        _forward(*_arrays(w, u, x, h, parts))
        context.save_for_backward(w, u, x, h, parts)
        return h[1:, :-1]

    @staticmethod
    def backward(context: Any, by_h: Tensor) -> tuple[Tensor | None, ...]:
        """The first state is taken as given."""
        w, u, x, h, parts = context.saved_tensors
        by_w, by_u = torch.zeros_like(w), torch.zeros_like(u)
        by_x = x.new_empty(len(x) * context.needs_input_grad[0], x.shape[1] - 1, x.shape[2])
        _backward(*_arrays(w[:, :-1].T, u[:, :-1].T, x, h, parts, by_h, by_w, by_u, by_x))
        by_parameters = by_w[:, :-1], by_u[:, :-1], by_w[:, -1], by_u[:, -1]
        return by_x if len(by_x) else None, None, *by_parameters


def _arrays(*tensors: Tensor) -> list[Single]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


@compiled
def _forward(w: Single, u: Single, x: Single, h: Single, parts: Single) -> None:
    """Writes `h` after its first step, and `parts`: reset, update, new and the third part of b."""
    size = parts.shape[2]
    a, b = np.empty((len(w), x.shape[2]), np.float32), np.empty((len(w), x.shape[2]), np.float32)
    for step in range(len(x)):
        np.dot(w, x[step], a)
        np.dot(u, h[step], b)
        before, after = h[step].reshape(-1), h[step + 1].reshape(-1)
        _gate(a.reshape(3, size), b.reshape(3, size), before, parts[step], after)


@compiled
def _gate(a: Single, b: Single, before: Single, parts: Single, after: Single) -> None:
    reset, update, new, third = parts[0], parts[1], parts[2], parts[3]
    for part in range(2):
        for k in range(len(new)):
            parts[part, k] = _HALF + _HALF * _tanh(_HALF * (a[part, k] + b[part, k]))
    for k in range(len(new)):
        third[k] = b[2, k]
        new[k] = _tanh(a[2, k] + reset[k] * b[2, k])
    for k in range(len(new)):
        after[k] = new[k] + update[k] * (before[k] - new[k])


@compiled
def _backward(
    w_transposed: Single,
    u_transposed: Single,
    x: Single,
    h: Single,
    parts: Single,
    by_h: Single,
    by_w: Single,
    by_u: Single,
    by_x: Single,
) -> None:
    """`by_x` is empty where it is not wanted."""
    (units, lanes), size = by_h[0].shape, parts.shape[2]
    by_a, by_b = np.empty((3 * units, lanes), np.float32), np.empty((3 * units, lanes), np.float32)
    by_state = np.zeros((units, lanes), np.float32)
    for step in range(len(x) - 1, -1, -1):
        _add(by_h[step], by_state)
        before, by_after = h[step].reshape(-1), by_state.reshape(-1)
        _ungate(parts[step], before, by_after, by_a.reshape(3, size), by_b.reshape(3, size))
        _add(np.dot(u_transposed, by_b), by_state)
        _add(np.dot(by_a, x[step].T), by_w)
        _add(np.dot(by_b, h[step].T), by_u)
        if len(by_x):
            np.dot(w_transposed, by_a, by_x[step])


@compiled
def _ungate(parts: Single, before: Single, by_state: Single, by_a: Single, by_b: Single) -> None:
    """Leaves in `by_state` what reaches the earlier state past the gates."""
    reset, update, new, third = parts[0], parts[1], parts[2], parts[3]
    for k in range(len(new)):
        by_a[2, k] = by_state[k] * (_ONE - update[k]) * (_ONE - new[k] * new[k])
    for k in range(len(new)):
        by_b[2, k] = by_a[2, k] * reset[k]
    for k in range(len(new)):
        by_a[0, k] = by_b[0, k] = by_b[2, k] * third[k] * (_ONE - reset[k])
    for k in range(len(new)):
        by_state[k] *= update[k]
    for k in range(len(new)):
        by_a[1, k] = by_b[1, k] = by_state[k] * (before[k] - new[k]) * (_ONE - update[k])


@compiled
def _add(values: Single, total: Single) -> None:
    for row in range(len(total)):
        for k in range(total.shape[1]):
            total[row, k] += values[row, k]


@compiled
def _tanh(value: np.float32) -> np.float32:
    """By Lambert's continued fraction, to within 1e-6. Unlike libm's, it vectorises."""
    value = min(max(value, -_TANH_IS_ONE_FROM), _TANH_IS_ONE_FROM)
    above, below = np.float32(21), _ONE
    for level in range(10):
        above, below = np.float32(19 - 2 * level) * above + value * value * below, above
    return value * below / above
