"""The labelled steps from which an ECM is identified, each with its terms and its weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.history import LabelledTest
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import (
    FIRST_RC,
    HYSTERESIS,
    HYSTERESIS_TERM,
    LOADS,
    OHMIC,
    STATES,
    TERMS,
    Circuit,
    advance_state,
    recent_load,
    write_gap,
    write_loads,
    write_terms,
)
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, GAP, Sampling, resample

FOLDS = 4
_MOST_STEPS = 30_000
_LONGEST_STRETCH_S = 14_400.0
# Hours of rest say no more than minutes of it.
_REST_WEIGHT, _FULL_WEIGHT_C_RATE = 0.05, 0.3
# The model is the young cell's: a faded one counts for less, and has more resistance.
_YOUNG_FADE, _GROWTH_PER_FADE = 0.08, 2.0
# Only the moments after a change of current tell the RC pairs apart, and a thin log misses them.
_SETTLED_C_RATE, _MOST_TRANSIENT_WEIGHT, _THIN_S = 0.05, 3.0, 15.0


@dataclass(frozen=True)
class Observations:
    steps: Array
    soc: Array
    terms: Array
    """Without the temperature's gain."""
    states: Array
    loads: Array
    load: Array
    weight: Array
    seconds: Array
    """The time that each stands for."""
    fold: Rows
    """Whole tests, or stretches of hours of a long one, are dealt to the folds in turn."""

    @classmethod
    def of(cls, tests: Sequence[LabelledTest], sampling: Sampling, circuit: Circuit) -> Self:
        steps, soc, fade, spacing_s = (
            np.concatenate(part) for part in zip(*(_steps(t, sampling) for t in tests), strict=True)
        )
        states, load = _states(circuit, steps, soc)
        c_rate = steps[:, CURRENT, None] / circuit.capacity_ah
        unsettled = (
            np.abs(c_rate - states[:, FIRST_RC : FIRST_RC + 2]).sum(axis=1) / _SETTLED_C_RATE
        )
        weight = np.minimum(_REST_WEIGHT + load / _FULL_WEIGHT_C_RATE, 1.0) * np.isfinite(soc)
        weight *= np.minimum(1 + unsettled, _MOST_TRANSIENT_WEIGHT)
        weight /= 1 + (np.maximum(spacing_s / _THIN_S - 1, 0) * unsettled) ** 2
        weight /= (1 + (fade / _YOUNG_FADE) ** 2) ** 2

        # An even sample, in which a step's chance goes with its weight.
        chance = np.minimum(weight * _MOST_STEPS / weight.sum(), 1.0)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
        terms, loads = _terms_and_loads(circuit, steps[rows], states[rows])
        terms[:, OHMIC:HYSTERESIS_TERM] *= (1 + _GROWTH_PER_FADE * fade[rows])[:, None]
        stretch = np.cumsum(steps[:, AGE] % _LONGEST_STRETCH_S < sampling.step_s / 2)[rows]
        return cls(
            *(steps[rows], soc[rows], terms, states[rows], loads, load[rows]),
            weight=weight[rows] / chance[rows],
            seconds=steps[rows, ELAPSED] / chance[rows],
            fold=np.unique(stretch, return_inverse=True)[1] % FOLDS,
        )


def _steps(test: LabelledTest, sampling: Sampling) -> tuple[Array, Array, Array, Array]:
    """The steps, and for each the SoC, the fade and the time between the samples behind it."""
    resampled, time_s = resample(test.signals, sampling), test.signals.time_s
    soc = resampled.at_step_ends(test.reference_soc, test.capacity_ah)
    rows = np.searchsorted(resampled.step_of_row, np.arange(len(soc)))
    fade = np.full(len(soc), max(1 - test.capacity_share, 0.0))
    return resampled.steps, soc, fade, time_s[rows] - time_s[np.maximum(rows - 1, 0)]


@compiled
def _states(circuit: Circuit, steps: Array, soc: Array) -> tuple[Array, Array]:
    """The ECM's state after each step, and the recent load."""
    states, load = np.empty((len(steps), STATES)), np.empty(len(steps))
    state, gap = np.zeros(STATES), np.empty(steps.shape[1])
    for row, step in enumerate(steps):
        if step[GAP] > 0:
            write_gap(circuit, step, gap)
            advance_state(circuit, state, gap)
        if step[AGE] > 0:
            advance_state(circuit, state, step)
        elif step[GAP] == 0 or abs(soc[row] - soc[row - 1]) > 0.02:
            state[:] = 0.0
            state[HYSTERESIS] = 1.0 if soc[row] > 0.98 else -1.0
        for k in range(STATES):
            states[row, k] = state[k]
        load[row] = recent_load(state)
    return states, load


@compiled
def _terms_and_loads(circuit: Circuit, steps: Array, states: Array) -> tuple[Array, Array]:
    terms, loads = np.empty((len(steps), TERMS)), np.empty((len(steps), LOADS))
    for row in range(len(steps)):
        write_terms(circuit, states[row], steps[row], terms[row])
        write_loads(states[row], loads[row])
    return terms, loads
