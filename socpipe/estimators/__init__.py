"""SoC estimators behind one seam: fit, estimate a log, step a sample, save and load."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from socpipe.estimators.estimator import Estimate, Estimator, load_estimator
    from socpipe.estimators.fitting import check_models, fit_estimator, prerequisites, recipe

__all__ = [
    "Estimate",
    "Estimator",
    "check_models",
    "fit_estimator",
    "load_estimator",
    "prerequisites",
    "recipe",
]


def __getattr__(name: str) -> Any:
    # Lazy, so that reading a model's card does not load Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "estimator" if name in ("Estimate", "Estimator", "load_estimator") else "fitting"
    return getattr(import_module(f"{__name__}.{module}"), name)
