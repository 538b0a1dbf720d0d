"""The cycles of a history: each one's discharge, and the charge that came before it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from socpipe.ageing.cycles import CHARGE, DISCHARGE, LOG
from socpipe.arrays import Array
from socpipe.columns import CYCLE, UNIX_TIME

# Pulses and regenerative braking turn the current round without ending a discharge.
LEAST_SWING = 0.03
_SHORTEST_CHARGE_S = 60.0

_SCHEMA = {
    CYCLE: pl.Int64,
    DISCHARGE: pl.Float64,
    LOG: pl.String,
    UNIX_TIME: pl.Float64,
    "lowest_v": pl.Float64,
    "load_a": pl.Float64,
    "broken": pl.Boolean,
    CHARGE: pl.Float64,
    "charge_end_v": pl.Float64,
    "charge_end_a": pl.Float64,
    "charge_unbroken": pl.Boolean,
}


def find_discharges(phases: pl.DataFrame, rated_ah: float) -> pl.DataFrame:
    """One row a cycle. A discharge is the fall of the net charge from a peak to the next trough.

    Each value of a log's own index is a cycle, and more than one if it holds several discharges.
    Where the index skips ahead, the cycles between were run but not logged, and are counted.
    """
    column = {name: phases[name].to_numpy() for name in phases.columns}
    level_ah = np.r_[0.0, np.cumsum(column["charge_ah"])]
    rows: list[dict[str, object]] = []
    cycle, index_before, emptied = 0, 0, 0
    for start, stop in _stretches(phases):
        index = phases["index"][start]
        falls = list(find_falls(level_ah[start : stop + 1], LEAST_SWING * rated_ah))
        if index is not None:
            cycle += max(index - index_before - 1, 0)
            index_before = index + max(len(falls) - 1, 0)
            falls = falls or [_deepest_fall(level_ah[start : stop + 1])]
        for peak, trough in falls:
            cycle += 1
            charging, falling = slice(emptied, start + peak), slice(start + peak, start + trough)
            last = max(falling.stop - 1, start)
            row = {CYCLE: cycle, LOG: column[LOG][last], UNIX_TIME: column["unix_end_s"][last]}
            if (column["direction"][falling] < 0).any():
                row |= _discharge(column, falling) | _charge(column, charging)
                emptied = falling.stop
            rows.append({DISCHARGE: 0.0} | row)
    return pl.DataFrame(rows, schema=_SCHEMA).fill_nan(None)


def _stretches(phases: pl.DataFrame) -> Iterator[tuple[int, int]]:
    """Phases that share a cycle index or, where there is none, were logged without a pause."""
    index = pl.col("index")
    begins = index.ne_missing(index.shift()) | (index.is_null() & pl.col("resumed"))
    return pairwise([*phases.select(begins.arg_true()).to_series(), len(phases)])


def find_falls(level_ah: Array, swing_ah: float) -> Iterator[tuple[int, int]]:
    """Peak and trough of each fall. Neither a smaller fall nor a smaller rise counts."""
    peak, trough = 0, None
    for here, level in enumerate(level_ah):
        if trough is None:
            if level >= level_ah[peak]:
                peak = here
            elif level < level_ah[peak] - swing_ah:
                trough = here
        elif level < level_ah[trough]:
            trough = here
        elif level > level_ah[trough] + swing_ah:
            yield peak, trough
            peak, trough = here, None
    if trough is not None:
        yield peak, trough


def _deepest_fall(level_ah: Array) -> tuple[int, int]:
    trough = int(np.argmax(np.maximum.accumulate(level_ah) - level_ah))
    return int(np.argmax(level_ah[: trough + 1])), trough


def _discharge(column: dict[str, Array], span: slice) -> dict[str, object]:
    loaded = column["direction"][span] < 0
    charge_ah = column["charge_ah"][span]
    loaded_h = max(column["duration_s"][span][loaded].sum(), 1.0) / 3600
    return {
        DISCHARGE: -charge_ah.sum(),
        "lowest_v": column["lowest_v"][span][loaded].min(),
        "load_a": -charge_ah[loaded].sum() / loaded_h,
        "broken": bool(column["broken"][span].any()),
    }


def _charge(column: dict[str, Array], span: slice) -> dict[str, object]:
    charging = span.start + np.flatnonzero(column["direction"][span] > 0)
    if not len(charging):
        return {}
    # A resistance pulse may follow the charge.
    lasting = charging[column["duration_s"][charging] >= _SHORTEST_CHARGE_S]
    last = lasting[-1] if len(lasting) else charging[-1]
    return {
        CHARGE: column["charge_ah"][span].sum(),
        "charge_end_v": column["end_v"][last],
        "charge_end_a": column["end_a"][last],
        "charge_unbroken": not (column["broken"][span].any() or column["resumed"][span].any()),
    }
