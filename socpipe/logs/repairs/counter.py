"""The cycler's count of charge, however it is kept, as one net count from the first row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, CYCLE, NET_CAPACITY, STEP_COUNT, STEP_ID, TIME
from socpipe.logs.blocks import BlockTable
from socpipe.logs.log import Log, counted
from socpipe.logs.quantities import CAPACITY, CHARGED, COUNTERS, DISCHARGED
from socpipe.logs.reading.evidence import gap_rows, last_digit, quantile
from socpipe.logs.repairs.sensors import blank_where
from socpipe.signals import (
    SPIKE_ROWS,
    Runs,
    find_spikes,
    interpolated,
    interval_charge_ah,
    is_sparse,
)

Counting = Literal["net", "reversed", "magnitude", "charge", "discharge"]

_WAYS: dict[int, list[list[Counting]]] = {
    1: [["net"], ["reversed"], ["magnitude"]],
    2: [["charge", "discharge"], ["discharge", "charge"]],
}
_AT_ODDS = 0.05
_NO_COUNTER = 0.25
_FEWEST_MOVES = 20
_WILD_RATIO = 20
"""A count this many times the usual highest is an error code, however long it stands."""


class Integral:
    """Of the current, over each interval."""

    def __init__(self, time_s: Array, current_a: Array, *steps: Array) -> None:
        self.time_s, self.current_a = time_s, current_a
        self.opens_step: Mask = (
            np.abs(np.diff(steps[0])) > 0 if steps else np.zeros(len(time_s) - 1, bool)
        )
        self.charge_ah = interval_charge_ah(time_s, current_a, self.opens_step)


@dataclass
class ChargeCounter:
    counting: Counting
    resolution_ah: float
    range_ah: float
    peak_a: float
    resets: int = 0
    jumps: int = 0

    def increments(self, count: Array, integral: Integral) -> Array:
        """The net charge of each interval. Where the counter cannot say, the current does."""
        count, expected = self._as_counted(count, integral.charge_ah)
        rise = np.diff(count)
        rows = np.flatnonzero(~(np.abs(rise - expected) <= 1.5 * self.resolution_ah))
        due, hours = expected[rows], (integral.time_s[rows + 1] - integral.time_s[rows]) / 3600
        is_reset = self._is_reset(count[rows], count[rows + 1], due, integral, rows)
        moved = np.where(is_reset, count[rows + 1], rise[rows])
        # Some cyclers bring the counter up to date only every few seconds.
        is_jump = np.abs(moved) > 2 * self.peak_a * (hours + 5 / 3600) + 2 * self.resolution_ah
        rise[rows] = np.where(is_jump | np.isnan(moved), np.nan_to_num(due), moved)
        is_material = np.abs(count[rows]) > self.range_ah * 1e-6
        self.resets += int((is_reset & is_material & ~is_jump).sum())
        self.jumps += int(is_jump.sum())

        if self.counting == "magnitude":
            return rise * np.where(
                integral.charge_ah, np.sign(integral.charge_ah), np.sign(integral.current_a[:-1])
            )
        return -rise if self.counting in ("reversed", "discharge") else rise

    def _is_reset(self, old: Array, new: Array, due: Array, integral: Integral, rows: Rows) -> Mask:
        """The count makes more sense from zero than from the row before."""
        hours = (integral.time_s[rows + 1] - integral.time_s[rows]) / 3600
        load_a = np.fmax(np.abs(integral.current_a[rows]), np.abs(integral.current_a[rows + 1]))
        miss = np.abs(new - old - due)
        # Within a step, the current may have changed at any moment of the interval.
        slack = 2 * self.resolution_ah + load_a * hours * ~integral.opens_step[rows]
        is_reset: Mask = (np.abs(new - due) < miss / 2) & (miss > slack)
        if self.counting not in ("net", "reversed"):
            return is_reset | (new < old / 2)
        # Over a gap nothing is due, and only a plunge to nearly zero tells.
        plunges = (np.abs(new) < np.abs(old) / 50) & (np.abs(old) > self.range_ah / 100)
        return is_reset | (plunges & (miss > np.abs(old) / 2) & ((miss > slack) | (hours > 0.1)))

    def _as_counted(self, count: Array, charge_ah: Array) -> tuple[Array, Array]:
        if self.counting in ("net", "reversed"):
            return count, charge_ah if self.counting == "net" else -charge_ah
        if self.counting == "magnitude":
            return np.abs(count), np.abs(charge_ah)
        return np.abs(count), np.maximum(charge_ah if self.counting == "charge" else -charge_ah, 0)


def choose_counters(log: Log) -> None:
    """The best of the counters that the file has, as one column or a pair. The rest are dropped."""
    table, stated = log.table, log.stated.columns
    filled = {name for name in COUNTERS if name in table and not table.is_blank(name)}
    choices = [(NET_CAPACITY,), (CHARGED, DISCHARGED), (CAPACITY,)]
    if NET_CAPACITY in log.stated.left_out:
        choices.remove((CAPACITY,))
    if (stated.get(CHARGED) or stated.get(DISCHARGED)) and not stated.get(NET_CAPACITY):
        choices.insert(0, (CHARGED, DISCHARGED))
    log.counters = next((choice for choice in choices if filled.issuperset(choice)), ())
    table.drop(*set(COUNTERS).difference(log.counters))
    for name in log.counters:
        moves_ah = np.abs(np.diff(count := table.sample(name)))
        usual_ah, high_ah = quantile(moves_ah[moves_ah > 0], 0.95), quantile(np.abs(count), 0.95)
        jumps = table.find_changes(lambda move_ah: np.abs(move_ah) > 2 * usual_ah, name)  # noqa: B023
        # A lone jump between likely values is a reset, which spares a sound log the search.
        is_wild = max(np.abs(table.extremes(name))) > _WILD_RATIO * high_ah
        if is_wild or (np.diff(jumps, prepend=0, append=table.rows) <= SPIKE_ROWS).any():
            blank_where(log, name, partial(_is_false, usual_ah, high_ah))


def _is_false(usual_ah: float, high_ah: float, count: Array) -> Mask:
    """Where a counter leaps away and back."""
    wild = Runs.of(np.abs(count) > (_WILD_RATIO * high_ah or np.inf))
    bad = wild.where(wild.heights(count) > 10 * high_ah).mask(len(count))
    is_spike = find_spikes(interpolated(count, bad), 2 * usual_ah)
    is_spike[[0, -1]] = False  # A reset may fall there.
    return bad | is_spike


def count_from_current(log: Log, dropped: Rows, unknown: Rows) -> None:
    """Give a log a count of its own, if dropping these rows would change the current's integral.

    The count is blank in the `unknown` rows and after gaps, where there is nothing to integrate.
    """
    table = log.table
    before_a, own_a, after_a = (table.at(CURRENT, dropped + n) for n in (-1, 0, 1))
    is_level = np.ptp([before_a, own_a, after_a], axis=0) <= 0.01 * np.abs(own_a)
    if is_level.all() and not (np.diff(dropped) == 1).sum() > 5:
        return
    inputs = _integral_columns(table)
    table.compute_intervals(NET_CAPACITY, lambda *each: Integral(*each).charge_ah, *inputs)
    table.accumulate(NET_CAPACITY, np.add, 0)
    # A blank in a dropped row would go with it.
    gaps = gap_rows(table)
    while (is_dropped := np.isin(gaps, dropped)).any():
        gaps = gaps + is_dropped
    table.assign(NET_CAPACITY, np.union1d(gaps, unknown), np.nan)
    log.counters = (CURRENT,)


def _integral_columns(table: BlockTable) -> list[str]:
    return [TIME, CURRENT, *[name for name in (STEP_ID, STEP_COUNT, CYCLE) if name in table][:1]]


def unify_counter(log: Log) -> None:
    table, names = log.table, log.counters
    if not names or table.rows < 2 or NET_CAPACITY in log.stated.left_out:
        table.drop(*COUNTERS)
        return
    inputs = _integral_columns(table)
    integral = Integral(*map(table.sample, inputs))
    counts = [table.sample(name) for name in names]
    fits = [(_disagreement(way, counts, integral), way) for way in _ways(table, names, counts)]
    apart, counters = min(fits, key=lambda fit: round(fit[0], 2))
    header = " and ".join(map(log.header, names))

    is_dead = apart > 0.99 and not any(counter.range_ah for counter in counters)
    if is_dead or (names == (CAPACITY,) and apart > _NO_COUNTER):
        table.drop(*COUNTERS)
        (log.repaired if log.scale(names[0]) else log.explain)(
            f"{header} does not follow the current, so it is not used as a counter."
        )
        return
    if apart > _AT_ODDS:
        log.warn(f"{header} and the integral of the current differ by {apart:.0%}.")

    first_ah = np.nan_to_num([table.at(name, [0])[0] for name in names])
    is_offset = np.abs(first_ah).max() > max(each.range_ah for each in counters) / 1000
    start_ah = first_ah[0] if counters[0].counting == "net" and not is_offset else 0.0
    digits = 11 if counters[0].range_ah > 1e-3 else 15

    def increments(*windows: Array) -> Array:
        return _increments(counters, windows, Integral(*windows[len(names) :]))

    table.compute_intervals(NET_CAPACITY, increments, *names, *inputs)
    table.accumulate(NET_CAPACITY, np.add, start_ah)
    table.compute(NET_CAPACITY, lambda total_ah: total_ah.round(digits))
    table.drop(CHARGED, DISCHARGED, CAPACITY)
    _report(log, header, counters, np.abs(first_ah).max() if is_offset else 0)


def _ways(
    table: BlockTable, names: tuple[str, ...], counts: list[Array]
) -> Iterator[list[ChargeCounter]]:
    peak_a = max(map(abs, table.extremes(CURRENT)))
    counters = []
    for name, count in zip(names, counts, strict=True):
        low, high = table.extremes(name)
        resolution_ah = last_digit(count) if high > low else 0.0
        counters.append(ChargeCounter("net", resolution_ah, high - low, peak_a))
    for way in _WAYS[len(names)]:
        yield [replace(c, counting=each) for c, each in zip(counters, way, strict=True)]


def _increments(
    counters: list[ChargeCounter], counts: Sequence[Array], integral: Integral
) -> Array:
    first, *others = (
        c.increments(count, integral) for c, count in zip(counters, counts, strict=False)
    )
    return first + others[0] if others else first


def _disagreement(
    counters: list[ChargeCounter], counts: Sequence[Array], integral: Integral
) -> float:
    """How far counter and integral part over stretches, as a share of all the charge that moved."""
    counted_ah = _increments([replace(each) for each in counters], counts, integral)
    # Where rows are sparse it is the integral that is wrong.
    known = np.isfinite(integral.charge_ah) & ~is_sparse(np.diff(integral.time_s))
    moved_ah = np.abs(integral.charge_ah[known]).sum()
    if moved_ah == 0:
        return 0.0
    # The load may have changed at any moment between two rows.
    hours = np.diff(integral.time_s) / 3600
    early_ah, late_ah = integral.current_a[:-1] * hours, integral.current_a[1:] * hours
    flow_ah = np.clip(counted_ah, np.minimum(early_ah, late_ah), np.maximum(early_ah, late_ah))
    is_step = np.abs(early_ah - late_ah) > np.abs(early_ah + late_ah) / 2
    counted_ah, flow_ah = counted_ah[known], np.where(is_step, flow_ah, integral.charge_ah)[known]
    resolution_ah = min(each.resolution_ah or np.inf for each in counters)
    if not np.isfinite(resolution_ah):
        return 1.0
    if np.count_nonzero(counted_ah) < _FEWEST_MOVES:
        return float(np.abs(counted_ah[counted_ah * flow_ah < 0]).sum() / moved_ah)
    stretches = int(np.clip(min(moved_ah / resolution_ah, len(flow_ah) * 5) / 100, 1, 50))
    apart_ah = sum(abs(each.sum()) for each in np.array_split(counted_ah - flow_ah, stretches))
    return float(max(apart_ah - stretches * resolution_ah, 0) / moved_ah)


def _report(log: Log, header: str, counters: list[ChargeCounter], offset_ah: float) -> None:
    resets, jumps = sum(each.resets for each in counters), sum(each.jumps for each in counters)
    findings = {
        f"starts at {offset_ah:.4g} Ah": offset_ah > max(c.range_ah for c in counters) / 50,
        f"is reset {counted(resets, 'time')}": resets,
        f"jumps {counted(jumps, 'time')} further than the current allows": jumps,
        "has the opposite sign": counters[0].counting in ("reversed", "discharge"),
    }
    if found := [finding for finding, holds in findings.items() if holds]:
        # A cycler resets its counters as its schedule says, and a device counts the charge used.
        is_routine = not jumps and (log.layout.format.is_cycler or not resets)
        (log.explain if is_routine else log.repaired)(
            f"The counter ({header}) {' and '.join(found)}. {NET_CAPACITY} counts on from zero."
        )
