"""From a folder of cells to the remaining life of each, and one page."""

from functools import partial
from typing import Any

from prefect import flow

from socpipe.flows.artifacts import MOST_LISTED, publish_charts, publish_markdown, publish_table
from socpipe.flows.ingest import ingest_logs
from socpipe.flows.progress import stage, tell
from socpipe.pipeline.forecast import FleetSummary, report_fleet
from socpipe.report.fleet import curves, ranking, summarise_fleet
from socpipe.report.wording import markdown_list
from socpipe.storage import Location, Workspace, locate


@flow(name="fleet", timeout_seconds=6 * 3600)
def forecast_fleet(
    workspace: Location, cells: Location | None = None, overrides: dict[str, Any] | None = None
) -> FleetSummary | None:
    """Each table or sub-folder of `cells`, or else of `watch_fleet`, is one cell."""
    place = Workspace.create(workspace)
    settings = place.settings(**overrides or {})
    if cells is None and settings.watch_fleet is None:
        tell("No fleet is watched. Set `watch_fleet` in socpipe.toml.")
        return None
    folder = locate(cells) if cells else locate(settings.watch_fleet or "", place.root)
    with stage("Forecasting"):
        summary = report_fleet(folder, place, settings, partial(ingest_logs, for_health=True))

    key = f"fleet-{summary.name}"
    findings = [f"{heading}: {words}" for heading, words in summarise_fleet(summary).items()]
    publish_markdown(f"{key}-summary", markdown_list(findings), "The fleet in brief")
    publish_table(f"{key}-cells", ranking(summary)[:MOST_LISTED], "Shortest remaining life first")
    publish_charts(f"{key}-fade", curves(summary), description="Capacity and forecasts")
    return summary
