"""From one cell's cycling logs, or its capacity table, to a forecast of its fade and a report."""

from functools import partial
from typing import Any

from prefect import flow

from socpipe.ageing.cycles import DISCHARGE
from socpipe.ageing.record import HealthRecord
from socpipe.columns import CYCLE
from socpipe.flows.artifacts import (
    MOST_LISTED,
    publish_charts,
    publish_markdown,
    publish_table,
)
from socpipe.flows.ingest import ingest_logs
from socpipe.flows.progress import stage
from socpipe.pipeline.forecast import HealthSummary, report_health
from socpipe.report.health import fade, summarise_health
from socpipe.report.wording import markdown_list
from socpipe.storage import Location, Workspace


@flow(name="health")
def forecast_health(
    logs: list[Location], workspace: Location, overrides: dict[str, Any] | None = None
) -> HealthSummary:
    """`logs` are one cell's logs or its capacity table. `overrides` win over `socpipe.toml`."""
    settings = Workspace(workspace).settings(**overrides or {})
    place = Workspace.create(workspace)
    with stage("Forecasting"):
        summary = report_health(logs, place, settings, partial(ingest_logs, for_health=True))
    _publish(summary)
    return summary


def _publish(record: HealthRecord) -> None:
    findings = [f"{heading}: {words}" for heading, words in summarise_health(record).items()]
    excluded = [
        cycle.model_dump(include={CYCLE, DISCHARGE, "excluded_because", "log"})
        for cycle in record.cycles
        if not cycle.complete
    ]
    backtest = [candidate.model_dump() for candidate in record.backtest.candidates]
    key = f"health-{record.cell}"
    summary = markdown_list([*findings, *record.warnings])
    publish_markdown(f"{key}-summary", summary, "State of health and remaining life")
    publish_charts(f"{key}-fade", fade(record), description="Capacity and forecast")
    publish_table(f"{key}-backtest", backtest, "Errors in forecasting the cell's own past")
    publish_table(f"{key}-excluded", excluded[:MOST_LISTED], "Cycles that are no measurement")
