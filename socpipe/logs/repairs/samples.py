"""A bad sample costs that sample.

Bad values are replaced by estimates at first, so that no other repair is misled by them. Their
rows are dropped last, and the charge that flowed in them stays in the count.
"""

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.columns import CURRENT, NET_CAPACITY, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.counter import count_from_current
from socpipe.logs.repairs.intervals import last_digit, quantile
from socpipe.logs.repairs.spikes import Samples, Usual, suspect_rows
from socpipe.logs.runs import longest_burst
from socpipe.logs.signals import BAD_VALUE, DROPPED, FAULT, Fault, first_clock
from socpipe.signals import SHORTEST_GAP_S, SPIKE_ROWS, Runs

MAX_BAD_SHARE = 0.05


def mend_samples(draft: Draft) -> None:
    """Mark the rows with a bad voltage or current, and put estimates in place of the values."""
    table, clock = draft.table, first_clock(draft.table.names)
    voltage_v, current_a = np.abs(table.sample(VOLTAGE)), table.sample(CURRENT)
    usual = Usual(
        quantile(voltage_v, 0.5),
        quantile(np.abs(current_a), 0.93),
        last_digit(current_a),
        longest_burst(table.rows),
        10 * quantile(np.diff(table.sample(clock)), 0.9) + SHORTEST_GAP_S,
    )
    table.ensure(FAULT, BAD_VALUE)

    def mend(*columns: Array) -> list[Array] | None:
        time_s, voltage_v, current_a, fault, value = columns
        samples = Samples(time_s, voltage_v, current_a, usual)
        bad_v, bad_a = samples.find_bad()
        if not (bad_v.any() or bad_a.any()):
            return None
        cases = [fault > 0, bad_v & bad_a, bad_v, bad_a]
        return [
            time_s,
            samples.voltage_v,
            samples.current_a,
            np.select(cases, [fault, Fault.BOTH, Fault.VOLTAGE, Fault.CURRENT]),
            np.select(cases, [value, voltage_v, voltage_v, current_a]),
        ]

    table.revise(
        mend,
        clock,
        VOLTAGE,
        CURRENT,
        FAULT,
        BAD_VALUE,
        margin=usual.longest_burst + 10,
        near=suspect_rows(table, usual),
    )


def drop_bad_samples(draft: Draft) -> None:
    """Drop the marked rows. The charge that flowed during them stays in the count."""
    table = draft.table
    rows = table.marked(FAULT)
    if len(rows):
        _report(draft, rows)
        if NET_CAPACITY not in table and NET_CAPACITY not in draft.facts.left_out:
            count_from_current(draft, rows, unknown=_unknown_charge(draft, rows))
        runs = _runs_of(rows)
        table.assign(DROPPED, runs.beside(table.rows)[0], 1.0)
        table.keep(~(faults > 0) for (faults,) in table.blocks(FAULT))
    table.drop(FAULT, BAD_VALUE)


def report_events(draft: Draft) -> None:
    """A leap in voltage that was kept, since it lasts or the current goes with it."""
    table = draft.table
    usual_v = quantile(table.sample(VOLTAGE), 0.5)
    rows = table.find(lambda voltage_v: np.abs(np.diff(voltage_v)) > 0.5 * usual_v, VOLTAGE)
    time_s = table.at(TIME, rows)
    rows = rows[time_s - table.at(TIME, rows - 1) <= SHORTEST_GAP_S]
    if usual_v > 2 and len(rows):
        (before_v, after_v), (_, after_a), (_, time_s) = (
            table.at(name, [rows[0] - 1, rows[0]]) for name in (VOLTAGE, CURRENT, TIME)
        )
        cause = "a short circuit" if after_v + before_v < 2 * usual_v else "an over-voltage"
        draft.warn(
            f"At {time_s:,.10g} s the voltage leaps from {before_v:.4g} V to {after_v:.4g} V, at "
            f"{after_a:.4g} A. It may be {cause} or a loose lead, so the rows are kept."
        )


def _runs_of(rows: Rows) -> Runs:
    breaks = np.flatnonzero(np.diff(rows) > 1)
    return Runs(rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)] + 1)


def _unknown_charge(draft: Draft, rows: Rows) -> Rows:
    """The rows after long runs in which neither the current nor the voltage tells the load."""
    table = draft.table
    rows = rows[table.at(FAULT, rows) >= Fault.CURRENT]
    if not len(rows):
        return rows
    runs = _runs_of(rows)
    time_s, current_a = (
        np.array([table.at(name, runs.starts - 1), table.at(name, runs.stops)])
        for name in (TIME, CURRENT)
    )
    is_long = (np.ptp(time_s, axis=0) > SHORTEST_GAP_S) & (runs.lengths > SPIKE_ROWS)
    is_steady = np.ptp(current_a, axis=0) <= 0.02 * np.abs(current_a).max(axis=0)
    is_long &= (table.at(FAULT, runs.starts) == Fault.BOTH) | (
        runs.lengths > longest_burst(table.rows)
    )
    return runs.where(is_long & ~is_steady & (runs.stops < table.rows)).stops


def _report(draft: Draft, rows: Rows) -> None:
    table = draft.table
    faults, values, time_s = (table.at(name, rows) for name in (FAULT, BAD_VALUE, TIME))
    faults[faults == Fault.BOTH] = Fault.VOLTAGE
    findings = []
    for fault, signal in ((Fault.TIME, TIME), (Fault.VOLTAGE, VOLTAGE), (Fault.CURRENT, CURRENT)):
        wild = "out of order" if fault == Fault.TIME else "an error code or a spike"
        for what, chosen in (("no number", np.isnan(values)), (wild, ~np.isnan(values))):
            if len(own := np.flatnonzero(chosen & (faults == fault))):
                value = "" if np.isnan(values[own[0]]) else f" ({values[own[0]]:.6g})"
                findings.append(
                    f"{draft.header(signal)} is {what} in {counted(len(own), 'row')}, "
                    f"first at {time_s[own[0]]:,.10g} s{value}"
                )
    share, limit = len(rows) / table.rows, draft.facts.max_bad_share
    limit, allowed = (MAX_BAD_SHARE, SPIKE_ROWS) if limit is None else (limit, 0)
    if (share > limit and len(rows) > allowed) or len(rows) == table.rows:
        raise LogError(
            f"{len(rows):,} of its {table.rows:,} samples are bad ({share:.1%}), and the limit is "
            f"{100 * limit:g}%: {'; '.join(findings)}.\n"
            "Check the sensor and its leads. To use the rest, raise max_bad_share in socpipe.toml."
        )
    draft.repaired(
        f"Dropped {counted(len(rows), 'bad sample')} of {table.rows:,}: {'; '.join(findings)}."
    )
