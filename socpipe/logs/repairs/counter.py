"""The cycler's count of charge, however it is kept, as one net count from the first row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from socpipe.arrays import Array, Mask
from socpipe.columns import CURRENT, CYCLE, NET_CAPACITY, STEP_COUNT, STEP_ID, TIME
from socpipe.logs.blocks import BlockTable
from socpipe.logs.log import Log
from socpipe.logs.quantities import CAPACITY, CHARGED, COUNTERS, DISCHARGED
from socpipe.logs.repairs.sensors import blank_where
from socpipe.logs.robust import last_digit, quantile
from socpipe.notes import counted
from socpipe.signals import SPIKE_ROWS, Runs, find_spikes, interval_charge_ah, is_sparse

# What a counter gains for each Ah that charges and each that discharges, for one and for a pair.
_WAYS = {1: [[(1, -1)], [(-1, 1)], [(1, 1)]], 2: [[(1, 0), (0, 1)], [(0, 1), (1, 0)]]}
_AT_ODDS = 0.05
_NO_COUNTER = 0.25
_WILD_RATIO = 20
"""A count this many times the usual highest is an error code, however long it stands."""


@dataclass
class _Counter:
    name: str
    digit_ah: float
    range_ah: float
    peak_a: float
    gains: tuple[int, int]
    resets: int = 0
    jumps: int = 0

    def increments(
        self, count: Array, flow_ah: Array, time_s: Array, current_a: Array, opens_step: Mask
    ) -> Array:
        """The net charge of each interval. Where the counter cannot say, the current does."""
        (inward, outward), is_signed = self.gains, -1 in self.gains
        count = count if is_signed else np.abs(count)
        expected = flow_ah * inward
        expected = expected if is_signed else np.maximum(expected, flow_ah * -outward)
        rise = np.diff(count)
        rows = np.flatnonzero(~(np.abs(rise - expected) <= 1.5 * self.digit_ah))
        old, new, due = count[rows], count[rows + 1], expected[rows]
        hours, miss = (time_s[rows + 1] - time_s[rows]) / 3600, np.abs(new - old - due)
        # Within a step, the current may have changed at any moment of the interval.
        load_a = np.fmax(np.abs(current_a[rows]), np.abs(current_a[rows + 1]))
        is_off = miss > 2 * self.digit_ah + load_a * hours * ~opens_step[rows]
        # The count makes more sense from zero. Over a gap nothing is due, and only a plunge tells.
        plunges = (np.abs(new) < np.abs(old) / 50) & (np.abs(old) > self.range_ah / 100)
        plunges &= (miss > np.abs(old) / 2) & (is_off | (hours > 0.1))
        is_reset = (np.abs(new - due) < miss / 2) & is_off
        is_reset |= plunges if is_signed else new < old / 2
        moved = np.where(is_reset, new, rise[rows])
        # Some cyclers bring the counter up to date only every few seconds.
        is_jump = np.abs(moved) > 2 * self.peak_a * (hours + 5 / 3600) + 2 * self.digit_ah
        rise[rows] = np.where(is_jump | np.isnan(moved), np.nan_to_num(due), moved)
        self.resets += int((is_reset & ~is_jump & (np.abs(old) > self.range_ah * 1e-6)).sum())
        self.jumps += int(is_jump.sum())
        if inward == outward:
            return rise * np.sign(np.where(flow_ah, flow_ah, current_a[:-1]))
        return rise if inward > 0 else -rise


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
        least_ah = 2 * quantile(moves_ah[moves_ah > 0], 0.95)
        high_ah = quantile(np.abs(count), 0.95)
        jumps = table.find_changes(lambda move_ah: np.abs(move_ah) > least_ah, name)  # noqa: B023
        # A lone jump between likely values is a reset, which spares a sound log the search.
        is_wild = max(np.abs(table.extremes(name))) > _WILD_RATIO * high_ah
        if is_wild or (np.diff(jumps) <= SPIKE_ROWS).any():
            blank_where(log, name, partial(_is_false, least_ah, high_ah))


def _is_false(least_ah: float, high_ah: float, count: Array) -> Mask:
    """Where a counter leaps away and back. At either end, that may be a reset."""
    wild = Runs.of(np.abs(count) > (_WILD_RATIO * high_ah or np.inf))
    is_spike = np.pad(find_spikes(count, least_ah)[1:-1], 1)[: len(count)]
    return is_spike | wild.where(wild.heights(count) > 10 * high_ah).mask(len(count))


def unify_counter(log: Log) -> None:
    table, names = log.table, log.counters
    if not names or table.rows < 2 or NET_CAPACITY in log.stated.left_out:
        return table.drop(*COUNTERS)
    peak_a, header = max(map(abs, table.extremes(CURRENT))), " and ".join(map(log.header, names))
    columns = [table.sample(name) for name in _inputs(table, names)]
    sizes = {n: (last_digit(table.sample(n)), np.ptp(table.extremes(n)), peak_a) for n in names}
    fits = []
    for way in _WAYS[len(names)]:
        kept = [_Counter(name, *sizes[name], gains) for name, gains in zip(names, way, strict=True)]
        fits.append((_disagreement([*map(replace, kept)], columns), kept))
        if not round(fits[-1][0], 2):  # No other way could win.
            break
    apart, counters = min(fits, key=lambda fit: round(fit[0], 2))
    range_ah = max(counter.range_ah for counter in counters)
    if (apart > 0.99 and not range_ah) or (names == (CAPACITY,) and apart > _NO_COUNTER):
        message = f"{header} does not follow the current, so it is not used as a counter."
        log.repaired(message, is_routine=not log.scale(names[0]))
        return table.drop(*COUNTERS)
    if apart > _AT_ODDS:
        log.warn(f"{header} and the integral of the current differ by {apart:.0%}.")

    first_ah = max(np.nan_to_num([table.at(name, [0])[0] for name in names]), key=abs)
    is_own = counters[0].gains == (1, -1) and abs(first_ah) <= range_ah / 1000
    count_charge(table, counters, first_ah if is_own else 0)
    table.compute(NET_CAPACITY, lambda total_ah: total_ah.round(11 if range_ah > 1e-3 else 15))
    resets, jumps = sum(each.resets for each in counters), sum(each.jumps for each in counters)
    findings = {
        f"starts at {first_ah:.4g} Ah": abs(first_ah) > range_ah / 50,
        f"is reset {counted(resets, 'time')}": resets,
        f"jumps {counted(jumps, 'time')} further than the current allows": jumps,
        "has the opposite sign": counters[0].gains[0] < 1,
    }
    if found := " and ".join(finding for finding, holds in findings.items() if holds):
        # A cycler resets its counters as its schedule says, and a device counts the charge used.
        is_routine = not jumps and (log.layout.format.is_cycler or not resets)
        log.repaired(
            f"The counter ({header}) {found}. {NET_CAPACITY} counts on from zero.", is_routine
        )
    return table.drop(CHARGED, DISCHARGED, CAPACITY)


def count_charge(table: BlockTable, counters: Sequence[_Counter], start_ah: float = 0) -> None:
    """Make the net count: by the counters, or with none by the current."""
    inputs = _inputs(table, [counter.name for counter in counters])
    table.compute_intervals(NET_CAPACITY, lambda *each: _increments(counters, each), *inputs)
    table.accumulate(NET_CAPACITY, np.add, start_ah)


def _inputs(table: BlockTable, counters: Sequence[str]) -> list[str]:
    step = next((name for name in (STEP_ID, STEP_COUNT) if name in table), CYCLE)
    return [TIME, CURRENT, step, *counters]


def _increments(counters: Sequence[_Counter], columns: Sequence[Array]) -> Array:
    time_s, current_a, step, *counts = columns
    opens_step = np.abs(np.diff(step)) > 0
    flow_ah = interval_charge_ah(time_s, current_a, opens_step)
    pairs = zip(counters, counts, strict=True)
    each = [own.increments(count, flow_ah, time_s, current_a, opens_step) for own, count in pairs]
    return reduce(np.add, each or [flow_ah])


def _disagreement(counters: list[_Counter], columns: list[Array]) -> float:
    """How far counter and integral part over stretches, as a share of all the charge that moved."""
    interval_s, current_a = np.diff(columns[0]), columns[1]
    # Where rows are sparse it is the integral that is wrong.
    known = np.isfinite(interval_s + np.diff(current_a)) & ~is_sparse(interval_s)
    counted_ah, flow_ah = _increments(counters, columns)[known], _increments([], columns[:3])[known]
    if not (moved_ah := np.abs(flow_ah).sum()):
        return 0.0
    # One that moves only by leaps is of something else, such as the SoC in whole percent.
    if all(not c.range_ah or 2 * c.jumps > np.count_nonzero(counted_ah) for c in counters):
        return 1.0
    if np.count_nonzero(counted_ah) < 20:
        return float(np.abs(counted_ah[counted_ah * flow_ah < 0]).sum() / moved_ah)
    # A step in load may have come at any moment between two rows.
    early_ah, late_ah = ((a * interval_s / 3600)[known] for a in (current_a[:-1], current_a[1:]))
    is_step = np.abs(early_ah - late_ah) > np.abs(early_ah + late_ah) / 2
    misses_ah = counted_ah - flow_ah
    misses_ah[is_step & ((counted_ah - early_ah) * (counted_ah - late_ah) <= 0.1 * flow_ah**2)] = 0
    digit_ah = min(counter.digit_ah for counter in counters if counter.range_ah)
    stretches = int(np.clip(min(moved_ah / digit_ah, len(flow_ah) * 5) / 100, 1, 50))
    apart_ah = sum(abs(each.sum()) for each in np.array_split(misses_ah, stretches))
    return float(max(apart_ah - stretches * digit_ah, 0) / moved_ah)
