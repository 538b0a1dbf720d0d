"""A training run's state on disk, replaced atomically."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from socpipe.model.card import Progress
from socpipe.model.networks.learner import Learner
from socpipe.model.seam import Weights, below, prefixed

_CURVE = TypeAdapter(list[Progress])


@dataclass
class History:
    updates: int = 0
    curve: list[Progress] = field(default_factory=list)
    best_weights: Weights = field(default_factory=dict)


def save_checkpoint(path: Path, learner: Learner, history: History) -> None:
    tensors = {name: value.cpu().contiguous() for name, value in learner.tensors().items()}
    tensors |= {k: torch.from_numpy(v) for k, v in prefixed("best", history.best_weights).items()}
    facts = {"updates": str(history.updates), "curve": _CURVE.dump_json(history.curve).decode()}
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_bytes(save(tensors, facts))
    partial.replace(path)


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
    return History(updates, curve, below("best", {k: v.numpy() for k, v in tensors.items()}))
