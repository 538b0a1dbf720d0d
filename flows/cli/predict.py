"""`socpipe predict`: a stored model on one log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.errors import LogError
from socpipe.flows.cli.options import (
    DEFAULT_WORKSPACE,
    CellsInSeriesOption,
    JsonOption,
    PartOption,
    StoredModelOption,
    WorkspaceOption,
)
from socpipe.flows.cli.output import print_json, warn

if TYPE_CHECKING:
    from socpipe.features import Signals
    from socpipe.model import Estimator


def predict(
    log: Annotated[Path, typer.Argument(help="A log of any format.")],
    out: Annotated[Path, typer.Option("--out", help="The .csv or .parquet file to write.")],
    model: StoredModelOption = None,
    part: PartOption = None,
    cells_in_series: CellsInSeriesOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    health: Annotated[
        bool, typer.Option("--health", help="Also give capacity, resistance and model_fits.")
    ] = False,
    gauge: Annotated[
        bool, typer.Option("--gauge", help="Also give a level to display, time and power limits.")
    ] = False,
    pack: Annotated[
        bool, typer.Option("--pack", help="From each cell's voltage, give its SoC and the pack's.")
    ] = False,
) -> None:
    """Estimate SoC and its 95% interval for each row of a log, from a cold start."""
    from socpipe import columns
    from socpipe.features import Signals
    from socpipe.logs import read_log
    from socpipe.logs.write import check_destination, write_table
    from socpipe.pipeline.catalogue import cell_limits_v
    from socpipe.storage import Workspace

    check_destination(out, log)
    place = Workspace.open(workspace)
    model_id = place.model_id(model)
    estimator = place.load_model(model_id)
    read = read_log(log, place.settings().facts_about_file(log), part)
    if pack:
        cells_in_series = cells_in_series or len(columns.cell_voltages(read.frame.columns))
    if cells_in_series:
        estimator.card = estimator.card.model_copy(update={"cells_in_series": cells_in_series})
    warnings = [note.message for note in read.notes]
    signals = Signals.from_frame(read.frame, estimator.card.cells_in_series)
    warnings += doubts_about(estimator, signals, log)

    limits_v = cell_limits_v(place) if gauge else None
    wanted = {"health": health, "gauge": gauge, "pack": pack}
    write_table([estimator.estimate(read.frame, voltage_limits_v=limits_v, **wanted)], out)
    for message in warnings:
        warn(f"{log}: {message}")
    if as_json:
        print_json({"out": out, "model_id": model_id, "rows": read.rows, "warnings": warnings})
    else:
        print(f"Wrote {read.rows:,} estimates by {model_id} to {out}.")


def doubts_about(estimator: "Estimator", signals: "Signals", log: Path) -> list[str]:
    """Where the log lies outside the training range. A model is not run blind to an input."""
    import numpy as np

    from socpipe.model.estimator import outside_training_range

    valid, cells = estimator.card.valid_range, estimator.card.cells_in_series
    typical_v = float(np.nanmedian(signals.voltage_v))
    if typical_v > 1.4 * valid.voltage_v[1] or (cells > 1 and typical_v < 0.6 * valid.voltage_v[0]):
        raise LogError(
            f"{log}: its {typical_v * cells:.4g} V cannot be the voltage of "
            f"{f'{cells} cells' if cells > 1 else 'one cell'} like those that trained the model "
            f"({valid.voltage_v[0]:.3g} to {valid.voltage_v[1]:.3g} V). "
            "Give the number of cells in this log with --cells-in-series."
        )
    if valid.temperature_c is not None and not signals.has_temperature:
        raise LogError(
            f"{log} has no temperature, and {estimator.card.name} needs one. State it in the "
            f'workspace\'s socpipe.toml:\n[logs."{log.name}"]\nambient_temperature_celsius = 25'
        )
    ranges = [
        ("voltage", valid.voltage_v, "V"),
        ("current", valid.current_a, "A"),
        ("temperature", valid.temperature_c, "°C"),
    ]
    doubts = []
    outside_by_signal = outside_training_range(estimator, signals)
    for (name, limits, unit), outside in zip(ranges, outside_by_signal, strict=True):
        if limits and outside.any():
            doubts.append(
                f"{name} is outside the training range ({limits[0]:.3g} to {limits[1]:.3g} {unit}) "
                f"or missing in {outside.sum():,} of {len(outside):,} rows, first at "
                f"{signals.time_s[outside.argmax()]:g} s. Trust the estimates less there."
            )
    return doubts
