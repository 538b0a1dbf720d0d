"""A simulated cell, by default an 18650 with a nickel-rich cathode.

It is an equivalent circuit with a lumped thermal model, as in Ozcan et al. 2016:

V = OCV(SoC) + R0 I + Σ v_k        τ_k dv_k/dt = R_k I − v_k
C dT/dt = I (V − OCV) − (T − T_ambient) / R_thermal
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter

from socpipe.arrays import Array

_OCV_SOC = (0.0, 0.03, 0.08, 0.15, 0.25, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1.0)
_OCV_V = (2.75, 3.08, 3.3, 3.42, 3.53, 3.65, 3.73, 3.83, 3.92, 4.02, 4.08, 4.12, 4.19)
_KELVIN = 273.15
# Heat lowers resistance, which lowers heat, so the sweeps settle fast.
_SWEEPS = 8


class Branch(NamedTuple):
    """A resistor beside a capacitor."""

    resistance_ohm: float
    time_constant_s: float


@dataclass(frozen=True)
class SimulatedCell:
    """Resistances are those of a full cell at 25 °C."""

    capacity_ah: float = 3.0
    voltage_min_v: float = 2.5
    voltage_max_v: float = 4.2
    series_resistance_ohm: float = 0.018
    branches: tuple[Branch, ...] = (Branch(0.008, 12.0), Branch(0.012, 220.0))
    activation_temperature_k: float = 2600.0
    """Activation energy over the gas constant; zero makes resistance ignore temperature."""
    resistance_rise_when_empty: float = 1.2
    heat_capacity_j_per_k: float = 48.0
    thermal_resistance_k_per_w: float = 7.0

    def open_circuit_voltage_v(self, soc: Array) -> Array:
        return np.asarray(PchipInterpolator(_OCV_SOC, _OCV_V)(soc), dtype=np.float64)

    def resistance_factor(self, soc: Array, temperature_c: Array) -> Array:
        """What every resistance is multiplied by: Arrhenius's law, and a rise towards empty."""
        coldness = 1 / (temperature_c + _KELVIN) - 1 / (25 + _KELVIN)
        emptiness = 1 + self.resistance_rise_when_empty * (1 - soc) ** 6
        return np.exp(self.activation_temperature_k * coldness) * emptiness


class Response(NamedTuple):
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
    steady_ohm = cell.series_resistance_ohm + sum(ohm for ohm, _ in cell.branches)
    thermal_tau_s = cell.thermal_resistance_k_per_w * cell.heat_capacity_j_per_k
    for sweep in range(1, _SWEEPS + 1):
        charge_ah = cumulative_trapezoid(current_a, dx=step_s, initial=0) / 3600
        soc = start_soc + charge_ah / cell.capacity_ah
        held_soc = np.clip(soc, 0, 1)
        open_circuit_v = cell.open_circuit_voltage_v(held_soc)
        factor = cell.resistance_factor(held_soc, temperature_c)
        scaled_a = factor * current_a
        lagging_v = (_lag(ohm * scaled_a, tau_s, step_s) for ohm, tau_s in cell.branches)
        overpotential_v = sum(lagging_v, cell.series_resistance_ohm * scaled_a)
        rise_c = cell.thermal_resistance_k_per_w * current_a * overpotential_v
        temperature_c = ambient_c + _lag(rise_c, thermal_tau_s, step_s)
        if sweep < _SWEEPS:
            headroom_v = np.maximum(cell.voltage_max_v - open_circuit_v, 0)
            current_a = np.minimum(demand_a, headroom_v / (steady_ohm * factor))
    return Response(current_a, open_circuit_v + overpotential_v, temperature_c, soc)


def _lag(target: Array, time_constant_s: float, step_s: float) -> Array:
    """τ dy/dt = target − y from y = 0, with each step's target the mean of its two ends."""
    kept = np.exp(-step_s / time_constant_s)
    over_step = np.concatenate([[0.0], (target[1:] + target[:-1]) / 2])
    return np.asarray(lfilter([1 - kept], [1, -kept], over_step), dtype=np.float64)
