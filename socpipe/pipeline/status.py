"""What a workspace holds, as plain data."""

from datetime import datetime

from pydantic import BaseModel

from socpipe.evaluation.record import DriftEntry
from socpipe.pipeline.campaign import roles_given_to
from socpipe.pipeline.catalogue import catalogue_of
from socpipe.storage import Location, Workspace
from socpipe.storage.champion import Promotion
from socpipe.storage.lake import StoredTest
from socpipe.storage.models import Lineage, name_of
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
    lineage: Lineage | None


class Status(BaseModel):
    workspace: Location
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
    catalogue, given = catalogue_of(workspace.lake), workspace.roles.given()
    champion_id, last = workspace.champion.model_id, workspace.runs.last()
    ids = sorted({*workspace.models.ids(), *filter(None, [champion_id])})
    damaged = [workspace.models.damage(id) for id in ids]
    if verify_lake:
        damaged += [_damage(workspace, test) for test in catalogue.tests]
    logs = [
        LogStatus(
            name=test.name,
            role=role,
            temperature_c=test.temperature_c,
            rows=test.rows,
            raw_sha256=test.raw_sha256,
        )
        for test, role in zip(catalogue.tests, roles_given_to(catalogue.tests, given), strict=True)
    ]
    logs += [LogStatus.model_validate(entry, from_attributes=True) for entry in catalogue.unused]
    models = [_model_status(workspace, id, champion_id) for id in ids]
    return Status(
        workspace=workspace.root,
        champion=name_of(champion_id) if champion_id else None,
        champion_id=champion_id,
        report=last.report if last else None,
        logs=logs,
        models=sorted(models, key=lambda m: m.trained_at.timestamp() if m.trained_at else 0),
        promotions=workspace.champion.history(),
        drift=list(workspace.runs.drift().values()),
        damaged=[str(error) for error in damaged if error],
    )


def _damage(workspace: Workspace, test: StoredTest) -> DamagedFileError | None:
    try:
        for log in test.logs:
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
    return ModelStatus(
        model_id=model_id,
        name=name_of(model_id),
        champion=model_id == champion_id,
        trained_at=lineage.trained_at if lineage else None,
        validation_score_pct=scores.validation.selection_score_pct if scores else None,
        rmse_pct=scores.held_out.overall.rmse_pct if scores else None,
        coverage=scores.held_out.overall.coverage if scores else None,
        held_out_tests=len(scores.held_out.tests) if scores else None,
        lineage=lineage,
    )
