"""From one cell's cycling logs, or its capacity table, to a forecast of its fade and a report."""

from functools import partial
from typing import Any

from prefect import flow

from socpipe.ageing.cycles import DISCHARGE
from socpipe.columns import CYCLE
from socpipe.flows.artifacts import publish
from socpipe.flows.ingest import ingest_logs
from socpipe.flows.progress import stage
from socpipe.pipeline.forecast import CellReader, HealthSummary, report_health
from socpipe.report.health import fade, summarise_health
from socpipe.report.wording import markdown_list
from socpipe.storage import Location, Workspace


@flow(name="health")
def forecast_health(
    logs: list[Location], workspace: Location, overrides: dict[str, Any] | None = None
) -> HealthSummary:
    """`logs` are one cell's logs or its capacity table. `overrides` win over `socpipe.toml`."""
    with stage("Forecasting"):
        record = report_health(logs, cell_reader(Workspace(workspace), overrides))

    findings = [f"{heading}: {words}" for heading, words in summarise_health(record).items()]
    excluded = [
        cycle.model_dump(include={CYCLE, DISCHARGE, "excluded_because", "log"})
        for cycle in record.cycles
        if not cycle.complete
    ]
    backtest = [candidate.model_dump() for candidate in record.backtest.candidates]
    key = f"health-{record.cell}"
    summary = markdown_list([*findings, *record.warnings])
    publish(f"{key}-summary", summary, "State of health and remaining life")
    publish(f"{key}-fade", [fade(record)], "Capacity and forecast")
    publish(f"{key}-backtest", backtest, "Errors in forecasting the cell's own past")
    publish(f"{key}-excluded", excluded, "Cycles that are no measurement")
    return record


def cell_reader(place: Workspace, overrides: dict[str, Any] | None) -> CellReader:
    settings = place.settings(**overrides or {})
    ingest = partial(ingest_logs, place.made(), settings=settings, for_health=True)
    return CellReader(place, settings, ingest)
