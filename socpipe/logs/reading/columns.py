"""Which of several columns are the battery's voltage and current, and those made of others."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import polars as pl

from socpipe import columns as c
from socpipe.arrays import Array
from socpipe.errors import LogError, RowError
from socpipe.logs import quantities as q
from socpipe.logs.log import Log
from socpipe.logs.naming import UNKNOWN_WORD
from socpipe.logs.reading import choose
from socpipe.logs.reading.evidence import fit_battery
from socpipe.logs.robust import agreement, peak, quantile, tamed
from socpipe.signals import interpolated

_UNSURE = UNKNOWN_WORD - 1
_ANSWER = 5.0
"""What it is worth that a voltage answers a current, against the doubt in their headers."""


def choose_columns(log: Log) -> None:
    table, columns, sign = log.table, log.layout.columns, log.layout.format.positive_current
    if log.layout.format.is_plain and table.names - {*log.stated.columns} >= {c.TIME, c.UNIX_TIME}:
        # A column called `Runtime` may be the time that is left.
        together = np.sign(np.diff(table.sample(c.TIME)) * np.diff(table.sample(c.UNIX_TIME)))
        if agreement(together) < 0.3 < np.ptp(table.extremes(c.UNIX_TIME)):
            log.take(c.TIME, None)
    for name in filter(table.__contains__, (c.VOLTAGE, c.CURRENT)):
        # A flight controller that lacks the sensor writes -1, in amperes or in hundredths.
        is_absent = sign == "discharge" and {*table.extremes(name)} < {-1, -0.01}
        if is_absent or all(map(table.is_blank, log.rivals(name))):
            raise RowError(
                f"line {log.layout.first_row + 1}: there is no reading under {log.header(name)}, "
                "here or below. Export the log again, or name the right column in socpipe.toml."
            )
    rivals = [*log.rivals(c.VOLTAGE), *log.rivals(c.CURRENT)]
    if any(" " in name or columns[name].doubt >= _UNSURE for name in rivals):
        _choose_pair(log)


def _choose_pair(log: Log) -> None:
    table, columns = log.table, log.layout.columns
    time_s = table.sample(log.clock)
    order = np.argsort(time_s, kind="stable") if log.row_is_reading else slice(None)
    # The readings of one poll come in a burst, after which the wait would pass for a gap.
    time_s = np.arange(len(time_s), dtype=float) if log.row_is_reading else time_s

    def held(name: str) -> Array:
        values = pl.Series(tamed(table.sample(name))[order], nan_to_null=True)
        return values.forward_fill().to_numpy()

    voltages, currents = (_distinct(log, each, held) for each in (c.VOLTAGE, c.CURRENT))
    # The sum of the cells has no rival, and nor has a current that is made of two.
    voltages, currents = voltages or {"": held(c.cell_voltage(1))}, currents or {"": 0 * time_s}
    doubts = {"": 0.0} | {name: columns[name].doubt for name in columns}
    answers = {
        (v, a): abs(fit_battery(time_s, voltages[v], currents[a]).at_steps)
        for v, a in product(voltages, currents)
    }
    for place, quantity in enumerate((c.VOLTAGE, c.CURRENT)):
        # Each column counts with its best partner. Unknown words need the rows to bear them out.
        borne_out = [n for n in answers if answers[n] > 0.6 or doubts[n[place]] < _UNSURE]
        costs = {n: doubts[n[0]] + doubts[n[1]] - _ANSWER * answers[n] for n in borne_out}
        best = {n[place]: costs[n] for n in sorted(costs, key=costs.__getitem__, reverse=True)}
        word = quantity.partition("_")[0]
        if not best:
            raise LogError(
                f"no column is recognised as {word}: {log.header(quantity)} may be of something "
                "else, since no voltage answers a current. If the battery's own is there, state "
                f'columns.{quantity} = "HEADER" in socpipe.toml.'
            )
        names = {log.header(name)[1:-1]: name for name in best}
        doubt = f"several columns could be the battery's {word}"
        by_header = {header: best[name] for header, name in names.items()}
        chosen = names[choose(log, f"columns.{quantity}", by_header, doubt)]
        answers = {pair: answer for pair, answer in answers.items() if pair[place] == chosen}
        log.take(quantity, chosen)


def _distinct(log: Log, quantity: str, held: Callable[[str], Array]) -> dict[str, Array]:
    """The rivals that are in use. Of those that tell the same, the one with the best header."""
    every = {name: held(name) for name in log.rivals(quantity)}
    sizes = {name: peak(values) for name, values in every.items()}
    # A battery may rest throughout.
    live = [n for n in every if sizes[n] or n == c.CURRENT] or list(every)[:1]
    kept: list[str] = live[:1]

    def is_as_large(name: str, other: str) -> bool:
        """In the same unit or in a thousandth of it."""
        return bool(abs((np.log10(sizes[name] / sizes[other]) + 1.5) % 3 - 1.5) < 0.06)

    def tells_the_same(name: str, other: str) -> bool:
        pair = np.compress(np.isfinite(every[name] + every[other]), [every[name], every[other]], 1)
        is_alike = pair.size > 4 and abs(np.corrcoef(pair)[0, 1]) > 0.9
        return bool(is_alike) and (quantity == c.VOLTAGE or is_as_large(name, other))

    for name in live[1:] if log.layout.format.is_plain else ():
        is_cell = ["cell" in log.header(each).lower() for each in (kept[0], name)]
        if quantity == c.VOLTAGE and is_cell == [False, True] and is_as_large(name, kept[0]):
            kept[0] = name  # A pack of one cell, whose own voltage is free of the leads' drop.
        elif not any(tells_the_same(name, other) for other in kept):
            kept.append(name)
    return {name: every[name] for name in kept}


def derive_voltage(log: Log) -> None:
    table, column = log.table, log.layout.columns.get(c.VOLTAGE)
    is_electrode = column and column.header.name == "ewe" and c.VOLTAGE not in log.stated.columns
    if c.VOLTAGE not in table:
        cells = c.cell_voltages(table.names)
        table.compute(c.VOLTAGE, lambda *cells_v: np.sum(cells_v, axis=0).round(9), *cells)
        log.explain(f"It has no total voltage, so that is the sum of its {len(cells)} cells.")
    elif is_electrode and np.abs(table.extremes(q.COUNTER_ELECTRODE)).max() > 0:
        table.compute(c.VOLTAGE, np.subtract, c.VOLTAGE, q.COUNTER_ELECTRODE)
        log.repaired(
            f"The cell has a reference electrode. Its voltage is {log.header(c.VOLTAGE)} less "
            f"{log.header(q.COUNTER_ELECTRODE)}."
        )
    elif log.layout.format.is_plain and quantile(table.sample(c.VOLTAGE), 0.9) < -2:
        table.compute(c.VOLTAGE, np.negative)
        log.repaired("The voltage is negative, as with swapped leads. Its sign was turned.")
    table.drop(q.COUNTER_ELECTRODE)


def derive_current(log: Log) -> None:
    table, columns, sources = log.table, log.layout.columns, log.layout.current_sources
    made_of = " less ".join(map(log.header, sources))
    if len(sources) == 2:
        table.compute(c.CURRENT, _net_current_a, *sources)
        log.explain(f"The current is {made_of}.")
        first, texts = columns[sources[0]], (columns[name].header.text for name in sources)
        columns[c.CURRENT] = replace(first, header=replace(first.header, text=", ".join(texts)))
    elif not sources:
        table.compute(c.CURRENT, np.zeros_like, c.VOLTAGE)
        log.repaired("It has no current column, as in an open-circuit technique. Current is 0.")
    elif sources != (c.CURRENT,):
        table.compute_intervals(c.CURRENT, partial(_mean_current_a, sources), log.clock, *sources)
        log.repaired(f"It has no current column, so one is made from {made_of} and the time.")
    table.drop(q.CHARGE_CURRENT, q.DISCHARGE_CURRENT, q.CHARGE_STEP)


def _net_current_a(charge_a: Array, discharge_a: Array) -> Array:
    """The one that is not flowing may be left blank."""
    net_a = np.nan_to_num(np.abs(charge_a)) - np.nan_to_num(np.abs(discharge_a))
    return np.where(np.isnan(charge_a) & np.isnan(discharge_a), np.nan, net_a)


def _mean_current_a(sources: tuple[str, ...], time_s: Array, charge_ah: Array) -> Array:
    """Over the interval before each row. A row with no interval takes after its neighbours."""
    moved_ah = np.diff(charge_ah) if c.NET_CAPACITY in sources else charge_ah[1:]
    interval_s = np.diff(time_s)
    has_none = ~(interval_s > 0)
    return interpolated(3600 * moved_ah / np.where(has_none, np.inf, interval_s), has_none)
