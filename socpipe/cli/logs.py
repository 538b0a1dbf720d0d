"""`socpipe inspect` and `socpipe convert`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    ForceOption,
    JsonOption,
    PartOption,
    WorkspaceOption,
)
from socpipe.cli.output import print_json, say, warn

if TYPE_CHECKING:
    from socpipe.logs.overview import Overview
    from socpipe.settings import Settings

_FileArgument = Annotated[Path, typer.Argument(help="A cycler's log, of any format.")]


def inspect(
    file: _FileArgument, workspace: WorkspaceOption = DEFAULT_WORKSPACE, as_json: JsonOption = False
) -> None:
    """Read one log, and say what was found and repaired."""
    from socpipe.logs import read_logs
    from socpipe.logs.overview import overview, overview_of_all

    settings = _settings(workspace)
    facts = settings.facts_about_file(file) if settings else None
    parts = [overview(log) for log in read_logs(file, facts)]
    if as_json:
        print_json({**asdict(overview_of_all(parts)), "parts": [asdict(part) for part in parts]})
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
    from socpipe.logs import read_log
    from socpipe.outputs import TABLE_SUFFIXES, Outputs

    outputs = Outputs("`socpipe convert`", force)
    outputs.check(out, TABLE_SUFFIXES, file)
    settings = _settings(workspace, capacity_ah)
    facts = settings.facts_about_file(file) if settings else None
    log = read_log(file, facts, part)
    batches, notes = log.batches(), log.notes
    if settings and settings.capacity_ah is not None:
        from socpipe.history.labels import plan_labels

        labelling = plan_labels(log.batches, settings, facts)
        batches, notes = labelling.apply(batches), notes + labelling.notes
    outputs.write_table(out, batches)
    for note in notes:
        warn(f"{file}: {note.message}")
    if as_json:
        messages = [note.message for note in notes]
        figures = {"out": out, "format": log.format, "rows": log.rows}
        print_json({**figures, "warnings": messages, "assumptions": log.assumptions})
    else:
        say("\n".join([f"Wrote {log.rows:,} rows to {out}.", *log.assumptions]))


def _settings(workspace: Path, capacity_ah: float | None = None) -> "Settings | None":
    """None if nothing can be set, which spares a short command half of its imports."""
    if capacity_ah is None and not workspace.exists() and ":" not in str(workspace):
        return None
    from socpipe.storage import Workspace

    return Workspace(workspace).settings(capacity_ah=capacity_ah)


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
