"""What a learned model sees of each step, and its min-max scaling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.features.compiled import compiled
from socpipe.features.resample import (
    AGE,
    COVARIANCE,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    TEMPERATURE,
    VOLTAGE,
)
from socpipe.settings.estimators import InputName, LearnedSettings

STEP_INPUTS: tuple[str, ...] = get_args(InputName)
_SPREAD, _TREND, _RESISTANCE, _AWAKE, _FIRST_PREVIOUS, _HEAT = 3, 4, 5, 6, 7, 10
FIRST_MEAN = 16
"""From here stand the running means: voltage, then current, for each time constant."""
AWAKE_AFTER_S = 1500.0
HEAT_LASTS_S = 150.0
_QUIET_C_RATE = 0.1


@dataclass(frozen=True)
class Inputs:
    """Picks from the candidates of `update_inputs`, and scales the training range to -1..1."""

    chosen: NDArray[np.int64]
    running_means_s: Array
    quiet_current_a: float
    lowest: Array
    highest: Array

    @classmethod
    def unscaled(cls, settings: LearnedSettings, capacity_ah: float, has_temperature: bool) -> Self:
        names = [name for name in settings.inputs if has_temperature or "temperature" not in name]
        means = range(FIRST_MEAN, FIRST_MEAN + 2 * len(settings.running_means_s))
        chosen = np.array([*map(STEP_INPUTS.index, names), *means], dtype=np.int64)
        ones = np.ones(len(chosen))
        means_s = np.array(settings.running_means_s, dtype=np.float64)
        return cls(chosen, means_s, _QUIET_C_RATE * capacity_ah, -ones, ones)

    def scaled_to(self, training_inputs: Array) -> Self:
        lowest, highest = training_inputs.min(axis=0), training_inputs.max(axis=0)
        margin = np.where(highest - lowest < 1e-9, 1.0, 0.0)
        return replace(self, lowest=lowest - margin, highest=highest + margin)

    @classmethod
    def from_weights(cls, weights: Mapping[str, NDArray[Any]]) -> Self:
        return cls(
            weights["inputs.chosen"],
            weights["inputs.running_means_s"],
            float(weights["inputs.quiet_current_a"]),
            weights["inputs.lowest"],
            weights["inputs.highest"],
        )

    def to_weights(self) -> dict[str, NDArray[Any]]:
        return {f"inputs.{name}": np.asarray(value) for name, value in vars(self).items()}

    @property
    def names(self) -> list[str]:
        means = [
            f"{signal}_mean_{time_constant_s:g}s"
            for time_constant_s in self.running_means_s
            for signal in ("voltage", "current")
        ]
        return [STEP_INPUTS[k] if k < FIRST_MEAN else means[k - FIRST_MEAN] for k in self.chosen]

    def new_state(self) -> Array:
        return np.zeros(FIRST_MEAN + 2 * len(self.running_means_s))

    def of_steps(self, steps: Array) -> Array:
        """(steps, inputs)"""
        return _of_steps(*self._cold_start(), steps)

    def stream(self) -> "InputStream":
        return InputStream(self)

    def _cold_start(self) -> tuple[NDArray[np.int64], Array, float, Array, Array, Array]:
        """The leading arguments of `_advance` and `_of_steps`, with a new state."""
        return (
            self.chosen,
            self.running_means_s,
            self.quiet_current_a,
            self.lowest,
            self.highest,
            self.new_state(),
        )


class InputStream:
    """`Inputs.of_steps`, one step at a time."""

    def __init__(self, inputs: Inputs) -> None:
        self._scaled = np.zeros(len(inputs.chosen))
        self._arguments = (*inputs._cold_start(), self._scaled)

    def advance(self, step: Array) -> Array:
        _advance(*self._arguments, step)
        return self._scaled


@compiled
def update_inputs(running_means_s: Array, quiet_a: float, inputs: Array, step: Array) -> None:
    cold = step[AGE] == 0
    for signal in range(3):
        inputs[_FIRST_PREVIOUS + signal] = step[VOLTAGE + signal] if cold else inputs[signal]
    inputs[0], inputs[1], inputs[2] = step[VOLTAGE], step[CURRENT], step[TEMPERATURE]
    inputs[_SPREAD], inputs[_TREND] = step[CURRENT_SPREAD], step[CURRENT_TREND]
    inputs[_RESISTANCE] = step[COVARIANCE] / (step[CURRENT_SPREAD] ** 2 + quiet_a**2)
    inputs[_AWAKE] = math.log1p(min(step[AGE], AWAKE_AFTER_S) / 10)
    # The root of the running mean of the current's square.
    square, weight = step[CURRENT] ** 2 + step[CURRENT_SPREAD] ** 2, _weight(HEAT_LASTS_S, step)
    inputs[_HEAT] = math.sqrt(weight * square + (1 - weight) * inputs[_HEAT] ** 2)
    for k in range(len(running_means_s)):
        weight = _weight(running_means_s[k], step)
        for signal in range(2):
            mean = FIRST_MEAN + 2 * k + signal
            inputs[mean] += weight * (inputs[signal] - inputs[mean])


@compiled
def _weight(time_constant_s: float, step: Array) -> float:
    """A step's share of a mean over the history that there is: a cold start invents none."""
    if step[AGE] == 0:
        return 1.0
    share = math.expm1(-step[ELAPSED] / time_constant_s) / math.expm1(-step[AGE] / time_constant_s)
    return min(share, 1.0)


@compiled
def _advance(
    chosen: NDArray[np.int64],
    running_means_s: Array,
    quiet_a: float,
    lowest: Array,
    highest: Array,
    candidates: Array,
    scaled: Array,
    step: Array,
) -> None:
    update_inputs(running_means_s, quiet_a, candidates, step)
    for k in range(len(chosen)):
        scaled[k] = 2 * (candidates[chosen[k]] - lowest[k]) / (highest[k] - lowest[k]) - 1


@compiled
def _of_steps(
    chosen: NDArray[np.int64],
    running_means_s: Array,
    quiet_a: float,
    lowest: Array,
    highest: Array,
    candidates: Array,
    steps: Array,
) -> Array:
    # Row by row: a table of all candidates would be the largest array of a training run.
    table = np.empty((len(steps), len(chosen)))
    for row, step in enumerate(steps):
        _advance(chosen, running_means_s, quiet_a, lowest, highest, candidates, table[row], step)
    return table
