"""A voltage or a current that the file does not hold as such, but that its columns determine."""

import numpy as np

from socpipe.arrays import Array
from socpipe.columns import CURRENT, NET_CAPACITY, VOLTAGE, cell_voltages
from socpipe.logs.draft import Draft
from socpipe.logs.refusals import IMPEDANCE_SWEEP, NotALogError
from socpipe.logs.signals import (
    CHARGE_CURRENT,
    CHARGE_STEP,
    COUNTER_ELECTRODE,
    DISCHARGE_CURRENT,
    FREQUENCY,
    first_clock,
)
from socpipe.signals import interpolated


def refuse_impedance_sweep(draft: Draft) -> None:
    """A few sweeps within a cycling test are part of it."""
    table = draft.table
    if FREQUENCY in table and len(table.marked(FREQUENCY)) > 0.9 * table.rows:
        raise NotALogError(IMPEDANCE_SWEEP)
    table.drop(FREQUENCY)


def derive_voltage(draft: Draft) -> None:
    table = draft.table
    if VOLTAGE not in table:
        cells = cell_voltages(table.names)
        table.compute(VOLTAGE, lambda *cells_v: np.sum(cells_v, axis=0).round(9), *cells)
        draft.repaired(f"It has no total voltage, so that is the sum of its {len(cells)} cells.")
    elif COUNTER_ELECTRODE in table and table.extremes(COUNTER_ELECTRODE) != (0, 0):
        table.compute(VOLTAGE, np.subtract, VOLTAGE, COUNTER_ELECTRODE)
        draft.repaired(
            f"The cell has a reference electrode. Its voltage is {draft.header(VOLTAGE)} less "
            f"{draft.header(COUNTER_ELECTRODE)}."
        )
    table.drop(COUNTER_ELECTRODE)


def derive_current(draft: Draft) -> None:
    table, sources = draft.table, draft.layout.current_sources
    if sources == (CHARGE_CURRENT, DISCHARGE_CURRENT):
        table.compute(CURRENT, _net_current_a, *sources)
        draft.repaired(f"The current is {' less '.join(map(draft.header, sources))}.")
    elif sources in ((CHARGE_STEP,), (NET_CAPACITY,)):
        windows = table.windows(first_clock(table.names), *sources)
        table.put(CURRENT, (_mean_current_a(sources[0], *each) for each in windows))
        draft.repaired(
            f"It has no current column, so the current is worked out from "
            f"{draft.header(sources[0])} and the time."
        )
    elif not sources:
        table.compute(CURRENT, np.zeros_like, VOLTAGE)
        draft.repaired("It has no current column, as in an open-circuit technique. Current is 0.")
    table.drop(CHARGE_CURRENT, DISCHARGE_CURRENT, CHARGE_STEP)


def _net_current_a(charge_a: Array, discharge_a: Array) -> Array:
    """The one that is not flowing may be left blank."""
    net_a = np.nan_to_num(np.abs(charge_a)) - np.nan_to_num(np.abs(discharge_a))
    return np.where(np.isnan(charge_a) & np.isnan(discharge_a), np.nan, net_a)


def _mean_current_a(signal: str, time_s: Array, charge_ah: Array) -> Array:
    """Over the interval before each row. A row with no interval takes after its neighbours."""
    moved_ah = np.diff(charge_ah) if signal == NET_CAPACITY else charge_ah[1:]
    interval_s = np.diff(time_s)
    has_none = ~(interval_s > 0)
    return interpolated(3600 * moved_ah / np.where(has_none, np.inf, interval_s), has_none)
