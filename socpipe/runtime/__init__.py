"""What a stored model is, and what runs it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from socpipe.runtime.estimator import Estimate, Estimator

__all__ = ["Estimate", "Estimator"]


def __getattr__(name: str) -> Any:
    # Lazy, so that reading a model's card does not load Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.estimator"), name)
