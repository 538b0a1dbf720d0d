"""The network as torch trains it: any GRU layers, one dense layer, then SoC and its spread."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from socpipe.runtime.inputs import Inputs
from socpipe.runtime.network import (
    MOST_LOG_SPREAD,
    TYPICAL_DEVIATION,
    Affine,
    Fnn,
    Gru,
    GruLayer,
    Head,
)
from socpipe.training.networks.recurrence import run_layer


class Network(nn.Module):
    """With no GRU layer the dense one is a sigmoid, as in Aryal et al.; after one it is a ReLU."""

    def __init__(
        self, inputs: int, units: Sequence[int], dense_units: int, dropout: float, seed: int
    ) -> None:
        super().__init__()
        widths = [inputs, *units]
        self.units, self._dropout = tuple(units), dropout
        self.recurrent = nn.ModuleList(nn.GRU(*pair) for pair in pairwise(widths))
        self.dense = nn.Linear(widths[-1], dense_units)
        self.output = nn.Linear(dense_units, 2)
        self.random = torch.Generator().manual_seed(seed)
        for parameter in self.parameters():
            bound = parameter.shape[-1] ** -0.5
            nn.init.uniform_(parameter, -bound, bound, generator=self.random)

    def forward(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(steps, lanes, inputs), (lanes, all units) -> SoC, its deviation, the next state."""
        # From here on lanes are the last axis.
        values, states = inputs.mT, [state[:, :0]]
        for index, layer in enumerate(self.recurrent):
            before = state.split(self.units, dim=1)[index]  # type: ignore[no-untyped-call]
            values = run_layer(layer, values, before.T)
            states.append(values[-1].T.detach())
        if self.training and self._dropout:
            kept = torch.rand(values.mT.shape, generator=self.random).mT >= self._dropout
            values = values * kept.to(values.device) / (1 - self._dropout)
        values = (torch.relu if self.units else torch.sigmoid)(_apply(self.dense, values))
        soc, spread = _apply(self.output, values).unbind(1)
        deviation = TYPICAL_DEVIATION * spread.clamp(-MOST_LOG_SPREAD, MOST_LOG_SPREAD).exp()
        return (1 + soc) / 2, deviation, torch.cat(states, dim=1)

    def to_stage(self, inputs: Inputs, with_spread: bool = True) -> Fnn | Gru:
        """A copy that runs without torch."""
        head = Head(_affine(*self.dense.parameters()), _affine(*self.output.parameters()))
        if not with_spread:
            head.output.weight[1] = head.output.bias[1] = 0
        # torch lists a layer's parameters as two weights and then two biases.
        parts = (list(layer.parameters()) for layer in self.recurrent)
        layers = tuple(GruLayer(_affine(*own[::2]), _affine(*own[1::2])) for own in parts)
        return Gru(inputs, layers, head) if layers else Fnn(inputs, head)


def _apply(layer: nn.Linear, values: Tensor) -> Tensor:
    return torch.baddbmm(layer.bias[:, None], layer.weight.expand(len(values), -1, -1), values)


def _affine(*weight_and_bias: Tensor) -> Affine:
    return Affine(*(part.detach().cpu().numpy().copy() for part in weight_and_bias))
