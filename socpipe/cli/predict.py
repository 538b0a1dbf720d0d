"""`socpipe predict`: a stored model on a log, or on a folder of one cell's logs."""

from pathlib import Path
from typing import Annotated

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
    remedies_for,
)
from socpipe.cli.output import print_json, warn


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
    from socpipe import columns
    from socpipe.outputs import TABLE_SUFFIXES, Outputs
    from socpipe.pipeline.catalogue import cell_limits_v
    from socpipe.pipeline.prediction import LOG, doubts_about, misfit_of, read_recording
    from socpipe.runtime.estimator import spec_of
    from socpipe.runtime.stage import HEALTH
    from socpipe.signals import Signals
    from socpipe.storage import Workspace

    outputs = Outputs("`socpipe predict`", force)
    outputs.check(out, TABLE_SUFFIXES, log)
    place = Workspace.open(workspace)
    model_id = place.model_id(model)
    estimator = place.load_model(model_id)
    with remedies_for(log, place) as in_place:
        read = read_recording(log, place.settings(), part)
    if pack:
        cells_in_series = cells_in_series or len(columns.cell_voltages(read.frame.columns))
    if cells_in_series:
        estimator.card = estimator.card.model_copy(update={"cells_in_series": cells_in_series})
    signals = Signals.from_frame(read.frame, estimator.card.cells_in_series)
    with remedies_for(log, place):
        warnings = [*map(in_place, read.warnings), *doubts_about(estimator, signals, log)]

    estimates = estimator.estimate(
        read.frame,
        health=health or spec_of(estimator).tracks_health,
        gauge=gauge,
        pack=pack,
        voltage_limits_v=cell_limits_v(place) if gauge else None,
    )
    warnings += misfit_of(estimates)
    estimates = estimates if health else estimates.drop(HEALTH, strict=False)
    outputs.write_table(out, [estimates.hstack([read.frame[LOG]]) if log.is_dir() else estimates])
    for message in warnings:
        warn(f"{log}: {message}")
    if as_json:
        print_json({"out": out, "model_id": model_id, "rows": len(signals), "warnings": warnings})
    else:
        print(f"Wrote {len(signals):,} estimates by {model_id} to {out}.")
