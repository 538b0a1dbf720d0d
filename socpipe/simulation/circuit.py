"""An equivalent circuit with a lumped thermal model, as in Ozcan et al. 2016.

V = OCV(SoC) + R0 I + Σ v_k        τ_k dv_k/dt = R_k I − v_k
C dT/dt = I (V − OCV) − (T − T_ambient) / R_thermal
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter

from socpipe.arrays import Array
from socpipe.simulation.cell import SimulatedCell

# Heat lowers resistance, which lowers heat, so the sweeps settle fast.
_SWEEPS = 8


@dataclass(frozen=True)
class Response:
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    soc: Array


def respond(
    cell: SimulatedCell, demand_a: Array, step_s: float, ambient_c: float, start_soc: float
) -> Response:
    """What a rested cell does under a demanded current; charging is held below the upper limit.

    With its resistances given, the circuit is linear. So the whole test is solved at once, then
    again with the temperatures that this gave, which is far quicker than stepping in Python.
    """
    current_a = demand_a
    temperature_c = np.full_like(demand_a, ambient_c)
    for sweep in range(1, _SWEEPS + 1):
        charge_ah = cumulative_trapezoid(current_a, dx=step_s, initial=0) / 3600
        soc = start_soc + charge_ah / cell.capacity_ah
        held_soc = np.clip(soc, 0, 1)
        open_circuit_v = cell.open_circuit_voltage_v(held_soc)
        factor = cell.resistance_factor(held_soc, temperature_c)
        overpotential_v = _overpotential_v(cell, factor * current_a, step_s)
        temperature_c = ambient_c + _lag(
            cell.thermal_resistance_k_per_w * current_a * overpotential_v,
            cell.thermal_resistance_k_per_w * cell.heat_capacity_j_per_k,
            step_s,
        )
        if sweep < _SWEEPS:
            current_a = np.minimum(demand_a, _charge_limit_a(cell, open_circuit_v, factor))
    return Response(current_a, open_circuit_v + overpotential_v, temperature_c, soc)


def _overpotential_v(cell: SimulatedCell, scaled_current_a: Array, step_s: float) -> Array:
    total_v = cell.series_resistance_ohm * scaled_current_a
    for branch in cell.branches:
        total_v += _lag(branch.resistance_ohm * scaled_current_a, branch.time_constant_s, step_s)
    return total_v


def _charge_limit_a(cell: SimulatedCell, open_circuit_v: Array, factor: Array) -> Array:
    steady_ohm = cell.series_resistance_ohm + sum(b.resistance_ohm for b in cell.branches)
    return np.maximum(cell.voltage_max_v - open_circuit_v, 0) / (steady_ohm * factor)


def _lag(target: Array, time_constant_s: float, step_s: float) -> Array:
    """τ dy/dt = target − y from y = 0, with each step's target the mean of its two ends."""
    kept = np.exp(-step_s / time_constant_s)
    over_step = np.concatenate([[0.0], (target[1:] + target[:-1]) / 2])
    return np.asarray(lfilter([1 - kept], [1, -kept], over_step), dtype=np.float64)
