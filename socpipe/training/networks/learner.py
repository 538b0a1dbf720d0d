"""A network in training, with all that must be kept to go on after a crash."""

from collections.abc import Mapping
from copy import deepcopy

import torch
from torch import Tensor

from socpipe.arrays import Array
from socpipe.settings.estimators import NetworkSettings
from socpipe.training.networks.network import Network
from socpipe.training.networks.soap import Soap
from socpipe.training.windows import Windows

_AVERAGED_SHARE = 0.05


class Learner:
    def __init__(
        self,
        network: Network,
        inputs: Array,
        soc: Array,
        options: NetworkSettings,
        device: torch.device,
    ) -> None:
        self.averaged = deepcopy(network).to(device)
        """The mean of recent weights, which is free of most of the optimiser's jitter."""
        self.network = network.to(device)
        self._options, self._device = options, device
        self._inputs = torch.from_numpy(inputs).float().to(device)
        self._soc = torch.from_numpy(soc).float().nan_to_num().to(device)
        self._state = torch.zeros(options.batch_size, sum(network.units), device=device)
        self._optimiser = Soap(network.parameters(), rotate=options.optimiser == "soap")

    def learn(self, windows: Windows, update: int, learning_rate: float) -> Tensor:
        """One weight update. Returns the batch's mean squared error."""
        rows, counts, continues = (torch.from_numpy(part).to(self._device) for part in windows)
        self.network.train()
        inputs = self._inputs.index_select(0, rows.flatten()).view(*rows.shape, -1)
        soc, deviation, self._state = self.network(inputs, self._state * continues[:, None])
        squares, share = (soc - self._soc[rows]).square(), counts / counts.sum().clamp(min=1)
        if self._options.learn_spread:
            # The normal likelihood, weighted by the deviation (Seitzer et al. 2022), so that the
            # network does not give up on the steps that it finds hard.
            loss = deviation.detach() * (squares / (2 * deviation.square()) + deviation.log())
        else:
            loss = squares
        self.network.zero_grad()
        (loss * share).sum().backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), self._options.gradient_clip)
        self._optimiser.step(update, learning_rate)
        pull = 1 / (1 + _AVERAGED_SHARE * (update - 1)) if self._options.decay else 1.0
        for mean, latest in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
            mean.data.lerp_(latest.data, pull)
        return torch.sum(squares.detach() * share)

    def tensors(self) -> dict[str, Tensor]:
        named = dict(self.network.state_dict(prefix="network."))
        named |= self.averaged.state_dict(prefix="averaged.")
        for index, state in enumerate(self._optimiser.state):
            named |= {f"optimiser.{index}.{name}": value for name, value in state.items()}
        return named | {"state": self._state, "random": self.network.random.get_state()}

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        for name, tensor in self.tensors().items():
            tensor.copy_(saved[name])
        self.network.random.set_state(saved["random"])
