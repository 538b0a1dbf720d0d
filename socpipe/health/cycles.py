"""A cell's capacity cycle by cycle, whether it was measured from logs or given as a table."""

from dataclasses import dataclass

import polars as pl

from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.health.curve import FadeCurve

DISCHARGE = "discharge_capacity_ah"
COMPLETE = "complete"
REASON = "excluded_because"
CHARGE = "charge_capacity_ah"
EFFICIENCY = "coulombic_efficiency"
LOG = "log"

SCHEMA = pl.Schema(
    {
        CYCLE: pl.Int64(),
        DISCHARGE: pl.Float64(),
        COMPLETE: pl.Boolean(),
        REASON: pl.String(),
        CHARGE: pl.Float64(),
        EFFICIENCY: pl.Float64(),
        UNIX_TIME: pl.Float64(),
        LOG: pl.String(),
    }
)


@dataclass(frozen=True, eq=False)
class Cycles:
    """`frame` has the columns of `SCHEMA`, in cycle order; its clock is each discharge's end."""

    name: str
    frame: pl.DataFrame
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, frame: pl.DataFrame, notes: tuple[str, ...] = ()) -> "Cycles":
        """A cycle is complete if it has no reason to be excluded. Absent columns are null."""
        frame = frame.with_columns(pl.col(REASON).is_null().alias(COMPLETE))
        columns = [
            (pl.col(column) if column in frame.columns else pl.lit(None)).cast(kind).alias(column)
            for column, kind in SCHEMA.items()
        ]
        return cls(name, frame.select(columns), notes)

    def curve(self, last_cycle: int | None = None) -> FadeCurve:
        complete = up_to(self.frame, last_cycle).filter(COMPLETE)
        cycles = complete[CYCLE].cast(pl.Float64)
        return FadeCurve(cycles.to_numpy(), complete[DISCHARGE].to_numpy())


def up_to(frame: pl.DataFrame, last_cycle: int | None) -> pl.DataFrame:
    return frame if last_cycle is None else frame.filter(pl.col(CYCLE) <= last_cycle)
