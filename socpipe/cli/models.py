"""Commands about stored models: `predict`, `export`, `cell`, `status` and `promote`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from socpipe.cli.call import Call, Force, Part, StoredModel, command, table, warn
from socpipe.errors import SocpipeError
from socpipe.notes import at_most

if TYPE_CHECKING:
    from socpipe.evaluation.record import Lineage
    from socpipe.export.c.program import Footprint
    from socpipe.pipeline.status import Status

_MOST_LINES = 12

_Folder = Annotated[Path, Option(metavar="DIR", help="The folder to write.")]
_Health = Annotated[bool, Option("--health", help="Also give capacity, resistance and model_fits.")]
_Gauge = Annotated[
    bool, Option("--gauge", help="Also give a level to display, time and power limits.")
]
_Format = Annotated[
    Literal["c", "onnx", "fmu"], Option(case_sensitive=False, help="C99, an ONNX graph, or an FMU.")
]
_Precision = Annotated[
    Literal["mixed", "single"],
    Option(case_sensitive=False, help="single is far smaller, but can stray."),
]


@command("cells_in_series")
def predict(
    call: Call,
    log: Annotated[Path, Argument(help="A log of any format, or a folder of one cell's logs.")],
    out: Annotated[Path, Option(help="The .csv or .parquet file to write.")],
    model: StoredModel = None,
    part: Part = None,
    force: Force = False,
    health: _Health = False,
    gauge: _Gauge = False,
    pack: Annotated[
        bool, Option("--pack", help="From each cell's voltage, give its SoC and the pack's.")
    ] = False,
) -> None:
    """Estimate SoC and its 95% interval for each row of a log, from a cold start.

    The logs in a folder are taken in the order of their clocks, with no reset between them.
    """
    from socpipe.pipeline.predict import predict

    wanted = call.flags | {"health": health, "gauge": gauge, "pack": pack, "force": force}
    done = predict(log, out, call.workspace.opened(), model, part, **wanted)
    warn(*done["warnings"], about=log)
    call.answer(done, [f"Wrote {done['rows']:,} estimates by {done['model_id']} to {out}."])


@command()
def export(
    call: Call,
    out: _Folder,
    format: _Format = "c",
    model: StoredModel = None,
    force: Force = False,
    precision: _Precision = "mixed",
    prefix: Annotated[
        str, Option(metavar="NAME", help="Names the C files and their symbols.")
    ] = "socpipe",
    health: _Health = False,
    gauge: _Gauge = False,
    pack: Annotated[
        int | None,
        Option(metavar="N", min=2, max=1024, help="Also give the SoC of N cells in series."),
    ] = None,
) -> None:
    """Write a model as C, ONNX or an FMU, with an example, test vectors and a model card."""
    from socpipe.export import Options
    from socpipe.pipeline.export import export

    model_id = call.workspace.opened().model_id(model)
    options = Options(prefix, precision, health, gauge, cells=pack)
    exported = export(call.workspace, model_id, format, out, options, force)
    result = {"out": out, "model_id": model_id, "format": format, "files": exported.files}
    lines = [f"Wrote {model_id} to {out}: {', '.join(path.name for path in exported.files)}."]
    if cost := exported.footprint:
        result |= {"flash_bytes": cost.flash_bytes, "ram_bytes": cost.ram_bytes, **asdict(cost)}
        lines.append(_describe(cost, exported.step_s))
    warn(*exported.warnings)
    call.answer(result | {"warnings": exported.warnings}, lines)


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


@command()
def cell(call: Call, out: _Folder, model: StoredModel = None, force: Force = False) -> None:
    """Write the identified cell as a page, as CSV tables, and as parameters for PyBaMM."""
    from socpipe.pipeline.export import write_cell

    model_id = call.workspace.opened().model_id(model)
    files, fits = write_cell(call.workspace, model_id, out, force)
    by_circuit = zip(*(fit.rmse_mv for fit in fits), strict=True)
    ecm_mv, thevenin_mv = [fmean(errors_mv) for errors_mv in by_circuit] or (None, None)
    lines = [f"Wrote the cell of {model_id} to {out}: {', '.join(file.name for file in files)}."]
    if fits:
        lines.append(
            f"On held-out tests its voltage is off by {ecm_mv:.1f} mV RMS, and that of the "
            f"Thevenin circuit by {thevenin_mv:.1f} mV."
        )
    errors = {"rmse_mv": ecm_mv, "thevenin_rmse_mv": thevenin_mv}
    call.answer({"out": out, "model_id": model_id, "files": files} | errors, lines)


@command()
def promote(
    call: Call,
    model: Annotated[str, Argument(help="A model's id, a name (its newest model), or 'previous'.")],
) -> None:
    """Set the champion, or roll it back."""
    from socpipe.pipeline.champion import promote, unfit_to_ship
    from socpipe.pipeline.tracking import track
    from socpipe.storage.models import name_of

    place = call.workspace.opened(write=True)
    before, settings = place.champion.model_id, place.settings()
    model_id = promote(place, model)
    warn(*unfit_to_ship(place, model_id, settings), about=f"{model_id} is not fit to ship")
    warn(*track(place))
    undo = (
        "" if before in (None, model_id) else f" `socpipe promote previous` brings back {before}."
    )
    result = {"champion": name_of(model_id), "champion_id": model_id, "previous_id": before}
    call.answer(result, [f"The champion is {model_id}.{undo}"])


@command()
def status(
    call: Call,
    model: Annotated[
        str | None, Argument(help="Show this model's lineage, back to its raw files' hashes.")
    ] = None,
    verify: Annotated[
        bool, Option("--verify", help="Check the lake against its hashes too.")
    ] = False,
) -> None:
    """Show the logs, models, scores and champion of a workspace. Exit 1 if a file is damaged."""
    from socpipe.pipeline.status import status_of

    place = call.workspace.opened()
    if model:
        lineage = place.models.lineage(place.model_id(model))
        call.answer(lineage, _lineage(lineage))
        place.models.check(lineage.model_id)
        return
    found = status_of(place, verify)
    call.answer(found, [*_logs(found), *_models(found)])
    if found.damaged:
        raise SocpipeError("\n".join(found.damaged))


def _logs(found: "Status") -> Iterator[str]:
    counts = ", ".join(f"{n} {role}" for role, n in Counter(x.role for x in found.logs).items())
    facts = ", ".join(f"{key} = {value}" for key, value in found.cell.items())
    yield f"Workspace: {found.workspace}\nCell: {facts or 'not stated'}\nLogs: {counts or 'none'}"
    yield from _some(f"{log.name} ({log.role}): {log.reason}" for log in found.logs if log.reason)
    if found.drift:
        drifted = [entry for entry in reversed(found.drift) if entry.drifted]
        yield f"Drift: in {len(drifted)} of {len(found.drift)} tests scored on arrival"
        yield from _some(
            f"{entry.scored_at:%Y-%m-%d} {entry.test}: RMSE {entry.rmse_pct:.2f} points, "
            f"coverage {entry.coverage:.0%}, {entry.outside_training_range:.0%} out of range"
            for entry in drifted
        )


def _models(found: "Status") -> Iterator[str]:
    """A table for each set of held-out tests, since scores on different tests do not compare."""
    yield "Models, oldest first; scores in points of SoC:" if found.models else "Models: none"
    sets = list(dict.fromkeys(model.held_out_set for model in found.models))
    for held_out_set in sets:
        if len(sets) > 1:
            heading = f"On held-out set {held_out_set}, whose scores compare with no other's:"
            yield heading if held_out_set else "Not scored:"
        yield from table(
            {
                "id": model.model_id,
                "trained (UTC)": model.trained_at and f"{model.trained_at:%Y-%m-%d %H:%M}",
                "on tests": model.lineage and len(model.lineage.training),
                "validation": model.validation_score_pct,
                "held-out RMSE": model.rmse_pct,
                "95% covers": None if model.coverage is None else f"{model.coverage:.0%}",
                "": "champion" if model.champion else "",
            }
            for model in found.models
            if model.held_out_set == held_out_set
        )
    for promotion in found.promotions[-1:]:
        yield f"Champion: {promotion.model_id}, since {promotion.promoted_at:%Y-%m-%d %H:%M} UTC"
        yield from _some(promotion.reasons)
        yield f"Lineage: `socpipe status {promotion.model_id}` lists its raw files and hashes"
    if found.report:
        yield f"Report: {found.report}"


def _lineage(lineage: "Lineage") -> Iterator[str]:
    yield f"{lineage.model_id}, trained {lineage.trained_at:%Y-%m-%d %H:%M} UTC"
    yield from (f"Builds on {base_id}" for base_id in lineage.builds_on)
    yield from table(
        {"role": role, "test": source.name, "SHA-256 of the raw file": sha256}
        for role, source in sorted(lineage.sources, key=lambda each: (each[0], each[1].name))
        for sha256 in source.raw_sha256
    )


def _some(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in at_most(list(lines), _MOST_LINES, "--json")]
