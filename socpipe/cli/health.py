"""`socpipe health` and `socpipe fleet`. A wrong call is refused before a server starts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from socpipe.cli.call import Call, command, table, warn

if TYPE_CHECKING:
    from socpipe.settings import Settings


@command("capacity_ah", "last_cycle", "horizon", "end_of_life", "sister")
def health(
    call: Call,
    logs: Annotated[
        list[Path],
        Argument(
            help="One cell's cycling logs, its capacity table, or its `predict --health` table."
        ),
    ],
) -> None:
    """Measure capacity per cycle, forecast its fade and the remaining life, and write a report."""
    from socpipe.pipeline.forecast import check_sisters, find_source
    from socpipe.report.health import summarise_health
    from socpipe.storage import locate

    settings = _settings(call)
    find_source(logs, settings, settings.last_cycle)
    check_sisters(settings, call.workspace.root)
    with call.serving():
        from socpipe.flows.health import forecast_health

        summary = forecast_health(list(map(locate, logs)), call.workspace.root, call.flags)
    warn(*summary.warnings)
    call.answer(summary, _aligned(summarise_health(summary) | {"Report": str(summary.report)}))


@command("capacity_ah", "sister", "end_of_life", "horizon")
def fleet(
    call: Call,
    cells: Annotated[
        Path, Argument(help="A folder with a table, or a sub-folder of logs, for each cell.")
    ],
) -> None:
    """Forecast every cell of a folder, with the others as its sisters, and rank them."""
    from socpipe.pipeline.forecast import check_sisters, find_fleet
    from socpipe.report.fleet import notes, ranking, summarise_fleet
    from socpipe.storage import locate

    settings = _settings(call)
    find_fleet(cells, settings)
    check_sisters(settings, call.workspace.root, sub_folders_are_cells=True)
    with call.serving():
        from socpipe.flows.fleet import forecast_fleet

        summary = forecast_fleet(call.workspace.root, locate(cells), call.flags)
    assert summary is not None
    warn(*notes(summary))
    findings = _aligned(summarise_fleet(summary) | {"Report": str(summary.report)})
    call.answer(summary, [*table(ranking(summary)), "", *findings])


def _settings(call: Call) -> "Settings":
    """A flag's path starts here, and that of a setting in the workspace."""
    from socpipe.storage import locate

    if sisters := call.flags.get("sister"):
        call.flags["sister"] = [str(locate(path)) for path in sisters]
    return call.settings_for_now()


def _aligned(findings: dict[str, str]) -> list[str]:
    width = max(map(len, findings)) + 1
    return [f"{heading + ':':<{width}} {words}" for heading, words in findings.items()]
