"""A bad sample costs that sample.

Bad values are replaced by estimates at first, so that nothing else is misled by them. Their rows
are dropped last, and the charge that flowed in them stays in the count.
"""

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.columns import CURRENT, NET_CAPACITY, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.log import Log, counted
from socpipe.logs.quantities import BAD, DROPPED
from socpipe.logs.reading.evidence import gap_rows, last_digit, quantile
from socpipe.logs.repairs.counter import count_charge
from socpipe.logs.repairs.spikes import SpikeSearch, longest_burst
from socpipe.signals import SHORTEST_GAP_S, SPIKE_ROWS

MAX_BAD_SHARE = 0.05


def mask_bad_samples(log: Log) -> None:
    """Mark the rows with a bad voltage or current, and put estimates in place of the values."""
    table = log.table
    current_a, usual_v = table.sample(CURRENT), quantile(np.abs(table.sample(VOLTAGE)), 0.5)
    usual_a = quantile(np.abs(current_a), 0.93)
    least_a = max(0.1 * usual_a, 10 * last_digit(current_a))
    search = SpikeSearch(usual_v, usual_a, least_a, longest_burst(table.rows))
    found: dict[str, list[Array]] = {VOLTAGE: [], CURRENT: []}
    for start, own, signals in table.padded(log.clock, VOLTAGE, CURRENT, margin=search.burst + 10):
        for name, bad, values in zip(found, search.find_bad(*signals), signals[1:], strict=True):
            found[name].append(np.array([start + np.flatnonzero(bad[own]), values[own][bad[own]]]))
    # Not before every block has seen its margins as they were.
    for name, pieces in found.items():
        rows, estimates = np.hstack(pieces)
        log.mark_bad(name, rows := rows.astype(np.intp), "an error code or a spike")
        table.assign(name, rows, estimates)


def refuse_too_many(log: Log) -> None:
    count, limit = len(_bad_rows(log)), log.stated.max_bad_share
    limit, allowed = (MAX_BAD_SHARE, SPIKE_ROWS) if limit is None else (limit, 0)
    if count > max(limit * log.rows, allowed) or count == log.rows:
        raise LogError(
            f"{count:,} of its {log.rows:,} samples are bad ({count / log.rows:.1%}), and the "
            f"limit is {100 * limit:g}%: {'; '.join(log.faults)}.\n"
            "Check the sensor and its leads. To use the rest, raise max_bad_share in socpipe.toml."
        )


def drop_bad_samples(log: Log) -> None:
    table = log.table
    if len(rows := _bad_rows(log)):
        dropped = counted(len(rows), "bad sample")
        log.repaired(f"Dropped {dropped} of {table.rows:,}: {'; '.join(log.faults)}.")
        if NET_CAPACITY not in table and NET_CAPACITY not in log.stated.left_out:
            _keep_charge(log, rows)
        table.remove(rows)
        table.assign(DROPPED, np.unique((rows - np.arange(len(rows)) - 1).clip(0)), 1.0)
    table.drop(BAD)


def _bad_rows(log: Log) -> Rows:
    return log.table.find(np.isfinite, BAD) if BAD in log.table else np.empty(0, np.intp)


def _keep_charge(log: Log, dropped: Rows) -> None:
    """Give the log a count of its own, which is blank where the load is not known."""
    table = log.table
    before, after = np.setdiff1d(dropped - 1, dropped), np.setdiff1d(dropped + 1, dropped)
    loads_a = np.array([table.at(CURRENT, each) for each in (before, before + 1, after - 1, after)])
    is_steady = np.ptp(loads_a, axis=0) <= 0.01 * np.abs(loads_a).max(axis=0)
    if is_steady.all() and (after - before).max() <= 6:
        return
    count_charge(table, [])
    # The voltage tells the load for a while, and not at all if it is bad too.
    longest = np.array([np.inf, longest_burst(table.rows), SPIKE_ROWS])
    is_unknown = after - before - 1 > longest[table.at(BAD, before + 1).astype(int)]
    is_unknown &= ~is_steady & (table.at(TIME, after) - table.at(TIME, before) > SHORTEST_GAP_S)
    # A blank in a dropped row would go with it.
    gaps = gap_rows(table)
    gaps = np.where(np.isin(gaps, dropped), after.take(after.searchsorted(gaps), mode="clip"), gaps)
    table.assign(NET_CAPACITY, np.union1d(gaps, after[is_unknown]), np.nan)
    log.counters = (CURRENT,)


def report_events(log: Log) -> None:
    """A leap in voltage that was kept, since it lasts or the current goes with it."""
    table = log.table
    usual_v = quantile(table.sample(VOLTAGE), 0.5)
    rows = table.find_changes(lambda jump_v: np.abs(jump_v) > 0.5 * usual_v, VOLTAGE)
    rows = rows[table.change(TIME, rows) <= SHORTEST_GAP_S][:1]
    if usual_v > 2 and len(rows):
        before_v, after_v = table.at(VOLTAGE, [rows[0] - 1, rows[0]])
        cause = "a short circuit" if after_v + before_v < 2 * usual_v else "an over-voltage"
        log.warn(
            f"At {table.at(TIME, rows)[0]:,.10g} s the voltage leaps from {before_v:.4g} V to "
            f"{after_v:.4g} V. It may be {cause} or a loose lead, so the rows are kept."
        )
