"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

Voltage and its running means are nearly the same input, and SoC hides in their differences.
Plain Adam crawls along such valleys; the rotation straightens them.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
_ROTATE_EVERY = 10


class Soap:
    """With `rotate` off, this is Adam (Kingma and Ba 2015) with its usual constants."""

    def __init__(self, parameters: Iterable[Tensor], rotate: bool) -> None:
        self._parameters = list(parameters)
        self._memory = _MEMORY if rotate else 0.999
        self.state: list[dict[str, Tensor]] = []
        for parameter in self._parameters:
            state = {"mean": torch.zeros_like(parameter), "square": torch.zeros_like(parameter)}
            if rotate and parameter.ndim == 2:
                for side, size in zip(("left", "right"), parameter.shape, strict=True):
                    state[side] = parameter.new_zeros(size, size)
                    state[f"{side}_basis"] = torch.eye(size, device=parameter.device)
            self.state.append(state)

    @torch.no_grad()
    def step(self, update: int, learning_rate: float) -> None:
        """`update` counts from 1."""
        unbiased = (1 - self._memory**update) ** 0.5 / (1 - _MOMENTUM**update)
        for parameter, state in zip(self._parameters, self.state, strict=True):
            gradient = parameter.grad
            assert gradient is not None
            mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            if rotates := "left" in state:
                _follow_bases(state, gradient, update)
                left, right = state["left_basis"], state["right_basis"]
                gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
            square = state["square"].lerp_(gradient.square(), 1 - self._memory)
            direction = mean / (square.sqrt() + 1e-8)
            if rotates:
                direction = left @ direction.clamp(-3 / unbiased, 3 / unbiased) @ right.T
            parameter.sub_(direction, alpha=learning_rate * unbiased)


def _follow_bases(state: dict[str, Tensor], gradient: Tensor, update: int) -> None:
    for side, matrix in (("left", gradient), ("right", gradient.T)):
        state[side].addmm_(matrix, matrix.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if update < _ROTATE_EVERY or update % _ROTATE_EVERY == 0:
            # One round of orthogonal iteration. Apple's GPUs have no QR.
            basis = state[f"{side}_basis"]
            stretched = state[side] @ basis + 1e-12 * basis
            basis.copy_(torch.linalg.qr(stretched.cpu() if stretched.is_mps else stretched).Q)
