"""What a model's part of the graph is given, and what it gives back."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from socpipe.export.onnx.graph import Value, joined


class Step(NamedTuple):
    """As `features.resample` makes it."""

    cold: Value
    age_s: Value
    elapsed_s: Value
    means: Value
    """Voltage, current and temperature."""
    current_spread_a: Value
    current_trend_a: Value
    covariance_va: Value


class Belief(NamedTuple):
    soc: Value
    deviation: Value


@dataclass
class Slot:
    value: Value
    """As the last step left it, or zero at a cold start. Assign what the next step is to find."""


class Memory:
    """Hands out the pieces of a flat state, in the order in which they are asked for."""

    def __init__(self, flat: Value) -> None:
        self._flat = flat
        self._slots: list[Slot] = []
        self.size = 0

    def slot(self, *shape: int) -> Slot:
        start, self.size = self.size, self.size + math.prod(shape)
        self._slots.append(Slot(self._flat[start : self.size].reshape(*shape)))
        return self._slots[-1]

    def flattened(self) -> Value:
        return joined(*(slot.value.reshape(-1) for slot in self._slots))
