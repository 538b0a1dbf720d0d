"""A cell's capacity cycle by cycle, whether it was measured from logs or given as a table."""

from collections import Counter
from dataclasses import dataclass

import polars as pl

from socpipe.ageing.curve import FEWEST_CYCLES, LEVEL_CYCLES, FadeCurve
from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.errors import SocpipeError

DISCHARGE = "discharge_capacity_ah"
COMPLETE = "complete"
REASON = "excluded_because"
CHARGE = "charge_capacity_ah"
EFFICIENCY = "coulombic_efficiency"
LOG = "log"

_MOST_CYCLES = 1_000_000
_LARGEST_LEAP = 100

_SCHEMA = pl.Schema(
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
# Shares of rated capacity. A long rest gives back some, but does not make an aged cell new.
_LARGEST_RECOVERY = 0.15
_LARGEST_RECOVERY_TO_NEW = 0.06
_AS_NEW = 0.02


@dataclass(frozen=True, eq=False)
class Cycles:
    """`frame` has the columns of `_SCHEMA`, in cycle order; its clock is each discharge's end."""

    name: str
    frame: pl.DataFrame
    notes: tuple[str, ...] = ()
    margin_ah: float = 0.0
    """Half the 95% interval of capacities that were estimated rather than measured."""

    @classmethod
    def of(
        cls, name: str, frame: pl.DataFrame, notes: tuple[str, ...] = (), margin_ah: float = 0.0
    ) -> "Cycles":
        """A cycle is complete if it has no reason to be excluded. Absent columns are null."""
        _refuse_stray_numbers(name, frame[CYCLE].cast(pl.Int64))
        frame = frame.with_columns(pl.col(REASON).is_null().alias(COMPLETE))
        columns = [
            (pl.col(column) if column in frame.columns else pl.lit(None)).cast(kind).alias(column)
            for column, kind in _SCHEMA.items()
        ]
        return cls(name, frame.select(columns), notes, margin_ah)

    def curve(self, last_cycle: int | None = None) -> FadeCurve:
        complete = up_to(self.frame, last_cycle).filter(COMPLETE)
        cycles = complete[CYCLE].cast(pl.Float64)
        return FadeCurve(cycles.to_numpy(), complete[DISCHARGE].to_numpy())

    def curve_to_forecast(self, last_cycle: int | None = None) -> FadeCurve:
        """`curve`, or an error if that is too short."""
        curve = self.curve(last_cycle)
        if len(curve) >= FEWEST_CYCLES:
            return curve
        excluded = self.exclusions(last_cycle)
        reasons = ", ".join(f"{why}: {count:,}" for why, count in excluded.items())
        is_cut = len(curve) < len(self.curve())
        raise SocpipeError(
            f"{self.name} has too few cycles for a forecast: {len(curve)} complete"
            f"{f' up to cycle {last_cycle:,}' if is_cut else ''}, and it takes {FEWEST_CYCLES}. "
            + (f"Excluded were {sum(excluded.values()):,} ({reasons}). " if excluded else "")
            + ("Raise --last-cycle." if is_cut else "Give more of its full charges and discharges.")
        )

    def by_date(self) -> list[tuple[float, float]]:
        """Unix times, each with the level of the complete cycles then."""
        dated = self.frame.filter(COMPLETE).drop_nulls(UNIX_TIME).sort(UNIX_TIME)
        level_ah = pl.col(DISCHARGE).rolling_median(LEVEL_CYCLES, min_samples=1, center=True)
        return dated.select(UNIX_TIME, level_ah).rows()

    def exclusions(self, last_cycle: int | None = None) -> dict[str, int]:
        """Why -> how many cycles, the commonest reason first."""
        return dict(Counter(up_to(self.frame, last_cycle)[REASON].drop_nulls()).most_common())


def up_to(frame: pl.DataFrame, last_cycle: int | None) -> pl.DataFrame:
    return frame if last_cycle is None else frame.filter(pl.col(CYCLE) <= last_cycle)


def _refuse_stray_numbers(name: str, cycles: pl.Series) -> None:
    """A date or a serial number among the cycles would pass for the cell's age."""
    steps = cycles.diff().fill_null(0)
    is_leap = (steps > _LARGEST_LEAP * (steps.sum() - steps)) & (len(cycles) >= FEWEST_CYCLES)
    if len(stray := cycles.filter(is_leap | (cycles > _MOST_CYCLES))):
        raise SocpipeError(
            f"{name} has a cycle numbered {stray[0]}, which is no count of its cycles: they go up "
            f"to {_MOST_CYCLES:,}, and no step may be {_LARGEST_LEAP} times all the others "
            "together. Correct that number, or remove its row."
        )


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
