"""The cycler's count of charge, however it is kept, as one net count from the first row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, CYCLE, NET_CAPACITY, STEP_COUNT, STEP_ID, TIME
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.intervals import changes, gap_rows, last_digit, quantile
from socpipe.logs.runs import jumps_by, longest_burst, paired, with_bursts
from socpipe.logs.signals import CAPACITY, CHARGED, COUNTERS, DISCHARGED, DROPPED
from socpipe.logs.table import Table
from socpipe.signals import SPIKE_ROWS, Runs, excursions, interpolated, interval_charge_ah

Counting = Literal["net", "reversed", "magnitude", "charge", "discharge"]

_WAYS: dict[int, list[list[Counting]]] = {
    1: [["net"], ["reversed"], ["magnitude"]],
    2: [["charge", "discharge"], ["discharge", "charge"]],
}
_AT_ODDS = 0.05
_NO_COUNTER = 0.25
_FEWEST_MOVES = 20


class Flow:
    def __init__(self, time_s: Array, current_a: Array, *steps: Array) -> None:
        self.time_s, self.current_a = time_s, current_a
        self.opens_step: Mask = changes(*steps) if steps else np.zeros(len(time_s) - 1, bool)
        self.charge_ah = interval_charge_ah(time_s, current_a, self.opens_step)


@dataclass
class Counter:
    counting: Counting
    resolution_ah: float
    range_ah: float
    peak_a: float
    resets: int = 0
    jumps: int = 0

    def increments(self, count: Array, flow: Flow) -> Array:
        """The net charge of each interval. Where the counter cannot say, the current does."""
        count, expected = self._as_counted(count, flow.charge_ah)
        rise = np.diff(count)
        rows = np.flatnonzero(~(np.abs(rise - expected) <= 1.5 * self.resolution_ah))
        due, hours = expected[rows], (flow.time_s[rows + 1] - flow.time_s[rows]) / 3600
        is_reset = self._is_reset(count[rows], count[rows + 1], due, flow, rows)
        moved = np.where(is_reset, count[rows + 1], rise[rows])
        # Some cyclers bring the counter up to date only every few seconds.
        is_jump = np.abs(moved) > 2 * self.peak_a * (hours + 5 / 3600) + 2 * self.resolution_ah
        rise[rows] = np.where(is_jump | np.isnan(moved), np.nan_to_num(due), moved)
        is_material = np.abs(count[rows]) > self.range_ah * 1e-6
        self.resets += int((is_reset & is_material & ~is_jump).sum())
        self.jumps += int(is_jump.sum())

        if self.counting == "magnitude":
            return rise * np.where(
                flow.charge_ah, np.sign(flow.charge_ah), np.sign(flow.current_a[:-1])
            )
        return -rise if self.counting in ("reversed", "discharge") else rise

    def _is_reset(self, old: Array, new: Array, due: Array, flow: Flow, rows: Rows) -> Mask:
        """The count makes more sense from zero than from the row before."""
        hours = (flow.time_s[rows + 1] - flow.time_s[rows]) / 3600
        load_a = np.fmax(np.abs(flow.current_a[rows]), np.abs(flow.current_a[rows + 1]))
        miss = np.abs(new - old - due)
        # Within a step, the current may have changed at any moment of the interval.
        slack = 2 * self.resolution_ah + load_a * hours * ~flow.opens_step[rows]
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


def choose_counters(draft: Draft) -> tuple[str, ...]:
    """The best of the counters that the file has, as one signal or a pair. The rest are dropped."""
    table, stated = draft.table, draft.facts.columns
    filled = {name for name in COUNTERS if name in table and np.isfinite(table.sample(name)).any()}
    choices = [(NET_CAPACITY,), (CHARGED, DISCHARGED), (CAPACITY,)]
    if NET_CAPACITY in draft.facts.left_out:
        choices.remove((CAPACITY,))
    if (stated.get(CHARGED) or stated.get(DISCHARGED)) and not stated.get(NET_CAPACITY):
        choices.insert(0, (CHARGED, DISCHARGED))
    chosen = next((choice for choice in choices if filled.issuperset(choice)), ())
    table.drop(*set(COUNTERS).difference(chosen))
    return chosen


def blank_spikes(draft: Draft) -> None:
    """Where a counter leaps away and back, further than the current could take it."""
    table, clean = draft.table, "clean count"
    for signal in draft.counters:
        moves_ah = np.abs(np.diff(count := table.sample(signal)))
        usual_ah, burst = quantile(moves_ah[moves_ah > 0], 0.75), longest_burst(table.rows)
        blank = partial(_blank_spikes, usual_ah, quantile(np.abs(count), 0.95), burst)
        table.ensure(clean)
        jumps = table.find(partial(jumps_by, 1.5 * usual_ah), signal)
        near = paired(np.concatenate([[0], jumps, [table.rows - 1]]), burst)
        table.revise(blank, signal, clean, TIME, CURRENT, margin=burst + 5, near=near)
        if len(rows := table.marked(clean)):
            table.assign(DROPPED, rows, 1.0)
            draft.repaired(
                f"{draft.header(signal)} is an error code or a spike in "
                f"{counted(len(rows), 'row')}, first at {table.at(TIME, rows[:1])[0]:,.10g} s. "
                "The current bridges them."
            )
        table.drop(clean)


def _blank_spikes(
    usual_ah: float,
    high_ah: float,
    burst: int,
    count: Array,
    _: Array,
    time_s: Array,
    load_a: Array,
) -> list[Array] | None:
    rows, holes = len(count), np.isnan(count)
    mended, bad = interpolated(count, holes), np.zeros(rows, bool)
    wild = [Runs.of(np.abs(mended) > 20 * high_ah)] if high_ah else []
    for runs in chain(wild, *(excursions(mended, n * usual_ah, burst) for n in (1.5, 50))):
        before, after = runs.beside(rows)
        peak_a = np.abs([load_a[at] for at in (before, runs.starts, runs.stops - 1, after)]).max(0)
        longest_s = np.maximum(
            time_s[runs.starts] - time_s[before], time_s[after] - time_s[runs.stops - 1]
        )
        is_far = runs.heights(mended) > np.maximum(
            1.5 * peak_a * np.abs(longest_s) / 3600, usual_ah
        )
        # Some cyclers bring the counter up to date in fits and starts.
        is_far &= (runs.lengths <= SPIKE_ROWS) | (runs.heights(mended) > 50 * usual_ah)
        if wild and runs is wild[0]:
            is_far &= runs.heights(mended) > 10 * high_ah
        if (is_spike := is_far & runs.returns(mended)).any():
            bad |= runs.where(is_spike).mask(rows)
            mended[:] = interpolated(mended, bad)
    bad = with_bursts(bad) if bad.any() else bad
    return [np.where(bad, np.nan, count), bad.astype(float), time_s, load_a] if bad.any() else None


def count_from_current(draft: Draft, dropped: Rows, unknown: Rows) -> None:
    """Give a log a count of its own, if dropping these rows would change the current's integral.

    The count is blank in the `unknown` rows and after gaps, where there is nothing to integrate.
    """
    table = draft.table
    before_a, own_a, after_a = (table.at(CURRENT, dropped + n) for n in (-1, 0, 1))
    is_level = np.ptp([before_a, own_a, after_a], axis=0) <= 0.01 * np.abs(own_a)
    if is_level.all() and not (np.diff(dropped) == 1).sum() > 5:
        return
    total_ah = 0.0

    def counted_on(*windows: Array) -> Array:
        nonlocal total_ah
        running_ah: Array = total_ah + np.cumsum(Flow(*windows).charge_ah)
        total_ah = running_ah[-1]
        return running_ah

    table.put(NET_CAPACITY, (counted_on(*each) for each in table.windows(*_flow_signals(table))))
    # A blank in a dropped row would go with it.
    gaps = gap_rows(table)
    while (is_dropped := np.isin(gaps, dropped)).any():
        gaps = gaps + is_dropped
    table.assign(NET_CAPACITY, np.union1d(gaps, unknown), np.nan)
    draft.counters = (CURRENT,)


def _flow_signals(table: Table) -> list[str]:
    return [TIME, CURRENT, *[name for name in (STEP_ID, STEP_COUNT, CYCLE) if name in table][:1]]


def unify_counter(draft: Draft) -> None:
    table, signals = draft.table, draft.counters
    if not signals or table.rows < 2:
        table.drop(*COUNTERS)
        return
    flow_signals = _flow_signals(table)
    flow = Flow(*map(table.sample, flow_signals))
    counts = [table.sample(signal) for signal in signals]
    fits = [(_misfit(way, counts, flow), way) for way in _ways(table, signals, counts)]
    misfit, counters = min(fits, key=lambda fit: round(fit[0], 2))
    header = " and ".join(map(draft.header, signals))

    is_dead = misfit > 0.99 and not any(counter.range_ah for counter in counters)
    if is_dead or (signals == (CAPACITY,) and misfit > _NO_COUNTER):
        table.drop(*COUNTERS)
        draft.repaired(f"{header} does not follow the current, so it is not used as a counter.")
        return
    if misfit > _AT_ODDS:
        draft.warn(f"{header} and the integral of the current differ by {misfit:.0%}.")

    first_ah = np.nan_to_num([table.at(signal, [0])[0] for signal in signals])
    is_offset = np.abs(first_ah).max() > max(each.range_ah for each in counters) / 1000
    keeps_start = counters[0].counting == "net" and not is_offset

    def totals(total_ah: float) -> Iterator[Array]:
        for windows in table.windows(*signals, *flow_signals):
            flow = Flow(*windows[len(signals) :])
            running_ah = np.cumsum(_increments(counters, windows, flow)) + total_ah
            total_ah = running_ah[-1]
            yield np.round(running_ah, 11 if counters[0].range_ah > 1e-3 else 15)

    table.put(NET_CAPACITY, totals(first_ah[0] if keeps_start else 0.0))
    table.drop(CHARGED, DISCHARGED, CAPACITY)
    _report(draft, header, counters, np.abs(first_ah).max() if is_offset else 0)


def _ways(table: Table, signals: tuple[str, ...], counts: list[Array]) -> Iterator[list[Counter]]:
    peak_a = max(map(abs, table.extremes(CURRENT)))
    counters = []
    for signal, count in zip(signals, counts, strict=True):
        low, high = table.extremes(signal)
        resolution_ah = last_digit(count) if high > low else 0.0
        counters.append(Counter("net", resolution_ah, high - low, peak_a))
    for way in _WAYS[len(signals)]:
        yield [replace(c, counting=each) for c, each in zip(counters, way, strict=True)]


def _increments(counters: list[Counter], counts: list[Array], flow: Flow) -> Array:
    first, *others = (c.increments(count, flow) for c, count in zip(counters, counts, strict=False))
    return first + others[0] if others else first


def _misfit(counters: list[Counter], counts: list[Array], flow: Flow) -> float:
    """How far counter and integral part over stretches, as a share of all the charge that moved."""
    counted_ah = _increments([replace(each) for each in counters], counts, flow)
    interval_s = np.diff(flow.time_s)
    # Across a gap it is the integral that is wrong.
    known = np.isfinite(flow.charge_ah) & (interval_s <= max(60, 10 * np.nanmedian(interval_s)))
    moved_ah = np.abs(flow.charge_ah[known]).sum()
    if moved_ah == 0:
        return 0.0
    counted_ah, flow_ah = counted_ah[known], flow.charge_ah[known]
    resolution_ah = min(each.resolution_ah or np.inf for each in counters)
    if not np.isfinite(resolution_ah):
        return 1.0
    if np.count_nonzero(counted_ah) < _FEWEST_MOVES:
        return float(np.abs(counted_ah[counted_ah * flow_ah < 0]).sum() / moved_ah)
    stretches = int(np.clip(min(moved_ah / resolution_ah, len(flow_ah) * 5) / 100, 1, 50))
    apart_ah = sum(abs(each.sum()) for each in np.array_split(counted_ah - flow_ah, stretches))
    return float(max(apart_ah - stretches * resolution_ah, 0) / moved_ah)


def _report(draft: Draft, header: str, counters: list[Counter], offset_ah: float) -> None:
    resets, jumps = sum(each.resets for each in counters), sum(each.jumps for each in counters)
    findings = {
        f"starts at {offset_ah:.4g} Ah": offset_ah > max(c.range_ah for c in counters) / 50,
        f"is reset {counted(resets, 'time')}": resets,
        f"jumps {counted(jumps, 'time')} further than the current allows": jumps,
        "has the opposite sign": counters[0].counting in ("reversed", "discharge"),
    }
    if found := [finding for finding, holds in findings.items() if holds]:
        draft.repaired(
            f"The counter ({header}) {' and '.join(found)}. {NET_CAPACITY} counts on from zero."
        )
