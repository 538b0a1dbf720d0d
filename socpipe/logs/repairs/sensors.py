"""The optional columns: which probe is in use, its unit, and its false readings.

A column that stays in doubt is left out, and the log is kept.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from socpipe import columns as c
from socpipe.arrays import Array, Mask
from socpipe.logs.headers import Unit, unit_of
from socpipe.logs.log import Log, in_rows
from socpipe.logs.quantities import COUNTS, DROPPED, TEMPERATURES
from socpipe.logs.reading import contenders, surprise
from socpipe.logs.reading.sign import unwrapped
from socpipe.logs.robust import among_numbers, is_whole, median_positive, quantile
from socpipe.signals import SPIKE_ROWS, Runs, find_spikes, interpolated

_COLDEST_C, _HOTTEST_C, _HOTTEST_FIRE_C = -100, 400, 1_400
_HIGHEST_SOC = 1.25
_DEAD_PROBE_C = (0, -40, -50, -55, -99, -99.9, 85, 99, 99.9, 127, 215, 255, 327.67)
# Each unit's cost under a header that gives none. The second kind are a register's counts.
_DEGREES = {"C": 0.0, "K": 1.0, "F": 2.0}
_COUNTS = {"0.1 C": 2.0, "0.01 C": 3.0, "0.001 C": 3.0, "0.1 K": 3.0, "C + 40": 3.0}
_SHARES = {"fraction": 0.0, "%": 2.0, "0.1 %": 4.0, "0.01 %": 5.0, "0.0001 %": 6.0}
_SHORTEST_DEATH = 5
_LEAST_LEAP_C, _SPIKE_C = 3, 8


def drop_empty_columns(log: Log) -> None:
    table = log.table
    table.drop(*filter(table.is_blank, table.names & {*c.OPTIONAL} - {*TEMPERATURES}))
    # Some writers number the rows under the name of the step.
    if table.rows > 20 and np.mean(np.diff(table.sample(c.STEP_ID)) == 1) > 0.9:
        table.drop(c.STEP_ID)


def check_optional_columns(log: Log) -> None:
    table = log.table
    # The user may leave out one that other columns, or the lines above the header, could make.
    table.drop(*log.stated.left_out.intersection(c.OPTIONAL))
    for name in TEMPERATURES:
        _choose_probe(log, name)
        if name in table and np.ptp(table.extremes(name)) > _LEAST_LEAP_C:
            blank_where(log, name, partial(_false_temperatures, name))
    if (stated_c := log.stated.ambient_temperature_celsius) is not None:
        table.compute(c.AMBIENT_TEMPERATURE, lambda time_s: np.full_like(time_s, stated_c), c.TIME)
    if c.LOGGED_SOC in table:
        _check_soc(log)
    if c.cell_voltage(1) in table:
        _check_cell_voltages(log)
    if c.CYCLE in table:
        _check_cycle_count(log)


def _choose_probe(log: Log, name: str) -> None:
    """The first that is in use and whose unit is clear."""
    remarks = []
    for rival in log.rivals(name):
        values, header = log.table.sample(rival), log.header(rival)
        values = values[np.isfinite(values)]
        # One that only ever rises is a clock.
        if not len(values) or (len(values) > 20 and (np.diff(values) >= 0.1).all()):
            continue
        if _is_dead(log, name, values):
            remarks.append(f"{header} reads {values[0]:g} throughout: there is no probe.")
            continue
        for period in (655.36, 6553.6):
            if len(np.unique(values[(values > period - 60) & (values < period)])) > 3:
                log.table.compute(rival, lambda each: unwrapped(each, period))  # noqa: B023
                log.repaired(f"{header} wraps round below zero. {period:g} was taken off there.")
                values = unwrapped(values, period)
        units, usual = _temperature_units(log, rival, values), quantile(values, 0.5)
        if len(units) == 1:
            log.take(name, rival)
            if units != ["C"]:
                log.table.compute(name, unit_of(units[0]).convert)
                spelled = {"K": "kelvin", "F": "Fahrenheit"}.get(units[0], f"units of {units[0]}")
                log.repaired(f"{header} reads about {usual:.0f}, so it is in {spelled}.")
            return
        remarks.append(_left_out(log, rival, name, usual, units))
    log.take(name, None)
    # Exports list every channel that the device has, in use or not.
    for remark in remarks[:1]:
        is_routine = remark.endswith("probe.") and not log.layout.format.is_plain
        (log.explain if is_routine else log.warn)(remark)


def _is_dead(log: Log, name: str, values: Array) -> bool:
    """A chamber's setting may well be 0, and so may a cell's temperature that someone typed."""
    vendor, low, high = log.layout.format, values.min(), values.max()
    is_code = low in _DEAD_PROBE_C if vendor.is_plain else low == 0 and vendor.name != "bdf"
    is_code &= name != c.AMBIENT_TEMPERATURE and name not in log.stated.columns
    return bool(high < -60 or (low == high and (is_code or low > _HOTTEST_C)))


def _temperature_units(log: Log, name: str, values: Array) -> list[str]:
    """Those in which the battery is about as warm as a room, at its coolest."""
    column = log.layout.columns[name]
    coolest = quantile(values[(values > _COLDEST_C) & (values != 0)], 0.05)
    is_declared = column.unit or not log.layout.format.is_plain
    is_converted = column.is_stated or column.unit not in (None, Unit("temperature"))
    if is_converted or (is_declared and coolest < 200):
        return ["C"]
    counts = (n for n in _COUNTS if is_whole(values) and abs(coolest) * unit_of(n).scale > 5)
    costs = _DEGREES | {unit: _COUNTS[unit] for unit in counts}
    costs["K"] += 4.2 * (is_whole(values) and np.ptp(values) > 0)
    for unit in costs:
        celsius = float(unit_of(unit).convert(np.array(coolest)))
        costs[unit] += max((celsius - 30) / 12, (10 - celsius) / 15, 0) ** 2 / 2
    return contenders(costs, "C")


def _check_soc(log: Log) -> None:
    """Make a fraction of it, and blank its false readings."""
    table, scale = log.table, log.scale(c.LOGGED_SOC) or 1
    values = table.sample(c.LOGGED_SOC) / scale
    if not (highest := quantile(values, 0.95)) > 0:
        return table.drop(c.LOGGED_SOC)
    if not log.layout.columns[c.LOGGED_SOC].is_stated:
        socs = {unit: highest * unit_of(unit).scale for unit in _SHARES}
        possible = (unit for unit in socs if socs[unit] <= _HIGHEST_SOC)
        costs = {unit: _SHARES[unit] + surprise(socs[unit], 0.5, 2, 2) for unit in possible}
        if highest > 1.1 or (is_whole(values) and scale < 1):
            costs.pop("fraction", None)
        if len(units := contenders(costs, "%")) != 1:
            log.warn(_left_out(log, c.LOGGED_SOC, c.LOGGED_SOC, highest, units or ["0.1 %"]))
            return table.drop(c.LOGGED_SOC)
        log.rescale(unit_of(units[0]).scale / scale, c.LOGGED_SOC)
    return blank_where(log, c.LOGGED_SOC, _false_states_of_charge)


def _left_out(log: Log, column: str, name: str, size: float, units: list[str]) -> str:
    choices = " or ".join(f'"{unit}"' for unit in units)
    return (
        f"{log.header(column)} reads about {size:.4g}, which leaves its unit open, so it is left "
        f"out. State units.{name} = {choices} in socpipe.toml."
    )


def _false_states_of_charge(soc: Array) -> Mask:
    bad: Mask = (soc < 1 - _HIGHEST_SOC) | (soc > _HIGHEST_SOC)
    soc = interpolated(soc, bad)
    return bad | find_spikes(soc, max(0.015, 3 * quantile(np.abs(np.diff(soc)), 0.9)))


def _check_cell_voltages(log: Log) -> None:
    """Keep the taps that are in use, if the log is of several cells in series."""
    table, columns = log.table, log.layout.columns
    taps = {name: columns.pop(name) for name in c.cell_voltages(table.names)}
    pack_v, number = np.nanmedian(table.sample(c.VOLTAGE)), 0
    for name, column in taps.items():
        typical_v = median_positive(table.sample(name))
        if typical_v > 500:
            log.rescale(1e-3, name)
            typical_v /= 1000
        if 0.5 < typical_v < min(5.5, pack_v / 1.5):
            number += 1
            table.compute(c.cell_voltage(number), np.asarray, name)
            columns[c.cell_voltage(number)] = column
    table.drop(*list(taps)[number:])
    for name in list(taps)[:number]:
        blank_where(log, name, lambda v: (v <= 0) | (v > 6) | find_spikes(v, 1.5))


def blank_wild_counts(log: Log) -> None:
    for name in filter(log.table.__contains__, COUNTS):
        blank_where(log, name, partial(_is_wild_count, name), 2 * SPIKE_ROWS)


def _is_wild_count(name: str, count: Array) -> Mask:
    """A step or cycle number that is out of line for a row or three."""
    starts = np.flatnonzero(count[1:] != count[:-1]) + 1
    runs = Runs(starts[:-1], starts[1:])
    runs = runs.where(runs.lengths <= SPIKE_ROWS)
    own, (before, after) = count[runs.starts], (count[at] for at in runs.beside(len(count)))
    if name == c.STEP_ID:  # A pulse may be a step of one row between two of the same number.
        is_wild = (own < 0) | (own != own.round()) | (own > 50 * np.fmax(before, after) + 500)
    else:
        is_wild = (before <= after) & ((own < before) | (own > after)) & (after <= before + 1)
    return runs.where(is_wild).mask(len(count))


def _check_cycle_count(log: Log) -> None:
    table, header = log.table, log.header(c.CYCLE)
    if len(rows := table.find(lambda count: np.abs(count - count.round()) > 1e-6, c.CYCLE)):
        log.warn(
            f"{header} is not a whole number {in_rows(rows)}, so it is left out. "
            f"If another column counts cycles, state columns.{c.CYCLE} in socpipe.toml."
        )
        table.drop(c.CYCLE)
    elif not log.layout.format.cycle_counts_loops and len(rows := table.decreases(c.CYCLE)):
        log.warn(f"The cycle count ({header}) falls {in_rows(rows)}. Cycles may share a number.")


def _false_temperatures(name: str, celsius: Array) -> Mask:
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
        if name == c.AMBIENT_TEMPERATURE and code < _HOTTEST_C:
            leaps &= lasts & (code == 0)
        bad |= runs.where(leaps).mask(rows)
    return bad | find_spikes(interpolated(celsius, bad), _SPIKE_C)


def blank_where(log: Log, name: str, find: Callable[[Array], Mask], margin: int = 20_000) -> None:
    """A bad reading of an optional column costs that reading, and not its row."""
    if len(rows := log.table.find(partial(among_numbers, find), name, margin=margin)):
        log.table.assign(name, rows, np.nan)
        log.table.assign(DROPPED, np.setdiff1d(rows, rows + 1), 1.0)
        log.repaired(
            f"{log.header(name)} is an error code or a spike {in_rows(rows)}. "
            "Those readings were blanked."
        )
