"""`socpipe check` and `socpipe ingest`."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    JsonOption,
    WorkspaceOption,
    settings_for_now,
)
from socpipe.cli.output import print_json, say, warn
from socpipe.errors import SocpipeError

if TYPE_CHECKING:
    from socpipe.pipeline.intake import FileResult, IngestResult
    from socpipe.settings import Settings
    from socpipe.storage import Workspace

_MOST_LINES = 20

_LogsArgument = Annotated[list[Path], typer.Argument(help="Log files, or folders to search.")]


def check(
    logs: _LogsArgument,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Run the data contracts on logs, and store nothing. Exit with 1 if a log fails."""
    from socpipe.data_contracts import Suites
    from socpipe.data_contracts.intake import check_files
    from socpipe.storage import Workspace

    place = Workspace(workspace)
    settings = settings_for_now(place, capacity_ah=capacity_ah)
    result = check_files(logs, settings, Suites(place.contracts_path))
    result.place_remedies(place.where_to_state)
    _warn_of(result.ingested)
    for remark in result.remarks:
        warn(remark)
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
        _print_limits(result, settings, place)
    if result.quarantined:
        raise typer.Exit(1)


def ingest(
    logs: _LogsArgument,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Read, check, label and store logs. Bad ones are quarantined, and the rest go on."""
    from socpipe.data_contracts import Suites
    from socpipe.pipeline.preflight import check_files_exist
    from socpipe.storage import Workspace, locate

    # A wrong call is refused before a server starts or a workspace is made.
    place = Workspace(workspace)
    settings = place.settings(capacity_ah=capacity_ah)
    settings.rated_capacity_ah()
    Suites(place.contracts_path).logs_id()
    check_files_exist(logs)

    from socpipe.flows.progress import showing_progress
    from socpipe.flows.server import prefect_server

    with showing_progress(), prefect_server(workspace):
        from socpipe.flows.ingest import ingest

        result = ingest(place.root, [locate(log) for log in logs], capacity_ah)
    _warn_of(result.ingested)
    if as_json:
        print_json(result.model_dump(mode="json"))
    else:
        _print_left_out(result, "quarantined")
        print(result.headline())
        _print_limits(result, settings, place)
    if not result.paths:
        raise SocpipeError("No log is usable.")


def _warn_of(logs: "list[FileResult]") -> None:
    """A line for each finding, however many logs share it."""
    names = defaultdict(list)
    for log in logs:
        # Rows before the first full charge have no label in most protocols, and need no warning.
        few_labels = log.unlabelled_because if 2 * log.labelled_rows < log.rows else ""
        for finding in filter(None, [log.reason or few_labels, *log.warnings, *log.notes]):
            names[finding.replace(log.file, "")].append((log.name, finding))
    lines = [
        f"{first}{f' and {len(others):,} more' if others else ''}: {finding}"
        for (first, finding), *others in names.values()
    ]
    for line in _at_most(lines):
        warn(line)


def _print_left_out(result: "IngestResult", verdict: str) -> None:
    skipped = [f"skipped {log.name}: {log.reason.splitlines()[0]}" for log in result.skipped]
    skipped += [f"skipped {log.name}: it is still being written." for log in result.waiting]
    for line in _at_most(skipped):
        print(line)
    for log in result.quarantined:
        print(f"{verdict} {log.name}: {log.reason}")
        if log.picture:
            say(f"  See the fault in {log.picture}")


def _print_limits(result: "IngestResult", settings: "Settings", place: "Workspace") -> None:
    if result.voltage_limits_v:
        keys = [key for key in ("voltage_min_v", "voltage_max_v") if getattr(settings, key) is None]
        remedy = f"set {' and '.join(keys)} in {place.where_to_state}"
        origin = f" (inferred; if wrong, {remedy})" if keys else ""
        low_v, high_v = result.voltage_limits_v
        print(f"Voltage limits: {low_v:g} to {high_v:g} V{origin}.")


def _at_most(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_LINES + 1:
        return lines
    return [*lines[:_MOST_LINES], f"--json lists {len(lines) - _MOST_LINES:,} more."]
