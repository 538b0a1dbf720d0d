"""What a learned model sees of each step, and its min-max scaling."""

import math
from typing import NamedTuple, Self, get_args

import numpy as np

from socpipe.arrays import Array, Rows, Single
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.resample import (
    AGE,
    COVARIANCE,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    VOLTAGE,
)
from socpipe.settings.estimators import InputName, LearnedSettings

STEP_INPUTS: tuple[str, ...] = get_args(InputName)
# The candidates, in that order. Voltage, current and temperature come first.
INPUT_SPREAD, INPUT_TREND, INPUT_RESISTANCE, INPUT_AWAKE, INPUT_PREVIOUS = range(3, 8)
INPUT_HEAT = 10
FIRST_MEAN = 16
"""From here stand the running means: voltage, then current, for each time constant."""
_QUIET_C_RATE = 0.1


class Inputs(NamedTuple):
    """Picks from the candidates, and scales the training range to -1..1."""

    chosen: Rows
    running_means_s: Array
    quiet_current_a: float
    lowest: Array
    highest: Array
    awake_after_s: float = 1500.0
    awake_unit_s: float = 10.0
    heat_time_constant_s: float = 150.0

    @classmethod
    def unscaled(cls, settings: LearnedSettings, capacity_ah: float, has_temperature: bool) -> Self:
        names = [name for name in settings.inputs if has_temperature or "temperature" not in name]
        means = range(FIRST_MEAN, FIRST_MEAN + 2 * len(settings.running_means_s))
        chosen = np.array([*map(STEP_INPUTS.index, names), *means], dtype=np.intp)
        ones = np.ones(len(chosen))
        means_s = np.array(settings.running_means_s, dtype=np.float64)
        return cls(chosen, means_s, _QUIET_C_RATE * capacity_ah, -ones, ones)

    def scaled_to(self, training_inputs: Array) -> Self:
        lowest, highest = training_inputs.min(axis=0), training_inputs.max(axis=0)
        margin = np.where(highest - lowest < 1e-9, 1.0, 0.0)
        return self._replace(lowest=lowest - margin, highest=highest + margin)

    @property
    def names(self) -> list[str]:
        means = [
            f"{signal}_mean_{time_constant_s:g}s"
            for time_constant_s in self.running_means_s
            for signal in ("voltage", "current")
        ]
        return [STEP_INPUTS[k] if k < FIRST_MEAN else means[k - FIRST_MEAN] for k in self.chosen]

    def new_candidates(self) -> Array:
        return np.zeros(FIRST_MEAN + 2 * len(self.running_means_s))

    def of_steps(self, steps: Array, candidates: Array | None = None) -> Array:
        """(steps, inputs)"""
        return _of_steps(self, self.new_candidates() if candidates is None else candidates, steps)


@compiled
def next_inputs(inputs: Inputs, candidates: Array, step: Array, scaled: Array | Single) -> None:
    """Bring all candidates up to date, then write the chosen ones to `scaled`."""
    for signal in prange(3):
        present = step[VOLTAGE + signal]
        candidates[INPUT_PREVIOUS + signal] = present if step[AGE] == 0 else candidates[signal]
        candidates[signal] = present
    candidates[INPUT_SPREAD], candidates[INPUT_TREND] = step[CURRENT_SPREAD], step[CURRENT_TREND]
    variance = step[CURRENT_SPREAD] ** 2
    candidates[INPUT_RESISTANCE] = step[COVARIANCE] / (variance + inputs.quiet_current_a**2)
    candidates[INPUT_AWAKE] = math.log1p(min(step[AGE], inputs.awake_after_s) / inputs.awake_unit_s)
    # Heat is the root of the running mean of the current's square.
    share = _share_of_mean(inputs.heat_time_constant_s, step)
    kept = (1 - share) * candidates[INPUT_HEAT] ** 2
    candidates[INPUT_HEAT] = math.sqrt(kept + share * (step[CURRENT] ** 2 + variance))
    for k in prange(len(inputs.running_means_s)):
        share = _share_of_mean(inputs.running_means_s[k], step)
        for signal in prange(2):
            mean = FIRST_MEAN + 2 * k + signal
            candidates[mean] += share * (step[VOLTAGE + signal] - candidates[mean])
    for k in prange(len(inputs.chosen)):
        above_lowest = candidates[inputs.chosen[k]] - inputs.lowest[k]
        scaled[k] = 2 * above_lowest / (inputs.highest[k] - inputs.lowest[k]) - 1


@compiled
def _share_of_mean(time_constant_s: float, step: Array) -> float:
    """A step's share of a mean over the history that there is: a cold start invents none."""
    if step[AGE] == 0:
        return 1.0
    whole = math.expm1(-step[AGE] / time_constant_s)
    return min(math.expm1(-step[ELAPSED] / time_constant_s) / whole, 1.0)


@compiled
def _of_steps(inputs: Inputs, candidates: Array, steps: Array) -> Array:
    # Row by row: a table of all candidates would be the largest array of a training run.
    table = np.empty((len(steps), len(inputs.chosen)))
    for row in range(len(steps)):
        next_inputs(inputs, candidates, steps[row], table[row])
    return table
