"""A cell's capacity cycle by cycle, measured from its logs, less the cycles that measure none."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from socpipe.ageing.curve import FEWEST_CYCLES, LEVEL_CYCLES, FadeCurve
from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.errors import SocpipeError
from socpipe.history.cycles import Cycle
from socpipe.history.join import BY_NAME, SEVERAL_CELLS_REMEDY, CellTest, SurveyedLog, join_life
from socpipe.settings.cell import CellSettings

DISCHARGE = "discharge_capacity_ah"
COMPLETE = "complete"
REASON = "excluded_because"
CHARGE = "charge_capacity_ah"
EFFICIENCY = "coulombic_efficiency"
LOG = "log"

_SCHEMA = {CYCLE: int, DISCHARGE: float, REASON: str, CHARGE: float, UNIX_TIME: float, LOG: str}
# What a cycle from logs is judged by.
_ENDS = dict.fromkeys(("lowest_v", "knee_v", "load_a", "charge_end_v", "charge_end_a"), float)
_FACTS = {**_ENDS, "has_gap": bool, "charge_unbroken": bool}

_MOST_CYCLES, _LARGEST_LEAP = 1_000_000, 100
_SAME_LIMIT_V, _LIMIT_TOLERANCE_V, _LOAD_RATIO = 0.1, 0.03, 1.6
# Shares of rated capacity. A long rest gives back some, but does not make an aged cell new.
_LARGEST_RECOVERY, _LARGEST_RECOVERY_TO_NEW, _AS_NEW, _LARGEST_FALL = 0.15, 0.06, 0.02, 0.2


@dataclass(frozen=True, eq=False)
class Cycles:
    """`frame` has the columns that are named above, by cycle. Its clock is each discharge's end."""

    name: str
    frame: pl.DataFrame
    notes: tuple[str, ...] = ()
    margin_ah: float = 0.0
    """Half the 95% interval of capacities that were estimated rather than measured."""

    @classmethod
    def of(
        cls,
        name: str,
        frame: pl.DataFrame,
        notes: tuple[str, ...] = (),
        margin_ah: float = 0.0,
        is_round_trip: pl.Expr | bool = True,
    ) -> "Cycles":
        """A cycle is complete if it has no reason to be excluded. Absent columns are null.

        Charge in and out compare only in a round trip, after which the cell is as empty as before.
        """
        _refuse_stray_numbers(name, frame[CYCLE].cast(pl.Int64))
        frame = pl.concat([pl.DataFrame(schema=_SCHEMA), frame], how="diagonal_relaxed")
        frame = frame.cast(pl.Schema(_SCHEMA))
        is_complete = pl.col(REASON).is_null()
        compares = is_complete & (pl.col(CHARGE) > 0) & is_round_trip
        efficiency = pl.when(compares).then(pl.col(DISCHARGE) / pl.col(CHARGE)).alias(EFFICIENCY)
        frame = frame.select(*_SCHEMA, is_complete.alias(COMPLETE), efficiency)
        return cls(name, frame, notes, margin_ah)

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


def measure_cycles(name: str, logs: Sequence[SurveyedLog], last_cycle: int | None = None) -> Cycles:
    """A cycle is judged against what is usual for the cell; up to `last_cycle`, by those alone."""
    life, notes = join_life(logs)
    cell, rated_ah = life.survey.cell, life.survey.capacity_ah
    found = pl.DataFrame([_row(cycle, life) for cycle in life.cycles], schema=_SCHEMA | _FACTS)
    if not (found[DISCHARGE] > 0).any():
        raise SocpipeError(
            f"{name} has no cycles: no discharge of a {rated_ah:g} Ah cell shows in its logs. "
            "Give logs of full charges and discharges, and check --capacity-ah."
        )

    past = _judged(up_to(found, last_cycle), cell)
    if revival := find_revival(past, rated_ah):
        raise SocpipeError(
            f"{revival} So the logs mix several cells or test conditions. {SEVERAL_CELLS_REMEDY}"
            + (f" Or they are out of order. {BY_NAME}" if BY_NAME in notes else "")
        )
    frame = pl.concat([past, _judged(found, cell)[len(past) :]])
    from_empty = pl.col("lowest_v").diff().abs() < _LIMIT_TOLERANCE_V
    is_round_trip = from_empty & pl.col("charge_unbroken")
    return Cycles.of(name, frame, (*notes, *_doubts(frame, rated_ah)), is_round_trip=is_round_trip)


def _row(cycle: Cycle, life: CellTest) -> dict[str, object]:
    last = cycle.discharging[-1]
    ended_s = last.end_unix_s and last.end_unix_s - (last.last.time_s - cycle.trough.time_s)
    log = life.log_at(max(cycle.trough.row, last.first.row))
    row: dict[str, object] = {CYCLE: cycle.number, LOG: log.name, UNIX_TIME: ended_s}
    if load := cycle.load:
        row |= {"lowest_v": load.lowest.voltage_v, "knee_v": load.knee_v}
        row |= {"load_a": load.mean_a, "has_gap": cycle.has_gap}
    if load and (charge := cycle.last_charge):
        row |= {"charge_end_v": charge.last.voltage_v, "charge_end_a": charge.last.current_a}
        is_unbroken = not any(segment.lost_s for segment in cycle.charging[1:])
        row |= {CHARGE: cycle.charged_ah, "charge_unbroken": is_unbroken}
    return row | {DISCHARGE: cycle.discharge_ah}


def _judged(cycles: pl.DataFrame, cell: CellSettings) -> pl.DataFrame:
    """The cell's routine is read from its later half, which formation cycles are not part of."""
    routine = cycles.filter(pl.col(DISCHARGE) > 0)
    routine = routine[len(routine) // 2 if len(routine) >= 10 else 0 :]
    min_v = cell.voltage_min_v or _lowest_limit(routine["lowest_v"])
    max_v = cell.voltage_max_v or -_lowest_limit(-routine["charge_end_v"])
    # Thinly logged discharges overshoot the limit unevenly, but on the knee that is little charge.
    emptied = pl.col("lowest_v") <= min_v + pl.col("knee_v").clip(_LIMIT_TOLERANCE_V)
    filled = pl.col("charge_end_v") >= max_v - _LIMIT_TOLERANCE_V
    # A cell that is never given a taper is measured without one.
    usual_end_a = _median(routine.filter(filled)["charge_end_a"])
    taper_end_a = max(1.5 * usual_end_a, cell.taper_end_c_rate * cell.rated_capacity_ah())
    load = pl.col("load_a") / _median(routine.filter(emptied)["load_a"])
    charges_are_logged = routine[CHARGE].null_count() < len(routine)

    faults = {
        "no discharge": pl.col(DISCHARGE) <= 0,
        "discharge cut short": ~emptied,
        "gap in the discharge": pl.col("has_gap"),
        "no charge before it": pl.col(CHARGE).is_null() & charges_are_logged,
        "charge cut short": ~filled,
        "charge without its taper": pl.col("charge_end_a") > taper_end_a,
        "discharge at an unusual current": ~load.is_between(1 / _LOAD_RATIO, _LOAD_RATIO),
    }
    reasons = (pl.when(fault).then(pl.lit(words)) for words, fault in faults.items())
    return cycles.with_columns(pl.coalesce(reasons).alias(REASON))


def _lowest_limit(ends_v: pl.Series) -> float:
    """The lowest voltage at which several cycles end. Shallow cycles may outnumber the full."""
    ends_v = ends_v.drop_nulls().sort()
    if ends_v.is_empty():
        return np.nan
    seldom_passed_v = ends_v[min(2, (len(ends_v) - 1) // 2)]
    return _median(ends_v.filter(ends_v < seldom_passed_v + _SAME_LIMIT_V))


def _median(values: pl.Series) -> float:
    return float(np.median(values.to_numpy())) if len(values) else np.nan


def _doubts(cycles: pl.DataFrame, rated_ah: float) -> Iterator[str]:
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
