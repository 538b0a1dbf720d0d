"""Cycling logs and fade curves whose capacities are known exactly."""

import numpy as np
import polars as pl

from socpipe.ageing.cycles import Cycles

RATED_AH = 2.0
START_S = 1_700_000_000.0
_ROWS = 30


def cycling_log(capacities_ah, start_s=START_S, *, untapered=(), cut_short=(), efficiency=0.998):
    """A charge with its taper, a rest, a 1C discharge and a rest for each capacity.

    Rows are written at the end of their interval, as by a cycler. Cycles count from 1.
    """
    ramp = np.arange(1, _ROWS + 1) / _ROWS
    steps = []

    def step(cycle, step_id, current_a, voltage_v, charge_ah=None):
        current_a = np.broadcast_to(current_a, _ROWS)
        interval_s = 20.0 if charge_ah is None else 3600 * charge_ah / abs(current_a.sum())
        steps.append(np.broadcast_arrays(cycle, step_id, interval_s, current_a, voltage_v))

    step(1, 0, 0.0, 3.2)
    for cycle, capacity_ah in enumerate(capacities_ah, start=1):
        filled, depth = (0.9 if cycle in untapered else 1), (0.5 if cycle in cut_short else 1)
        step(cycle, 1, 1.0, 3.4 + 0.8 * ramp, 0.9 * capacity_ah / efficiency)
        if cycle not in untapered:
            step(cycle, 2, 0.05**ramp, 4.2, 0.1 * capacity_ah / efficiency)
        step(cycle, 3, 0.0, 4.19 - 0.01 * ramp)
        step(cycle, 4, -2.0, 4.05 - 1.25 * depth * ramp, filled * depth * capacity_ah)
        step(cycle, 5, 0.0, 4.35 - 1.25 * depth + 0.1 * ramp)
    cycle, step_id, interval_s, current_a, voltage_v = np.hstack(steps)
    time_s = np.cumsum(interval_s)
    return pl.DataFrame(
        {
            "test_time_second": time_s,
            "voltage_volt": voltage_v,
            "current_ampere": current_a,
            "unix_time_second": start_s + time_s,
            "cycle_count": cycle.astype(int),
            "step_id": step_id.astype(int),
            "net_capacity_ah": np.cumsum(current_a * interval_s) / 3600,
        }
    )


def cycles_of(capacities_ah, name="cell"):
    frame = pl.DataFrame({"discharge_capacity_ah": np.asarray(capacities_ah, dtype=float)})
    return Cycles.of(
        name, frame.with_row_index("cycle_count", 1).with_columns(excluded_because=None)
    )


def noisy(capacities_ah, noise_ah=0.002, seed=0):
    return capacities_ah + np.random.default_rng(seed).normal(0, noise_ah, len(capacities_ah))
