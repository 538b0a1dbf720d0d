"""Optional columns that say nothing, stop saying it, or are not wanted."""

from dataclasses import replace

import numpy as np

from socpipe.columns import (
    AMBIENT_TEMPERATURE,
    LOGGED_SOC,
    NET_CAPACITY,
    OPTIONAL,
    STEP_ID,
    VOLTAGE,
    cell_voltage,
    cell_voltages,
)
from socpipe.logs.draft import Draft
from socpipe.logs.repairs.intervals import median_positive
from socpipe.logs.signals import TEMPERATURES
from socpipe.logs.table import Table

_COLDEST_C, _HOTTEST_C = -100, 400
_SHORTEST_DEATH = 5
_LOWEST_SOC, _HIGHEST_SOC = -0.25, 1.25


def drop_empty_columns(table: Table) -> None:
    for name in table.names.intersection(OPTIONAL):
        if not any(np.isfinite(values).any() for (values,) in table.blocks(name)):
            table.drop(name)
    # Some writers number the rows under the name of the step.
    if STEP_ID in table and table.rows > 20 and np.mean(np.diff(table.sample(STEP_ID)) == 1) > 0.9:
        table.drop(STEP_ID)


def drop_unwanted_columns(draft: Draft) -> None:
    """Those that the user leaves out, though other columns or the preamble could make them."""
    draft.table.drop(*draft.facts.left_out.intersection(OPTIONAL))
    if NET_CAPACITY in draft.facts.left_out:
        draft.counters = ()


def check_temperatures(draft: Draft) -> None:
    for signal in TEMPERATURES:
        if signal in draft.table:
            _check_unit(draft, signal)
            _blank_if_dead(draft, signal)
    if (stated_c := draft.facts.ambient_temperature_celsius) is not None:
        numbers = draft.table.row_numbers()
        draft.table.put(AMBIENT_TEMPERATURE, (np.full(len(rows), stated_c) for rows in numbers))


def check_logged_soc(draft: Draft) -> None:
    """Make a fraction of it, whether it is written as one or in percent."""
    table = draft.table
    if LOGGED_SOC not in table:
        return
    low, high = np.nanquantile(table.sample(LOGGED_SOC), [0.05, 0.95])
    scale = draft.header_scale(LOGGED_SOC)
    if not draft.unit_is_stated(LOGGED_SOC):
        if scale is None and high > _HIGHEST_SOC:
            draft.rescale(0.01, LOGGED_SOC)
            high /= 100
        elif scale == 0.01 and 0.002 < high <= _HIGHEST_SOC / 100 and high - low > 0:
            draft.rescale(100, LOGGED_SOC)
            draft.repaired(f"{draft.header(LOGGED_SOC)} stays below 1.25, so it is a fraction.")
    if high > _HIGHEST_SOC:
        draft.warn(
            f"{draft.header(LOGGED_SOC)} is neither a fraction nor in percent, and is left out. "
            f'State its unit in socpipe.toml, as in units.{LOGGED_SOC} = "0.1 %".'
        )
    if high > _HIGHEST_SOC or table.extremes(LOGGED_SOC) == (0, 0):
        table.drop(LOGGED_SOC)
    else:
        table.compute(
            LOGGED_SOC,
            lambda soc: np.where((soc < _LOWEST_SOC) | (soc > _HIGHEST_SOC), np.nan, soc),
        )


def check_cell_voltages(draft: Draft) -> None:
    """Keep the taps that are in use, if the log is of several cells in series."""
    table, columns = draft.table, dict(draft.layout.columns)
    taps = {name: columns.pop(name) for name in cell_voltages(table.names)}
    if not taps:
        return
    pack_v, number = np.nanmedian(table.sample(VOLTAGE)), 0
    for name, column in taps.items():
        typical_v = median_positive(table.sample(name))
        if typical_v > 500:
            draft.rescale(1e-3, name)
            typical_v /= 1000
        if 0.5 < typical_v < min(5.5, pack_v / 1.5):
            number += 1
            table.compute(cell_voltage(number), np.asarray, name)
            columns[cell_voltage(number)] = column
    table.drop(*list(taps)[number:])
    draft.layout = replace(draft.layout, columns=columns)


def _check_unit(draft: Draft, signal: str) -> None:
    low, high = draft.table.extremes(signal)
    if 220 < low <= high < 370 and not draft.unit_is_stated(signal):
        draft.table.compute(signal, lambda kelvin: kelvin - 273.15)
        draft.repaired(f"{draft.header(signal)} reads about {low:.0f}, so it is in kelvin.")


def _blank_if_dead(draft: Draft, signal: str) -> None:
    """An open probe reads a fixed value that is impossible, or leaps to exactly zero."""
    table = draft.table
    last = table.at(signal, [table.rows - 1])[0]
    if last != 0 and not (last < _COLDEST_C or last > _HOTTEST_C):
        return
    changes = table.find(lambda values: (values[1:] == last) & (values[:-1] != last), signal)
    since = int(changes[-1]) if len(changes) else 0
    if since == 0:
        could_be_set = signal == AMBIENT_TEMPERATURE or not draft.layout.format.is_cycler
        if last != 0 or not could_be_set:
            table.drop(signal)
            draft.repaired(f"{draft.header(signal)} reads {last:g} throughout: there is no probe.")
    elif (
        table.rows - since >= _SHORTEST_DEATH
        and not abs(table.at(signal, [since - 1])[0] - last) < 3
    ):
        pairs = zip(table.blocks(signal), table.row_numbers(), strict=True)
        table.put(signal, (np.where(rows < since, values, np.nan) for (values,), rows in pairs))
        draft.repaired(
            f"{draft.header(signal)} leaps to {last:g} at row {since + 1:,} and stays there: "
            "the probe has failed. It is blank from there on."
        )
