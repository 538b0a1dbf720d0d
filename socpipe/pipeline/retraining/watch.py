"""Score new tests with the champion, before anything trains on them."""

from collections.abc import Callable
from datetime import UTC, datetime

from socpipe.evaluation import evaluate
from socpipe.evaluation.record import DriftEntry
from socpipe.evaluation.verdicts import signs_of_drift
from socpipe.pipeline.retraining.plan import Plan
from socpipe.pipeline.verdict import other_facts


def score_new_tests(plan: Plan, on_drift: Callable[[DriftEntry, list[str]], None]) -> None:
    """`on_drift` gets the signs before the scores are stored, so that a kill loses no alarm."""
    workspace = plan.workspace
    champion_id = workspace.champion.model_id
    scored = workspace.runs.drift()
    waiting = [test for test in plan.new if test.id not in scored]
    if not (waiting and champion_id and workspace.models.is_whole(champion_id)):
        return
    if other_facts(workspace, champion_id, plan.settings):
        return

    champion = workspace.models.load(champion_id)
    promised = workspace.models.scores(champion_id)
    validation = (
        promised.validation
        if promised and promised.validation.is_current
        else evaluate(champion, plan.validation_tests(), stress=False)
    )
    entries = {}
    for test in waiting:
        (score,) = evaluate(champion, plan.read([test]), stress=False).tests
        signs = signs_of_drift(score, validation, plan.settings.drift_factor)
        entries[test.id] = DriftEntry(
            scored_at=datetime.now(UTC),
            test=test.name,
            model_id=champion_id,
            rmse_pct=score.metrics.rmse_pct,
            coverage=score.metrics.coverage,
            outside_training_range=score.outside_training_range,
            drifted=bool(signs),
        )
        if signs:
            on_drift(entries[test.id], signs)
    workspace.runs.add_drift(entries)
