"""Gather what a run found into the record that its report is made from."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime

from socpipe.evaluation.cell import cell_tables, ecm_of
from socpipe.evaluation.conditions import conditions_of, missing_tests
from socpipe.evaluation.record import ContractOutcome, GateDecision, LogEntry, ModelEntry, RunRecord
from socpipe.evaluation.results import CellTables, Condition
from socpipe.history.split import listed
from socpipe.pipeline.retraining.plan import Plan

_TRAINED_BY_TORCH = ("fnn", "gru")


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
        voltage_limits_v=plan.voltage_limits_v,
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
    lineage = plan.workspace.models.lineage(champion_id)
    seen = {source.id for source in [*lineage.training, *lineage.validation]}
    if leaked := [test.name for test in plan.held_out if seen.intersection(test.related_ids)]:
        yield (
            f"The champion, {champion_id}, saw tests that are now held out ({listed(leaked)}), so "
            "it has no score on them. This run's models did not; `socpipe promote NAME` takes one."
        )
