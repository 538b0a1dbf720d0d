"""`socpipe health`."""

from pathlib import Path
from typing import Annotated

import typer

from socpipe.flows.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    JsonOption,
    WorkspaceOption,
    given,
)
from socpipe.flows.cli.output import print_json, warn


def health(
    logs: Annotated[
        list[Path],
        typer.Argument(help="One cell's cycling logs, or its table of cycle and capacity."),
    ],
    capacity_ah: CapacityOption = None,
    last_cycle: Annotated[
        int | None, typer.Option(metavar="N", help="Forecast from the cycles up to this one.")
    ] = None,
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Cycles to forecast; by default as many as have passed, 100 at least."
        ),
    ] = None,
    end_of_life: Annotated[
        float | None,
        typer.Option(help="The share of rated capacity at which life ends; 0.8 by default."),
    ] = None,
    sister: Annotated[
        list[Path] | None,
        typer.Option(help="An aged cell of the same type: its table or its folder. Repeatable."),
    ] = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Measure capacity per cycle, forecast its fade and the remaining life, and write a report."""
    from socpipe.health.sources import find_sources
    from socpipe.storage import Workspace

    overrides = given(
        capacity_ah=capacity_ah,
        last_cycle=last_cycle,
        horizon=horizon,
        end_of_life=end_of_life,
        sister=[str(path.absolute()) for path in sister] if sister else None,
    )
    # A wrong call is refused before a server starts or a workspace is made.
    place = Workspace(workspace)
    find_sources(logs, place.settings(**overrides), place.root)

    from socpipe.flows.progress import showing_progress
    from socpipe.flows.server import prefect_server
    from socpipe.report.health import summarise_health

    with showing_progress(), prefect_server(workspace):
        from socpipe.flows.health import forecast_health

        summary = forecast_health([log.absolute() for log in logs], place.root, overrides)

    for warning in summary.warnings:
        warn(warning)
    if as_json:
        print_json(summary.model_dump(mode="json"))
        return
    findings = {**summarise_health(summary), "Report": str(summary.report)}
    width = max(map(len, findings)) + 1
    for heading, words in findings.items():
        print(f"{heading + ':':<{width}} {words}")
