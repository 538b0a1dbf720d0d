"""A sensor that reads nonsense for so long that it would pass for the usual, and set the unit.

Only a log that is read for an estimator is searched. The readings are blanked.
"""

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, VOLTAGE
from socpipe.logs.log import Log, in_rows
from socpipe.logs.reading.evidence import fit_battery
from socpipe.logs.repairs.samples import ABSURD_RATIO, lasting
from socpipe.logs.robust import is_fresh, peak, quantile
from socpipe.signals import Runs


def blank_dead_voltage(log: Log) -> None:
    """Far from the readings that move. No voltage and no load at all is an unplugged battery."""
    if not log.stated.keeps_missing:
        return
    size_v, idle_a = np.abs(log.table.sample(VOLTAGE)), peak(log.table.sample(CURRENT)) / 20
    moving_v = size_v[is_fresh(size_v) & (size_v > 0)]
    usual_v = quantile(moving_v, 0.5)

    def is_dead(voltage_v: Array, current_a: Array) -> Mask:
        low = Runs.of(lasting(voltage_v <= 0.05 * usual_v))
        loads = np.append(0, np.cumsum(np.abs(current_a) > idle_a))
        is_low = low.where(loads[low.stops] > loads[low.starts]).mask(len(voltage_v))
        return is_low | lasting(voltage_v > max(1.5 * usual_v, 6))

    if usual_v > 1 and len(moving_v) > 20:
        _blank(log, VOLTAGE, log.table.find(is_dead, VOLTAGE, CURRENT, margin=10))


def blank_dead_current(log: Log) -> None:
    """It dwarfs the other loads, and the voltage answers them but not it, or is dead too."""
    if not log.stated.keeps_missing:
        return
    time_s, voltage_v, current_a = map(log.table.sample, (log.clock, VOLTAGE, CURRENT))
    most_a = peak(current_a) / ABSURD_RATIO
    others_a = np.where(np.abs(current_a) > most_a, np.nan, current_a)
    with_it, without = (fit_battery(time_s, voltage_v, a).explained for a in (current_a, others_a))
    if with_it < 0.1 and without > 0.3:
        _blank(log, CURRENT, log.table.find(lambda each: np.abs(each) > most_a, CURRENT))
    wild_a = max(ABSURD_RATIO * peak(current_a[np.isfinite(voltage_v)]), 300)
    rows = log.table.find(lambda v, a: np.isnan(v) & (np.abs(a) > wild_a), VOLTAGE, CURRENT)
    _blank(log, CURRENT, rows)


def _blank(log: Log, name: str, rows: Rows) -> None:
    if len(rows):
        first = log.table.at(name, rows[:1])[0]
        log.repaired(f"{log.header(name)} is absurd {in_rows(rows)} ({first:.6g}), and is blanked.")
        log.table.assign(name, rows, np.nan)
