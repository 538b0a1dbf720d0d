"""Capacity per cycle from one cell's raw logs, with the cycles that are no measurement marked."""

from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from socpipe.ageing.cycles import CHARGE, DISCHARGE, EFFICIENCY, REASON, Cycles, up_to
from socpipe.ageing.discharges import find_discharges
from socpipe.ageing.history import BY_NAME, join_logs
from socpipe.ageing.mixing import SEVERAL_CELLS_REMEDY, doubt_logs, find_revival
from socpipe.ageing.phases import find_phases
from socpipe.errors import SocpipeError
from socpipe.settings.cell import CellSettings

_SAME_LIMIT_V = 0.1
_LIMIT_TOLERANCE_V = 0.03
_LOAD_RATIO = 1.6


def measure_cycles(
    name: str,
    logs: Mapping[str, Iterable[pl.DataFrame]],
    cell: CellSettings,
    last_cycle: int | None = None,
) -> Cycles:
    """`logs` maps each log's name to its rows, in batches.

    A cycle is judged against what is usual for the cell; up to `last_cycle`, by those cycles alone.
    """
    rated_ah = cell.rated_capacity_ah()
    phases = {log: find_phases(batches, rated_ah) for log, batches in logs.items()}
    history, notes = join_logs(phases, rated_ah)
    found = find_discharges(history, rated_ah)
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
    notes += tuple(doubt_logs(frame, rated_ah))
    return Cycles.of(name, frame.with_columns(efficiency_column), notes)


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
        "gap in the discharge": pl.col("broken"),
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
