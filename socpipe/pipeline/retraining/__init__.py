"""The steps of a training run, as plain functions. Each is safe to kill and to do again."""

from socpipe.pipeline.retraining.decide import decide
from socpipe.pipeline.retraining.fit import fit_model, score_model
from socpipe.pipeline.retraining.plan import Plan
from socpipe.pipeline.retraining.record import record_run
from socpipe.pipeline.retraining.watch import score_new_tests

__all__ = [
    "Plan",
    "decide",
    "fit_model",
    "record_run",
    "score_model",
    "score_new_tests",
]
