"""A log boiled down to its phases: stretches of rows that charge, or discharge, within a cycle."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from socpipe.columns import CURRENT, CYCLE, STEP_ID, UNIX_TIME
from socpipe.history.labels.charge import REST_C_RATE, Counted, count_charge

_MERGED = [
    pl.first("index", "direction", "start_s"),
    pl.last("end_s", "end_v", "end_a", "clock_offset_s"),
    pl.sum("charge_ah", "duration_s"),
    pl.min("lowest_v"),
    pl.any("broken"),
]


def find_phases(batches: Iterable[pl.DataFrame], rated_ah: float) -> pl.DataFrame:
    """One row a phase, rests included. Memory is bounded by the batch, whatever the log's size.

    `index` is the log's own cycle index, `direction` the sign of the current, `clock_offset_s`
    what turns test time into Unix time, and `broken` whether charge went uncounted in a gap.
    """
    parts = []
    before = None
    for batch in count_charge((_with_steps(each, rated_ah) for each in batches), rated_ah):
        start_s, start_ah = before or (batch.time_s[0], batch.charge_ah[0])
        parts.append(_merge(_rows(batch, start_s, start_ah, rated_ah)))
        before = batch.time_s[-1], batch.charge_ah[-1]
    return _merge(pl.concat(parts))


def _with_steps(batch: pl.DataFrame, rated_ah: float) -> pl.DataFrame:
    """Without steps, the integral would run a discharge's current on into the rest after it."""
    if STEP_ID in batch.columns:
        return batch
    loaded = pl.col(CURRENT).abs() > REST_C_RATE * rated_ah
    return batch.with_columns((pl.col(CURRENT).sign() * loaded).alias(STEP_ID))


def _rows(batch: Counted, start_s: float, start_ah: float, rated_ah: float) -> pl.DataFrame:
    """Each row as a phase of its own, from the row before it."""
    broken = np.zeros(len(batch.time_s), dtype=bool)
    broken[batch.breaks] = True
    loaded = abs(batch.current_a) > REST_C_RATE * rated_ah
    absent = pl.repeat(None, len(broken), eager=True)
    clock_s = batch.frame.get_column(UNIX_TIME, default=absent).cast(pl.Float64)
    return pl.DataFrame(
        {
            "index": batch.frame.get_column(CYCLE, default=absent).cast(pl.Int64).forward_fill(),
            "direction": (np.sign(batch.current_a) * loaded).astype(np.int8),
            "start_s": np.r_[start_s, batch.time_s[:-1]],
            "end_s": batch.time_s,
            "end_v": batch.voltage_v,
            "end_a": batch.current_a,
            "clock_offset_s": clock_s - pl.Series(batch.time_s),
            "charge_ah": np.diff(batch.charge_ah, prepend=start_ah),
            "duration_s": np.diff(batch.time_s, prepend=start_s),
            "lowest_v": batch.voltage_v,
            "broken": broken,
        }
    )


def _merge(phases: pl.DataFrame) -> pl.DataFrame:
    run = pl.struct("index", "direction").rle_id().alias("run")
    return phases.group_by(run, maintain_order=True).agg(_MERGED).drop("run")
