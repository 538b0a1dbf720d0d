"""Facts that span rows, worked out as columns so that an expectation can bound them.

A run of rows is followed within one batch, which is some 100,000 rows.
"""

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array, Mask
from socpipe.history.counting import changes, floats, integrate_intervals_ah
from socpipe.history.limits import VoltageLimits
from socpipe.signals import REST_C_RATE, find_gaps, with_holes

_STEP_C_RATE = 0.2
_SWING_V = 0.02
# Generous bounds on what a cell's own voltage can do: when cold, and at the knee of its curve.
_STEEPEST_V_PER_C = 1.0
_STEEPEST_V_PER_CAPACITY = 50.0
_QUICK_S = 10.0


def physics(batch: pl.DataFrame, capacity_ah: float, limits: VoltageLimits) -> dict[str, Array]:
    """Charge is given as a share of the capacity. Nothing is judged across a gap."""
    time_s, voltage_v, current_a = (floats(batch, name) for name in columns.REQUIRED)
    interval_s, rise_v = changes(time_s), changes(voltage_v)
    c_rate = current_a / capacity_ah
    step_c = changes(c_rate)
    gaps = find_gaps(interval_s)
    charge = integrate_intervals_ah(batch, time_s, current_a, capacity_ah) / capacity_ah
    charge[gaps] = 0.0

    same_voltage, same_current = rise_v == 0, step_c == 0
    # A constant-voltage step holds the voltage too, but its current only ever fades.
    steady_discharge = np.where(step_c <= 0, np.maximum(-charge, 0), 0)
    facts = {
        "time_step_s": np.where(np.isinf(with_holes(batch, columns.TIME)), -np.inf, interval_s),
        "c_rate": abs(with_holes(batch, columns.CURRENT)) / capacity_ah,
        "discharge_at_one_voltage": _sum_while(same_voltage, steady_discharge),
        "steps_at_one_voltage": _sum_while(same_voltage, step_c < -_STEP_C_RATE),
        "swings_at_one_current": np.minimum(
            _sum_while(same_current, rise_v > _SWING_V),
            _sum_while(same_current, rise_v < -_SWING_V),
        ),
        "voltage_jump_v": _unexplained_jump_v(rise_v, step_c, charge) * (interval_s <= _QUICK_S),
        "sign_agreement": np.full(len(batch), _sign_agreement(voltage_v, c_rate, charge)),
        "voltage_over_limit": voltage_v / max(limits.max_v, 1e-3),
    }
    if columns.SURFACE_TEMPERATURE in batch.columns:
        unchanged = changes(with_holes(batch, columns.SURFACE_TEMPERATURE)) == 0
        heating = np.where(abs(c_rate) > 0.5, abs(charge), 0)
        facts["throughput_at_one_temperature"] = _sum_while(unchanged, heating)

    # Between two rows the current may have changed at any moment, so the integral is unsure.
    doubt = abs(step_c) * interval_s / (2 * 3600)
    if columns.NET_CAPACITY in batch.columns:
        counted = changes(with_holes(batch, columns.NET_CAPACITY)) / capacity_ah
        counted[gaps] = doubt[gaps] = 0.0
        facts["counter_drift"] = _counter_drift(counted, charge, doubt)
    if columns.REFERENCE_SOC in batch.columns:
        soc = with_holes(batch, columns.REFERENCE_SOC)
        facts["soc_jump"] = np.maximum(abs(changes(soc) - charge) - doubt, 0)
        facts["soc_jump"][gaps] = 0.0
        empty = (abs(c_rate) <= REST_C_RATE) & (voltage_v < 0.75 * limits.max_v)
        facts["soc_at_empty_voltage"] = np.where(empty, soc, np.nan)
    return facts


def _sum_while(holding: Mask, amounts: Array | Mask) -> Array:
    """A running sum of `amounts`, none negative, that starts anew where `holding` is false."""
    held = amounts * holding
    if not held.any():
        return np.zeros(len(held))
    total = np.cumsum(held, dtype=np.float64)
    total -= np.maximum.accumulate(total * ~holding)
    return total


def _unexplained_jump_v(rise_v: Array, step_c: Array, charge: Array) -> Array:
    """A cycler may sample voltage and current a row apart, so the steps on either side count."""
    nearby_c = abs(step_c)
    nearby_c[1:] += abs(step_c[:-1])
    nearby_c[:-1] += abs(step_c[1:])
    explained_v = _STEEPEST_V_PER_C * nearby_c + _STEEPEST_V_PER_CAPACITY * abs(charge)
    return np.maximum(abs(rise_v) - explained_v, 0)


def _sign_agreement(voltage_v: Array, c_rate: Array, charge: Array) -> float:
    """1 if voltage always moves with current, -1 if always against it, NaN if nothing shows."""
    # Over two rows, since a cycler may sample the voltage just before the current.
    step_c = c_rate[2:] - c_rate[:-2]
    steps = np.flatnonzero(abs(step_c) > _STEP_C_RATE / 4)
    response = (voltage_v[steps + 2] - voltage_v[steps]) * np.sign(step_c[steps])
    if len(steps) >= 6 and response.any():
        return float(response.sum() / abs(response).sum())
    rise_v, net = voltage_v[-1] - voltage_v[0], charge.sum()
    return float(np.sign(rise_v * net)) if abs(rise_v) > 0.1 and abs(net) > 0.3 else np.nan


def _counter_drift(counted: Array, integrated: Array, doubt: Array) -> Array:
    """How far the two have parted, beyond doubt, as a share of the charge moved so far."""
    parting = counted - integrated
    parting[np.isnan(parting)] = 0.0
    beyond_doubt = abs(np.cumsum(parting)) - 3 * np.sqrt(np.cumsum(doubt * doubt))
    drift: Array = np.maximum(beyond_doubt, 0) / np.maximum(np.cumsum(abs(integrated)), 0.2)
    return drift
