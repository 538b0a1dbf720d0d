"""Values in another unit than their header's. Only what no cell could do counts as evidence."""

import numpy as np

from socpipe.arrays import Array
from socpipe.columns import CURRENT, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.draft import Draft
from socpipe.logs.repairs.clock import HOUR_S, TIME_UNITS
from socpipe.logs.repairs.intervals import (
    load_steps,
    median_positive,
    near,
    quantile,
    typical_ratio,
)
from socpipe.logs.signals import COUNTERS, STEP_TIME
from socpipe.logs.table import Table
from socpipe.logs.values.durations import DAY_S
from socpipe.signals import interval_charge_ah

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


def check_voltage_unit(draft: Draft) -> None:
    voltage_v = np.abs(draft.table.sample(VOLTAGE))
    if draft.unit_is_stated(VOLTAGE) or np.isnan(voltage_v).all():
        return
    ordered_v = np.sort(voltage_v[np.isfinite(voltage_v)])
    low_v, high_v = ordered_v[len(ordered_v) // 10], ordered_v[-1 - len(ordered_v) // 10]
    header = draft.header(VOLTAGE)
    if _HIGHEST_PACK_V < high_v < 1000 * _HIGHEST_CELL_V or low_v > 1000 * _HIGHEST_CELL_V:
        draft.rescale(1e-3, VOLTAGE)
        draft.repaired(f"{header} reads about {high_v:,.0f}, so it is in millivolts.")
    elif (
        draft.header_scale(VOLTAGE) == 1e-3 and 1 < 1000 * low_v <= 1000 * high_v < _HIGHEST_CELL_V
    ):
        draft.rescale(1e3, VOLTAGE)
        draft.repaired(f"{header} reads about {1000 * high_v:.3g}, so it is in volts.")


def unwrap_current(draft: Draft) -> None:
    """A signed count that was logged as unsigned: in 16 bits of 10 mA, -1 A shows as 654.36."""
    table, period_a = draft.table, draft.facts.current_wraps_at_a
    evidence = "as socpipe.toml states"
    if period_a is None:
        period_a, evidence = _wrapping_period_a(draft), "as the voltage shows"
    if period_a:
        table.compute(
            CURRENT,
            lambda a: np.where((a >= period_a / 2) & (a < period_a), a - period_a, a).round(9),
        )
        draft.repaired(
            f"{draft.header(CURRENT)} is a signed count that was logged as unsigned, {evidence}. "
            f"{period_a:,.10g} A was taken off the values that had wrapped round."
        )


def _wrapping_period_a(draft: Draft) -> float | None:
    """The values lie in two bands, just above zero and just below a power of two."""
    current_a = draft.table.sample(CURRENT)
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
    ohm = np.diff(draft.table.sample(VOLTAGE)) / rise_a
    within, across = ohm[is_step & ~leaps], median_positive(np.abs(ohm[is_step & leaps]))
    if len(within) >= 5 and abs(np.nanmean(np.sign(within))) > 0.8:
        # If it wraps, a leap between the bands moves the voltage no more than a step within one.
        is_alike = across < 3 * median_positive(np.abs(within))
        return period_a if is_alike and (across or high_a > 0.95 * period_a) else None
    if high_a > 0.9999 * period_a:  # Of 32 bits, and so beyond any load.
        return period_a if period_a > 1e5 else None
    is_too_stiff = 0 < across * (period_a - high_a) / high_a < _LOWEST_CELL_OHM
    says_amperes = draft.header_scale(CURRENT) == 1 and not draft.unit_is_stated(CURRENT)
    is_cell = quantile(draft.table.sample(VOLTAGE), 0.5) < _HIGHEST_CELL_V
    if (
        is_too_stiff
        and says_amperes
        and is_cell
        and period_a in (655.36, 6553.6)
        and high_a > 0.97 * period_a
    ):
        raise LogError(
            f"{draft.header(CURRENT)} reads {high_a:,.10g}, which no such cell can carry. "
            f"It may be in mA, or be {high_a - period_a:.6g} A logged as an unsigned count.\n"
            f'State units.{CURRENT} = "mA" or current_wraps_at_a = {period_a} in socpipe.toml.'
        )
    return None


def check_current_unit(draft: Draft) -> None:
    """A counter that agrees with the integral vouches for the units of both current and time."""
    table = draft.table
    flow_ah = np.abs(interval_charge_ah(table.sample(TIME), table.sample(CURRENT)))
    moved_ah = np.zeros_like(flow_ah)
    for counter in draft.counters:
        count = table.sample(counter)
        is_reset = np.abs(count[1:]) < np.abs(count[:-1]) / 2
        moved_ah += np.where(is_reset, np.nan, np.abs(np.diff(count)))
    factor = near(typical_ratio(moved_ah, flow_ah), [*TIME_UNITS, 1e3, 1e6], within=1.5)
    if factor and factor != 1:
        _reconcile(draft, factor)
    size = _Size(table)
    _check_current_by_size(draft, size, vouched=factor is not None)
    if not (draft.time_is_certain or factor):
        _check_time_by_size(draft, size)


class _Size:
    """What kind of cell the log would be of, if its units were right."""

    def __init__(self, table: Table) -> None:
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


def _reconcile(draft: Draft, factor: float) -> None:
    """The counter moves `factor` times the integral. Blame the likeliest of the three."""
    counter, size = draft.counters[0], _Size(draft.table)
    evidence = f"as {draft.header(counter)} shows"
    time_unit = near(factor * (draft.header_scale(TIME) or 1), TIME_UNITS, within=1.01)
    is_thousandfold = near(factor, [1e-6, 1e-3, 1e3, 1e6], within=1.01)
    is_time = not is_thousandfold or (
        factor < 1 and (size.is_too_slow or size.pace_s > _SLOWEST_PACE_S)
    )
    if (
        factor == HOUR_S
        and size.pace_s * factor > _SLOWEST_PACE_S
        and not draft.header_scale(counter)
    ):
        draft.rescale(1 / factor, *COUNTERS)
        draft.repaired(f"{draft.header(counter)} is in ampere-seconds, as the current shows.")
        return
    if time_unit and is_time and not draft.time_is_certain:
        draft.rescale(factor, TIME)
        draft.repaired(f"{draft.header(TIME)} is in {TIME_UNITS[time_unit]}, {evidence}.")
        return
    current_scale, counter_scale = draft.header_scale(CURRENT) or 1.0, draft.header_scale(counter)
    current_unit = near(factor * current_scale, _CURRENT_UNITS, within=1.01)
    # Ah under a header of mAh look just like mA under one of A, so the size of the current decides.
    holds_ah = (counter_scale or 1) < 1 and (current_scale < 1 or size.peak_a < _LARGE_A)
    counter_is_suspect = holds_ah if factor < 1 else not counter_scale
    if current_unit and not counter_is_suspect and not draft.unit_is_stated(CURRENT):
        draft.rescale(factor, CURRENT)
        draft.repaired(f"{draft.header(CURRENT)} is in {_CURRENT_UNITS[current_unit]}, {evidence}.")
    elif not draft.unit_is_stated(counter):
        draft.rescale(1 / factor, *COUNTERS)
        draft.repaired(
            f"{draft.header(counter)} moves {factor:,.4g} times as far as the current explains, "
            "so it was taken to be in another unit, and converted. If the fault is the current's, "
            f"state units.{CURRENT} in socpipe.toml."
        )


def _check_current_by_size(draft: Draft, size: _Size, vouched: bool) -> None:
    holds_too_much = size.swing_ah > _LARGEST_CELL_AH and not size.is_too_slow
    is_too_stiff = size.ohm < _LOWEST_CELL_OHM
    too_large = size.lasting_a > _HIGHEST_CELL_A or (
        size.peak_a > _LARGE_A and (is_too_stiff or holds_too_much)
    )
    if too_large and size.peak_v < _HIGHEST_CELL_V and not draft.unit_is_stated(CURRENT):
        draft.rescale(1e-3, CURRENT, *(COUNTERS if vouched else ()))
        draft.repaired(
            f"{draft.header(CURRENT)} reaches {size.peak_a:,.0f}, more than a cell with this "
            "voltage response can carry, so it is in milliamperes."
        )
    elif size.peak_a and not (
        vouched or draft.layout.format.is_cycler or draft.header_scale(CURRENT)
    ):
        draft.warn(_assumed(draft, CURRENT, "amperes"))


def _check_time_by_size(draft: Draft, size: _Size) -> None:
    clock = TIME if TIME in draft.layout.columns else STEP_TIME
    is_bare = draft.header_scale(clock) is None
    if is_bare and size.is_too_slow:
        units = iter(["milliseconds", "microseconds", "nanoseconds"])
        while _Size(draft.table).is_too_slow and (finer := next(units, None)):
            draft.rescale(1e-3, TIME)
            unit = finer
        draft.repaired(
            f"{draft.header(clock)} gives no unit. In seconds, the cell would hold far more charge "
            f"than its resistance allows, so it is in {unit}."
        )
    elif is_bare and size.is_too_fast and draft.table.rows > 20:
        raise LogError(
            f"{draft.header(clock)} gives no unit, and no cell runs through its voltage in "
            f"{size.duration_s:.3g} seconds.\n"
            f'State it in socpipe.toml, as in units.{clock} = "min" or "h".'
        )
    elif size.is_too_slow:
        first_s, last_s = draft.table.at(TIME, [0, draft.table.rows - 1])
        draft.warn(
            f"{draft.header(clock)} has rows {size.pace_s:,.0f} s apart over "
            f"{(last_s - first_s) / DAY_S:,.0f} days, so its unit is probably wrong. "
            f'State it in socpipe.toml, as in units.{clock} = "ms" or "1/3600 s".'
        )
    elif is_bare:
        draft.warn(_assumed(draft, clock, "seconds"))


def _assumed(draft: Draft, signal: str, unit: str) -> str:
    return (
        f"{draft.header(signal)} gives no unit, and nothing in the log tells. It is read in "
        f"{unit}; state units.{signal} in socpipe.toml."
    )
