"""What a flow leaves in Prefect: events for triggers, and artifacts for the UI.

An artifact's key is stable, so that the UI shows its history.
"""

import hashlib
import math
import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from prefect.artifacts import ImageArtifact, MarkdownArtifact, TableArtifact
from prefect.context import FlowRunContext
from prefect.events import emit_event

from socpipe.evaluation.record import ModelEntry, RunRecord
from socpipe.notes import printable
from socpipe.report import run, run_charts
from socpipe.report.chart import Chart, render_image
from socpipe.report.wording import markdown_text
from socpipe.storage import Workspace, resolved

# For lists that grow with the lake, in an artifact or an event.
MOST_LISTED = 500
_FIGURES = {"rmse_pct", "mae_pct", "max_error_pct", "r2", "coverage"}

_Row = Mapping[str, object]
EventName = Literal[
    "socpipe.tests.arrived",
    "socpipe.log.quarantined",
    "socpipe.test.drifted",
    "socpipe.model.promoted",
]


def announce(event: EventName, workspace: Workspace, **payload: object) -> None:
    resource = {
        "prefect.resource.id": f"socpipe.workspace.{workspace.name}",
        "prefect.resource.name": workspace.name,
    }
    emit_event(event, resource, payload={"workspace": str(workspace.root), **payload})


def publish(key: str, content: str | Sequence[Chart] | Sequence[_Row], description: str) -> None:
    """Markdown, one image of some charts, or a table; nothing if it is empty.

    Pass any name in Markdown through `markdown_text` first.
    """
    about: Any = {"key": _key(key), "description": markdown_text(description)}
    if isinstance(content, str):
        MarkdownArtifact(markdown=content, **about).create()
    elif charts := [each for each in content if isinstance(each, Chart)]:
        url = "data:image/svg+xml;base64," + b64encode(render_image(*charts).encode()).decode()
        ImageArtifact(image_url=url, **about).create()
    elif rows := [each for each in content[:MOST_LISTED] if isinstance(each, Mapping)]:
        table = [{column: _cell(value) for column, value in row.items()} for row in rows]
        TableArtifact(table=table, **about).create()


def publish_run(record: RunRecord) -> None:
    publish("run-summary", run.render_summary(record), "The run in brief")
    publish("run-gate", run.render_gate(record.gate), "The gate's decision and its reasons")
    if models := run.ranked_models(record):
        _publish_scores(models)
        _publish_plots(models)
    tallies = [tally.model_dump() for tally in run.contract_tallies(record)]
    publish("run-contracts", tallies, "How often each expectation held")
    findings = [
        {"log": log.name, "kind": kind, "message": message}
        for log in record.logs
        for kind, message in run.log_findings(log)
    ]
    publish("run-logs", findings, "Logs that were left out, repaired or warned of")
    publish("run-drift", run_charts.drift(record.drift), "New tests, scored before training")


def _publish_scores(models: Sequence[ModelEntry]) -> None:
    overall = [
        {
            "model": model.card.name,
            **model.held_out.overall.model_dump(include=_FIGURES),
            "stressed_rmse_pct": model.held_out.stressed_rmse_pct,
            "long_run_rmse_pct": model.held_out.long_run_rmse_pct,
            "validation_score_pct": model.validation_score_pct,
            "model_id": model.model_id,
        }
        for model in models
    ]
    publish("run-metrics", overall, "Held-out errors, in points of SoC")
    for heading, cases in run.rmse_tables(models).items():
        rows = [
            {heading: case.name}
            | {m.card.name: s and s.rmse_pct for m, s in zip(models, case.metrics, strict=True)}
            for case in cases
        ]
        publish(f"run-rmse-by-{heading}", rows, f"Held-out RMSE by {heading}, in points")


def _publish_plots(models: Sequence[ModelEntry]) -> None:
    charts = [*run_charts.errors(models), run_charts.calibration(models)]
    publish("run-errors", charts, "Held-out error by temperature and SoC, and calibration")
    for model in models:
        name, worst = model.card.name, run.worst_first(model.held_out)[0]
        publish(f"run-trace-{name}", run_charts.trace(worst), f"{name} on its worst held-out test")
        learning = run_charts.learning_curves(model.card)
        publish(f"run-learning-{name}", learning, f"How {name} learned")


def _key(name: str) -> str:
    """NAME-WORKSPACE-HASH. Prefect allows only a-z, 0-9 and dashes; the hash tells the rest."""
    context = FlowRunContext.get()
    given = (context.parameters or {}).get("workspace") if context else None
    root = resolved(given) if given else None
    digest = hashlib.sha256(ascii([name, str(root)]).encode()).hexdigest()[:6]
    words = f"{name} {root.name if root else ''} {digest}"
    return re.sub("[^a-z0-9]+", "-", words.lower()).strip("-")


def _cell(value: object) -> object:
    """Plain JSON. The UI shows a cell's text as it is, on one line."""
    match value:
        case np.generic():
            return _cell(value.item())
        case None | bool() | int():
            return value
        case float():
            return round(value, 4) if math.isfinite(value) else None
        case _:
            return " ".join(printable(str(value)).split())
