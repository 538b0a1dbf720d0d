"""From a folder of cells to the remaining life of each, and one page."""

from typing import Any

from prefect import flow

from socpipe.flows.artifacts import publish
from socpipe.flows.health import cell_reader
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
    reader = cell_reader(Workspace(workspace), overrides)
    if cells is None and (watched := reader.settings.watch_fleet) is None:
        tell("No fleet is watched. Set `watch_fleet` in socpipe.toml.")
        return None
    folder = locate(cells) if cells else locate(watched or "", reader.workspace.root)
    with stage("Forecasting"):
        summary = report_fleet(folder, reader)

    key = f"fleet-{summary.name}"
    findings = [f"{heading}: {words}" for heading, words in summarise_fleet(summary).items()]
    publish(f"{key}-summary", markdown_list(findings), "The fleet in brief")
    publish(f"{key}-cells", ranking(summary), "Shortest remaining life first")
    publish(f"{key}-fade", [curves(summary)], "Capacity and forecasts")
    return summary
