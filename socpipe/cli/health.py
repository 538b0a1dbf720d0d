"""`socpipe health` and `socpipe fleet`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    JsonOption,
    WorkspaceOption,
    given,
    serving,
    settings_for_now,
)
from socpipe.cli.output import print_json, print_table, say, warn

HorizonOption = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Cycles to forecast. By default as many as have passed, 100 at least, and past the "
        "end of life if sisters foresee it.",
    ),
]
EndOfLifeOption = Annotated[
    float | None,
    typer.Option(help="The share of rated capacity at which life ends; 0.8 by default."),
]
SisterOption = Annotated[
    list[Path] | None,
    typer.Option(
        help="Another cell of the same type (its table or its folder), or a folder of such "
        "cells. Repeatable."
    ),
]


def health(
    call: typer.Context,
    logs: Annotated[
        list[Path],
        typer.Argument(
            help="One cell's cycling logs, its capacity table, or its `predict --health` table."
        ),
    ],
    capacity_ah: CapacityOption = None,
    last_cycle: Annotated[
        int | None, typer.Option(metavar="N", help="Forecast from the cycles up to this one.")
    ] = None,
    horizon: HorizonOption = None,
    end_of_life: EndOfLifeOption = None,
    sister: SisterOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Measure capacity per cycle, forecast its fade and the remaining life, and write a report."""
    from socpipe.pipeline.forecast import check_sisters, find_source
    from socpipe.storage import Workspace, locate

    # A wrong call is refused before a server starts or a workspace is made.
    place, overrides = Workspace(workspace), _overrides(call)
    settings = settings_for_now(place, **overrides)
    find_source(logs, settings, settings.last_cycle)
    check_sisters(settings, place.root)

    from socpipe.report.health import summarise_health

    with serving(workspace):
        from socpipe.flows.health import forecast_health

        summary = forecast_health([locate(log) for log in logs], place.root, overrides)

    for warning in summary.warnings:
        warn(warning)
    if as_json:
        print_json(summary)
        return
    _say_findings({**summarise_health(summary), "Report": str(summary.report)})


def fleet(
    call: typer.Context,
    cells: Annotated[
        Path, typer.Argument(help="A folder with a table, or a sub-folder of logs, for each cell.")
    ],
    capacity_ah: CapacityOption = None,
    sister: SisterOption = None,
    end_of_life: EndOfLifeOption = None,
    horizon: HorizonOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Forecast every cell of a folder, with the others as its sisters, and rank them."""
    from socpipe.pipeline.forecast import check_sisters, find_fleet
    from socpipe.storage import Workspace, locate

    place, overrides = Workspace(workspace), _overrides(call)
    settings = settings_for_now(place, **overrides)
    find_fleet(cells, settings)
    check_sisters(settings, place.root, sub_folders_are_cells=True)

    from socpipe.report.fleet import notes, ranking, summarise_fleet

    with serving(workspace):
        from socpipe.flows.fleet import forecast_fleet

        summary = forecast_fleet(place.root, locate(cells), overrides)

    assert summary is not None
    for note in notes(summary):
        warn(note)
    if as_json:
        print_json(summary)
        return
    rows = ranking(summary)
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    say("")
    _say_findings({**summarise_fleet(summary), "Report": str(summary.report)})


def _overrides(call: typer.Context) -> dict[str, Any]:
    """A flag's path starts here, and that of a setting in the workspace."""
    from socpipe.storage import locate

    sisters = [str(locate(path)) for path in call.params["sister"] or ()]
    return given(call) | ({"sister": sisters} if sisters else {})


def _say_findings(findings: dict[str, str]) -> None:
    width = max(map(len, findings)) + 1
    for heading, words in findings.items():
        say(f"{heading + ':':<{width}} {words}")
