"""The table of estimators. Each module has `fit(job)` and `Core(weights)`; see `seam.py`."""

from importlib import import_module
from types import ModuleType

from socpipe.model.seam import Core, Weights

KINDS = {
    "coulomb": "socpipe.model.coulomb",
    "ekf": "socpipe.model.filters.ekf",
    "ukf": "socpipe.model.filters.ukf",
    "pf": "socpipe.model.filters.pf",
    "fnn": "socpipe.model.networks.fnn",
    "gru": "socpipe.model.networks.gru",
    "gpr": "socpipe.model.gaussian.gpr",
    "fused": "socpipe.model.fused.fused",
}


def module_of(kind: str) -> ModuleType:
    return import_module(KINDS[kind])


def new_core(kind: str, weights: Weights) -> Core:
    core: Core = module_of(kind).Core(weights)
    return core
