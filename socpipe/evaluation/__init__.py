"""How wrong an estimator is, on whole tests that it has not seen."""

from typing import TYPE_CHECKING, Any

from socpipe.evaluation.results import Evaluation

if TYPE_CHECKING:
    from socpipe.evaluation.scoring import evaluate

__all__ = ["Evaluation", "evaluate"]


def __getattr__(name: str) -> Any:
    # Lazy, so that reading stored results does not load Numba.
    if name != "evaluate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from socpipe.evaluation.scoring import evaluate

    return evaluate
