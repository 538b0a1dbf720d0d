"""The parameters of a simulated cell: an 18650 with a nickel-rich cathode, by default."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from socpipe.arrays import Array

_OCV_SOC = (0.0, 0.03, 0.08, 0.15, 0.25, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1.0)
_OCV_V = (2.75, 3.08, 3.3, 3.42, 3.53, 3.65, 3.73, 3.83, 3.92, 4.02, 4.08, 4.12, 4.19)
_KELVIN = 273.15


@dataclass(frozen=True)
class Branch:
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
