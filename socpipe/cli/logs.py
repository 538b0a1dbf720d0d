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
    remedies_for,
    settings_for_now,
)
from socpipe.cli.output import print_json, say, warn
from socpipe.notes import Note

if TYPE_CHECKING:
    from socpipe.logs.overview import Overview
    from socpipe.storage import Workspace

_FileArgument = Annotated[Path, typer.Argument(help="A cycler's log, of any format.")]


def inspect(
    file: _FileArgument, workspace: WorkspaceOption = DEFAULT_WORKSPACE, as_json: JsonOption = False
) -> None:
    """Read one log, and say what was found and repaired."""
    from socpipe.logs import read_logs
    from socpipe.logs.overview import overview

    place = _workspace(workspace)
    with remedies_for(file, place) as in_place:
        logs = read_logs(file, place.settings().facts_about_file(file) if place else None)
    for log in logs:
        log.notes = tuple(Note(note.kind, in_place(note.message)) for note in log.notes)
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
    from socpipe.logs import read_log
    from socpipe.outputs import TABLE_SUFFIXES, Outputs

    outputs = Outputs("`socpipe convert`", force)
    outputs.check(out, TABLE_SUFFIXES, file)
    place = _workspace(workspace, capacity_ah)
    settings = settings_for_now(place, capacity_ah=capacity_ah) if place else None
    facts = settings.facts_about_file(file) if settings else None
    with remedies_for(file, place) as in_place:
        log = read_log(file, facts, part)
    batches, notes = log.batches(), log.notes
    if settings and settings.capacity_ah is not None:
        from socpipe.history.labels import plan_labels

        labelling = plan_labels(log.batches, settings, facts)
        batches, notes = labelling.apply(batches), notes + labelling.notes
    outputs.write_table(out, batches)
    messages = [in_place(note.message) for note in notes]
    for message in messages:
        warn(f"{file}: {message}")
    if as_json:
        figures = {"out": out, "format": log.format, "rows": log.rows}
        print_json({**figures, "warnings": messages, "assumptions": log.assumptions})
    else:
        say("\n".join([f"Wrote {log.rows:,} rows to {out}.", *log.assumptions]))


def _workspace(path: Path, capacity_ah: float | None = None) -> "Workspace | None":
    """None if nothing can be set, which spares a short command half of its imports."""
    if capacity_ah is None and not (
        path.exists() or ":" in str(path) or Path("socpipe.toml").exists()
    ):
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
