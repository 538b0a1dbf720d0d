"""The cycles of a capacity table that the user already has, and which of them to trust."""

from pathlib import Path

import numpy as np
import polars as pl

from socpipe.ageing.curve import find_outliers
from socpipe.ageing.cycles import CHARGE, COMPLETE, DISCHARGE, EFFICIENCY, REASON, Cycles, up_to
from socpipe.ageing.mixing import find_revival
from socpipe.ageing.tracked import is_tracked_table, read_tracked_capacity
from socpipe.columns import CYCLE
from socpipe.errors import SocpipeError
from socpipe.logs.capacity import holds_capacity_table, read_capacities
from socpipe.logs.quantities import CHARGED, DISCHARGED

_PLAUSIBLE_SOH = (0.1, 2.0)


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
    if CHARGE in frame.columns:
        usable = pl.col(REASON).is_null() & (pl.col(CHARGE) > 0)
        efficiency = pl.when(usable).then(pl.col(DISCHARGE) / pl.col(CHARGE))
        frame = frame.with_columns(efficiency.alias(EFFICIENCY))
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
