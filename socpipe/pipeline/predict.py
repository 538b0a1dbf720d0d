"""A stored model on a log, or on a folder of one cell's logs, and what it has to say about that."""

from pathlib import Path
from typing import Any

import polars as pl

from socpipe import columns
from socpipe.errors import LogError, UsageError
from socpipe.history.join import SurveyedLog, join_life
from socpipe.logs import NotALogError, find_logs, read_log, read_logs
from socpipe.outputs import TABLE_SUFFIXES, Outputs
from socpipe.pipeline.catalogue import cell_limits_v
from socpipe.pipeline.convert import facts_for_estimator, remedies_for
from socpipe.runtime.estimator import Estimator, outside_training_range, require_usable, spec_of
from socpipe.runtime.stage import HEALTH
from socpipe.settings import Settings
from socpipe.signals import Signals
from socpipe.storage import Workspace

LOG = "log"


def predict(
    log: Path,
    out: Path,
    workspace: Workspace,
    model: str | None = None,
    part: str | None = None,
    cells_in_series: int | None = None,
    *,
    health: bool = False,
    gauge: bool = False,
    pack: bool = False,
    force: bool = False,
) -> dict[str, Any]:
    outputs, model_id = Outputs("`socpipe predict`", force), workspace.model_id(model)
    outputs.check(out, TABLE_SUFFIXES, log)
    estimator = workspace.load_model(model_id)
    cells = cells_in_series or estimator.card.cells_in_series
    settings = workspace.settings(capacity_ah=estimator.card.capacity_ah, cells_in_series=cells)
    with remedies_for(log, workspace) as in_place:
        frame, warnings = read_recording(log, settings, part)
        if pack and not cells_in_series:
            cells = len(columns.cell_voltages(frame.columns)) or cells
        estimator.card = estimator.card.model_copy(update={"cells_in_series": cells})
        warnings += doubts_about(estimator, Signals.from_frame(frame, cells), log)
    estimates = estimator.estimate(
        frame,
        health=health or spec_of(estimator).tracks_health,
        gauge=gauge,
        pack=pack,
        voltage_limits_v=cell_limits_v(workspace, estimator.card) if gauge else None,
    )
    warnings += misfit_of(estimates)
    estimates = estimates if health else estimates.drop(HEALTH, strict=False)
    outputs.write_table(out, [estimates.hstack([frame[LOG]]) if log.is_dir() else estimates])
    said = list(map(in_place, warnings))
    return {"out": out, "model_id": model_id, "rows": len(frame), "warnings": said}


def read_recording(
    path: Path, settings: Settings, part: str | None = None
) -> tuple[pl.DataFrame, list[str]]:
    """One log, or all the logs in a folder on one clock, each row with the name of its log."""
    if not path.is_dir():
        log = read_log(path, facts_for_estimator(settings, path), part, settings)
        return log.frame, [note.message for note in log.notes]
    if part:
        raise UsageError(f"{path} is a folder, and --part is for one file. Leave it out.")
    frames, logs, warnings = {}, [], []
    for found in find_logs([path]):
        try:
            parts = read_logs(found.path, facts_for_estimator(settings, found.path), settings)
        except NotALogError:
            warnings.append(f"{found.name} is not a log, and is left out.")
            continue
        for log in parts:
            name = f"{found.name}#{log.part}" if log.part else found.name
            frames[name] = log.frame.with_columns(pl.lit(name).alias(LOG))
            logs.append(SurveyedLog.of(name, log.batches, settings))
            warnings += [f"{name}: {note.message}" for note in log.notes]
    if not logs:
        raise LogError(f"{path} holds no log. Name a log, or a folder of one cell's logs.")
    life, notes = join_life(logs)
    rows = life.frame(lambda log: [frames[log.id]], life.labels).drop(columns.REFERENCE_SOC)
    rows = rows.with_columns(pl.col(columns.TIME) - life.survey.first.time_s)
    return rows.sort(columns.TIME, maintain_order=True), warnings + notes


def doubts_about(estimator: Estimator, signals: Signals, log: Path) -> list[str]:
    """Where the log lies outside the training range."""
    valid = estimator.card.valid_range
    require_usable(estimator.card, signals, str(log))
    ranges = [
        ("voltage", valid.voltage_v, "V"),
        ("current", valid.current_a, "A"),
        ("temperature", valid.temperature_c, "°C"),
    ]
    doubts, basis = [], "training" if valid.is_tested else "usual"
    outside_by_signal = outside_training_range(estimator, signals)
    for (name, limits, unit), outside in zip(ranges, outside_by_signal, strict=True):
        if limits and outside.any():
            doubts.append(
                f"{name} is outside the {basis} range ({limits[0]:.3g} to {limits[1]:.3g} {unit}) "
                f"or missing in {outside.sum():,} of {len(outside):,} rows, first at "
                f"{signals.time_s[outside.argmax()]:g} s. Trust the estimates less there."
            )
    return doubts


def misfit_of(estimates: pl.DataFrame) -> list[str]:
    """A sentence, if the model says of any row that it does not fit."""
    if columns.MODEL_FITS not in estimates.columns or estimates[columns.MODEL_FITS].all():
        return []
    unfit = estimates.filter(~pl.col(columns.MODEL_FITS))
    missing = " and the ".join(n for n in ("voltage", "current") if unfit[f"{n}_missing"].any())
    remedy = "Check that the log is of the trained type of cell, and its current's sign and scale."
    if missing:
        remedy = f"The {missing} reading is missing or stands still in some of them."
    return [
        f"the model does not fit {len(unfit):,} of {estimates.height:,} rows, first at "
        f"{unfit[columns.TIME][0]:g} s, and its interval is wider there. {remedy}"
    ]
