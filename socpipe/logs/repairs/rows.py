"""Rows that are no samples of their own: sent twice, of another channel, or of one signal only."""

from functools import partial

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask
from socpipe.columns import CURRENT, VOLTAGE
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.intervals import median_positive, quantile
from socpipe.logs.signals import CLOCKS, COUNTS, MARKS, STATE, STEP_TIME, first_clock
from socpipe.logs.table import BLOCK_ROWS, Table
from socpipe.signals import Runs

_NO_SAMPLE, _OWN_ROW = "no sample", "row of the current"
_LONGEST_DROPOUT = 10
_LONGEST_RESEND = 20_000
_OLDEST_READING = 10
"""In a signal's own intervals. An older reading is not held."""


def align_signals(draft: Draft) -> None:
    """Where signals are logged at rates of their own, as on a CAN bus, keep the current's rows."""
    table, clock = draft.table, first_clock(draft.table.names)
    signals = sorted(table.names - {*CLOCKS, *MARKS})
    if not (draft.row_is_reading or _has_own_rates(table, clock, signals)):
        return
    # A reading that is no number may have been the current's, and is a bad sample.
    measured = [name for name in signals if name not in (*COUNTS, STATE)]
    table.compute(_OWN_ROW, partial(_is_own_row, draft.row_is_reading), CURRENT, *measured)
    shared = table.names - {*signals, _OWN_ROW}
    times, columns = _readings(table, clock, _OWN_ROW, [CURRENT, *shared])
    # Where time restarts, only the order of the rows says which readings belong together.
    key = None if (np.diff(times) < 0).any() else clock
    times = times if key else _readings(table, None, _OWN_ROW, [])[0]
    for signal in set(signals) - {CURRENT}:
        own_times, own = _readings(table, key, signal, [signal])
        columns[signal] = _held(own_times, own[signal], times, may_rest=signal != VOLTAGE)
    has_voltage = np.flatnonzero(np.isfinite(columns[VOLTAGE]))
    first, last = has_voltage[[0, -1]] if len(has_voltage) else (0, -1)
    # The voltage's first reading may come a moment after the current's.
    if last - first + 1 < min(0.95 * len(times), len(times) - _OLDEST_READING) or last < first:
        first, last = 0, len(times) - 1
    draft.table = Table()
    for start in range(first, last + 1, BLOCK_ROWS):
        stop = min(start + BLOCK_ROWS, last + 1)
        draft.table.append({name: values[start:stop] for name, values in columns.items()})
    draft.repaired(
        f"Its signals are logged in rows of their own. Each reading of {draft.header(CURRENT)} "
        "was given the latest reading of the others."
    )


def drop_empty_rows(draft: Draft) -> None:
    """With neither voltage nor current, before or after the test or in a pause of it."""
    table = draft.table

    def empty(voltage_v: Array, current_a: Array, _: Array) -> list[Array] | None:
        runs = Runs.of(np.isnan(voltage_v) & np.isnan(current_a))
        at_end = (runs.starts == 0) | (runs.stops == len(voltage_v))
        mask = runs.where(at_end | (runs.lengths > _LONGEST_DROPOUT)).mask(len(voltage_v))
        return [voltage_v, current_a, mask.astype(float)] if mask.any() else None

    if table.has_blanks(VOLTAGE):
        table.ensure(_NO_SAMPLE)
        table.revise(empty, VOLTAGE, CURRENT, _NO_SAMPLE, margin=2 * _LONGEST_DROPOUT)
        _drop_marked(draft, "with neither a voltage nor a current")


def drop_auxiliary_rows(draft: Draft) -> None:
    """Some exports follow each record with its auxiliary channel's, at the same time."""
    table, clock = draft.table, first_clock(draft.table.names)
    lowest_v = min(quantile(table.sample(VOLTAGE), 0.9) / 5, 1)

    def auxiliary(time_s: Array, voltage_v: Array) -> Mask:
        is_low = np.abs(voltage_v) < lowest_v
        return is_low & np.isin(time_s, time_s[voltage_v >= lowest_v]) if is_low.any() else is_low

    if lowest_v > 0.1 and auxiliary(table.sample(clock), table.sample(VOLTAGE)).mean() > 0.2:
        table.ensure(_NO_SAMPLE)
        table.revise(
            lambda time_s, voltage_v, _: [
                time_s,
                voltage_v,
                auxiliary(time_s, voltage_v).astype(float),
            ],
            *(clock, VOLTAGE, _NO_SAMPLE),
            margin=50,
        )
        _drop_marked(draft, "of an auxiliary channel, with no cell voltage")


def drop_resent_rows(draft: Draft) -> None:
    """Time falls, rows repeat earlier ones to the last digit, and time goes on where it was."""
    table, clock = draft.table, first_clock(draft.table.names)
    signals = sorted(table.names - {clock, *MARKS})

    def resent(_: Array, time_s: Array, *others: Array) -> list[Array] | None:
        if not (time_s[1:] < time_s[:-1]).any():
            return None
        hashes = pl.DataFrame([time_s, *others], orient="col").hash_rows()
        runs = Runs.of(~hashes.is_first_distinct().to_numpy())
        before_s, last_s = time_s[runs.starts - 1], time_s[runs.stops - 1]
        is_resent = time_s[runs.starts] < before_s
        is_resent &= np.append(time_s, np.inf)[runs.stops] >= before_s
        if clock == STEP_TIME:  # The rows of two like steps can be equal too.
            is_resent &= last_s == before_s
        return [runs.where(is_resent).mask(len(time_s)).astype(float), time_s, *others]

    if len(table.find(lambda time_s: time_s[1:] < time_s[:-1], clock)):
        table.ensure(_NO_SAMPLE)
        table.revise(resent, _NO_SAMPLE, clock, *signals, margin=_LONGEST_RESEND)
        _drop_marked(draft, "that had been sent before")


def _drop_marked(draft: Draft, which: str) -> None:
    table = draft.table
    rows = table.marked(_NO_SAMPLE)
    if 0 < len(rows) < table.rows:
        table.keep(~(marks > 0) for (marks,) in table.blocks(_NO_SAMPLE))
        draft.repaired(
            f"Dropped {counted(len(rows), 'row')} {which}; the first is row {rows[0] + 1:,}."
        )
    table.drop(_NO_SAMPLE)


def _has_own_rates(table: Table, clock: str, signals: list[str]) -> bool:
    """Blanks that come by rule, where a faulty sensor's come at random."""
    has_v, has_a = (np.isfinite(table.sample(name)) for name in (VOLTAGE, CURRENT))
    time_s = table.sample(clock)
    if not (has_v & has_a)[np.isfinite(time_s)].mean() < 0.999 or not has_a.any():
        return False
    for signal in signals:
        has = np.isfinite(table.sample(signal))
        if min(has.sum(), has_a.sum()) > 5 * (has & has_a).sum() and has.sum() > 1:
            return True
    sparse = min(has_v, has_a, key=np.sum)
    intervals_s = np.diff(time_s[sparse])
    is_regular = quantile(intervals_s, 0.9) <= 1.6 * quantile(intervals_s, 0.5)
    spread = np.ptp(np.flatnonzero(sparse)) + 1 if sparse.any() else 0
    return bool(
        is_regular and 10 < sparse.sum() < 0.7 * spread and len(Runs.of(sparse).starts) > 10
    )


def _is_own_row(row_is_reading: bool, current_a: Array, *signals: Array) -> Array:
    is_own = np.isfinite(current_a) | (row_is_reading & np.isnan(signals).all(axis=0))
    return np.where(is_own, 1.0, np.nan)


def _readings(
    table: Table, clock: str | None, signal: str, names: list[str]
) -> tuple[Array, dict[str, Array]]:
    """The times (or the numbers) of the rows that hold `signal`, and `names` in those rows."""
    rows = table.find(lambda values: np.isfinite(values[1:]), signal)
    times = table.at(clock, rows) if clock else rows.astype(float)
    return times, {name: table.at(name, rows) for name in names}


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
        intervals = np.diff(own_times)
        is_fresh &= times - own_times[latest] <= _OLDEST_READING * quantile(intervals, 0.9)
    return np.where(is_fresh, values[latest], np.nan)
