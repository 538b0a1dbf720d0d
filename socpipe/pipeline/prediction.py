"""What `predict` runs a model on, and what it has to say about that."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.errors import LogError, UsageError
from socpipe.logs import NotALogError, find_logs, natural_order, read_log, read_logs
from socpipe.runtime.estimator import Estimator, outside_training_range
from socpipe.settings import Settings
from socpipe.signals import Signals

LOG = "log"
_UNKNOWN_PAUSE_S = 86_400.0
# Two logs of one cell may cover the same moment, but then they agree.
_SAME_MOMENT_S, _SAME_VOLTAGE_SHARE, _MOST_DISAGREEING_ROWS = 60.0, 0.01, 50


@dataclass(frozen=True)
class Recording:
    frame: pl.DataFrame
    warnings: list[str]


def read_recording(path: Path, settings: Settings, part: str | None = None) -> Recording:
    """One log, or all the logs in a folder on one clock, each row with the name of its log."""
    if not path.is_dir():
        log = read_log(path, settings.facts_about_file(path), part)
        return Recording(log.frame, [note.message for note in log.notes])
    if part:
        raise UsageError(f"{path} is a folder, and --part is for one file. Leave it out.")
    frames, warnings = [], []
    for found in sorted(find_logs([path]), key=lambda found: natural_order(found.name)):
        try:
            logs = read_logs(found.path, settings.facts_about_file(found.path))
        except NotALogError:
            warnings.append(f"{found.name} is not a log, and is left out.")
            continue
        for log in logs:
            name = f"{found.name}#{log.part}" if log.part else found.name
            frames.append(log.frame.with_columns(pl.lit(name).alias(LOG)))
            warnings += [f"{name}: {note.message}" for note in log.notes]
    if not frames:
        raise LogError(f"{path} holds no log. Name a log, or a folder of one cell's logs.")

    starts_s = [_began_s(frame) for frame in frames]
    if np.isnan(starts_s).any():
        undated = frames[int(np.isnan(starts_s).argmax())][LOG][0]
        warnings.append(
            f"{undated} has no dates, so the logs are taken in the order of their names, "
            "a day apart."
        )
        spans_s = [np.ptp(frame[columns.TIME].to_numpy()) + _UNKNOWN_PAUSE_S for frame in frames]
        starts_s = np.cumsum([0.0, *spans_s[:-1]]).tolist()
    time = pl.col(columns.TIME)
    placed = [
        frame.with_columns(time - time.first() + (start_s - min(starts_s)))
        for frame, start_s in zip(frames, starts_s, strict=True)
    ]
    joined = pl.concat(placed, how="diagonal_relaxed").sort(columns.TIME, maintain_order=True)
    _refuse_two_cells(joined, path)
    return Recording(joined, warnings)


def doubts_about(estimator: Estimator, signals: Signals, log: Path) -> list[str]:
    """Where the log lies outside the training range. A model is not run blind to an input."""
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
            f"{log} has no temperature, and {estimator.card.name} needs one. "
            "State it in socpipe.toml, as in ambient_temperature_celsius = 25."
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


def misfit_of(estimates: pl.DataFrame) -> list[str]:
    """A sentence, if the model says of any row that it does not fit."""
    if columns.MODEL_FITS not in estimates.columns or estimates[columns.MODEL_FITS].all():
        return []
    unfit_s = estimates.filter(~pl.col(columns.MODEL_FITS))[columns.TIME]
    return [
        f"the model does not fit {len(unfit_s):,} of {estimates.height:,} rows, first at "
        f"{unfit_s[0]:g} s, and its interval is wide there. Check that the log is of the trained "
        "type of cell, and the sign and scale of its current."
    ]


def _began_s(frame: pl.DataFrame) -> float:
    if columns.UNIX_TIME not in frame.columns:
        return float("nan")
    time = pl.col(columns.TIME)
    began = frame.select(pl.col(columns.UNIX_TIME) - (time - time.first())).to_series().drop_nulls()
    return float(began[0]) if len(began) else float("nan")


def _refuse_two_cells(joined: pl.DataFrame, folder: Path) -> None:
    voltage, name = pl.col(columns.VOLTAGE), pl.col(LOG)
    clashes = joined.select(name, name.shift().alias("other")).filter(
        joined.select(
            (name != name.shift())
            & (pl.col(columns.TIME).diff() <= _SAME_MOMENT_S)
            & (voltage.diff().abs() > _SAME_VOLTAGE_SHARE * voltage.abs())
        ).to_series()
    )
    for pair, rows in clashes.group_by(LOG, "other", maintain_order=True):
        if rows.height > _MOST_DISAGREEING_ROWS:
            raise LogError(
                f"{folder}: {pair[0]} and {pair[1]} give different voltages at the same time, so "
                "they are of different cells. Give each cell's logs a folder of their own."
            )
