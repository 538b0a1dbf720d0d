"""The steps of a training run, as plain functions. Each is safe to kill and to do again."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any
from weakref import WeakValueDictionary

from socpipe.cell.priors import OTHER
from socpipe.data_contracts import Suites, check_training_set
from socpipe.errors import SocpipeError
from socpipe.evaluation.cell import as_estimated, cell_tables, ecm_of
from socpipe.evaluation.conditions import conditions_of
from socpipe.evaluation.consistency import consistency
from socpipe.evaluation.record import (
    ContractOutcome,
    DriftEntry,
    FittedModel,
    GateDecision,
    Lineage,
    LogEntry,
    ModelEntry,
    RunRecord,
    Scores,
    Source,
)
from socpipe.evaluation.results import Evaluation
from socpipe.evaluation.scoring import evaluate
from socpipe.evaluation.verdicts import signs_of_drift
from socpipe.history import LabelledTest, TrainingData
from socpipe.history.parts import Part, seen_in
from socpipe.notes import listed
from socpipe.pipeline.champion import is_comparable, summarised
from socpipe.pipeline.plan import Plan
from socpipe.report.run import render_report
from socpipe.runtime import Estimator
from socpipe.runtime.card import Progress
from socpipe.runtime.estimator import spec_of
from socpipe.storage.runs import ModelSummary, RunSummary
from socpipe.training.fitting import fit_estimator

# Fits that run side by side share their rows.
_in_use: WeakValueDictionary[str, TrainingData] = WeakValueDictionary()
_reading = threading.Lock()
_TRAINED_BY_TORCH = ("fnn", "gru")


def check_split(plan: Plan) -> list[ContractOutcome]:
    tests = {p: plan.roles[p.id] for p in [*plan.training, *plan.validation, *plan.held_out]}
    suites = Suites(plan.workspace.contracts_path)
    outcomes = check_training_set(tests, plan.settings, suites) if tests else []
    if broken := [each for each in outcomes if not each.passed and each.severity == "error"]:
        problems = " ".join(f'It breaks "{each.expectation}": {each.detail}.' for each in broken)
        raise SocpipeError(f"Nothing was trained on this set of tests. {problems}")
    return outcomes


def score_new_tests(plan: Plan, on_drift: Callable[[DriftEntry, list[str]], None]) -> None:
    """`on_drift` gets the signs before the scores are stored, so that a kill loses no alarm."""
    workspace = plan.workspace
    champion_id = workspace.champion.model_id
    scored = workspace.runs.drift()
    waiting = [test for test in plan.new if test.is_labelled and test.id not in scored]
    if not (waiting and champion_id and is_comparable(workspace, champion_id, plan.settings)):
        return

    champion = workspace.models.load(champion_id)
    promised = workspace.models.scores(champion_id)
    validation = promised.validation if promised and promised.held_out else None
    if plan.validating and not (promised and promised.are_current):
        validation = evaluate(champion, plan.validation_tests(), stress=False)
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
    if not (stored and stored.are_current):
        stored = None
    if not (stored and stored.held_out_digest == plan.held_out_digest):
        estimator = models.load(model_id)
        validation = stored.validation if stored else score_validation(plan, estimator)
        held_out = score_held_out(plan, estimator, plan.held_out)
        stored = Scores(validation=validation, reported_at=datetime.now(UTC), **held_out)
    models.save_scores(model_id, stored.model_copy(update={"reported_at": datetime.now(UTC)}))


def score_held_out(plan: Plan, estimator: Estimator, tests: Sequence[Part]) -> dict[str, Any]:
    """Those fields of `Scores`. Tests without labels judge the circuit, and never the SoC."""
    scored, ecm, evaluation = [test for test in tests if test.is_labelled], ecm_of(estimator), None
    if scored:
        sample, days = plan.sample(scored), plan.days(scored)
        evaluation = evaluate(estimator, plan.stream(scored), sample=sample, days=days, field=True)
    unlabelled = plan.sample([test for test in tests if not test.is_labelled])
    return {
        "held_out": evaluation,
        "consistency": consistency(ecm, spec_of(estimator).sampling, unlabelled) if ecm else None,
        "held_out_digest": plan.held_out_digest,
    }


def score_validation(
    plan: Plan, estimator: Estimator, only: Sequence[Part] | None = None
) -> Evaluation | None:
    days = plan.days(plan.validation if only is None else only)
    return evaluate(estimator, plan.validation_tests(only), days=days) if plan.validating else None


def _sources(parts: Sequence[Part]) -> list[Source]:
    return [Source.model_validate(part, from_attributes=True) for part in parts]


def record_run(
    plan: Plan, contracts: Sequence[ContractOutcome], failed: Mapping[str, str], gate: GateDecision
) -> RunRecord:
    settings, now = plan.settings, datetime.now(UTC)
    models = [_entry(plan, plan.model_ids[name]) for name in plan.names if name not in failed]
    ranked = sorted(models, key=lambda model: model.model_id == gate.champion_id)[::-1]
    training: Iterable[LabelledTest] = plan.training_data().training
    if models and len(plan.labelled) < len(plan.training):
        training = as_estimated(plan.workspace.models.load(ranked[0].model_id), training)
    conditions, cell = conditions_of(training), None
    for champion in (model for model in models if model.model_id == gate.champion_id):
        if ecm := ecm_of(plan.workspace.models.load(champion.model_id)):
            cell = cell_tables(ecm, champion.card.valid_range, conditions)
    return RunRecord(
        run_id=f"{now:%Y%m%d-%H%M%S}-{plan.digest[:6]}",
        finished_at=now,
        capacity_ah=settings.rated_capacity_ah(),
        voltage_limits_v=models[0].card.limits_v if models else plan.history.voltage_limits_v,
        simulated=settings.simulated,
        validated_on_blocks=plan.validated_on_blocks and bool(plan.validating),
        logs=_with_pictures(plan),
        training_set_contracts=list(contracts),
        models=[model for model in models if isinstance(model, ModelEntry)],
        unscored=[model for model in ranked if not isinstance(model, ModelEntry)],
        failed_models=dict(failed),
        gate=gate,
        drift=list(plan.workspace.runs.drift().values()),
        remarks=[
            *_on_prior(plan, models),
            *plan.remarks,
            *_on_device(plan, models),
            *_on_leaks(plan, gate.champion_id),
        ],
        cell=cell,
        training_conditions=conditions,
    )


def _with_pictures(plan: Plan) -> list[LogEntry]:
    quarantined = [log.name for log in plan.logs if log.role == "quarantined" and log.rows]
    links = plan.workspace.runs.pictures(quarantined)
    return [log.model_copy(update={"picture": links.get(log.name)}) for log in plan.logs]


def _entry(plan: Plan, model_id: str) -> FittedModel:
    models = plan.workspace.models
    scores = models.checked_scores(model_id)
    kind = ModelEntry if scores.held_out else FittedModel
    return kind(model_id=model_id, card=models.card(model_id), **dict(scores))


def _on_prior(plan: Plan, models: Sequence[FittedModel]) -> Iterator[str]:
    if not plan.settings.chemistry and models and (found := models[0].card.findings):
        yield (
            f"The logs chose the prior for {found.chemistry.replace(OTHER, 'no known chemistry')}. "
            "If the cell is of another chemistry, give --chemistry."
        )


def _on_device(plan: Plan, models: Sequence[FittedModel]) -> Iterator[str]:
    devices = {model.card.device for model in models if model.card.kind in _TRAINED_BY_TORCH}
    if plan.settings.device == "auto" and devices == {"cpu"}:
        yield "No CUDA GPU was found, so training ran on the CPU."


def _on_leaks(plan: Plan, champion_id: str | None) -> Iterator[str]:
    """An earlier run's champion may have learnt from a test that has been held out since."""
    if champion_id is None or not plan.workspace.models.is_whole(champion_id):
        return
    seen = plan.workspace.models.lineage(champion_id).seen_ids
    if leaked := [test.name for test in seen_in(seen, plan.held_out)]:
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
        reasons=record.gate.reasons,
        models={
            model.card.name: ModelSummary(
                model_id=model.model_id,
                validation_score_pct=model.validation_score_pct,
                consistency=model.consistency,
                **(model.held_out.overall.model_dump() if isinstance(model, ModelEntry) else {}),
            )
            for model in [*record.models, *record.unscored]
        },
        failed_models=record.failed_models,
        logs={role: roles.count(role) for role in dict.fromkeys(roles)},
        remarks=record.remarks,
        **summarised(record.gate),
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
