"""The steps of a training run, as plain functions. Each is safe to kill and to do again."""

from socpipe.workspace.retraining.decide import decide
from socpipe.workspace.retraining.fit import fit_model, score_model
from socpipe.workspace.retraining.plan import Plan
from socpipe.workspace.retraining.record import record_run
from socpipe.workspace.retraining.watch import score_new_tests

__all__ = [
    "Plan",
    "decide",
    "fit_model",
    "record_run",
    "score_model",
    "score_new_tests",
]
