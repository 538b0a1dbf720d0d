"""The units of voltage, time, current and the counter: those that make the battery a usual one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from socpipe.arrays import Array
from socpipe.columns import CURRENT, TIME, UNIX_TIME, VOLTAGE, cell_voltage
from socpipe.errors import LogError
from socpipe.logs.headers import unit_of
from socpipe.logs.log import Log
from socpipe.logs.quantities import CAPACITY, COUNTERS, STEP_TIME
from socpipe.logs.reading import AGAINST_HEADER, CLEAR, choose, surprise
from socpipe.logs.reading.evidence import BatteryFit
from socpipe.logs.robust import is_whole, last_digit, level, median_positive, peak, quantile
from socpipe.signals import interval_charge_ah

# What each unit is called, and its cost under a header that gives none.
_VOLTAGE_UNITS = {"V": 0, "mV": 1, "uV": 2, "10 mV": 1.2, "0.1 V": 1.2, "0.1 mV": 1.2}
_CURRENT_UNITS = {"A": 0, "mA": 3, "uA": 3, "10 mA": 6, "0.1 A": 6}
_TIME_UNITS = {"s": 0, "ms": 1.7, "us": 3.5, "ns": 5, "min": 3.3, "h": 4.5, "d": 6, "1/3600 s": 9}
_COUNTER_UNITS = {"Ah": 0, "mAh": 1, "uAh": 2, "As": 2, "kAh": 9}
_WORDS = {
    **{"V": "volts", "mV": "millivolts", "uV": "microvolts"},
    **{"A": "amperes", "mA": "milliamperes", "uA": "microamperes"},
    **{"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"},
    **{"min": "minutes", "h": "hours", "d": "days"},
}
_OF_A_PHONE = {"level", "batterylevel", "plugged", "technology"}
"""Android's own names. It gives the voltage in millivolts."""
_ROUND_PACES_S = np.append(
    np.outer([1, 2, 2.5, 4, 5], 10.0 ** np.arange(-4, 1)),
    [3, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600],
)
_CAPACITIES_AH = np.geomspace(1e-7, 1e4, 250)


class _Units:
    """Those that a column may be in, with their costs before the rows are looked at."""

    def __init__(self, log: Log, name: str, usual: Mapping[str, float], is_sure: bool = False):
        self._log, self._name, column = log, name, log.layout.columns.get(name)
        # A cycler's bare headers are in volts and amperes, but its time may be in anything.
        own = log.scale(name) or float(log.layout.format.is_cycler and usual is not _TIME_UNITS)
        self.factors = {unit: unit_of(unit).scale / (own or 1) for unit in usual}
        self.declared = next((n for n in usual if own and abs(self.factors[n] - 1) < 1e-9), None)
        is_clock = column and column.writing != "number"
        self.costs = {"s": 0.0, "min": 0.0} if is_clock else dict(usual)
        if is_sure or not column or column.is_stated or (own and not self.declared):
            self.factors, self.costs, self.declared = {"": 1.0}, {"": 0.0}, ""
        elif self.declared:
            self.costs = dict.fromkeys(usual, AGAINST_HEADER + 4 * (usual is _TIME_UNITS))
            self.costs[self.declared], self.factors[self.declared] = 0, 1
        # A multiple of a unit is a register's count, which may well be called `Volts`.
        is_named = column and column.header.text == column.header.unit_text
        if (own and not is_named) or not is_whole(log.table.sample(name)):
            for unit in {"10 mV", "0.1 V", "0.1 mV", "10 mA", "0.1 A"} - {self.declared}:
                self.costs.pop(unit, None)

    def settle(self, costs: Mapping[str, float], size: float, outcome: str, witness: str) -> str:
        """Take the unit that wins, and convert the column. `outcome` tells the user of `size`."""
        log, header = self._log, self._log.header(self._name)
        unit = choose(
            log,
            f"units.{self._name}",
            costs,
            f"the unit of {header} is "
            + ("probably wrong" if self.declared else "not given, and the rows leave it open"),
            self.declared,
            lambda unit: f"  # {outcome}".format(size * self.factors[unit]),
        )
        if self.factors[unit] != 1:
            log.rescale(self.factors[unit], self._name if self._name in log.table else TIME)
            log.repaired(f"{header} is in {_WORDS.get(unit, f'units of {unit}')}, as {witness}.")
        return unit


def settle_voltage_unit(log: Log) -> float:
    """Gives what the file's unit is worth, since a logger that counts mV counts no amperes."""
    name = VOLTAGE if VOLTAGE in log.layout.columns else cell_voltage(1)
    units, stated = _Units(log, name, _VOLTAGE_UNITS), log.stated
    size = level(log.table.sample(name), 0.9)
    header, current_a = log.header(name).lower(), log.table.sample(CURRENT)
    is_pack, least_v = re.search("pack|total|sum|hv", header), 60 if "hv" in header else 6
    # A count of 3600 is a cell in millivolts or a 36 V pack in hundredths, and no row can tell.
    is_milli = "cell" in header or (log.scale(CURRENT) or 1) < 0.01
    is_milli |= peak(current_a) > 2**16
    is_milli |= any(each.name in _OF_A_PHONE for each in log.layout.headers)
    costs = {}
    for unit, cost in units.costs.items():
        volts = size * units.factors[unit]
        if units.factors[unit] == 1 or 0.9 < volts < 1600:
            is_cell = 3 < volts < 4.5 and not is_pack
            cost += 0 if is_cell else 2.5 if least_v < volts < 900 else 4.4 + 3 * (volts > 1000)
            # A register is scaled to hold three or four digits.
            cost += 4 * (" " in unit and (is_milli or size > 10_000))
            cost += 2 * (volts > 1000 and unit == units.declared) if 0.02 < volts < 1600 else 12
            if name == VOLTAGE and (stated.cells_in_series > 1 or stated.voltage_max_v):
                low_v, high_v = stated.voltage_min_v or 1, stated.voltage_max_v or 4.5
                cost += surprise(volts / stated.cells_in_series, low_v, high_v, 1.2)
            costs[unit] = cost
    factor = units.factors[units.settle(costs, size, "about {:.4g} V", "its size shows")]
    may_be_grouped = factor == 1000 and is_whole(1e3 * log.table.sample(name))
    if may_be_grouped and log.scale(CURRENT) == 1e-3 and not is_whole(1e3 * current_a):
        raise LogError(
            f"{log.header(name)} reads {size * 1e3:.4g}, so a mark may group its thousands and the "
            f'current\'s. Export it without, or state units.{VOLTAGE} = "V" in socpipe.toml.'
        )
    if name != VOLTAGE:
        log.rescale(factor, VOLTAGE)
    return factor * (log.scale(name) or 1)


def settle_time_by_dates(log: Log) -> bool:
    """The wall clock tells what a count of elapsed time is worth. Gives whether that is certain."""
    table = log.table
    clock = TIME if TIME in table else STEP_TIME
    if clock not in table or log.layout.columns[clock].is_stated:
        return True
    elapsed, wall = np.diff(table.sample(clock)), np.diff(table.sample(UNIX_TIME))
    # A stray time is a leap beside a decrease, and neither counts.
    is_back = (elapsed < 0) | (wall < 0)
    elapsed[is_back | np.roll(is_back, 1) | np.roll(is_back, -1)] = np.nan
    ratio, units = _typical_ratio(wall, elapsed), _Units(log, clock, _TIME_UNITS)
    has_dates = UNIX_TIME in log.layout.columns and log.layout.columns[UNIX_TIME].writing == "date"
    if fitting := {n: 0.0 for n, factor in units.factors.items() if 0.67 < ratio / factor < 1.5}:
        units.settle(fitting, 0, "", "the dates show")
    elif ratio > 0 and log.layout.format.is_plain and not log.scale(clock) and has_dates:
        log.take(clock, None)  # It counts something else, such as rows.
        return True
    elif ratio > 0:
        log.warn(
            f"The dates run {ratio:.3g} times as fast as {log.header(clock)}, which is believed. "
            f"If its unit is wrong, state units.{clock} in socpipe.toml."
        )
    return bool(fitting) or bool(log.scale(clock) and log.layout.columns[clock].writing != "number")


def settle_time_and_current(log: Log, fit: BatteryFit, time_is_sure: bool, volt: float) -> None:
    """Together, since the counter and the capacity show only their product.

    `volt` is what the unit of the file's voltage is worth.
    """
    table, rated_ah = log.table, log.stated.capacity_ah or np.nan
    current_a, usual_v = table.sample(CURRENT), quantile(table.sample(VOLTAGE), 0.5)
    time_s, peak_a = table.sample(TIME), peak(current_a)
    pace_s, span_s = median_positive(np.diff(time_s)), np.ptp(table.extremes(TIME))
    load_a = quantile(np.abs(current_a[np.abs(current_a) > peak_a / 50]), 0.7)
    times = _Units(log, log.layout.clock, _TIME_UNITS, time_is_sure)
    currents = _Units(log, CURRENT, _CURRENT_UNITS, not peak_a)
    counters = _Units(log, next(iter(log.counters), ""), _COUNTER_UNITS)
    counted = _counter_over_integral(log) if log.counters else np.nan
    for unit in (unit for unit in times.costs if times.factors[unit] > 1 and not times.declared):
        # A clock counts seconds, so minutes and hours have digits that a division left.
        counted_s, slack_s = time_s * times.factors[unit], last_digit(time_s) * times.factors[unit]
        off_s = np.abs(counted_s - counted_s.round(3 * (slack_s < 5e-5)))
        times.costs[unit] -= 3 * (quantile(off_s, 0.95) <= slack_s + 1e-8 < 0.05)
        # 0, 1, 2 may well count minutes.
        times.costs[unit] -= 2.1 * (is_whole(4 * time_s) and table.rows > 10)
    if currents.declared is None:
        # Whole amperes are too coarse for a small battery, and units come in families.
        is_count = is_whole(current_a) and peak_a > 100 and usual_v < 30
        currents.costs["A"] += 2.5 * (is_count or volt < 1)
        currents.costs["mA"] -= 2.35 * (usual_v < 60 and table.rows > 10)  # As on home-made rigs.
        currents.costs["uA"] -= 2.5 * (volt < 1e-4 / 2)
        currents.costs |= {n: 1 for n in currents.costs if " " in n and 0.001 < volt < 1}
    elif currents.declared == "mA" and log.layout.format.is_plain and usual_v < 6 < peak_a / 20:
        currents.costs["mA"] += 5  # Phones give microamperes under that name.

    # An axis for the units of each: time, current and the counter.
    each = times, currents, counters
    seconds, amperes, counts = np.ix_(*([n.factors[unit] for unit in n.costs] for n in each))
    of_time, of_current, of_counter = np.ix_(*([*n.costs.values()] for n in each))
    # Whoever leaves out one odd unit is likely to leave out another.
    total = of_time + of_current - np.minimum(of_time, of_current).clip(0, 1.5)
    total += _clock_surprise(pace_s, span_s, seconds, not peak_a)
    # Capacity grows with the voltage and is the stated one, but a header may well say otherwise.
    relative = _CAPACITIES_AH / np.sqrt(abs(usual_v))
    size = surprise(relative, 1.5, np.inf, 4)
    size += surprise(relative, 0, 50 if fit.may_be_flat else 11, 2.1)
    # A half cell, or one whose charge is given per gram, may as well be a coin cell in mA.
    may_be_coin = abs(usual_v) < 0.9 or any("/g" in each.text for each in log.layout.headers)
    size = np.zeros_like(size) if may_be_coin and currents.declared is None else size
    if rated_ah > 0:
        size = np.minimum(surprise(_CAPACITIES_AH / rated_ah, 0.7, 1.2, 1.5), size + 5)
    size = size if currents.declared is None else size.clip(max=4)
    # No battery is this large: in capacity, in the resistance of a cell, or in current.
    size += surprise(_CAPACITIES_AH, 0, 350 if usual_v < 6 else 1500, 1.7)
    total += surprise(fit.drop_per_a * min(3.7, usual_v) / amperes, 1.5e-4, np.inf, 1.7)
    total += surprise(peak_a * amperes, 0, 600, 1.7)
    # Each reading is as likely as the battery that explains it best.
    of_battery = size + _battery_surprise(fit, load_a, seconds, _CAPACITIES_AH / amperes)
    total += of_battery.min(axis=2, keepdims=True)
    # One slip may have put both the counter and the current out. A bare `capacity` may be none.
    agrees = np.abs(np.log(counted * counts / (seconds * amperes))) < np.log(1.25)
    of_counter = np.where(counts == amperes, of_counter.clip(max=1), of_counter)
    unused = 7 if log.counters == (CAPACITY,) and not counters.declared else 14
    costs = total + np.where(agrees, of_counter, unused)

    witness = "the battery's behaviour shows"
    by_time = dict(zip(times.costs, costs.min(axis=(1, 2)), strict=True))
    if times.declared and not counted > 0:  # Nothing else shows which unit is meant instead.
        by_time[times.declared] = min(by_time[times.declared], min(by_time.values()) + CLEAR / 2)
    t = [*times.costs].index(times.settle(by_time, span_s / 3600, "it lasts {:.3g} h", witness))
    by_current = dict(zip(currents.costs, costs[t].min(axis=1), strict=True))
    a = [*currents.costs].index(currents.settle(by_current, peak_a, "up to {:.3g} A", witness))

    unit = [*counters.costs][np.where(agrees, costs, np.inf)[t, a].argmin()]
    if agrees[t, a].any() and counters.factors[unit] != 1:
        log.rescale(counters.factors[unit], *COUNTERS)
        message = f"{log.header(log.counters[0])} is in another unit, {unit}, as the current shows."
        log.repaired(message, is_routine=not counters.declared)
    capacity_ah, amperes = (fit.capacity_ah * seconds * amperes)[t, a, 0], amperes[0, a, 0]
    if fit.is_deep and abs(digits := np.log10(rated_ah / capacity_ah)) > 2.3:
        meant_a = (log.scale(CURRENT) or 1) * amperes * 1000 ** np.sign(digits)
        log.warn(
            f"Its voltage moves as that of a battery of about {capacity_ah:.1g} Ah, and the stated "
            f"capacity is {rated_ah:g} Ah. If that is right, the unit of {log.header(CURRENT)} is "
            f'not: state units.{CURRENT} = "{meant_a:g} A" in socpipe.toml.'
        )


def _clock_surprise(pace: float, span: float, seconds: Array, is_rest: bool) -> Any:
    """Loggers are set to a round pace, which slow ones keep. A log lasts for up to some weeks."""
    pace_s, shortest_s = pace * seconds, 1000 if is_rest else np.where(seconds < 1, 280, 1)
    is_odd = np.abs(pace_s / _ROUND_PACES_S - 1).min(axis=-1, keepdims=True) > 0.02
    cost = surprise(pace_s, np.where(seconds < 1, 0.1, 0.005), 60, 6)
    return cost + is_odd * (2 + (pace_s > 60)) + surprise(span * seconds, shortest_s, 1.7e6, 8)


def _battery_surprise(fit: BatteryFit, load: float, seconds: Array, capacity: Array) -> Any:
    """Of a battery that holds `capacity`, in hours of the file's unit of current.

    The C-rate, and resistance times capacity over voltage, are alike in batteries of any size.
    """
    shown, rate = fit.capacity_ah * seconds / capacity, load / capacity
    cost = surprise(fit.least_ah * seconds / capacity, 0, 1, 1.05)
    # At a knee, the voltage may show as little as a hundredth of the capacity.
    spread, most = (1.5, 7) if fit.is_deep else (3.8, 2.5)
    cost += surprise(shown, 1.2, np.inf, spread).clip(max=most) + surprise(shown, 0.005, np.inf, 2)
    # A few steps in load may lie at the knees, where diffusion adds much to the resistance.
    cost += surprise(fit.drop_per_a * capacity, 0.02, 0.08 if fit.is_busy else 0.2, 2)
    # Some tests are very slow, and few both fill and empty a battery quickly.
    cost += surprise(rate, 0.006, np.inf, 5)
    return cost + surprise(rate, 0, 0.9, 1.3 if fit.swings_both_ways else 5)


def _counter_over_integral(log: Log) -> float:
    table = log.table
    flow_ah = np.abs(interval_charge_ah(table.sample(TIME), current_a := table.sample(CURRENT)))
    # Within an interval that holds a step in load, the integral is a guess.
    if (is_step := np.abs(np.diff(current_a)) > peak(current_a) / 2).sum() < len(flow_ah) / 2:
        flow_ah[is_step] = np.nan
    moved_ah = np.zeros_like(flow_ah)
    for count in map(table.sample, log.counters):
        is_reset = np.abs(count[1:]) < np.abs(count[:-1]) / 2
        moved_ah += np.where(is_reset, np.nan, np.abs(np.diff(count)))
    return _typical_ratio(moved_ah, flow_ah)


def _typical_ratio(coarse: Array, fine: Array) -> float:
    """The median over stretches of sum(coarse) / sum(fine), given the increments of each.

    Stretches end where `coarse` moves, so that its rounding cancels. NaN if it hardly does.
    """
    known = np.isfinite(coarse + fine)
    coarse, fine = coarse[known], fine[known]
    moves = np.flatnonzero(coarse)
    ends = moves[:: max(1, len(moves) // 24)]
    above, below = (np.diff(np.cumsum(each)[ends]) for each in (coarse, fine))
    usable = below > 0
    return float(np.median(above[usable] / below[usable])) if usable.sum() >= 2 else np.nan
