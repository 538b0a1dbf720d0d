"""Capacity per cycle from one cell's raw logs, with the cycles that are no measurement marked."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from socpipe.ageing.curve import LEVEL_CYCLES
from socpipe.ageing.cycles import (
    CHARGE,
    DISCHARGE,
    EFFICIENCY,
    LOG,
    REASON,
    Cycles,
    find_revival,
    up_to,
)
from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.errors import SocpipeError
from socpipe.history.cycles import Cycle
from socpipe.history.join import BY_NAME, SEVERAL_CELLS_REMEDY, CellTest, SurveyedLog, join_life
from socpipe.settings.cell import CellSettings

_SAME_LIMIT_V, _LIMIT_TOLERANCE_V = 0.1, 0.03
_LOAD_RATIO = 1.6
_LARGEST_FALL = 0.2
_NUMBERS = (DISCHARGE, CHARGE, UNIX_TIME, "lowest_v", "load_a", "charge_end_v", "charge_end_a")
_SCHEMA = {CYCLE: int, LOG: str, "has_gap": bool, "charge_unbroken": bool} | dict.fromkeys(
    _NUMBERS, float
)


def measure_cycles(name: str, logs: Sequence[SurveyedLog], last_cycle: int | None = None) -> Cycles:
    """A cycle is judged against what is usual for the cell; up to `last_cycle`, by those alone."""
    life, notes = join_life(logs)
    cell, rated_ah = life.survey.cell, life.survey.capacity_ah
    found = pl.DataFrame([_row(cycle, life) for cycle in life.cycles], schema=_SCHEMA)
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
    # Charge in and out compare only if the cell was as empty before as it is after.
    whole = pl.col(REASON).is_null()
    from_empty = (pl.col("lowest_v").shift() - pl.col("lowest_v")).abs() < _LIMIT_TOLERANCE_V
    efficiency = pl.when(whole & from_empty & pl.col("charge_unbroken") & (pl.col(CHARGE) > 0))
    efficiency_column = efficiency.then(pl.col(DISCHARGE) / pl.col(CHARGE)).alias(EFFICIENCY)
    return Cycles.of(
        name, frame.with_columns(efficiency_column), (*notes, *_doubts(frame, rated_ah))
    )


def _row(cycle: Cycle, life: CellTest) -> dict[str, object]:
    last = cycle.discharging[-1]
    ended_s = last.end_unix_s and last.end_unix_s - (last.last.time_s - cycle.trough.time_s)
    log = life.log_at(max(cycle.trough.row, last.first.row))
    row: dict[str, object] = {CYCLE: cycle.number, LOG: log.name, UNIX_TIME: ended_s}
    if load := cycle.load:
        row |= {"lowest_v": load.lowest.voltage_v, "load_a": load.mean_a, "has_gap": cycle.has_gap}
    if load and (charge := cycle.last_charge):
        row |= {"charge_end_v": charge.last.voltage_v, "charge_end_a": charge.last.current_a}
        row |= {
            CHARGE: cycle.charged_ah,
            "charge_unbroken": not any(s.lost_s for s in cycle.charging[1:]),
        }
    return row | {DISCHARGE: cycle.discharge_ah}


def _judged(cycles: pl.DataFrame, cell: CellSettings) -> pl.DataFrame:
    """The cell's routine is read from its later half, which formation cycles are not part of."""
    routine = cycles.filter(pl.col(DISCHARGE) > 0)
    routine = routine[len(routine) // 2 if len(routine) >= 10 else 0 :]
    min_v = cell.voltage_min_v or _lowest_limit(routine["lowest_v"])
    max_v = cell.voltage_max_v or -_lowest_limit(-routine["charge_end_v"])
    emptied = pl.col("lowest_v") <= min_v + _LIMIT_TOLERANCE_V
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
