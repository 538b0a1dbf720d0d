"""Rows that are out of order or no samples: sent twice, of another channel, or of one signal."""

from functools import partial

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, TIME, UNIX_TIME, VOLTAGE
from socpipe.logs.blocks import ROW, BlockTable
from socpipe.logs.log import Log
from socpipe.logs.quantities import CLOCKS, COUNTS, MARKS, STATE, STEP_TIME
from socpipe.logs.robust import level, median_positive, peak, quantile
from socpipe.notes import counted
from socpipe.signals import Runs

_LONGEST_DROPOUT = 10
_LONGEST_RESEND = 20_000
_OLDEST_READING = 10
"""In a signal's own intervals. An older reading is not held."""


def put_oldest_first(log: Log) -> None:
    intervals_s = np.diff(log.table.sample(TIME if TIME in log.table else UNIX_TIME))
    if (intervals_s < 0).sum() > max(2, 20 * (intervals_s > 0).sum()):
        log.table.reverse()
        log.repaired("Its rows ran from newest to oldest, and were turned round.")


def align_signals(log: Log) -> None:
    """Where signals are logged at rates of their own, as on a CAN bus, keep the current's rows."""
    table, clock = log.table, log.clock
    signals = sorted(table.names - {*CLOCKS, *MARKS})
    if not (log.row_is_reading or _has_own_rates(table, clock, signals)):
        return
    rows = table.find(np.isfinite, CURRENT)
    if log.row_is_reading:  # One that is no number may have been the current's: a bad sample.
        measured = [name for name in signals if name not in (*COUNTS, STATE)]
        blank = table.find(lambda *each: np.isfinite(each).sum(0) == 0, *measured)
        rows = np.union1d(rows, blank[(blank > rows[0]) & (blank < rows[-1])])
    # Where time restarts, only the order of the rows says which readings belong together.
    key = ROW if (np.diff(table.at(clock, rows)) < 0).any() else clock
    for name in set(signals) - {CURRENT}:
        own = table.find(np.isfinite, name)
        readings = table.at(key, own), table.at(name, own)
        table.assign(name, rows, _held(*readings, table.at(key, rows), may_rest=name != VOLTAGE))
    # The voltage's first reading may come a moment after the current's.
    if len(has_voltage := np.flatnonzero(np.isfinite(table.at(VOLTAGE, rows)))):
        inner = rows[has_voltage[0] : has_voltage[-1] + 1]
        rows = rows if len(inner) < min(0.95 * len(rows), len(rows) - _OLDEST_READING) else inner
    table.remove(np.delete(np.arange(table.rows), rows))
    log.explain(
        f"Its signals are logged in rows of their own. Each reading of {log.header(CURRENT)} "
        "was given the latest reading of the others."
    )


def _has_own_rates(table: BlockTable, clock: str, signals: list[str]) -> bool:
    """Blanks that come by rule, where a faulty sensor's come at random."""
    has_v, has_a = (np.isfinite(table.sample(name)) for name in (VOLTAGE, CURRENT))
    time_s = table.sample(clock)
    if not (has_v & has_a)[np.isfinite(time_s)].mean() < 0.999 or not has_a.any():
        return False
    # Many rows with neither are of signals that are not read.
    if np.mean(is_other := ~(has_v | has_a)) > 0.05 and len(Runs.of(is_other).starts) > 10:
        return True
    for name in signals:
        has = np.isfinite(table.sample(name))
        if min(has.sum(), has_a.sum()) > 5 * (has & has_a).sum() and has.sum() > 1:
            return True
    sparse = min(has_v, has_a, key=np.sum)
    intervals_s = np.diff(time_s[sparse])
    is_regular = quantile(intervals_s, 0.9) <= 1.6 * quantile(intervals_s, 0.5)
    spread = np.ptp(np.flatnonzero(sparse)) + 1 if sparse.any() else 0
    is_sparse = 10 < sparse.sum() < 0.7 * spread and len(Runs.of(sparse).starts) > 10
    return bool(is_regular and is_sparse)


def _held(own_times: Array, values: Array, times: Array, may_rest: bool) -> Array:
    """The latest of `values` at each of `times`. One that is only just later is of that moment."""
    if not len(values):
        return np.full(len(times), np.nan)
    order = np.argsort(own_times, kind="stable")
    own_times, values = own_times[order], values[order]
    latest = np.searchsorted(own_times, times + median_positive(np.diff(times)) / 2.5, "right") - 1
    is_fresh = latest >= 0
    # Some loggers write a signal only when it changes. Then no reading is too old.
    if not may_rest or (np.diff(values) == 0).any():
        is_fresh &= times - own_times[latest] <= _OLDEST_READING * quantile(np.diff(own_times), 0.9)
    return np.where(is_fresh, values[latest], np.nan)


def drop_rows_that_are_no_samples(log: Log) -> None:
    table, clock = log.table, log.clock
    usual_v = level(table.sample(VOLTAGE), 0.9)
    if not all(voltage_v.min() > usual_v / 10 for (voltage_v,) in table.blocks(VOLTAGE)):
        lowest_v, idle_a = usual_v / 10 * (usual_v > 2.5), peak(table.sample(CURRENT)) / 20
        is_empty = partial(_is_empty, lowest_v, idle_a)
        rows = table.find(is_empty, VOLTAGE, CURRENT, margin=2 * _LONGEST_DROPOUT)
        if log.stated.max_bad_share == np.inf:  # A cell may rest while its voltage is missing.
            rows = rows[np.isfinite(table.at(VOLTAGE, rows)) | np.isnan(table.at(CURRENT, rows))]
        _drop(log, rows, "with neither a voltage nor a current")

    lowest_v = min(usual_v / 5, 1)
    is_auxiliary = partial(_is_auxiliary, lowest_v)
    if lowest_v > 0.1 and is_auxiliary(table.sample(clock), table.sample(VOLTAGE)).mean() > 0.2:
        rows = table.find(is_auxiliary, clock, VOLTAGE, margin=50)
        _drop(log, rows, "of an auxiliary channel, with no cell voltage")

    if len(table.decreases(clock)):
        others = table.names - {clock, *MARKS}
        rows = table.find(partial(_is_resent, clock), clock, *others, margin=_LONGEST_RESEND)
        _drop(log, rows, "that had been sent before")


def _drop(log: Log, rows: Rows, which: str) -> None:
    if 0 < len(rows) < log.rows:
        log.table.remove(rows)
        dropped = counted(len(rows), "row")
        log.repaired(f"Dropped {dropped} {which}; the first is row {rows[0] + 1:,}.")


def _is_empty(lowest_v: float, idle_a: float, voltage_v: Array, current_a: Array) -> Mask:
    """Before or after the test, or in a pause of it; or while no battery is plugged in."""
    runs = Runs.of(~((np.abs(voltage_v) >= lowest_v) | (np.abs(current_a) > idle_a)))
    runs = runs.where(~(runs.heights(voltage_v) < 3 * lowest_v))
    at_end = (runs.starts == 0) | (runs.stops == len(voltage_v))
    return runs.where(at_end | (runs.lengths > _LONGEST_DROPOUT)).mask(len(voltage_v))


def _is_auxiliary(lowest_v: float, time_s: Array, voltage_v: Array) -> Mask:
    """Some exports follow each record with its auxiliary channel's, at the same time."""
    is_low = np.abs(voltage_v) < lowest_v
    return is_low & np.isin(time_s, time_s[voltage_v >= lowest_v]) if is_low.any() else is_low


def _is_resent(clock: str, time_s: Array, *others: Array) -> Mask:
    """Time falls, rows repeat earlier ones to the last digit, and time goes on where it was."""
    hashes = pl.DataFrame([time_s, *others], orient="col").hash_rows()
    runs = Runs.of(~hashes.is_first_distinct().to_numpy())
    before_s = time_s[runs.starts - 1]
    is_resent = time_s[runs.starts] < before_s
    is_resent &= np.append(time_s, np.inf)[runs.stops] >= before_s
    if clock == STEP_TIME:  # The rows of two like steps can be equal too.
        is_resent &= time_s[runs.stops - 1] == before_s
    return runs.where(is_resent).mask(len(time_s))
