"""Commands about stored models: `predict`, `export`, `cell`, `status` and `promote`."""

from collections import Counter
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CellsInSeriesOption,
    ForceOption,
    GaugeOption,
    HealthOption,
    JsonOption,
    PartOption,
    StoredModelOption,
    WorkspaceOption,
)
from socpipe.cli.output import conclude, print_json, print_table, show, warn
from socpipe.errors import SocpipeError
from socpipe.notes import at_most

if TYPE_CHECKING:
    from socpipe.export.c.program import Footprint
    from socpipe.pipeline.status import Status
    from socpipe.storage.models import Lineage

_MOST_LINES = 12


def predict(
    log: Annotated[
        Path, typer.Argument(help="A log of any format, or a folder of one cell's logs.")
    ],
    out: Annotated[Path, typer.Option("--out", help="The .csv or .parquet file to write.")],
    model: StoredModelOption = None,
    part: PartOption = None,
    cells_in_series: CellsInSeriesOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
    health: HealthOption = False,
    gauge: GaugeOption = False,
    pack: Annotated[
        bool, typer.Option("--pack", help="From each cell's voltage, give its SoC and the pack's.")
    ] = False,
) -> None:
    """Estimate SoC and its 95% interval for each row of a log, from a cold start.

    The logs in a folder are taken in the order of their clocks, with no reset between them.
    """
    from socpipe.pipeline.predict import predict
    from socpipe.storage import Workspace

    wanted = {"health": health, "gauge": gauge, "pack": pack, "force": force}
    done = predict(log, out, Workspace.open(workspace), model, part, cells_in_series, **wanted)
    text = f"Wrote {done['rows']:,} estimates by {done['model_id']} to {out}."
    conclude(done, as_json, text, about=log)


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
        typer.Option(case_sensitive=False, help="single packs tables; mixed is in double."),
    ] = Precision.SINGLE,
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
    from socpipe.export import Options
    from socpipe.pipeline.export import export
    from socpipe.storage import Workspace

    place = Workspace.open(workspace)
    model_id = place.model_id(model)
    options = Options(prefix, precision.value, health, gauge, cells=pack)
    exported, step_s = export(place, model_id, format.value, out, options, force)
    result = {"out": out, "model_id": model_id, "format": format, "files": exported.files}
    text = f"Wrote {model_id} to {out}: {', '.join(path.name for path in exported.files)}."
    if cost := exported.footprint:
        result |= {"flash_bytes": cost.flash_bytes, "ram_bytes": cost.ram_bytes, **asdict(cost)}
        text += f"\n{_describe(cost, step_s)}"
    conclude(result | {"warnings": exported.warnings}, as_json, text)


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


def cell(
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")],
    model: StoredModelOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Write the identified cell as a page, as CSV tables, and as parameters for PyBaMM."""
    from socpipe.pipeline.export import write_cell
    from socpipe.storage import Workspace

    place = Workspace.open(workspace)
    files, fits = write_cell(place, model_id := place.model_id(model), out, force)
    by_circuit = zip(*(fit.rmse_mv for fit in fits), strict=True)
    ecm_mv, thevenin_mv = [fmean(errors_mv) for errors_mv in by_circuit] or (None, None)
    text = f"Wrote the cell of {model_id} to {out}: {', '.join(file.name for file in files)}."
    if fits:
        text += (
            f"\nOn held-out tests its voltage is off by {ecm_mv:.1f} mV RMS, and that of the "
            f"Thevenin circuit by {thevenin_mv:.1f} mV."
        )
    errors = {"rmse_mv": ecm_mv, "thevenin_rmse_mv": thevenin_mv}
    conclude({"out": out, "model_id": model_id, "files": files} | errors, as_json, text)


def promote(
    model: Annotated[
        str, typer.Argument(help="A model's id, a name (its newest model), or 'previous'.")
    ],
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Set the champion, or roll it back."""
    from socpipe.pipeline.champion import promote, unfit_to_ship
    from socpipe.pipeline.tracking import track
    from socpipe.storage import Workspace
    from socpipe.storage.models import name_of

    place = Workspace.open(workspace, write=True)
    champion, settings = place.champion, place.settings()
    before = champion.model_id
    model_id = promote(place, model)
    for reason in unfit_to_ship(place, model_id, settings):
        warn(f"{model_id} is not fit to ship. {reason}")
    if trouble := track(place):
        warn(trouble)
    if as_json:
        print_json({"champion": name_of(model_id), "champion_id": model_id, "previous_id": before})
    elif before in (None, model_id):
        print(f"The champion is {model_id}.")
    else:
        print(f"The champion is {model_id}. `socpipe promote previous` brings back {before}.")


def status(
    model: Annotated[
        str | None, typer.Argument(help="Show this model's lineage, back to its raw files' hashes.")
    ] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check the lake against its hashes too.")
    ] = False,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Show the logs, models, scores and champion of a workspace. Exit 1 if a file is damaged."""
    from socpipe.pipeline.status import status_of
    from socpipe.storage import Workspace

    place = Workspace.open(workspace)
    if model:
        lineage = place.models.lineage(place.model_id(model))
        show(lineage, as_json, _show_lineage)
        place.models.check(lineage.model_id)
        return
    found = status_of(place, verify)
    show(found, as_json, _show_status)
    if found.damaged:
        raise SocpipeError("\n".join(found.damaged))


def _show_status(found: "Status") -> None:
    counts = ", ".join(f"{n} {role}" for role, n in Counter(x.role for x in found.logs).items())
    facts = ", ".join(f"{key} = {value}" for key, value in found.cell.items())
    print(f"Workspace: {found.workspace}\nCell: {facts or 'not stated'}\nLogs: {counts or 'none'}")
    _some([f"{log.name} ({log.role}): {log.reason}" for log in found.logs if log.reason])
    if found.drift:
        drifted = [entry for entry in reversed(found.drift) if entry.drifted]
        print(f"Drift: in {len(drifted)} of {len(found.drift)} tests scored on arrival")
        _some(
            [
                f"{entry.scored_at:%Y-%m-%d} {entry.test}: RMSE {entry.rmse_pct:.2f} points, "
                f"coverage {entry.coverage:.0%}, {entry.outside_training_range:.0%} out of range"
                for entry in drifted
            ]
        )
    _show_models(found)


def _show_models(found: "Status") -> None:
    """A table for each set of held-out tests, since scores on different tests do not compare."""
    print("Models, oldest first; scores in points of SoC:" if found.models else "Models: none")
    sets = list(dict.fromkeys(model.held_out_set for model in found.models))
    for held_out_set in sets:
        models = [model for model in found.models if model.held_out_set == held_out_set]
        if len(sets) > 1:
            heading = f"On held-out set {held_out_set}, whose scores compare with no other's:"
            print(heading if held_out_set else "Not scored:")
        print_table(
            ["id", "trained (UTC)", "on tests", "validation", "held-out RMSE", "95% covers", ""],
            [
                [
                    model.model_id,
                    f"{model.trained_at:%Y-%m-%d %H:%M}" if model.trained_at else None,
                    len(model.lineage.training) if model.lineage else None,
                    model.validation_score_pct,
                    model.rmse_pct,
                    None if model.coverage is None else f"{model.coverage:.0%}",
                    "champion" if model.champion else "",
                ]
                for model in models
            ],
        )
    for promotion in found.promotions[-1:]:
        print(f"Champion: {promotion.model_id}, since {promotion.promoted_at:%Y-%m-%d %H:%M} UTC")
        _some(promotion.reasons)
        print(f"Lineage: `socpipe status {promotion.model_id}` lists its raw files and hashes")
    if found.report:
        print(f"Report: {found.report}")


def _show_lineage(lineage: "Lineage") -> None:
    print(f"{lineage.model_id}, trained {lineage.trained_at:%Y-%m-%d %H:%M} UTC")
    for base_id in lineage.builds_on:
        print(f"Builds on {base_id}")
    sides = {"training": lineage.training, "validation": lineage.validation}
    rows = [
        [role, source.name, sha256]
        for role, sources in sides.items()
        for source in sorted(sources, key=lambda source: source.name)
        for sha256 in source.raw_sha256
    ]
    print_table(["role", "test", "SHA-256 of the raw file"], rows)


def _some(lines: list[str]) -> None:
    for line in at_most(lines, _MOST_LINES, "--json"):
        print(f"  {line}")
