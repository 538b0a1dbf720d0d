"""Where the pieces of a model lie among its stored weights."""

from itertools import count, takewhile

from socpipe.estimators.fused.fused import BASES
from socpipe.estimators.seam import Weights, below


def base_of(fused: Weights) -> tuple[str, Weights]:
    """The kind and weights of the learned model within `fused`."""
    return next((kind, below(kind, fused)) for kind in BASES if below(kind, fused))


def gru_layers(network: Weights) -> list[Weights]:
    return list(takewhile(bool, (below(f"gru{index}", network) for index in count())))
