"""Coulomb counting from a start that the first voltage gives, or that the user states."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.cold_start import first_state
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import SOC, STATES, Ecm
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, Stage

COUNTED_SOC, START_VARIANCE, ROUNDED_OFF = range(3)


class Coulomb(NamedTuple):
    ecm: Ecm
    efficiency: float
    start_is_stated: bool
    start_soc: float
    stated_start_deviation: float = 0.01
    drift_c_rate: float = 0.005
    """The interval allows for a current sensor that is off by this much."""


class CountState(NamedTuple):
    counter: Array


@compiled
def advance(coulomb: Coulomb, state: CountState, step: Array, outputs: Array) -> None:
    counter = state.counter
    if step[AGE] == 0:
        if coulomb.start_is_stated:
            counter[COUNTED_SOC] = coulomb.start_soc
            counter[START_VARIANCE] = coulomb.stated_start_deviation**2
        else:
            first = np.empty(STATES)
            counter[START_VARIANCE] = first_state(coulomb.ecm, step, first)
            counter[COUNTED_SOC] = first[SOC]
    charge = step[CURRENT] * step[ELAPSED] / (3600 * coulomb.ecm.circuit.capacity_ah)
    # Kahan's summation, or single precision would lose a small current.
    added = (coulomb.efficiency * charge if charge > 0 else charge) + counter[ROUNDED_OFF]
    before = counter[COUNTED_SOC]
    counter[COUNTED_SOC] = before + added
    counter[ROUNDED_OFF] = added - (counter[COUNTED_SOC] - before)
    drift = coulomb.drift_c_rate * step[AGE] / 3600
    outputs[OUT_SOC] = counter[COUNTED_SOC]
    outputs[OUT_DEVIATION] = math.sqrt(counter[START_VARIANCE] + drift**2)


COULOMB = Stage("coulomb", Coulomb, lambda coulomb: CountState(np.zeros(3)), advance)
