"""Fit and score one model of a plan, unless the workspace already has the answer."""

import threading
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from weakref import WeakValueDictionary

from socpipe.evaluation import Evaluation, evaluate
from socpipe.history import TrainingData
from socpipe.pipeline.campaign import Part
from socpipe.pipeline.retraining.plan import Plan
from socpipe.runtime import Estimator
from socpipe.runtime.card import Progress
from socpipe.storage.lake import StoredTest
from socpipe.storage.models import Lineage, Scores, Source
from socpipe.training import fit_estimator

# Fits that run side by side share their rows.
_in_use: WeakValueDictionary[str, TrainingData] = WeakValueDictionary()
_reading = threading.Lock()


def fit_model(plan: Plan, name: str, on_progress: Callable[[Progress], None] | None = None) -> None:
    """Its prerequisites must be stored. A fit that was cut short resumes from its checkpoint."""
    models, model_id = plan.workspace.models, plan.model_ids[name]
    # A Dask worker can outlive the run that started it, and meet the next run here.
    with plan.workspace.store.lock(f"fit-{model_id}"):
        if models.is_whole(model_id):
            return
        bases = {base: plan.model_ids[base] for base in plan.bases(name)}
        with _reading:
            data = _in_use[plan.digest] = _in_use.get(plan.digest) or plan.training_data()
        estimator = fit_estimator(
            name,
            data,
            plan.settings,
            fitted={base: models.load(base_id) for base, base_id in bases.items()},
            checkpoint=models.checkpoint(model_id),
            on_progress=on_progress,
        )
        lineage = Lineage(
            model_id=model_id,
            name=name,
            trained_at=datetime.now(UTC),
            training=_sources(plan.training),
            validation=_sources(plan.validation),
            cell=plan.settings.meaning_of_soc(),
            builds_on=list(bases.values()),
        )
        models.save(estimator, lineage)


def score_model(plan: Plan, name: str) -> None:
    """Store a fitted model's validation and held-out scores."""
    models, model_id = plan.workspace.models, plan.model_ids[name]
    stored = models.scores(model_id)
    if stored and not stored.validation.is_current:
        stored = None
    if stored and stored.held_out_digest == plan.held_out_digest:
        validation, held_out = stored.validation, stored.held_out
    else:
        estimator = models.load(model_id)
        held_out = score_held_out(plan, estimator, plan.held_out)
        validation = stored.validation if stored else score_validation(plan, estimator)
    scores = Scores(
        validation=validation,
        held_out=held_out,
        held_out_digest=plan.held_out_digest,
        reported_at=datetime.now(UTC),
    )
    models.save_scores(model_id, scores)


def score_held_out(plan: Plan, estimator: Estimator, tests: Sequence[Part]) -> Evaluation:
    return evaluate(estimator, plan.stream(tests), sample=plan.sample(tests), days=plan.days(tests))


def score_validation(
    plan: Plan, estimator: Estimator, only: Sequence[Part] | None = None
) -> Evaluation:
    days = plan.days(plan.validation if only is None else only)
    return evaluate(estimator, plan.validation_tests(only), days=days)


def _sources(tests: Sequence[StoredTest]) -> list[Source]:
    return [Source.model_validate(test, from_attributes=True) for test in tests]
