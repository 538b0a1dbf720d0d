"""The capacity that `predict --health` tracked in service, by equivalent full cycle."""

from pathlib import Path

import numpy as np
import polars as pl

from socpipe.ageing.cycles import DISCHARGE, REASON, Cycles, up_to
from socpipe.ageing.discharges import LEAST_SWING, find_falls
from socpipe.columns import CYCLE
from socpipe.errors import SocpipeError

_NUMBERS = ("soc", "capacity_ah", "capacity_lower_ah", "capacity_upper_ah")
_FITS = "model_fits"
# Until its interval is this narrow beside the usual one, the tracker still shows its first guess.
_SETTLED_WIDTHS = 2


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
