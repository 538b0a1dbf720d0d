"""Values in another unit than their header's. Only what no cell could do counts as evidence."""

import numpy as np

from socpipe.arrays import Array
from socpipe.columns import CURRENT, LOGGED_SOC, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.blocks import BlockTable
from socpipe.logs.dates import DAY_S, HOUR_S
from socpipe.logs.log import Log
from socpipe.logs.quantities import COUNTERS, STEP_TIME
from socpipe.logs.repairs.evidence import load_steps, median_positive, near, quantile, typical_ratio
from socpipe.signals import interval_charge_ah

COLDEST_C, HOTTEST_C = -100, 400
HIGHEST_SOC = 1.25
_TIME_UNITS = {
    1e-9: "nanoseconds",
    1e-6: "microseconds",
    1e-3: "milliseconds",
    1 / 3600: "3600ths of a second",
    1 / 60: "60ths of a second",
    1.0: "seconds",
    60.0: "minutes",
    HOUR_S: "hours",
    DAY_S: "days",
}
_CURRENT_UNITS = {1e-6: "microamperes", 1e-3: "milliamperes", 1.0: "amperes"}
_HIGHEST_PACK_V = 1_000
_HIGHEST_CELL_V = 5.5
_LARGE_A = 50
_HIGHEST_CELL_A = 2_000
_SLOWEST_PACE_S = 900
_LOWEST_CELL_OHM = 1e-4
_LARGEST_CELL_AH = 700
_WRAPPING_PERIODS = np.concatenate(
    [np.outer([2.0**16, 2.0**32], 10.0 ** -np.arange(5)).ravel(), 2.0 ** np.arange(8, 16)]
)


def settle_voltage_unit(log: Log) -> None:
    voltage_v = np.abs(log.table.sample(VOLTAGE))
    if log.unit_is_stated(VOLTAGE) or np.isnan(voltage_v).all():
        return
    ordered_v = np.sort(voltage_v[np.isfinite(voltage_v)])
    low_v, high_v = ordered_v[len(ordered_v) // 10], ordered_v[-1 - len(ordered_v) // 10]
    header = log.header(VOLTAGE)
    if _HIGHEST_PACK_V < high_v < 1000 * _HIGHEST_CELL_V or low_v > 1000 * _HIGHEST_CELL_V:
        log.rescale(1e-3, VOLTAGE)
        log.repaired(f"{header} reads about {high_v:,.0f}, so it is in millivolts.")
    elif log.scale(VOLTAGE) == 1e-3 and 1 < 1000 * low_v <= 1000 * high_v < _HIGHEST_CELL_V:
        log.rescale(1e3, VOLTAGE)
        log.repaired(f"{header} reads about {1000 * high_v:.3g}, so it is in volts.")


def unwrap_current(log: Log) -> None:
    """A signed count that was logged as unsigned: in 16 bits of 10 mA, -1 A shows as 654.36."""
    period_a, evidence = log.stated.current_wraps_at_a, "as socpipe.toml states"
    if period_a is None:
        period_a, evidence = _wrapping_period_a(log), "as the voltage shows"
    if period_a:
        _unwrap(log, CURRENT, period_a / 2, period_a)
        log.repaired(
            f"{log.header(CURRENT)} is a signed count that was logged as unsigned, {evidence}. "
            f"{period_a:,.10g} A was taken off the values that had wrapped round."
        )


def _unwrap(log: Log, name: str, lowest: float, period: float) -> None:
    def signed(values: Array) -> Array:
        return np.where((values >= lowest) & (values < period), values - period, values).round(9)

    log.table.compute(name, signed)


def _wrapping_period_a(log: Log) -> float | None:
    """The values lie in two bands, just above zero and just below a power of two."""
    current_a = log.table.sample(CURRENT)
    high_a = quantile(current_a, 0.98)
    periods_a = [each for each in _WRAPPING_PERIODS if 0.8 * each < high_a < each]
    if not periods_a or quantile(current_a, 0.01) < 0:
        return None
    period_a = float(periods_a[0])
    is_high = (current_a > 0.7 * period_a) & (current_a < period_a)
    if np.mean(~is_high & (current_a > 0.3 * period_a)) > 0.01:
        return None
    signed_a = np.where(is_high, current_a - period_a, current_a)
    rise_a, leaps = np.diff(signed_a), np.diff(is_high)
    is_step = np.abs(rise_a) > 0.1 * quantile(np.abs(signed_a), 0.98)
    ohm = np.diff(log.table.sample(VOLTAGE)) / rise_a
    within, across = ohm[is_step & ~leaps], median_positive(np.abs(ohm[is_step & leaps]))
    if len(within) >= 5 and abs(np.nanmean(np.sign(within))) > 0.8:
        # If it wraps, a leap between the bands moves the voltage no more than a step within one.
        is_alike = across < 3 * median_positive(np.abs(within))
        return period_a if is_alike and (across or high_a > 0.95 * period_a) else None
    if high_a > 0.9999 * period_a:  # Of 32 bits, and so beyond any load.
        return period_a if period_a > 1e5 else None
    is_too_stiff = 0 < across * (period_a - high_a) / high_a < _LOWEST_CELL_OHM
    says_amperes = log.scale(CURRENT) == 1 and not log.unit_is_stated(CURRENT)
    is_cell = quantile(log.table.sample(VOLTAGE), 0.5) < _HIGHEST_CELL_V
    is_usual = period_a in (655.36, 6553.6) and high_a > 0.97 * period_a
    if is_too_stiff and says_amperes and is_cell and is_usual:
        raise LogError(
            f"{log.header(CURRENT)} reads {high_a:,.10g}, which no such cell can carry. "
            f"It may be in mA, or be {high_a - period_a:.6g} A logged as an unsigned count.\n"
            f'State units.{CURRENT} = "mA" or current_wraps_at_a = {period_a} in socpipe.toml.'
        )
    return None


def settle_time_by_dates(log: Log) -> bool:
    """The wall clock tells what a count of elapsed time is worth. Gives whether that is certain."""
    table = log.table
    clock = TIME if TIME in table else STEP_TIME
    column = log.layout.columns.get(clock)
    if clock not in table or not column or column.is_stated:
        return True
    elapsed, wall = np.diff(table.sample(clock)), np.diff(table.sample(UNIX_TIME))
    # A stray time is a leap beside a decrease, and neither counts.
    is_back = (elapsed < 0) | (wall < 0)
    elapsed[is_back | np.roll(is_back, 1) | np.roll(is_back, -1)] = np.nan
    ratio = typical_ratio(wall, elapsed)
    scale = log.scale(clock) or 1.0
    worth = near(ratio and ratio * scale, _TIME_UNITS, within=1.5)
    if worth and worth != scale:
        log.rescale(worth / scale, clock)
        log.repaired(f"{log.header(clock)} is in {_TIME_UNITS[worth]}, as the dates show.")
    elif ratio and not worth:
        log.warn(
            f"The dates run {ratio:.3g} times as fast as {log.header(clock)}, which is believed. "
            f"If its unit is wrong, state units.{clock} in socpipe.toml."
        )
    return worth is not None or column.writing != "number"


def settle_current_and_time(log: Log, time_is_certain: bool) -> None:
    """A counter that agrees with the integral vouches for the units of both current and time."""
    table = log.table
    flow_ah = np.abs(interval_charge_ah(table.sample(TIME), table.sample(CURRENT)))
    moved_ah = np.zeros_like(flow_ah)
    for counter in log.counters:
        count = table.sample(counter)
        is_reset = np.abs(count[1:]) < np.abs(count[:-1]) / 2
        moved_ah += np.where(is_reset, np.nan, np.abs(np.diff(count)))
    factor = near(typical_ratio(moved_ah, flow_ah), [*_TIME_UNITS, 1e3, 1e6], within=1.5)
    if factor and factor != 1:
        _reconcile(log, factor, time_is_certain)
    size = _Size(table)
    _check_current_by_size(log, size, vouched=factor is not None)
    if not (time_is_certain or factor):
        _check_time_by_size(log, size)


class _Size:
    """What kind of cell the log would be of, if its units were right."""

    def __init__(self, table: BlockTable) -> None:
        time_s, voltage_v, current_a = (table.sample(name) for name in (TIME, VOLTAGE, CURRENT))
        change_v, change_a = load_steps(voltage_v, current_a)
        self.pace_s = median_positive(np.diff(time_s))
        self.peak_a = float(np.nanmax(np.abs(current_a), initial=0))
        self.lasting_a = quantile(np.abs(current_a), 0.99)
        """Which a short circuit does not move."""
        self.peak_v = quantile(np.abs(voltage_v), 0.99)
        self.ohm = median_positive(np.abs(change_v / change_a)) or np.nan
        # Over many cycles the net charge drifts, and that of an unsigned current only grows.
        flow_ah = np.nan_to_num(interval_charge_ah(time_s, current_a))
        net_ah = np.ptp(np.cumsum(np.append(0, flow_ah)))
        self.swing_ah = float(min(net_ah, np.abs(flow_ah).sum() / _sweeps(voltage_v)))
        """The most charge that the cell takes or gives in one go."""
        self.duration_s = float(np.nansum(np.diff(time_s)))
        self._range_v = quantile(voltage_v, 0.99) - quantile(voltage_v, 0.01)

    @property
    def is_too_fast(self) -> bool:
        """The cell would go from full to empty on far less charge than its resistance implies."""
        slow_v = self._range_v - 2 * np.nan_to_num(self.ohm) * self.peak_a
        is_small = np.isnan(self.ohm) or self.ohm * self.swing_ah < 0.003 * slow_v
        return bool(is_small and slow_v > 0.15 * self.peak_v > 0.3 and self.duration_s < 120)

    @property
    def is_too_slow(self) -> bool:
        """Resistance times capacity is about 0.1 V·h in a cell of any size, and in any ampere."""
        if np.isnan(self.ohm):
            return self.pace_s > 90 and self.swing_ah > 200 * self.peak_a > 0
        return self.ohm * self.swing_ah > 2 * self.peak_v and self.swing_ah > 20 * self.peak_a


def _sweeps(voltage_v: Array) -> int:
    """How often the voltage goes from one end of its range to the other; at least once."""
    low_v, high_v = quantile(voltage_v, 0.02), quantile(voltage_v, 0.98)
    place = (voltage_v - low_v) / (high_v - low_v)
    is_high = place[np.abs(place - 0.5) > 0.35] > 0.5
    return max(int(np.count_nonzero(np.diff(is_high))), 1)


def _reconcile(log: Log, factor: float, time_is_certain: bool) -> None:
    """The counter moves `factor` times the integral. Blame the likeliest of the three."""
    counter, size = log.counters[0], _Size(log.table)
    evidence = f"as {log.header(counter)} shows"
    time_unit = near(factor * (log.scale(TIME) or 1), _TIME_UNITS, within=1.01)
    is_thousandfold = near(factor, [1e-6, 1e-3, 1e3, 1e6], within=1.01)
    is_time = not is_thousandfold or (
        factor < 1 and (size.is_too_slow or size.pace_s > _SLOWEST_PACE_S)
    )
    if factor == HOUR_S and size.pace_s * factor > _SLOWEST_PACE_S and not log.scale(counter):
        log.rescale(1 / factor, *COUNTERS)
        log.repaired(f"{log.header(counter)} is in ampere-seconds, as the current shows.")
        return
    if time_unit and is_time and not time_is_certain:
        log.rescale(factor, TIME)
        log.repaired(f"{log.header(TIME)} is in {_TIME_UNITS[time_unit]}, {evidence}.")
        return
    current_scale, counter_scale = log.scale(CURRENT) or 1.0, log.scale(counter)
    current_unit = near(factor * current_scale, _CURRENT_UNITS, within=1.01)
    # Ah under a header of mAh look just like mA under one of A, so the size of the current decides.
    holds_ah = (counter_scale or 1) < 1 and (current_scale < 1 or size.peak_a < _LARGE_A)
    counter_is_suspect = holds_ah if factor < 1 else not counter_scale
    if current_unit and not counter_is_suspect and not log.unit_is_stated(CURRENT):
        log.rescale(factor, CURRENT)
        log.repaired(f"{log.header(CURRENT)} is in {_CURRENT_UNITS[current_unit]}, {evidence}.")
    elif not log.unit_is_stated(counter):
        log.rescale(1 / factor, *COUNTERS)
        log.repaired(
            f"{log.header(counter)} moves {factor:,.4g} times as far as the current explains, "
            "so it was taken to be in another unit, and converted. If the fault is the current's, "
            f"state units.{CURRENT} in socpipe.toml."
        )


def _check_current_by_size(log: Log, size: _Size, vouched: bool) -> None:
    holds_too_much = size.swing_ah > _LARGEST_CELL_AH and not size.is_too_slow
    is_too_stiff = size.ohm < _LOWEST_CELL_OHM
    too_large = size.lasting_a > _HIGHEST_CELL_A or (
        size.peak_a > _LARGE_A and (is_too_stiff or holds_too_much)
    )
    if too_large and size.peak_v < _HIGHEST_CELL_V and not log.unit_is_stated(CURRENT):
        log.rescale(1e-3, CURRENT, *(COUNTERS if vouched else ()))
        log.repaired(
            f"{log.header(CURRENT)} reaches {size.peak_a:,.0f}, more than a cell with this "
            "voltage response can carry, so it is in milliamperes."
        )
    elif size.peak_a and not (vouched or log.layout.format.is_cycler or log.scale(CURRENT)):
        log.warn(_assumed(log, CURRENT, "amperes"))


def _check_time_by_size(log: Log, size: _Size) -> None:
    clock = TIME if TIME in log.layout.columns else STEP_TIME
    is_bare = log.scale(clock) is None
    if is_bare and size.is_too_slow:
        units = iter(["milliseconds", "microseconds", "nanoseconds"])
        while _Size(log.table).is_too_slow and (finer := next(units, None)):
            log.rescale(1e-3, TIME)
            unit = finer
        log.repaired(
            f"{log.header(clock)} gives no unit. In seconds, the cell would hold far more charge "
            f"than its resistance allows, so it is in {unit}."
        )
    elif is_bare and size.is_too_fast and log.table.rows > 20:
        raise LogError(
            f"{log.header(clock)} gives no unit, and no cell runs through its voltage in "
            f"{size.duration_s:.3g} seconds.\n"
            f'State it in socpipe.toml, as in units.{clock} = "min" or "h".'
        )
    elif size.is_too_slow:
        first_s, last_s = log.table.at(TIME, [0, log.table.rows - 1])
        log.warn(
            f"{log.header(clock)} has rows {size.pace_s:,.0f} s apart over "
            f"{(last_s - first_s) / DAY_S:,.0f} days, so its unit is probably wrong. "
            f'State it in socpipe.toml, as in units.{clock} = "ms" or "1/3600 s".'
        )
    elif is_bare:
        log.warn(_assumed(log, clock, "seconds"))


def _assumed(log: Log, name: str, unit: str) -> str:
    return (
        f"{log.header(name)} gives no unit, and nothing in the log tells. It is read in "
        f"{unit}; state units.{name} in socpipe.toml."
    )


def settle_soc_unit(log: Log) -> bool:
    """Make a fraction of it, whether it is one or in percent. False if it is left out."""
    table = log.table
    low, high = np.nanquantile(table.sample(LOGGED_SOC), [0.05, 0.95])
    scale = log.scale(LOGGED_SOC)
    if not log.unit_is_stated(LOGGED_SOC):
        if scale is None and high > HIGHEST_SOC:
            log.rescale(0.01, LOGGED_SOC)
            high /= 100
        elif scale == 0.01 and 0.002 < high <= HIGHEST_SOC / 100 and high - low > 0:
            log.rescale(100, LOGGED_SOC)
            log.repaired(f"{log.header(LOGGED_SOC)} stays below 1.25, so it is a fraction.")
    if high > HIGHEST_SOC:
        log.warn(
            f"{log.header(LOGGED_SOC)} is neither a fraction nor in percent, and is left out. "
            f'State its unit in socpipe.toml, as in units.{LOGGED_SOC} = "0.1 %".'
        )
    if high > HIGHEST_SOC or table.extremes(LOGGED_SOC) == (0, 0):
        table.drop(LOGGED_SOC)
    return LOGGED_SOC in table


def settle_temperature_unit(log: Log, name: str) -> None:
    values = log.table.sample(name)
    for period in (655.36, 6553.6):
        if len(np.unique(values[(values > period - 60) & (values < period)])) > 3:
            _unwrap(log, name, period - 60, period)
            log.repaired(
                f"{log.header(name)} wraps round below zero. {period:g} was taken off there."
            )
            return
    values = values[(values > COLDEST_C) & (values < HOTTEST_C) & (values != 0)]
    low, high = quantile(values, 0.05), quantile(values, 0.95)
    if 220 < low <= high < 370 and not log.unit_is_stated(name):
        if low < high and np.array_equal(values, values.round()):
            log.table.drop(name)
            log.warn(
                f"{log.header(name)} reads about {low:.0f} in whole numbers, which may be "
                f'kelvin or tenths of a degree. It is left out; state units.{name} = "K" or '
                '"0.1 C" in socpipe.toml.'
            )
        else:
            log.table.compute(name, lambda kelvin: kelvin - 273.15)
            log.repaired(f"{log.header(name)} reads about {low:.0f}, so it is in kelvin.")
