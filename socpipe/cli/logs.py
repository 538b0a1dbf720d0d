"""Commands about raw logs: `inspect`, `convert`, `plot`, `check` and `ingest`."""

from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    CellsInSeriesOption,
    ForceOption,
    JsonOption,
    PartOption,
    StoredModelOption,
    WorkspaceOption,
    serving,
    settings_for_now,
)
from socpipe.cli.output import conclude, print_json, say, warn
from socpipe.errors import SocpipeError
from socpipe.notes import at_most

if TYPE_CHECKING:
    from socpipe.logs.overview import Overview
    from socpipe.pipeline.ingest import FileResult, IngestResult
    from socpipe.settings import Settings
    from socpipe.storage import Workspace

_FileArgument = Annotated[Path, typer.Argument(help="A cycler's log, of any format.")]
_LogsArgument = Annotated[list[Path], typer.Argument(help="Log files, or folders to search.")]
_MOST_LINES = 20


def inspect(
    file: _FileArgument, workspace: WorkspaceOption = DEFAULT_WORKSPACE, as_json: JsonOption = False
) -> None:
    """Read one log, and say what was found and repaired."""
    from socpipe.logs.overview import overview
    from socpipe.pipeline.convert import inspect

    logs = inspect(file, _workspace(workspace))
    parts = [overview(log) for log in logs]
    if as_json:
        print_json({**asdict(overview(*logs)), "parts": [asdict(part) for part in parts]})
        return
    for number, part in enumerate(parts, 1):
        say(f"{file}, part {number}: {part.part}" if part.part else str(file))
        _print_overview(part)


def convert(
    file: _FileArgument,
    out: Annotated[Path, typer.Argument(help="The .csv or .parquet file to write.")],
    capacity_ah: CapacityOption = None,
    part: PartOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Write one log under the Battery Data Format's names; with a capacity, reference_soc too."""
    from socpipe.pipeline.convert import convert

    place = _workspace(workspace, capacity_ah)
    settings = settings_for_now(place, capacity_ah=capacity_ah) if place else None
    log, warnings = convert(file, out, part, place, settings, force)
    figures = {"out": out, "format": log.format, "rows": log.rows, "assumptions": log.assumptions}
    text = "\n".join([f"Wrote {log.rows:,} rows to {out}.", *log.assumptions])
    conclude(figures | {"warnings": warnings}, as_json, text, about=file)


def _workspace(path: Path, capacity_ah: float | None = None) -> "Workspace | None":
    """None if nothing can be set, which spares a short command half of its imports."""
    may_exist = path.exists() or ":" in str(path) or Path("socpipe.toml").exists()
    if capacity_ah is None and not may_exist:
        return None
    from socpipe.storage import Workspace

    return Workspace(path)


def _print_overview(log: "Overview") -> None:
    repeated = f" ({log.repeated_times:,} with a repeated time)" if log.repeated_times else ""
    lines = [
        ("format", log.format),
        ("rows", f"{log.rows:,}{repeated}"),
        ("duration", f"{log.duration_s:,.1f} s ({log.duration_s / 3600:,.2f} h)"),
        ("voltage", f"{log.voltage_min_v:.5g} to {log.voltage_max_v:.5g} V"),
        ("current", f"{log.current_min_a:.5g} to {log.current_max_a:.5g} A (positive charges)"),
        *(
            ("" if number else "columns", f"{name:<28} {log.headers.get(name, '')}".rstrip())
            for number, name in enumerate(log.columns)
        ),
        *(("repaired" if note in log.repairs else "warning", note) for note in log.warnings),
        *(("assumed", each) for each in log.assumptions),
    ]
    for label, text in lines:
        say(f"  {label:<9} {text}")


def plot(
    log: Annotated[Path, typer.Argument(help="A log of any format.")],
    out: Annotated[Path, typer.Option("--out", metavar="PAGE", help="The .html file to write.")],
    capacity_ah: CapacityOption = None,
    cells_in_series: CellsInSeriesOption = None,
    model: StoredModelOption = None,
    part: PartOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Draw one log, with its reference SoC, its faults, and the champion's estimate."""
    from socpipe.pipeline.plot import plot
    from socpipe.storage import Workspace

    place = Workspace(workspace)
    if workspace != DEFAULT_WORKSPACE and not (place.exists or workspace.is_dir()):
        place = Workspace.open(workspace)  # Says what to do about a misspelt name.
    settings = settings_for_now(place, capacity_ah=capacity_ah, cells_in_series=cells_in_series)
    drawn = plot(log, out, place, settings, model, part, force)
    text = f"Drew {drawn['rows']:,} rows in {out}. {drawn['logged_soc'] or ''}".strip()
    conclude(drawn, as_json, text, about=log)


def check(
    logs: _LogsArgument,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Run the data contracts on logs, and store nothing. Exit with 1 if a log fails."""
    from socpipe.data_contracts import Suites
    from socpipe.pipeline.ingest import check_files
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
        verdicts = {"passed": lists["ingested"], "failed": lists["quarantined"]}
        skipped = lists["skipped"] + lists["waiting"]
        print_json(verdicts | {"skipped": skipped, "voltage_limits_v": result.voltage_limits_v})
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
    from socpipe.pipeline.setup import check_files_exist
    from socpipe.storage import Workspace, locate

    # A wrong call is refused before a server starts or a workspace is made.
    place = Workspace(workspace)
    settings = place.settings(capacity_ah=capacity_ah)
    settings.rated_capacity_ah()
    Suites(place.contracts_path).logs_id()
    check_files_exist(logs)

    with serving(workspace):
        from socpipe.flows.ingest import ingest

        result = ingest(place.root, [locate(log) for log in logs], capacity_ah)
    _warn_of(result.ingested)
    if as_json:
        print_json(result)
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
    for line in at_most(lines, _MOST_LINES, "--json"):
        warn(line)


def _print_left_out(result: "IngestResult", verdict: str) -> None:
    skipped = [f"skipped {log.name}: {log.reason.splitlines()[0]}" for log in result.skipped]
    skipped += [f"skipped {log.name}: it is still being written." for log in result.waiting]
    for line in at_most(skipped, _MOST_LINES, "--json"):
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
