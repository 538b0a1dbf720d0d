"""`socpipe check` and `socpipe ingest`."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.errors import SocpipeError
from socpipe.flows.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    JsonOption,
    WorkspaceOption,
)
from socpipe.flows.cli.output import print_json, warn

if TYPE_CHECKING:
    from socpipe.workspace.lake.result import FileResult, IngestResult

LogsArgument = Annotated[list[Path], typer.Argument(help="Log files, or folders to search.")]


def check(
    logs: LogsArgument,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Run the data contracts on logs, and store nothing. Exit with 1 if a log fails."""
    from socpipe.data_contracts import Suites
    from socpipe.data_contracts.intake import check_files
    from socpipe.workspace import Workspace

    place = Workspace(workspace)
    result = check_files(
        logs, place.settings(capacity_ah=capacity_ah), Suites(place.contracts_path)
    )
    _warn_of(result.ingested)
    if as_json:
        lists = result.model_dump(mode="json", exclude={"contracts"})
        print_json(
            {
                "passed": lists["ingested"],
                "failed": lists["quarantined"],
                "skipped": lists["skipped"] + lists["waiting"],
                "voltage_limits_v": lists["voltage_limits_v"],
            }
        )
    else:
        _print_left_out(result, "failed")
        print(f"{len(result.ingested):,} passed, {len(result.quarantined):,} failed.")
    if result.quarantined:
        raise typer.Exit(1)


def ingest(
    logs: LogsArgument,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Read, check, label and store logs. Bad ones are quarantined, and the rest go on."""
    from socpipe.data_contracts import Suites
    from socpipe.logs import find_logs
    from socpipe.workspace import Workspace

    # A wrong call is refused before a server starts or a workspace is made.
    place = Workspace(workspace)
    settings = place.settings(capacity_ah=capacity_ah)
    settings.rated_capacity_ah()
    Suites(place.contracts_path).logs_id()
    if not find_logs(logs):
        raise SocpipeError(f"There is no file in {', '.join(map(str, logs))}. Check the path.")

    from socpipe.flows.ingest import ingest
    from socpipe.flows.progress import showing_progress
    from socpipe.flows.server import prefect_server

    with showing_progress(), prefect_server(workspace):
        result = ingest(place.root, [log.absolute() for log in logs], capacity_ah)
    _warn_of(result.ingested)
    if as_json:
        print_json(result.model_dump(mode="json"))
    else:
        _print_left_out(result, "quarantined")
        print(result.headline())
        if result.voltage_limits_v:
            stated = None not in (settings.voltage_min_v, settings.voltage_max_v)
            origin = "" if stated else " (inferred; set voltage_min_v and voltage_max_v if wrong)"
            print("Voltage limits: {:g} to {:g} V{}.".format(*result.voltage_limits_v, origin))
    if not result.paths:
        raise SocpipeError("No log is usable.")


def _warn_of(logs: "list[FileResult]") -> None:
    """A line for each finding, however many logs share it."""
    files = defaultdict(list)
    for log in logs:
        for finding in filter(None, [log.reason, *log.broken, *log.notes]):
            files[finding].append(log.file)
    for finding, (first, *others) in files.items():
        warn(f"{first}{f' and {len(others):,} more' if others else ''}: {finding}")


def _print_left_out(result: "IngestResult", verdict: str) -> None:
    for log in result.skipped:
        print(f"skipped {log.file}: it is not a log.")
    for log in result.waiting:
        print(f"skipped {log.file}: it is still being written.")
    for log in result.quarantined:
        print(f"{verdict} {log.file}: {log.reason}")
