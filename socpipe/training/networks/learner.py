"""A network in training, and its checkpoint: all that must be kept to go on after a crash."""

from copy import deepcopy
from pathlib import Path

import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from socpipe.arrays import Array
from socpipe.files import replacing
from socpipe.runtime.card import Progress
from socpipe.settings.estimators import NetworkSettings
from socpipe.training.networks.network import Network
from socpipe.training.networks.soap import Soap
from socpipe.training.training_set import Windows

_AVERAGED_SHARE = 0.05
_CURVE = TypeAdapter(list[Progress])


class Learner:
    def __init__(
        self,
        network: Network,
        inputs: Array,
        soc: Array,
        options: NetworkSettings,
        device: torch.device,
    ) -> None:
        self.averaged, self.best = (deepcopy(network).to(device) for _ in range(2))
        """The mean of recent weights, free of the optimiser's jitter, and the best such mean."""
        self.network = network.to(device)
        self._weights, self._means = list(network.parameters()), list(self.averaged.parameters())
        self._options, self._device = options, device
        self._inputs = torch.from_numpy(inputs).float().to(device)
        self._soc = torch.from_numpy(soc).float().nan_to_num().to(device)
        self._state = torch.zeros(options.batch_size, sum(network.units), device=device)
        layers = (*network.recurrent, network.dense, network.output)
        self._optimiser = Soap([[*own.parameters()] for own in layers], options.optimiser == "soap")

    def learn(self, windows: Windows, update: int, learning_rate: float) -> Tensor:
        """One weight update. Returns the batch's mean squared error."""
        rows, counts, continues = (torch.from_numpy(part).to(self._device) for part in windows)
        inputs = self._inputs.index_select(0, rows.flatten()).view(*rows.shape, -1)
        soc, deviation, self._state = self.network(inputs, self._state * continues[:, None])
        squares, share = (soc - self._soc[rows]).square(), counts / counts.sum().clamp(min=1)
        loss = squares
        if self._options.learn_spread:
            # The normal likelihood, weighted by the deviation (Seitzer et al. 2022), so that the
            # network does not give up on the steps that it finds hard.
            loss = deviation.detach() * (squares / (2 * deviation.square()) + deviation.log())
        loss = (loss * share).sum()
        self._optimiser.step(loss, update, learning_rate, self._options.gradient_clip)
        pull = 1 / (1 + _AVERAGED_SHARE * (update - 1)) if self._options.decay else 1.0
        for mean, latest in zip(self._means, self._weights, strict=True):
            mean.data.lerp_(latest.data, pull)
        return torch.sum(squares.detach() * share)

    def tensors(self) -> dict[str, Tensor]:
        networks = {"network": self.network, "averaged": self.averaged, "best": self.best}
        named = dict(torch.nn.ModuleDict(networks).state_dict())
        for index, state in enumerate(self._optimiser.state):
            named |= {f"optimiser.{index}.{name}": value for name, value in state.items()}
        return named | {"state": self._state, "random": self.network.random.get_state()}

    def save(self, path: Path, curve: list[Progress]) -> None:
        tensors = {name: value.cpu().contiguous() for name, value in self.tensors().items()}
        with replacing(path) as partial:
            partial.write_bytes(save(tensors, {"curve": _CURVE.dump_json(curve).decode()}))

    def resume(self, path: Path) -> list[Progress]:
        """The learning curve so far. With no checkpoint, or a damaged one, it starts afresh."""
        own = self.tensors()
        try:
            with safe_open(path, "pt") as file:
                saved = {name: file.get_tensor(name).view(own[name].shape).clone() for name in own}
                curve = _CURVE.validate_json(file.metadata()["curve"])
        except (OSError, KeyError, RuntimeError, SafetensorError, ValidationError):
            return []
        for name, tensor in own.items():
            tensor.copy_(saved[name])
        self.network.random.set_state(saved["random"])
        return curve
