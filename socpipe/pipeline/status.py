"""What a workspace holds and what its last run found, as plain data."""

import hashlib
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from socpipe.evaluation.record import DriftEntry, Lineage
from socpipe.evaluation.results import Evaluation
from socpipe.history.parts import Ledger
from socpipe.notes import placed
from socpipe.pipeline.catalogue import Catalogue
from socpipe.settings.cell import CellSettings
from socpipe.storage import Location, Workspace
from socpipe.storage.lake import StoredLog
from socpipe.storage.models import name_of
from socpipe.storage.runs import Promotion, RunSummary
from socpipe.storage.store import DamagedFileError


class LogStatus(BaseModel):
    name: str
    role: str
    """ "new" until a run has given a usable test its role; "split" if its cycles differ."""
    reason: str = ""
    temperature_c: float | None = None
    rows: int = 0
    raw_sha256: tuple[str, ...] = ()


class ModelStatus(BaseModel):
    model_id: str
    name: str
    champion: bool
    trained_at: datetime | None
    validation_score_pct: float | None
    rmse_pct: float | None
    """On the tests that were held out when a run last reported this model."""
    coverage: float | None
    held_out_tests: int | None
    held_out_set: str | None
    """Stands for those tests and their labels. Scores compare only within one set."""
    lineage: Lineage | None


class Status(BaseModel):
    workspace: Location
    cell: dict[str, Any]
    """The facts about the cell that are stated, in socpipe.toml or by earlier flags."""
    champion: str | None
    champion_id: str | None
    report: Location | None
    logs: list[LogStatus]
    models: list[ModelStatus]
    promotions: list[Promotion]
    drift: list[DriftEntry]
    damaged: list[str]


def status_of(workspace: Workspace, verify_lake: bool = False) -> Status:
    """Models are always checked against their hashes; the lake, which is large, on request."""
    catalogue = Catalogue(workspace.lake)
    ledger, settings_path = Ledger(catalogue.given), workspace.where_to_state
    champion_id, last = workspace.champion.model_id, workspace.runs.last()
    ids = sorted({*workspace.models.ids(), *filter(None, [champion_id])})
    damaged = [workspace.models.damage(id) for id in ids]
    if verify_lake:
        damaged += [_damage(workspace, log) for file in workspace.lake.files() for log in file.logs]
    logs = [
        LogStatus(
            name=test.name,
            role=ledger.describe(test),
            temperature_c=test.temperature_c,
            rows=test.survey.rows,
            raw_sha256=tuple(log.raw_sha256 for log in test.logs),
        )
        for test in catalogue.tests
    ]
    logs += [LogStatus.model_validate(entry, from_attributes=True) for entry in catalogue.unused()]
    for log in logs:
        log.reason = placed(log.reason, log.name, settings_path)
    models = [_model_status(workspace, id, champion_id) for id in ids]
    return Status(
        workspace=workspace.root,
        cell=workspace.settings().model_dump(
            include=set(CellSettings.model_fields), exclude_unset=True
        ),
        champion=name_of(champion_id) if champion_id else None,
        champion_id=champion_id,
        report=last.report if last else None,
        logs=logs,
        models=sorted(models, key=lambda m: m.trained_at.timestamp() if m.trained_at else 0),
        promotions=workspace.champion.history(),
        drift=list(workspace.runs.drift().values()),
        damaged=[str(error) for error in damaged if error],
    )


def in_brief(summary: RunSummary) -> tuple[str, list[dict[str, Any]], list[tuple[str, object]]]:
    """For a terminal or a notebook: a heading, a row of scores for each model, and the findings."""
    champion_id = summary.champion_id
    scores = [
        {
            "model": name,
            "RMSE": model.rmse_pct,
            "MAE": model.mae_pct,
            "maximum": model.max_error_pct,
            "95% covers": f"{model.coverage:.0%}",
            "validation score": model.validation_score_pct,
            "": "champion" if model.model_id == champion_id else "",
        }
        for name, model in summary.models.items()
        if model.rmse_pct is not None
    ]
    answer = {"fit to ship": "yes", "not fit to ship": "no"}.get(summary.verdict, summary.verdict)
    findings: list[tuple[str, object]] = [
        *((name, m.consistency) for name, m in summary.models.items() if m.model_id == champion_id),
        *(("Note", remark) for remark in summary.remarks),
        (
            "Champion",
            champion_id and f"{champion_id} ({'new' if summary.promoted else 'unchanged'})",
        ),
        ("Fit to ship", "\n  ".join([answer, *summary.unfit_because])),
        ("Shown for", summary.shown_for and f"{summary.shown_for}."),
        *(("Next test", f"{test}.") for test in summary.missing_tests),
        ("Report", summary.report),
    ]
    counts = ", ".join(f"{count} {role}" for role, count in summary.logs.items())
    heading = "Held-out errors, in points of SoC" if scores else "No held-out errors of SoC"
    heading += f" (logs: {counts or 'none'}){':' if scores else '.'}"
    return heading, scores, [(what, words) for what, words in findings if words]


def _damage(workspace: Workspace, log: StoredLog) -> DamagedFileError | None:
    try:
        workspace.lake.batches(log)
    except DamagedFileError as error:
        return error
    return None


def _model_status(workspace: Workspace, model_id: str, champion_id: str | None) -> ModelStatus:
    try:
        lineage = workspace.models.lineage(model_id)
    except DamagedFileError:
        lineage = None
    scores = workspace.models.scores(model_id)
    validation, held_out = (scores.validation, scores.held_out) if scores else (None, None)
    return ModelStatus(
        model_id=model_id,
        name=name_of(model_id),
        champion=model_id == champion_id,
        trained_at=lineage.trained_at if lineage else None,
        validation_score_pct=validation.selection_score_pct if validation else None,
        rmse_pct=held_out.overall.rmse_pct if held_out else None,
        coverage=held_out.overall.coverage if held_out else None,
        held_out_tests=len(held_out.tests) if held_out else None,
        held_out_set=_set_of(scores.held_out_digest, held_out) if scores and held_out else None,
        lineage=lineage,
    )


def _set_of(digest: str, held_out: Evaluation) -> str:
    """An earlier champion is scored only on those of a run's tests that it never saw."""
    tests = f"{digest} {len(held_out.tests)}"
    return hashlib.sha256(tests.encode()).hexdigest()[:8]
