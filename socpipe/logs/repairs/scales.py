"""Values in another unit than their header's. Only what no cell could do counts as evidence."""

import numpy as np

from socpipe.columns import CURRENT, TIME, VOLTAGE
from socpipe.logs.draft import Draft
from socpipe.logs.repairs.clock import TIME_UNITS
from socpipe.logs.repairs.intervals import interval_charge_ah, load_steps
from socpipe.logs.repairs.ratio import median_positive, near, typical_ratio
from socpipe.logs.signals import COUNTERS, STEP_TIME

_HIGHEST_PACK_V = 1_000
_HIGHEST_CELL_V = 5.5
_LOWEST_CELL_OHM = 1.2e-4
_LARGEST_CELL_AH = 1_500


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


def check_current_unit(draft: Draft) -> None:
    """A counter that agrees with the integral vouches for the units of both current and time."""
    table, counters = draft.table, draft.counters
    flow_ah = np.abs(interval_charge_ah(table.sample(TIME), table.sample(CURRENT)))
    moved_ah = np.zeros_like(flow_ah)
    for counter in counters:
        count = table.sample(counter)
        is_reset = np.abs(count[1:]) < np.abs(count[:-1]) / 2
        moved_ah += np.where(is_reset, np.nan, np.abs(np.diff(count)))
    factors = [*TIME_UNITS, 1e3, 1e6]
    factor = near(typical_ratio(moved_ah, flow_ah), factors, within=1.5)
    if factor is None:
        _check_by_size(draft)
    elif factor != 1:
        _reconcile(draft, counters[0], factor)
        _check_by_size(draft, vouched=True)
    elif draft.header_scale(counters[0]) is None:
        _check_by_size(draft, vouched=True)


def _reconcile(draft: Draft, counter: str, factor: float) -> None:
    """The counter moves `factor` times the integral. Blame the likeliest of the three."""
    table = draft.table
    pace_s = median_positive(np.diff(table.sample(TIME)))
    peak_a = np.nanmax(np.abs(table.sample(CURRENT)))
    evidence = f"as {draft.header(counter)} shows"
    time_scale = draft.header_scale(TIME) or 1.0
    unit = near(factor * time_scale, TIME_UNITS, within=1.01)
    is_thousandfold = near(factor, [1e-6, 1e-3, 1e3, 1e6], within=1.01)
    is_time = not is_thousandfold or (factor < 1 and pace_s >= 100 and peak_a < 100)
    if unit and is_time and not draft.time_is_certain:
        draft.rescale(factor, TIME)
        draft.time_is_certain = True
        draft.repaired(f"{draft.header(TIME)} is in {TIME_UNITS[unit]}, {evidence}.")
        return
    current_scale, counter_scale = draft.header_scale(CURRENT) or 1.0, draft.header_scale(counter)
    name = {1e-6: "microamperes", 1e-3: "milliamperes", 1.0: "amperes"}
    worth = near(factor * current_scale, name, within=1.01)
    counter_is_suspect = factor < 1 and current_scale < 1 if counter_scale else factor > 1
    if worth and not counter_is_suspect and not draft.unit_is_stated(CURRENT):
        draft.rescale(factor, CURRENT)
        draft.repaired(f"{draft.header(CURRENT)} is in {name[worth]}, {evidence}.")
    elif not draft.unit_is_stated(counter):
        draft.rescale(1 / factor, *COUNTERS)
        draft.repaired(
            f"{draft.header(counter)} moves {factor:,.4g} times as far as the current explains, "
            "so it is in another unit than Ah. It was converted."
        )


def _check_by_size(draft: Draft, vouched: bool = False) -> None:
    table = draft.table
    time_s, voltage_v, current_a = (table.sample(name) for name in (TIME, VOLTAGE, CURRENT))
    pace_s, peak_a = median_positive(np.diff(time_s)), np.nanmax(np.abs(current_a), initial=0)
    change_v, change_a = load_steps(voltage_v, current_a)
    ohm = float(np.median(np.abs(change_v / change_a))) if len(change_a) else np.nan
    swing_ah = np.ptp(np.nancumsum(np.append(0, interval_charge_ah(time_s, current_a))))
    is_cell = np.nanmax(np.abs(voltage_v), initial=0) < _HIGHEST_CELL_V
    too_large = peak_a > 2000 or (
        peak_a > 200 and (ohm < _LOWEST_CELL_OHM or (swing_ah > _LARGEST_CELL_AH and pace_s < 100))
    )
    if is_cell and too_large and not draft.unit_is_stated(CURRENT):
        draft.rescale(1e-3, CURRENT, *(COUNTERS if vouched else ()))
        draft.repaired(
            f"{draft.header(CURRENT)} reaches {peak_a:,.0f}, more than a cell with this voltage "
            "response can carry, so it is in milliamperes."
        )
    elif not (vouched or draft.layout.format.is_cycler or draft.header_scale(CURRENT)):
        draft.warn(_assumed(draft, CURRENT, "amperes"))

    if draft.time_is_certain or vouched:
        return
    clock = TIME if TIME in draft.layout.columns else STEP_TIME
    if pace_s > 900 or (pace_s >= 100 and swing_ah > 50 * peak_a > 0 and ohm * swing_ah > 10):
        first_s, last_s = table.at(TIME, [0, table.rows - 1])
        draft.warn(
            f"{draft.header(clock)} has rows {pace_s:,.0f} s apart over "
            f"{(last_s - first_s) / 86400:,.0f} days, so its unit is probably wrong. "
            f'State it in socpipe.toml, as in units.{clock} = "ms" or "1/3600 s".'
        )
    elif draft.header_scale(clock) is None:
        draft.warn(_assumed(draft, clock, "seconds"))


def _assumed(draft: Draft, signal: str, unit: str) -> str:
    return (
        f"{draft.header(signal)} gives no unit, and nothing in the log tells. It is read in "
        f"{unit}; state units.{signal} in socpipe.toml."
    )
