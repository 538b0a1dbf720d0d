"""Signs that a history is that of several cells."""

from collections.abc import Iterator
from itertools import pairwise

import polars as pl

from socpipe.ageing.curve import LEVEL_CYCLES
from socpipe.ageing.cycles import DISCHARGE, LOG, REASON
from socpipe.columns import CYCLE

SEVERAL_CELLS_REMEDY = "Give one cell's logs, and name the others' folders with --sister."

# Shares of rated capacity. A long rest gives back some, but does not make an aged cell new.
_LARGEST_RECOVERY = 0.15
_LARGEST_RECOVERY_TO_NEW = 0.06
_AS_NEW = 0.02
_LARGEST_FALL = 0.2


def find_revival(cycles: pl.DataFrame, rated_ah: float) -> str | None:
    """The first rise in capacity that no rest explains, in words. In logs, only between two."""
    level = pl.col(DISCHARGE).rolling_median(LEVEL_CYCLES)
    # The best of late, so that the end of a run of poor cycles is no revival.
    before = level.rolling_max(2 * LEVEL_CYCLES, min_samples=1).shift()
    after = level.shift(1 - LEVEL_CYCLES)
    as_new = after > level.drop_nulls().first() - _AS_NEW * rated_ah
    allowed = pl.when(as_new).then(_LARGEST_RECOVERY_TO_NEW).otherwise(_LARGEST_RECOVERY)
    is_revival = after - before > allowed * rated_ah
    if LOG in cycles.columns:
        is_revival &= pl.col(LOG) != pl.col(LOG).shift()
    else:
        is_revival &= pl.col(DISCHARGE) > before + _AS_NEW * rated_ah
    complete = cycles.filter(pl.col(REASON).is_null())
    revivals = complete.with_columns(before=before, after=after).filter(is_revival)
    if revivals.is_empty():
        return None
    at = revivals.row(0, named=True)
    where = f", where {at[LOG]} begins" if LOG in at else ""
    return (
        f"Capacity rises from {at['before']:.3f} to {at['after']:.3f} Ah "
        f"at cycle {at[CYCLE]:,}{where}."
    )


def doubt_logs(cycles: pl.DataFrame, rated_ah: float) -> Iterator[str]:
    """Logs that may be another cell's, or as well this one's after a fault or in another test."""
    complete = pl.col(DISCHARGE).filter(pl.col(REASON).is_null())
    logs = cycles.group_by(LOG, maintain_order=True).agg(
        discharges=(pl.col(DISCHARGE) > 0).sum(),
        first_ah=complete.head(LEVEL_CYCLES).median(),
        last_ah=complete.tail(LEVEL_CYCLES).median(),
    )
    for log in logs.filter(pl.col("first_ah").is_null(), pl.col("discharges") >= 3)[LOG]:
        yield f"No cycle of {log} is like this cell's others. If it is another cell's, remove it."
    for before, after in pairwise(logs.drop_nulls("first_ah").iter_rows(named=True)):
        if before["last_ah"] - after["first_ah"] > _LARGEST_FALL * rated_ah:
            yield (
                f"Capacity falls from {before['last_ah']:.3f} Ah in {before[LOG]} to "
                f"{after['first_ah']:.3f} Ah in {after[LOG]}. Check that no log is missing "
                "between them, and that they do not mix several cells."
            )
