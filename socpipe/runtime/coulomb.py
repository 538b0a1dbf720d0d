"""Coulomb counting from a start that the first voltage gives, or that the user states."""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.cold_start import (
    ColdStart,
    assume_history,
    first_guess,
    likeliest_soc,
    total_variance,
)
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import Ecm, advance_state, copy_circuit, mean_c_rate, rested_state
from socpipe.runtime.resample import AGE, ELAPSED, VOLTAGE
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
    start: ColdStart = ColdStart()


class CountState(NamedTuple):
    counter: Array
    circuit: Array
    """Only a gauge or a pack reads it."""


@compiled
def advance(coulomb: Coulomb, state: CountState, step: Array, outputs: Array) -> None:
    counter = state.counter
    if step[AGE] == 0:
        guess = first_guess(coulomb.ecm, coulomb.start, step, step[VOLTAGE])
        counter[COUNTED_SOC], counter[START_VARIANCE] = likeliest_soc(guess), total_variance(guess)
        if coulomb.start_is_stated:
            counter[COUNTED_SOC] = coulomb.start_soc
            counter[START_VARIANCE] = coulomb.stated_start_deviation**2
        assume_history(coulomb.ecm, step, counter[COUNTED_SOC], guess.in_use, state.circuit)
    advance_state(coulomb.ecm.circuit, state.circuit, step)
    copy_circuit(coulomb.ecm.circuit, state.circuit, outputs)
    charge = mean_c_rate(coulomb.ecm.circuit, step) * step[ELAPSED] / 3600
    # Kahan's summation, or single precision would lose a small current.
    added = (coulomb.efficiency * charge if charge > 0 else charge) + counter[ROUNDED_OFF]
    before = counter[COUNTED_SOC]
    counter[COUNTED_SOC] = before + added
    counter[ROUNDED_OFF] = added - (counter[COUNTED_SOC] - before)
    drift = coulomb.drift_c_rate * step[AGE] / 3600
    outputs[OUT_SOC] = counter[COUNTED_SOC]
    outputs[OUT_DEVIATION] = math.sqrt(counter[START_VARIANCE] + drift**2)


def new_state(coulomb: Coulomb) -> CountState:
    return CountState(np.zeros(3), rested_state(coulomb.ecm.circuit))


COULOMB = Stage("coulomb", Coulomb, new_state, advance)
