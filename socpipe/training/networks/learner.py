"""A network in training, and its checkpoint: all that must be kept to go on after a crash."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from socpipe.arrays import Array
from socpipe.files import write_whole
from socpipe.runtime.card import Progress
from socpipe.settings.estimators import NetworkSettings
from socpipe.training.networks.network import Network
from socpipe.training.networks.soap import Soap
from socpipe.training.windows import Windows

_AVERAGED_SHARE = 0.05
_BEST = "best."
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


@dataclass
class History:
    updates: int = 0
    curve: list[Progress] = field(default_factory=list)
    best_weights: dict[str, Tensor] = field(default_factory=dict)


def save_checkpoint(path: Path, learner: Learner, history: History) -> None:
    tensors = {name: value.cpu().contiguous() for name, value in learner.tensors().items()}
    tensors |= {_BEST + name: value for name, value in history.best_weights.items()}
    facts = {"updates": str(history.updates), "curve": _CURVE.dump_json(history.curve).decode()}
    write_whole(path, save(tensors, facts))


def resume(path: Path, learner: Learner) -> History:
    """Bring `learner` to the checkpoint. With none, or a damaged one, training starts afresh."""
    try:
        with safe_open(path, "pt") as file:
            facts, names = file.metadata(), file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        updates, curve = int(facts["updates"]), _CURVE.validate_json(facts["curve"])
    except (OSError, KeyError, SafetensorError, ValidationError):
        return History()
    wanted = learner.tensors()
    if any(name not in tensors or tensors[name].shape != wanted[name].shape for name in wanted):
        return History()
    learner.restore(tensors)
    best = {k.removeprefix(_BEST): value for k, value in tensors.items() if k.startswith(_BEST)}
    return History(updates, curve, best)
