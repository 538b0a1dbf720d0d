"""A cell's capacity cycle by cycle, whether it was measured from logs or given as a table."""

from dataclasses import dataclass

import polars as pl

from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.health.curve import FadeCurve
from socpipe.health.life import present_capacity_ah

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
        return _curve(up_to(self.frame, last_cycle))


def capacity_at(cycles: Cycles, unix_time_s: float) -> float | None:
    """The cell's capacity in Ah at a date, from the complete cycles that had ended by then.

    None if there is no such cycle, or the cycles have no dates.
    """
    past = _curve(cycles.frame.filter(pl.col(UNIX_TIME) <= unix_time_s))
    return present_capacity_ah(past) if len(past) else None


def up_to(frame: pl.DataFrame, last_cycle: int | None) -> pl.DataFrame:
    return frame if last_cycle is None else frame.filter(pl.col(CYCLE) <= last_cycle)


def _curve(frame: pl.DataFrame) -> FadeCurve:
    complete = frame.filter(COMPLETE)
    return FadeCurve(complete[CYCLE].cast(pl.Float64).to_numpy(), complete[DISCHARGE].to_numpy())
