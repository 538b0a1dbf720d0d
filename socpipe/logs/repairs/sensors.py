"""False readings in the optional columns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from socpipe.arrays import Array, Mask
from socpipe.columns import (
    AMBIENT_TEMPERATURE,
    CYCLE,
    LOGGED_SOC,
    OPTIONAL,
    STEP_ID,
    TIME,
    VOLTAGE,
    cell_voltage,
    cell_voltages,
)
from socpipe.logs.log import Log, in_rows
from socpipe.logs.quantities import COUNTS, DROPPED, TEMPERATURES
from socpipe.logs.reading.evidence import among_numbers, median_positive, quantile
from socpipe.logs.reading.probes import (
    COLDEST_C,
    DEAD_PROBE_C,
    HIGHEST_SOC,
    HOTTEST_C,
    choose_probe,
    settle_soc_unit,
)
from socpipe.signals import SPIKE_ROWS, Runs, find_spikes, interpolated

_HOTTEST_FIRE_C = 1_400
_SHORTEST_DEATH = 5
_LEAST_LEAP_C, _SPIKE_C = 3, 8
_MARGIN_ROWS = 20_000


def drop_empty_columns(log: Log) -> None:
    table = log.table
    table.drop(*filter(table.is_blank, table.names & {*OPTIONAL} - {*TEMPERATURES}))
    # Some writers number the rows under the name of the step.
    if STEP_ID in table and table.rows > 20 and np.mean(np.diff(table.sample(STEP_ID)) == 1) > 0.9:
        table.drop(STEP_ID)


def check_optional_columns(log: Log) -> None:
    table = log.table
    # The user may leave out one that other columns, or the lines above the header, could make.
    table.drop(*log.stated.left_out.intersection(OPTIONAL))
    for name in TEMPERATURES:
        choose_probe(log, name)
        if name in table and np.ptp(table.extremes(name)) > _LEAST_LEAP_C:
            blank_where(log, name, partial(_false_temperatures, name))
    if (stated_c := log.stated.ambient_temperature_celsius) is not None:
        table.compute(AMBIENT_TEMPERATURE, lambda time_s: np.full_like(time_s, stated_c), TIME)
    if LOGGED_SOC in table:
        settle_soc_unit(log)
    if LOGGED_SOC in table:
        blank_where(log, LOGGED_SOC, _false_states_of_charge)
    if cell_voltage(1) in table:
        _check_cell_voltages(log)
    if CYCLE in table:
        _check_cycle_count(log)


def _false_states_of_charge(soc: Array) -> Mask:
    bad: Mask = (soc < 1 - HIGHEST_SOC) | (soc > HIGHEST_SOC)
    soc = interpolated(soc, bad)
    return bad | find_spikes(soc, max(0.015, 3 * quantile(np.abs(np.diff(soc)), 0.9)))


def _check_cell_voltages(log: Log) -> None:
    """Keep the taps that are in use, if the log is of several cells in series."""
    table, columns = log.table, dict(log.layout.columns)
    taps = {name: columns.pop(name) for name in cell_voltages(table.names)}
    pack_v, number = np.nanmedian(table.sample(VOLTAGE)), 0
    for name, column in taps.items():
        typical_v = median_positive(table.sample(name))
        if typical_v > 500:
            log.rescale(1e-3, name)
            typical_v /= 1000
        if 0.5 < typical_v < min(5.5, pack_v / 1.5):
            number += 1
            table.compute(cell_voltage(number), np.asarray, name)
            columns[cell_voltage(number)] = column
    table.drop(*list(taps)[number:])
    log.layout = replace(log.layout, columns=columns)
    for name in list(taps)[:number]:
        blank_where(log, name, lambda v: (v <= 0) | (v > 6) | find_spikes(v, 1.5))


def repair_counts(log: Log) -> None:
    """A step or cycle number that is wild for a row or three takes the one above."""
    table = log.table
    for name in filter(table.__contains__, COUNTS):
        if len(rows := table.find(partial(_is_wild_count, name), name, margin=2 * SPIKE_ROWS)):
            above = np.setdiff1d(rows - 1, rows)
            table.assign(name, rows, table.at(name, above[above.searchsorted(rows) - 1]))
            log.repaired(
                f"{log.header(name)} is out of line {in_rows(rows)}. "
                "They were given the number of the row above."
            )


def _is_wild_count(name: str, count: Array) -> Mask:
    starts = np.flatnonzero(count[1:] != count[:-1]) + 1
    runs = Runs(starts[:-1], starts[1:])
    runs = runs.where(runs.lengths <= SPIKE_ROWS)
    own, (before, after) = count[runs.starts], (count[at] for at in runs.beside(len(count)))
    if name == STEP_ID:  # A pulse may be a step of one row between two of the same number.
        is_wild = (own < 0) | (own != own.round()) | (own > 50 * np.fmax(before, after) + 500)
    else:
        is_wild = (before <= after) & ((own < before) | (own > after)) & (after <= before + 1)
    return runs.where(is_wild & np.isfinite(own + before)).mask(len(count))


def _check_cycle_count(log: Log) -> None:
    table, header = log.table, log.header(CYCLE)
    if len(rows := table.find(lambda count: np.abs(count - count.round()) > 1e-6, CYCLE)):
        log.warn(
            f"{header} is not a whole number {in_rows(rows)}, so it is left out. "
            f"If another column counts cycles, state columns.{CYCLE} in socpipe.toml."
        )
        table.drop(CYCLE)
    elif not log.layout.format.cycle_counts_loops and len(rows := table.decreases(CYCLE)):
        log.warn(f"The cycle count ({header}) falls {in_rows(rows)}. Cycles may share a number.")


def _false_temperatures(name: str, celsius: Array) -> Mask:
    """An open probe leaps to a fixed value. A cell that runs away climbs, and is believed."""
    rows, bad = len(celsius), (celsius < COLDEST_C) | (celsius > _HOTTEST_FIRE_C)
    celsius = interpolated(celsius, bad)
    for code in (*DEAD_PROBE_C, *np.unique(celsius[celsius > HOTTEST_C])[:20]):
        runs = Runs.of(celsius == code)
        lasts = (runs.stops == rows) & (runs.lengths >= _SHORTEST_DEATH)
        leaps = runs.heights(celsius) > np.where(lasts, _LEAST_LEAP_C, _SPIKE_C)
        if code > HOTTEST_C:
            leaps &= runs.heights(celsius) > code / 2
        # A chamber's set point leaps too, and may well be 0.
        if name == AMBIENT_TEMPERATURE and code < HOTTEST_C:
            leaps &= lasts & (code == 0)
        bad |= runs.where(leaps).mask(rows)
    return bad | find_spikes(interpolated(celsius, bad), _SPIKE_C)


def blank_where(log: Log, name: str, find: Callable[[Array], Mask]) -> None:
    """A bad reading of an optional column costs that reading, and not its row."""
    if len(rows := log.table.find(partial(among_numbers, find), name, margin=_MARGIN_ROWS)):
        log.table.assign(name, rows, np.nan)
        log.table.assign(DROPPED, np.setdiff1d(rows, rows + 1), 1.0)
        log.repaired(
            f"{log.header(name)} is an error code or a spike {in_rows(rows)}. "
            "Those readings were blanked."
        )
