"""A table of capacity that the user already has, or that `predict --health` tracked in service."""

from pathlib import Path

import numpy as np
import polars as pl

from socpipe.ageing.curve import find_outliers
from socpipe.ageing.cycles import CHARGE, COMPLETE, DISCHARGE, REASON, Cycles, find_revival, up_to
from socpipe.columns import CYCLE
from socpipe.errors import SocpipeError
from socpipe.history.cycles import LEAST_SWING, find_falls
from socpipe.logs.capacity import holds_capacity_table, read_capacities
from socpipe.logs.quantities import CHARGED, DISCHARGED

_PLAUSIBLE_SOH = (0.1, 2.0)
_NUMBERS = ("soc", "capacity_ah", "capacity_lower_ah", "capacity_upper_ah")
_FITS = "model_fits"
# Until its interval is this narrow beside the usual one, the tracker still shows its first guess.
_SETTLED_WIDTHS = 2


def is_capacity_table(path: Path) -> bool:
    try:
        return is_tracked_table(path) or holds_capacity_table(path)
    except (SocpipeError, OSError):
        return False


def read_capacity_table(path: Path, rated_ah: float, last_cycle: int | None = None) -> Cycles:
    """Without a `complete` column, outliers are marked: up to `last_cycle`, among those alone."""
    if is_tracked_table(path):
        return read_tracked_capacity(path, last_cycle)
    table = read_capacities(path)
    frame = table.frame.rename({DISCHARGED: DISCHARGE, CHARGED: CHARGE}, strict=False)
    _check_scale(f"{path}: {table.header}", frame[DISCHARGE], rated_ah)

    measured = pl.col(DISCHARGE).fill_null(0) > 0
    if COMPLETE in frame.columns:
        suspect, why = ~pl.col(COMPLETE), "marked incomplete in the table"
    else:
        suspect, why = pl.col(CYCLE).is_in(_outliers(frame.filter(measured), last_cycle)), "outlier"
    reason = pl.when(~measured).then(pl.lit("no discharge")).when(suspect).then(pl.lit(why))
    frame = frame.with_columns(reason.alias(REASON))
    notes = list(table.notes)
    if revival := find_revival(up_to(frame, last_cycle), rated_ah):
        notes += [f"{revival} If the table mixes several cells, give each its own."]
    return Cycles.of(path.stem, frame, tuple(f"{path.name}: {note}" for note in notes))


def _check_scale(column: str, capacity_ah: pl.Series, rated_ah: float) -> None:
    first_ah = capacity_ah.filter(capacity_ah > 0).head(10).to_numpy()
    least, most = _PLAUSIBLE_SOH
    if len(first_ah) and not least <= np.median(first_ah) / rated_ah <= most:
        raise SocpipeError(
            f"{column} begins near {np.median(first_ah):.4g} Ah, but the cell is rated "
            f"{rated_ah:g} Ah. Check --capacity-ah; if the column is in mAh, name it "
            "discharge_capacity_mah."
        )


def _outliers(measured: pl.DataFrame, last_cycle: int | None) -> list[int]:
    def among(frame: pl.DataFrame) -> list[int]:
        return frame[CYCLE].filter(find_outliers(frame[DISCHARGE].to_numpy())).to_list()

    later = [cycle for cycle in among(measured) if last_cycle is not None and cycle > last_cycle]
    return among(up_to(measured, last_cycle)) + later


def is_tracked_table(path: Path) -> bool:
    try:
        is_written = path.suffix.lower() in (".csv", ".parquet")
        return is_written and {*_NUMBERS, _FITS} <= set(_scan(path).collect_schema())
    except (pl.exceptions.PolarsError, OSError):
        return False


def read_tracked_capacity(path: Path, last_cycle: int | None = None) -> Cycles:
    """A cycle ends each time that the falls of the SoC add up to one more."""
    fits = pl.col(_FITS).cast(pl.String).str.to_lowercase().is_in(["true", "1"])
    try:
        rows = _scan(path).select(pl.col(_NUMBERS).cast(pl.Float64), fits).collect()
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise SocpipeError(f"{path}: {cause}. Write it again with `predict --health`.") from None
    rows = rows.filter(pl.all_horizontal(pl.col(_NUMBERS).is_finite()))

    soc = rows["soc"].to_numpy()
    discharged = np.zeros(len(soc))
    for peak, trough in find_falls(soc, LEAST_SWING):
        discharged[peak + 1 : trough + 1] = -np.diff(soc[peak : trough + 1])
    done = np.maximum.accumulate(discharged.cumsum())
    width_ah = pl.col("capacity_upper_ah") - pl.col("capacity_lower_ah")
    cycles = (
        rows.with_columns(pl.Series(CYCLE, done.astype(int) + 1))
        .group_by(CYCLE, maintain_order=True)
        .agg(pl.median("capacity_ah").alias(DISCHARGE), pl.mean(_FITS), width=width_ah.median())
    )
    usual_ah = up_to(cycles, last_cycle).select(pl.median("width").fill_null(0)).item()
    settled = (pl.col("width") <= _SETTLED_WIDTHS * usual_ah).cum_max()
    reason = pl.coalesce(
        pl.when(~settled).then(pl.lit("tracked capacity not yet settled")),
        pl.when(pl.col(_FITS) < 0.5).then(pl.lit("model does not fit")),
    )
    note = f"{path.name}: Capacity is as tracked in service, by equivalent full cycle."
    return Cycles.of(path.stem, cycles.with_columns(reason.alias(REASON)), (note,), usual_ah / 2)


def _scan(path: Path) -> pl.LazyFrame:
    if path.suffix.lower() == ".parquet":
        return pl.scan_parquet(path, glob=False)
    return pl.scan_csv(path, glob=False, infer_schema=False)
