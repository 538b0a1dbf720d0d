"""A bad sample costs that sample.

Bad values are replaced by estimates at first, so that no other repair is misled by them. Their
rows are dropped last, and the charge that flowed in them stays in the count.
"""

import numpy as np

from socpipe.arrays import Rows
from socpipe.columns import CURRENT, NET_CAPACITY, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.log import Log, counted
from socpipe.logs.quantities import BAD_VALUE, DROPPED, FAULT, Fault
from socpipe.logs.reading.evidence import last_digit, quantile
from socpipe.logs.repairs.counter import count_from_current
from socpipe.logs.repairs.spikes import SpikeSearch, Usual, longest_burst, runs_of_rows
from socpipe.signals import SHORTEST_GAP_S, SPIKE_ROWS

MAX_BAD_SHARE = 0.05


def mask_bad_samples(log: Log) -> None:
    """Mark the rows with a bad voltage or current, and put estimates in place of the values."""
    table, clock = log.table, log.clock
    current_a = table.sample(CURRENT)
    usual = Usual(
        quantile(np.abs(table.sample(VOLTAGE)), 0.5),
        quantile(np.abs(current_a), 0.93),
        last_digit(current_a),
        longest_burst(table.rows),
    )
    found = []
    blocks = table.padded(clock, VOLTAGE, CURRENT, margin=usual.longest_burst + 10)
    for start, own, (time_s, voltage_v, current_a) in blocks:
        if not usual.holds_for(voltage_v, current_a):
            search = SpikeSearch(time_s, voltage_v, current_a, usual)
            bad_v, bad_a = search.find_bad()
            fault = np.select([bad_v & bad_a, bad_v], [Fault.BOTH, Fault.VOLTAGE], Fault.CURRENT)
            values = (
                fault,
                np.where(bad_v, voltage_v, current_a),
                search.voltage_v,
                search.current_a,
            )
            rows = np.flatnonzero((bad_v | bad_a)[own])
            found.append((start + rows, [each[own][rows] for each in values]))
    # Not before every block has seen its margins as they were.
    for rows, (fault, value, voltage_v, current_a) in found:
        is_first = np.isnan(table.at(FAULT, rows))
        table.assign(FAULT, rows[is_first], fault[is_first])
        table.assign(BAD_VALUE, rows[is_first], value[is_first])
        table.assign(VOLTAGE, rows, voltage_v)
        table.assign(CURRENT, rows, current_a)


def drop_bad_samples(log: Log) -> None:
    """Drop the marked rows. The charge that flowed during them stays in the count."""
    table = log.table
    if FAULT in table and len(rows := table.find(np.isfinite, FAULT)):
        log.repaired(
            f"Dropped {counted(len(rows), 'bad sample')} of {table.rows:,}: {_findings(log, rows)}."
        )
        if NET_CAPACITY not in table and NET_CAPACITY not in log.stated.left_out:
            count_from_current(log, rows, unknown=_unknown_charge(log, rows))
        table.assign(DROPPED, runs_of_rows(rows).beside(table.rows)[0], 1.0)
        table.remove(rows)
    table.drop(FAULT, BAD_VALUE)


def report_events(log: Log) -> None:
    """A leap in voltage that was kept, since it lasts or the current goes with it."""
    table = log.table
    usual_v = quantile(table.sample(VOLTAGE), 0.5)
    rows = table.find_changes(lambda jump_v: np.abs(jump_v) > 0.5 * usual_v, VOLTAGE)
    rows = rows[table.change(TIME, rows) <= SHORTEST_GAP_S]
    if usual_v > 2 and len(rows):
        (before_v, after_v), (_, after_a), (_, time_s) = (
            table.at(name, [rows[0] - 1, rows[0]]) for name in (VOLTAGE, CURRENT, TIME)
        )
        cause = "a short circuit" if after_v + before_v < 2 * usual_v else "an over-voltage"
        log.warn(
            f"At {time_s:,.10g} s the voltage leaps from {before_v:.4g} V to {after_v:.4g} V, at "
            f"{after_a:.4g} A. It may be {cause} or a loose lead, so the rows are kept."
        )


def _unknown_charge(log: Log, rows: Rows) -> Rows:
    """The rows after long runs in which neither the current nor the voltage tells the load."""
    table = log.table
    runs = runs_of_rows(rows[table.at(FAULT, rows) >= Fault.CURRENT])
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


def _findings(log: Log, rows: Rows) -> str:
    table = log.table
    faults, values, time_s = (table.at(name, rows) for name in (FAULT, BAD_VALUE, TIME))
    faults[faults == Fault.BOTH] = Fault.VOLTAGE
    findings = []
    for fault, name in ((Fault.TIME, TIME), (Fault.VOLTAGE, VOLTAGE), (Fault.CURRENT, CURRENT)):
        wild = "out of order" if fault == Fault.TIME else "an error code or a spike"
        for what, chosen in (("no number", np.isnan(values)), (wild, ~np.isnan(values))):
            if len(own := np.flatnonzero(chosen & (faults == fault))):
                value = "" if np.isnan(values[own[0]]) else f" ({values[own[0]]:.6g})"
                findings.append(
                    f"{log.header(name)} is {what} in {counted(len(own), 'row')}, "
                    f"first at {time_s[own[0]]:,.10g} s{value}"
                )
    return "; ".join(findings)


def refuse_too_many(log: Log) -> None:
    table = log.table
    rows = table.find(np.isfinite, FAULT) if FAULT in table else np.empty(0, np.intp)
    share, limit = len(rows) / table.rows, log.stated.max_bad_share
    limit, allowed = (MAX_BAD_SHARE, SPIKE_ROWS) if limit is None else (limit, 0)
    if (share > limit and len(rows) > allowed) or len(rows) == table.rows:
        raise LogError(
            f"{len(rows):,} of its {table.rows:,} samples are bad ({share:.1%}), and the limit is "
            f"{100 * limit:g}%: {_findings(log, rows)}.\n"
            "Check the sensor and its leads. To use the rest, raise max_bad_share in socpipe.toml."
        )
