"""Which probe is in use and in what unit, and the unit of the log's own SoC.

These columns are optional, so one that stays in doubt is left out and the log is kept.
"""

import numpy as np

from socpipe.arrays import Array
from socpipe.columns import AMBIENT_TEMPERATURE, LOGGED_SOC
from socpipe.logs.headers import Unit, unit_of
from socpipe.logs.log import Log
from socpipe.logs.reading.choice import contenders, surprise
from socpipe.logs.reading.evidence import is_whole, quantile
from socpipe.logs.reading.sign import unwrapped

COLDEST_C, HOTTEST_C = -100, 400
HIGHEST_SOC = 1.25
DEAD_PROBE_C = (0, -40, -50, -55, -99, -99.9, 85, 99, 99.9, 127, 215, 255, 327.67)
# Each unit's cost under a header that gives none. The second kind are a register's counts.
_DEGREES = {"C": 0.0, "K": 1.0, "F": 2.0}
_COUNTS = {"0.1 C": 2.0, "0.01 C": 3.0, "0.001 C": 3.0, "0.1 K": 3.0, "C + 40": 3.0}
_SHARES = {"fraction": 0.0, "%": 0.0, "0.1 %": 1.0, "0.01 %": 2.0, "0.0001 %": 3.0}


def choose_probe(log: Log, name: str) -> None:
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
        if len(units := _temperature_units(log, rival, values)) == 1:
            log.take(name, rival)
            if units != ["C"]:
                log.table.compute(name, unit_of(units[0]).convert)
                spelled = {"K": "kelvin", "F": "Fahrenheit"}.get(units[0], f"units of {units[0]}")
                log.repaired(
                    f"{header} reads about {quantile(values, 0.5):.0f}, so it is in {spelled}."
                )
            return
        remarks.append(_left_out(log, rival, name, quantile(values, 0.5), units))
    log.take(name, None)
    # Exports list every channel that the device has, in use or not.
    for remark in remarks[:1]:
        is_routine = remark.endswith("probe.") and not log.layout.format.is_plain
        (log.explain if is_routine else log.warn)(remark)


def _is_dead(log: Log, name: str, values: Array) -> bool:
    """A chamber's setting may well be 0, and so may a cell's temperature that someone typed."""
    vendor, low, high = log.layout.format, values.min(), values.max()
    is_code = low in DEAD_PROBE_C if vendor.is_plain else low == 0 and vendor.name != "bdf"
    is_code &= name != AMBIENT_TEMPERATURE and name not in log.stated.columns
    return bool(high < -60 or (low == high and (is_code or low > HOTTEST_C)))


def _temperature_units(log: Log, name: str, values: Array) -> list[str]:
    """Those in which the battery is about as warm as a room, at its coolest."""
    column = log.layout.columns[name]
    coolest = quantile(values[(values > COLDEST_C) & (values != 0)], 0.05)
    is_declared = column.unit or not log.layout.format.is_plain
    is_converted = column.is_stated or column.unit not in (None, Unit("temperature"))
    if is_converted or (is_declared and coolest < 200):
        return ["C"]
    counts = {
        unit: cost for unit, cost in _COUNTS.items() if abs(coolest) * unit_of(unit).scale > 5
    }
    costs = _DEGREES | (counts if is_whole(values) else {})
    costs["K"] += 4.2 * (is_whole(values) and np.ptp(values) > 0)
    for unit in costs:
        celsius = float(unit_of(unit).convert(np.array(coolest)))
        costs[unit] += max((celsius - 30) / 12, (10 - celsius) / 15, 0) ** 2 / 2
    return contenders(costs, "C")


def settle_soc_unit(log: Log) -> None:
    """Make a fraction of it."""
    table, scale = log.table, log.scale(LOGGED_SOC) or 1
    values = table.sample(LOGGED_SOC) / scale
    highest = quantile(values, 0.95)
    if not highest > 0:
        return table.drop(LOGGED_SOC)
    if log.layout.columns[LOGGED_SOC].is_stated:
        return None
    costs = {}
    for unit, cost in _SHARES.items():
        if (soc := highest * unit_of(unit).scale) <= HIGHEST_SOC:
            costs[unit] = cost + surprise(soc, 0.5, 2, 2) - (unit == "%") - 3 * (unit == "fraction")
    if is_whole(values) or highest > 1.1:
        costs.pop("fraction", None)
    if len(units := contenders(costs, "%")) != 1:
        log.warn(_left_out(log, LOGGED_SOC, LOGGED_SOC, highest, units or ["0.1 %"]))
        return table.drop(LOGGED_SOC)
    return log.rescale(unit_of(units[0]).scale / scale, LOGGED_SOC)


def _left_out(log: Log, column: str, name: str, size: float, units: list[str]) -> str:
    spelled = " or ".join(f'"{unit}"' for unit in units)
    return (
        f"{log.header(column)} reads about {size:.4g}, which leaves its unit open, so it is left "
        f"out. State units.{name} = {spelled} in socpipe.toml."
    )
