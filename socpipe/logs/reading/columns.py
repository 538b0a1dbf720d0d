"""Which of several columns are the battery's voltage and current, and those made of others."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.columns import CURRENT, CYCLE, NET_CAPACITY, TIME, UNIX_TIME, VOLTAGE, cell_voltages
from socpipe.errors import LogError
from socpipe.logs.log import Log
from socpipe.logs.naming import UNKNOWN_WORD
from socpipe.logs.quantities import (
    CHANNEL,
    CHARGE_CURRENT,
    CHARGE_STEP,
    COUNTER_ELECTRODE,
    COUNTERS,
    DISCHARGE_CURRENT,
    FREQUENCY,
)
from socpipe.logs.reading.choice import choose
from socpipe.logs.reading.evidence import agreement, fit_battery, quantile, tamed
from socpipe.logs.refusals import BY_CYCLE, IMPEDANCE_SWEEP, NotALogError, RowError
from socpipe.signals import interpolated

_ANSWER = 5.0
"""What it is worth that a voltage answers a current, against the doubt in their headers."""


def refuse_other_tables(log: Log) -> None:
    """Those that have a log's headers, and are no log of one battery."""
    table = log.table
    # A few sweeps within a cycling test are part of it.
    if FREQUENCY in table and np.mean(table.sample(FREQUENCY) > 0) > 0.9:
        raise NotALogError(IMPEDANCE_SWEEP)
    table.drop(FREQUENCY)
    if CYCLE in table and table.names & set(COUNTERS) and table.rows > 2:
        is_by_cycle = np.mean(np.diff(table.sample(CYCLE)) >= 1) > 0.9
        if is_by_cycle and quantile(np.diff(table.sample(log.clock)), 0.5) > 300:
            raise NotALogError(BY_CYCLE)


def refuse_mixed_batteries(log: Log) -> None:
    """Where batteries take turns, each row is more like one further up than like the last."""
    if log.layout.format.is_plain and log.rows > 50 and CHANNEL not in log.stated.columns:
        voltage_v = log.table.sample(VOLTAGE)
        last_v, *others_v = (
            quantile(np.abs(voltage_v[n:] - voltage_v[:-n]), 0.5) for n in range(1, 17)
        )
        if last_v > max(2.5 * min(others_v), 0.002 * quantile(voltage_v, 0.5)):
            raise LogError(
                "its rows seem to be of several batteries in turn. Name the column that tells them "
                f'apart, as in columns.{CHANNEL} = "HEADER", in socpipe.toml; or "" if none does.'
            )


def choose_columns(log: Log) -> None:
    table, columns = log.table, log.layout.columns
    if log.layout.format.is_plain and table.names - {*log.stated.columns} >= {TIME, UNIX_TIME}:
        # A column called `Runtime` may be the time that is left.
        together = np.sign(np.diff(table.sample(TIME)) * np.diff(table.sample(UNIX_TIME)))
        if agreement(together) < 0.3 < np.ptp(table.extremes(UNIX_TIME)):
            log.take(TIME, None)
    names = [log.rivals(VOLTAGE), log.rivals(CURRENT)]
    is_sure = all(len(each) < 2 for each in names)
    if not (is_sure and all(columns[n].doubt < UNKNOWN_WORD - 1 for each in names for n in each)):
        _choose_pair(log)
    for name in filter(table.__contains__, (VOLTAGE, CURRENT)):
        if table.is_blank(name):
            raise RowError(
                f"line {log.layout.first_row + 1}: there is no number under {log.header(name)}, "
                "here or below. Export the log again, or name the right column in socpipe.toml."
            )


def _choose_pair(log: Log) -> None:
    table, columns = log.table, log.layout.columns
    time_s = table.sample(log.clock)
    order = np.argsort(time_s, kind="stable") if log.row_is_reading else slice(None)

    def held(name: str) -> Array:
        values = pl.Series(tamed(table.sample(name))[order], nan_to_null=True)
        return values.forward_fill().to_numpy()

    rivals = {each: _distinct(log, each, held) for each in (VOLTAGE, CURRENT)}
    answers = {
        (v, a): abs(fit_battery(time_s[order], rivals[VOLTAGE][v], rivals[CURRENT][a]).at_steps)
        for v, a in product(*rivals.values())
    }
    for place, (quantity, names) in enumerate(rivals.items()):
        if not names:
            continue
        costs = {columns[name].header.text: columns[name].doubt for name in names}
        for pair, answer in answers.items():
            other = columns[pair[1 - place]].doubt - min(
                columns[n[1 - place]].doubt for n in answers
            )
            own = columns[pair[place]]
            costs[own.header.text] = min(
                costs[own.header.text], own.doubt + other - _ANSWER * answer
            )
        word = quantity.partition("_")[0]
        # A header that says little is believed only if the rows bear it out.
        if min(costs.values()) >= UNKNOWN_WORD - 1.5:
            raise LogError(
                f"no column is recognised as {word}: {' or '.join(map(log.header, names))} may be "
                "of something else, since no voltage answers a current. If it is the battery's, "
                f'state columns.{quantity} = "HEADER" in socpipe.toml.'
            )
        doubt = f"several columns could be the battery's {word}"
        header = choose(log, f"columns.{quantity}", costs, doubt)
        chosen = next(name for name in names if columns[name].header.text == header)
        answers = {pair: answer for pair, answer in answers.items() if pair[place] == chosen}
        rivals[quantity] = {chosen: names[chosen]}
    for quantity, names in rivals.items():
        log.take(quantity, next(iter(names), None))


def _distinct(log: Log, quantity: str, held: Callable[[str], Array]) -> dict[str, Array]:
    """The rivals that are in use. Of those that tell the same, the one with the best header."""
    every = {name: held(name) for name in log.rivals(quantity)}
    live = {name: values for name, values in every.items() if (np.abs(values) > 0).any()}
    if quantity == CURRENT or not live:  # A battery may rest throughout.
        live = {n: v for n, v in every.items() if n in live or n == quantity}
    kept: dict[str, Array] = {}
    for name, values in live.items():
        for other, others in list(kept.items()):
            both = np.isfinite(values + others)
            ratio = quantile(np.abs(values), 0.9) / (quantile(np.abs(others), 0.9) or np.nan)
            is_as_large = abs((np.log10(ratio) + 1.5) % 3 - 1.5) < 0.06
            is_cell = ["cell" in log.layout.columns[n].header.name for n in (other, name)]
            if quantity == VOLTAGE and is_as_large and is_cell == [False, True]:
                # A pack of one cell, whose own voltage is free of the leads' drop.
                kept[name] = values
                del kept[other]
                break
            is_alike = both.sum() > 2 and abs(np.corrcoef(values[both], others[both])[0, 1]) > 0.9
            if not log.layout.format.is_plain or (
                is_alike and (is_as_large or quantity == VOLTAGE)
            ):
                break
        else:
            kept[name] = values
    return kept


def derive_voltage(log: Log) -> None:
    table, column = log.table, log.layout.columns.get(VOLTAGE)
    is_electrode = column and column.header.name == "ewe" and VOLTAGE not in log.stated.columns
    if VOLTAGE not in table:
        cells = cell_voltages(table.names)
        table.compute(VOLTAGE, lambda *cells_v: np.sum(cells_v, axis=0).round(9), *cells)
        log.explain(f"It has no total voltage, so that is the sum of its {len(cells)} cells.")
    elif (
        is_electrode
        and not table.is_blank(COUNTER_ELECTRODE)
        and any(table.extremes(COUNTER_ELECTRODE))
    ):
        table.compute(VOLTAGE, np.subtract, VOLTAGE, COUNTER_ELECTRODE)
        log.repaired(
            f"The cell has a reference electrode. Its voltage is {log.header(VOLTAGE)} less "
            f"{log.header(COUNTER_ELECTRODE)}."
        )
    table.drop(COUNTER_ELECTRODE)


def derive_current(log: Log) -> None:
    table, sources = log.table, log.layout.current_sources
    if sources == (CHARGE_CURRENT, DISCHARGE_CURRENT):
        table.compute(CURRENT, _net_current_a, *sources)
        log.explain(f"The current is {' less '.join(map(log.header, sources))}.")
    elif sources in ((CHARGE_STEP,), (NET_CAPACITY,)):
        mean_a = partial(_mean_current_a, sources[0])
        table.compute_intervals(CURRENT, mean_a, log.clock, *sources)
        log.repaired(
            f"It has no current column, so the current is worked out from "
            f"{log.header(sources[0])} and the time."
        )
    elif not sources:
        table.compute(CURRENT, np.zeros_like, VOLTAGE)
        log.repaired("It has no current column, as in an open-circuit technique. Current is 0.")
    table.drop(CHARGE_CURRENT, DISCHARGE_CURRENT, CHARGE_STEP)


def _net_current_a(charge_a: Array, discharge_a: Array) -> Array:
    """The one that is not flowing may be left blank."""
    net_a = np.nan_to_num(np.abs(charge_a)) - np.nan_to_num(np.abs(discharge_a))
    return np.where(np.isnan(charge_a) & np.isnan(discharge_a), np.nan, net_a)


def _mean_current_a(name: str, time_s: Array, charge_ah: Array) -> Array:
    """Over the interval before each row. A row with no interval takes after its neighbours."""
    moved_ah = np.diff(charge_ah) if name == NET_CAPACITY else charge_ah[1:]
    interval_s = np.diff(time_s)
    has_none = ~(interval_s > 0)
    return interpolated(3600 * moved_ah / np.where(has_none, np.inf, interval_s), has_none)
