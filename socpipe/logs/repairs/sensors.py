"""The optional columns. A bad reading in one of them is blanked, and its row is kept."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from socpipe.arrays import Array, Mask
from socpipe.columns import (
    AMBIENT_TEMPERATURE,
    CYCLE,
    LOGGED_SOC,
    NET_CAPACITY,
    OPTIONAL,
    STEP_ID,
    VOLTAGE,
    cell_voltage,
    cell_voltages,
)
from socpipe.logs.draft import Draft, counted
from socpipe.logs.repairs.intervals import changes, median_positive, quantile
from socpipe.logs.runs import paired
from socpipe.logs.signals import COUNTS, DROPPED, TEMPERATURES
from socpipe.logs.table import Table
from socpipe.signals import SPIKE_ROWS, Runs, find_spikes, interpolated

_COLDEST_C, _HOTTEST_C = -100, 400
_HOTTEST_FIRE_C = 1_400
_DEAD_PROBE_C = (0, -40, -50, -55, -99, -99.9, 85, 99, 99.9, 127, 215, 255, 327.67)
_SHORTEST_DEATH = 5
_LEAST_LEAP_C, _SPIKE_C = 3, 8
_MARGIN_ROWS = 20_000
_BAD = "bad reading"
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
        if signal in draft.table:
            _blank_false_temperatures(draft, signal)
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
        _blank(draft, LOGGED_SOC, _false_states_of_charge)


def _false_states_of_charge(soc: Array) -> Mask:
    bad: Mask = (soc < _LOWEST_SOC) | (soc > _HIGHEST_SOC)
    soc = interpolated(soc, bad)
    return bad | find_spikes(soc, max(0.015, 3 * quantile(np.abs(np.diff(soc)), 0.9)))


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
    for name in list(taps)[:number]:
        _blank(draft, name, lambda v: (v <= 0) | (v > 6) | find_spikes(v, 1.5))


def mend_counts(draft: Draft) -> None:
    """A step or cycle number that is wild for a row or three, takes the one above."""
    table = draft.table
    for signal in table.names.intersection(COUNTS):
        table.ensure(_BAD)
        near = paired(table.find(changes, signal), SPIKE_ROWS)
        table.revise(partial(_mend_count, signal), signal, _BAD, margin=2 * SPIKE_ROWS, near=near)
        if len(rows := table.marked(_BAD)):
            draft.repaired(
                f"{draft.header(signal)} is out of line in {counted(len(rows), 'row')}, first in "
                f"row {rows[0] + 1:,}. They were given the number of the row above."
            )
        table.drop(_BAD)


def check_cycle_count(draft: Draft) -> None:
    table = draft.table
    if CYCLE not in table:
        return
    if len(rows := table.find(lambda count: np.abs(count[1:] - count[1:].round()) > 1e-6, CYCLE)):
        draft.warn(
            f"{draft.header(CYCLE)} is not a whole number in {counted(len(rows), 'row')} (first "
            f"{table.at(CYCLE, rows[:1])[0]:g}, in row {rows[0] + 1:,}), so it is left out. "
            f"If another column counts cycles, state columns.{CYCLE} in socpipe.toml."
        )
        table.drop(CYCLE)
    elif not draft.layout.format.cycle_counts_loops and len(
        rows := table.find(lambda count: np.diff(count) < 0, CYCLE)
    ):
        before, after = table.at(CYCLE, [rows[0] - 1, rows[0]])
        draft.warn(
            f"The cycle count ({draft.header(CYCLE)}) falls {counted(len(rows), 'time')}, first "
            f"from {before:g} to {after:g} at row {rows[0] + 1:,}. Cycles may share a number."
        )


def _mend_count(signal: str, count: Array, _: Array) -> list[Array] | None:
    starts = np.flatnonzero(count[1:] != count[:-1]) + 1
    runs = Runs(starts[:-1], starts[1:])
    runs = runs.where(runs.lengths <= SPIKE_ROWS)
    own, (before, after) = count[runs.starts], (count[at] for at in runs.beside(len(count)))
    if signal == STEP_ID:  # A pulse may be a step of one row between two of the same number.
        is_wild = (own < 0) | (own != own.round()) | (own > 50 * np.fmax(before, after) + 500)
    else:
        is_wild = (before <= after) & ((own < before) | (own > after)) & (after <= before + 1)
    if not (is_wild := is_wild & np.isfinite(own + before)).any():
        return None
    runs, mended = runs.where(is_wild), count.copy()
    for start, stop in zip(*runs, strict=True):
        mended[start:stop] = mended[start - 1]
    return [mended, runs.mask(len(count)).astype(float)]


def _check_unit(draft: Draft, signal: str) -> None:
    values = draft.table.sample(signal)
    for period in (655.36, 6553.6):
        if len(np.unique(values[(values > period - 60) & (values < period)])) > 3:
            draft.table.compute(
                signal,
                lambda c: np.where((c > period - 60) & (c < period), c - period, c),  # noqa: B023
            )
            draft.repaired(
                f"{draft.header(signal)} wraps round below zero. {period:g} was taken off there."
            )
            return
    values = values[(values > _COLDEST_C) & (values < _HOTTEST_C) & (values != 0)]
    low, high = quantile(values, 0.05), quantile(values, 0.95)
    if 220 < low <= high < 370 and not draft.unit_is_stated(signal):
        if low < high and np.array_equal(values, values.round()):
            draft.table.drop(signal)
            draft.warn(
                f"{draft.header(signal)} reads about {low:.0f} in whole numbers, which may be "
                f'kelvin or tenths of a degree. It is left out; state units.{signal} = "K" or '
                '"0.1 C" in socpipe.toml.'
            )
        else:
            draft.table.compute(signal, lambda kelvin: kelvin - 273.15)
            draft.repaired(f"{draft.header(signal)} reads about {low:.0f}, so it is in kelvin.")


def _blank_false_temperatures(draft: Draft, signal: str) -> None:
    table = draft.table
    low, high = table.extremes(signal)
    could_be_set = signal == AMBIENT_TEMPERATURE or not draft.layout.format.is_cycler
    if high < _COLDEST_C or low > _HOTTEST_C or (low == high == 0 and not could_be_set):
        table.drop(signal)
        draft.repaired(f"{draft.header(signal)} reads {high:g} throughout: there is no probe.")
    elif low < _COLDEST_C or high - low > _LEAST_LEAP_C:
        _blank(draft, signal, partial(_false_temperatures, signal))


def _false_temperatures(signal: str, celsius: Array) -> Mask:
    """An open probe leaps to a fixed value. A cell that runs away climbs, and is believed."""
    rows, bad = len(celsius), (celsius < _COLDEST_C) | (celsius > _HOTTEST_FIRE_C)
    celsius = interpolated(celsius, bad)
    for code in (*_DEAD_PROBE_C, *np.unique(celsius[celsius > _HOTTEST_C])[:20]):
        runs = Runs.of(celsius == code)
        lasts = (runs.stops == rows) & (runs.lengths >= _SHORTEST_DEATH)
        leaps = runs.heights(celsius) > np.where(lasts, _LEAST_LEAP_C, _SPIKE_C)
        if code > _HOTTEST_C:
            leaps &= runs.heights(celsius) > code / 2
        # A chamber's set point leaps too, and may well be 0.
        if signal == AMBIENT_TEMPERATURE and code < _HOTTEST_C:
            leaps &= lasts & (code == 0)
        bad |= runs.where(leaps).mask(rows)
    return bad | find_spikes(interpolated(celsius, bad), _SPIKE_C)


def _blank(draft: Draft, signal: str, find: Callable[[Array], Mask]) -> None:
    """Blank the readings that `find` picks, and keep the rest of their rows."""
    table = draft.table

    def blank(values: Array, _: Array) -> list[Array] | None:
        rows = np.flatnonzero(np.isfinite(values))
        bad = np.zeros(len(values), bool)
        bad[rows] = find(values[rows]) if len(rows) else False
        return [np.where(bad, np.nan, values), np.where(bad, 1.0, 0)] if bad.any() else None

    table.ensure(_BAD)
    table.revise(blank, signal, _BAD, margin=_MARGIN_ROWS)
    if len(rows := table.marked(_BAD)):
        table.assign(DROPPED, rows[np.diff(rows, prepend=-2) > 1], 1.0)
        draft.repaired(
            f"{draft.header(signal)} is an error code or a spike in {counted(len(rows), 'row')}, "
            f"first in row {rows[0] + 1:,}. Those readings were blanked."
        )
    table.drop(_BAD)
