"""Commands about raw logs: `inspect`, `convert`, `plot`, `check` and `ingest`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from socpipe.cli.call import DEFAULT_WORKSPACE, Call, Force, Part, StoredModel, command, warn
from socpipe.errors import SocpipeError
from socpipe.notes import at_most

if TYPE_CHECKING:
    from socpipe.logs.log import Overview
    from socpipe.pipeline.ingest import IngestResult

_File = Annotated[Path, Argument(help="A cycler's log, of any format.")]
_Logs = Annotated[list[Path], Argument(help="Log files, or folders to search.")]
_MOST_LINES = 20


@command()
def inspect(call: Call, file: _File) -> None:
    """Read one log, and say what was found and repaired."""
    from socpipe.logs.log import overview
    from socpipe.pipeline.convert import inspect

    logs = inspect(file, call.workspace_if_any)
    parts = [overview(log) for log in logs]
    lines = (line for number, part in enumerate(parts, 1) for line in _about(file, number, part))
    call.answer(asdict(overview(*logs)) | {"parts": list(map(asdict, parts))}, lines)


def _about(file: Path, number: int, log: "Overview") -> list[str]:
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
    title = f"{file}, part {number}: {log.part}" if log.part else str(file)
    return [title, *(f"  {label:<9} {text}" for label, text in lines)]


@command("capacity_ah")
def convert(
    call: Call,
    file: _File,
    out: Annotated[Path, Argument(help="The .csv or .parquet file to write.")],
    part: Part = None,
    force: Force = False,
) -> None:
    """Write one log under the Battery Data Format's names; with a capacity, reference_soc too."""
    from socpipe.pipeline.convert import convert

    place = call.workspace_if_any
    log, warnings = convert(
        file, out, part, place, call.settings_for_now() if place else None, force
    )
    warn(*warnings, about=file)
    figures = {"out": out, "format": log.format, "rows": log.rows, "assumptions": log.assumptions}
    lines = [f"Wrote {log.rows:,} rows to {out}.", *log.assumptions]
    call.answer(figures | {"warnings": warnings}, lines)


@command("capacity_ah", "cells_in_series")
def plot(
    call: Call,
    log: Annotated[Path, Argument(help="A log of any format.")],
    out: Annotated[Path, Option(metavar="PAGE", help="The .html file to write.")],
    model: StoredModel = None,
    part: Part = None,
    force: Force = False,
) -> None:
    """Draw one log, with its reference SoC, its faults, and the champion's estimate."""
    from socpipe.pipeline.plot import plot

    if call.path != DEFAULT_WORKSPACE and not call.path.is_dir():
        call.workspace.opened()  # Says what to do about a misspelt name.
    drawn = plot(log, out, call.workspace, call.settings_for_now(), model, part, force)
    warn(*drawn["warnings"], about=log)
    call.answer(
        drawn, [f"Drew {drawn['rows']:,} rows in {out}. {drawn['logged_soc'] or ''}".strip()]
    )


@command("capacity_ah")
def check(call: Call, logs: _Logs) -> None:
    """Run the data contracts on logs, and store nothing. Exit with 1 if a log fails."""
    from socpipe.data_contracts import Suites
    from socpipe.pipeline.ingest import check_files

    result = check_files(logs, call.settings_for_now(), Suites(call.workspace.contracts_path))
    result.place_remedies(call.workspace.where_to_state)
    warn(*_findings(result), *result.remarks)
    lists = result.model_dump(mode="json", exclude={"contracts"})
    verdicts = {"passed": lists["ingested"], "failed": lists["quarantined"]}
    verdicts["skipped"] = lists["skipped"] + lists["waiting"]
    verdicts["voltage_limits_v"] = result.voltage_limits_v
    headline = f"{len(result.ingested):,} passed, {len(result.quarantined):,} failed."
    call.answer(verdicts, _outcome(call, result, "failed", headline))
    if result.quarantined:
        raise Exit(1)


@command("capacity_ah")
def ingest(call: Call, logs: _Logs) -> None:
    """Read, check, label and store logs. Bad ones are quarantined, and the rest go on."""
    from socpipe.data_contracts import Suites
    from socpipe.pipeline.setup import check_files_exist
    from socpipe.storage import locate

    # A wrong call is refused before a server starts or a workspace is made.
    call.workspace.settings(**call.flags).rated_capacity_ah()
    Suites(call.workspace.contracts_path).rules_for_logs()
    check_files_exist(logs)
    with call.serving():
        from socpipe.flows.ingest import ingest

        result = ingest(call.workspace.root, list(map(locate, logs)), **call.flags)
    warn(*_findings(result))
    call.answer(result, _outcome(call, result, "quarantined", result.headline()))
    if not result.paths:
        raise SocpipeError("No log is usable.")


def _findings(result: "IngestResult") -> list[str]:
    """A line for each finding, however many logs share it."""
    names = defaultdict(list)
    for log in result.ingested:
        # Rows before the first full charge have no label in most protocols, and need no warning.
        few_labels = log.unlabelled_because if 2 * log.labelled_rows < log.rows else ""
        for finding in filter(None, [log.reason or few_labels, *log.warnings, *log.notes]):
            names[finding.replace(log.file, "")].append((log.name, finding))
    lines = [
        f"{first}{f' and {len(others):,} more' if others else ''}: {finding}"
        for (first, finding), *others in names.values()
    ]
    return at_most(lines, _MOST_LINES, "--json")


def _outcome(call: Call, result: "IngestResult", verdict: str, headline: str) -> Iterator[str]:
    skipped = [f"skipped {log.name}: {log.reason.splitlines()[0]}" for log in result.skipped]
    skipped += [f"skipped {log.name}: it is still being written." for log in result.waiting]
    yield from at_most(skipped, _MOST_LINES, "--json")
    for log in result.quarantined:
        yield f"{verdict} {log.name}: {log.reason}"
        if log.picture:
            yield f"  See the fault in {log.picture}"
    yield headline
    if result.voltage_limits_v:
        settings, (low_v, high_v) = call.workspace.settings(), result.voltage_limits_v
        keys = [key for key in ("voltage_min_v", "voltage_max_v") if getattr(settings, key) is None]
        remedy = f"set {' and '.join(keys)} in {call.workspace.where_to_state}"
        origin = f" (inferred; if wrong, {remedy})" if keys else ""
        yield f"Voltage limits: {low_v:g} to {high_v:g} V{origin}."
