"""The table of estimators. Each module has `fit(job)` and `Core(weights)`; see `seam.py`."""

from importlib import import_module
from types import ModuleType

from socpipe.estimators.seam import Core, Weights

KINDS = {
    "coulomb": "socpipe.estimators.coulomb",
    "ekf": "socpipe.estimators.filters.ekf",
    "ukf": "socpipe.estimators.filters.ukf",
    "pf": "socpipe.estimators.filters.pf",
    "fnn": "socpipe.estimators.networks.fnn",
    "gru": "socpipe.estimators.networks.gru",
    "gpr": "socpipe.estimators.gaussian.gpr",
    "fused": "socpipe.estimators.fused.fused",
}


def module_of(kind: str) -> ModuleType:
    return import_module(KINDS[kind])


def new_core(kind: str, weights: Weights) -> Core:
    core: Core = module_of(kind).Core(weights)
    return core
