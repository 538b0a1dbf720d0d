"""A training run's state on disk, replaced atomically."""

from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from socpipe.files import write_whole
from socpipe.runtime.card import Progress
from socpipe.training.networks.learner import Learner

_BEST = "best."
_CURVE = TypeAdapter(list[Progress])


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
