"""`socpipe export`: a stored model that runs without socpipe."""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    ForceOption,
    GaugeOption,
    HealthOption,
    JsonOption,
    StoredModelOption,
    WorkspaceOption,
)
from socpipe.cli.output import print_json, say, warn

if TYPE_CHECKING:
    from socpipe.export.c.footprint import Footprint


class Format(StrEnum):
    C = "c"
    ONNX = "onnx"
    FMU = "fmu"


class Precision(StrEnum):
    MIXED = "mixed"
    SINGLE = "single"


def export(
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")],
    format: Annotated[
        Format,
        typer.Option("--format", case_sensitive=False, help="C99, an ONNX graph, or an FMU."),
    ] = Format.C,
    model: StoredModelOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
    precision: Annotated[
        Precision,
        typer.Option(case_sensitive=False, help="single has no double, and packs tables."),
    ] = Precision.MIXED,
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="Names the C files and their symbols.")
    ] = "socpipe",
    health: HealthOption = False,
    gauge: GaugeOption = False,
    pack: Annotated[
        int | None,
        typer.Option(metavar="N", min=2, max=1024, help="Also give the SoC of N cells in series."),
    ] = None,
) -> None:
    """Write a model as C, ONNX or an FMU, with an example, test vectors and a model card."""
    from socpipe.export import Options, Origin, export_model
    from socpipe.pipeline.catalogue import cell_limits_v
    from socpipe.pipeline.verdict import unfit_to_ship
    from socpipe.runtime.estimator import spec_of
    from socpipe.storage import Workspace

    place = Workspace.open(workspace)
    model_id = place.model_id(model)
    estimator, scores = place.load_model(model_id), place.models.scores(model_id)
    origin = Origin(
        **place.models.lineage(model_id).model_dump(),
        validation_scores=scores.validation if scores else None,
        held_out_scores=scores.held_out if scores else None,
        unfit_because=unfit_to_ship(place, model_id, place.settings()),
    )
    limits_v = cell_limits_v(place) if gauge else None
    options = Options(prefix, precision.value, health, gauge, limits_v, pack)
    exported = export_model(estimator, origin, format.value, out, options, force)

    for message in exported.warnings:
        warn(message)
    if as_json:
        written = {"out": out, "model_id": model_id, "format": format, "files": exported.files}
        print_json(written | _costs(exported.footprint) | {"warnings": exported.warnings})
        return
    say(f"Wrote {model_id} to {out}: {', '.join(path.name for path in exported.files)}.")
    if exported.footprint:
        print(_describe(exported.footprint, spec_of(estimator).sampling.step_s))


def _costs(cost: "Footprint | None") -> dict[str, Any]:
    if cost is None:
        return {}
    return {"flash_bytes": cost.flash_bytes, "ram_bytes": cost.ram_bytes, **asdict(cost)}


def _describe(cost: "Footprint", step_s: float) -> str:
    def size(count: int) -> str:
        return f"{count / 1024:,.1f} KB"

    return (
        f"Flash       {size(cost.flash_bytes)}: {size(cost.table_bytes)} of tables, "
        f"and about {size(cost.code_bytes)} of code on a Cortex-M4F, "
        f"{size(cost.libm_bytes)} of it libm\n"
        f"RAM         {size(cost.ram_bytes)}: {cost.state_bytes:,} bytes of state for each cell, "
        f"and about {cost.stack_bytes:,} of stack\n"
        f"Operations  about {cost.operations_per_step:,} a step, once in {step_s:g} s"
    )
