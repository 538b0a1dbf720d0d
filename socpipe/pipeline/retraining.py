"""The steps of a training run, as plain functions. Each is safe to kill and to do again."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from weakref import WeakValueDictionary

from socpipe.errors import SocpipeError
from socpipe.evaluation import Evaluation, evaluate
from socpipe.evaluation.cell import cell_tables, ecm_of
from socpipe.evaluation.conditions import conditions_of, missing_tests
from socpipe.evaluation.record import (
    ContractOutcome,
    DriftEntry,
    GateDecision,
    LogEntry,
    ModelEntry,
    RunRecord,
)
from socpipe.evaluation.results import CellTables, Condition
from socpipe.evaluation.verdicts import signs_of_drift
from socpipe.history import TrainingData
from socpipe.history.parts import Part
from socpipe.notes import listed
from socpipe.pipeline.champion import is_comparable
from socpipe.pipeline.plan import Plan
from socpipe.report import render_report
from socpipe.runtime import Estimator
from socpipe.runtime.card import Progress
from socpipe.storage.models import Lineage, Scores, Source
from socpipe.storage.runs import ModelSummary, RunSummary
from socpipe.training import fit_estimator

# Fits that run side by side share their rows.
_in_use: WeakValueDictionary[str, TrainingData] = WeakValueDictionary()
_reading = threading.Lock()
_TRAINED_BY_TORCH = ("fnn", "gru")


def score_new_tests(plan: Plan, on_drift: Callable[[DriftEntry, list[str]], None]) -> None:
    """`on_drift` gets the signs before the scores are stored, so that a kill loses no alarm."""
    workspace = plan.workspace
    champion_id = workspace.champion.model_id
    scored = workspace.runs.drift()
    waiting = [test for test in plan.new if test.id not in scored]
    if not (waiting and champion_id and is_comparable(workspace, champion_id, plan.settings)):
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


def _sources(parts: Sequence[Part]) -> list[Source]:
    return [Source.model_validate(part, from_attributes=True) for part in parts]


def record_run(
    plan: Plan, contracts: Sequence[ContractOutcome], failed: Mapping[str, str], gate: GateDecision
) -> RunRecord:
    settings, now = plan.settings, datetime.now(UTC)
    models = [_entry(plan, plan.model_ids[name]) for name in plan.names if name not in failed]
    conditions = conditions_of(plan.training_data().training)
    return RunRecord(
        run_id=f"{now:%Y%m%d-%H%M%S}-{plan.digest[:6]}",
        finished_at=now,
        capacity_ah=settings.rated_capacity_ah(),
        voltage_limits_v=plan.history.voltage_limits_v,
        simulated=settings.simulated,
        validated_on_blocks=plan.validated_on_blocks,
        logs=_with_pictures(plan),
        training_set_contracts=list(contracts),
        models=models,
        failed_models=dict(failed),
        gate=gate,
        drift=list(plan.workspace.runs.drift().values()),
        remarks=[*plan.remarks, *_on_device(plan, models), *_on_leaks(plan, gate.champion_id)],
        cell=_cell(plan, gate.champion_id, models, conditions),
        training_conditions=conditions,
        missing_tests=missing_tests(conditions, conditions_of(plan.stream(plan.held_out))),
    )


def _cell(
    plan: Plan, champion_id: str | None, models: Sequence[ModelEntry], training: Sequence[Condition]
) -> CellTables | None:
    for model in models:
        if model.model_id == champion_id:
            ecm = ecm_of(plan.workspace.models.load(champion_id))
            return cell_tables(ecm, model.card.valid_range, training) if ecm else None
    return None


def _with_pictures(plan: Plan) -> list[LogEntry]:
    quarantined = [log.name for log in plan.logs if log.role == "quarantined" and log.rows]
    links = plan.workspace.runs.pictures(quarantined)
    return [log.model_copy(update={"picture": links.get(log.name)}) for log in plan.logs]


def _entry(plan: Plan, model_id: str) -> ModelEntry:
    models = plan.workspace.models
    scores = models.checked_scores(model_id)
    return ModelEntry(
        model_id=model_id,
        card=models.card(model_id),
        validation=scores.validation,
        held_out=scores.held_out,
    )


def _on_device(plan: Plan, models: Sequence[ModelEntry]) -> Iterator[str]:
    devices = {model.card.device for model in models if model.card.kind in _TRAINED_BY_TORCH}
    if plan.settings.device == "auto" and devices == {"cpu"}:
        yield "No CUDA GPU was found, so training ran on the CPU."


def _on_leaks(plan: Plan, champion_id: str | None) -> Iterator[str]:
    """An earlier run's champion may have learnt from a test that has been held out since."""
    if champion_id is None or not plan.workspace.models.is_whole(champion_id):
        return
    seen = plan.workspace.models.lineage(champion_id).seen_ids
    if leaked := [test.name for test in plan.held_out if seen.intersection(test.related_ids)]:
        yield (
            f"The champion, {champion_id}, saw tests that are now held out ({listed(leaked)}), so "
            "it has no score on them. This run's models did not; `socpipe promote NAME` takes one."
        )


def save_run(plan: Plan, record: RunRecord) -> RunSummary:
    links, read = (log.picture for log in record.logs if log.picture), plan.workspace.store.read
    page = render_report(record, ((link, read(f"reports/{link}") or b"") for link in links))
    report = plan.workspace.runs.save_report(record.run_id, record, page)
    roles = [log.role for log in record.logs]
    summary = RunSummary(
        run_id=record.run_id,
        report=report,
        champion=record.gate.champion,
        champion_id=record.gate.champion_id,
        promoted=record.gate.promoted,
        reasons=record.gate.reasons,
        models={
            model.card.name: ModelSummary(
                model_id=model.model_id,
                validation_score_pct=model.validation.selection_score_pct,
                **model.held_out.overall.model_dump(),
            )
            for model in record.models
        },
        failed_models=record.failed_models,
        logs={role: roles.count(role) for role in dict.fromkeys(roles)},
        remarks=record.remarks,
        fit_to_ship=record.gate.unfit_because == [],
        unfit_because=record.gate.unfit_because or [],
        missing_tests=record.missing_tests,
    )
    plan.workspace.runs.save_last(summary, plan.digest)
    return summary


class IncompleteRunError(SocpipeError):
    """An estimator failed. `summary` tells of the others, which were reported as usual."""

    def __init__(self, summary: RunSummary) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        return "\n".join(
            f"{name} failed: {why}" for name, why in self.summary.failed_models.items()
        )
