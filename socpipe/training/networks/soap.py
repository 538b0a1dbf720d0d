"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each layer's gradient statistics.

Voltage and its running means are nearly the same input, and SoC hides in their differences.
Plain Adam crawls along such valleys; the rotation straightens them. Here a layer's weights and
biases are one matrix, each side's statistics are weighted by the other's inverse (Lin et al. 2025),
and the step is longer along inputs that vary little. Together these halve the updates it needs.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
_ROTATE_EVERY = 10
_SIDES = ("left", "right")


class Soap:
    """With `rotate` off, this is Adam (Kingma and Ba 2015) with its usual constants."""

    def __init__(self, layers: Sequence[Sequence[Tensor]], rotate: bool) -> None:
        self._layers, self._rotate, self._memory = layers, rotate, _MEMORY if rotate else 0.999
        self._columns = [[each.detach().view(len(each), -1) for each in own] for own in layers]
        self.state: list[dict[str, Tensor]] = []
        """All but the bases are held in those bases."""
        for matrix in map(torch.hstack, self._columns):
            state = {"mean": torch.zeros_like(matrix), "square": torch.zeros_like(matrix)}
            for side, size in zip(_SIDES, matrix.shape, strict=True):
                state[side] = matrix.new_zeros(size, size)
                state[f"{side}_basis"] = torch.eye(size, device=matrix.device)
            self.state.append(state)

    def step(self, loss: Tensor, update: int, learning_rate: float, most_norm: float) -> None:
        """`update` counts from 1. A longer gradient is shortened to `most_norm`."""
        slopes = iter(torch.autograd.grad(loss, [each for own in self._layers for each in own]))
        gradients = [torch.column_stack([next(slopes) for _ in own]) for own in self._layers]
        clip = most_norm / torch.nn.utils.get_total_norm(gradients).clamp(min=most_norm)
        unbiased = (1 - self._memory**update) ** 0.5 / (1 - _MOMENTUM**update)
        for columns, gradient, state in zip(self._columns, gradients, self.state, strict=True):
            if self._rotate:
                direction = _rotated(state, gradient * clip, 3 / unbiased)
                if update < _ROTATE_EVERY or update % _ROTATE_EVERY == 0:
                    _turn_bases(state)
            else:
                mean = state["mean"].lerp_(gradient.mul_(clip), 1 - _MOMENTUM)
                square = state["square"].lerp_(gradient.square(), 1 - self._memory)
                direction = mean / (square.sqrt() + 1e-8)
            moves = direction.split_with_sizes([each.shape[1] for each in columns], dim=1)
            for weights, move in zip(columns, moves, strict=True):
                weights.sub_(move, alpha=learning_rate * unbiased)


def _rotated(state: dict[str, Tensor], gradient: Tensor, most: float) -> Tensor:
    """The direction of descent, with Nesterov's momentum."""
    left, right = state["left_basis"], state["right_basis"]
    gradient = left.T @ gradient @ right
    ahead = state["mean"].lerp_(gradient, 1 - _MOMENTUM).lerp(gradient, 1 - _MOMENTUM)
    square = state["square"].lerp_(gradient.square(), 1 - _MEMORY) + 1e-16
    by_input, by_unit = (sums / sums.max() for sums in (square.sum(0), square.sum(1)))
    for side, matrix, other in (("left", gradient, by_input), ("right", gradient.T, by_unit)):
        state[side].addmm_(matrix / (other + 1e-8), matrix.T, beta=_MEMORY, alpha=1 - _MEMORY)
    # From a quarter of Adam's step, along the input that varies most, to ten times that.
    stretch = (by_input + 1e-4) ** -0.25 / 4
    return left @ ((ahead * square.rsqrt()).clamp(-most, most) * stretch) @ right.T


def _turn_bases(state: dict[str, Tensor]) -> None:
    """By one round of orthogonal iteration. Apple's GPUs have no QR."""
    for side, mean in zip(_SIDES, (state["mean"].T, state["mean"]), strict=True):
        products = state[side]
        products.diagonal().add_(1e-12)
        turn = torch.linalg.qr(products.cpu() if products.is_mps else products).Q.to(mean.device)
        for turned in (state[f"{side}_basis"], mean, products, products.T):
            turned.copy_(turned @ turn)
