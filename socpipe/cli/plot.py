"""`socpipe plot`: one log as a page."""

from functools import partial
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
    remedies_for,
    settings_for_now,
)
from socpipe.cli.output import print_json, say, warn
from socpipe.errors import LogError

if TYPE_CHECKING:
    import polars as pl

    from socpipe.logs import Log
    from socpipe.runtime import Estimator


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
    from socpipe.data_contracts import Suites
    from socpipe.data_contracts.places import broken_places
    from socpipe.logs import read_log
    from socpipe.notes import Note
    from socpipe.outputs import Outputs
    from socpipe.pipeline.picture import picture_of
    from socpipe.report.log import render_log_page
    from socpipe.storage import Workspace, local_copy, locate

    outputs = Outputs("`socpipe plot`", force)
    outputs.check(out, (".html", ".htm"), log)
    place = Workspace(workspace)
    if workspace != DEFAULT_WORKSPACE and not (place.exists or workspace.is_dir()):
        place = Workspace.open(workspace)  # Says what to do about a misspelt name.
    model_id = place.model_id(model) if model or place.champion.model_id else None
    estimator = place.load_model(model_id) if model_id else None
    settings = settings_for_now(place, capacity_ah=capacity_ah, cells_in_series=cells_in_series)
    if estimator:
        cells = {"cells_in_series": settings.cells_in_series}
        estimator.card = estimator.card.model_copy(update=cells)
    facts = settings.facts_about_file(log)
    with remedies_for(log, place) as in_place:
        read = read_log(local_copy(locate(log)), facts, part)

    name = log.name if read.part is None else f"{log.name} [{read.part}]"
    estimates, doubts = _estimate(estimator, read, log) if estimator else (None, [])
    find_broken = partial(broken_places, settings, Suites(place.contracts_path))
    picture = picture_of(name, read, settings, facts, find_broken, estimates)
    picture.notes += [Note("warning", doubt) for doubt in doubts]
    picture.model_id = None if estimates is None else model_id
    outputs.write(out.parent, {out.name: render_log_page(picture)})

    warnings = [in_place(note.message) for note in picture.notes]
    warnings += [f"{fault.what}: {fault.detail}" for fault in picture.flagged if fault.detail]
    for message in warnings:
        warn(f"{log}: {message}")
    if as_json:
        print_json(
            {"out": out, "rows": read.rows, "model_id": picture.model_id, "warnings": warnings}
        )
    else:
        say(f"Drew {read.rows:,} rows in {out}.")


def _estimate(
    estimator: "Estimator", read: "Log", log: Path
) -> "tuple[pl.DataFrame | None, list[str]]":
    """A log that the model cannot run on is still drawn."""
    from socpipe.pipeline.prediction import doubts_about
    from socpipe.signals import Signals

    try:
        signals = Signals.from_frame(read.frame, estimator.card.cells_in_series)
        doubts = doubts_about(estimator, signals, log)
        return estimator.estimate(read.frame), doubts
    except LogError as error:
        return None, [f"There is no estimate. {error}"]
