"""What one sample says of a cell whose past is unknown."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    FIRST_RC,
    HEAT,
    HYSTERESIS,
    PAIRS,
    SOC,
    STATES,
    Ecm,
    expected_voltage,
)
from socpipe.runtime.resample import CURRENT, VOLTAGE


@compiled
def assume_in_use(ecm: Ecm, step: Array, state: Array) -> None:
    """RC currents and heat as the training tests have them at this current."""
    for k in prange(PAIRS):
        by_current = ecm.prior.rc_per_current[k] * step[CURRENT] / ecm.circuit.capacity_ah
        state[FIRST_RC + k] = ecm.prior.rc_without_current[k] + by_current
    state[HEAT] = ecm.prior.typical_heat


@compiled
def usual_hysteresis(ecm: Ecm, soc: float, step: Array) -> float:
    """That of a cell discharged from full to this SoC, unless it is being charged."""
    discharged = 2 * math.exp(-ecm.circuit.hysteresis_per_soc * max(1 - soc, 0.0)) - 1
    return max(discharged, 0.0) if step[CURRENT] > 0.1 * ecm.circuit.capacity_ah else discharged


@compiled
def first_state(ecm: Ecm, step: Array, state: Array) -> float:
    """Set the state to its posterior mean, and return SoC's variance.

    Either the cell is in use, or it has rested until this moment, and its voltage has not yet
    sunk under the load.
    """
    prior = ecm.prior
    spacing = (ecm.soc_axis[-1] - ecm.soc_axis[0]) / (prior.soc_points - 1)
    in_use = total = first = second = 0.0
    for point in prange(prior.soc_points):
        trial, jacobian = np.zeros(STATES), np.empty(STATES)
        assume_in_use(ecm, step, trial)
        trial[SOC] = ecm.soc_axis[0] + point * spacing
        trial[HYSTERESIS] = usual_hysteresis(ecm, trial[SOC], step)
        expected = expected_voltage(ecm, trial, step, jacobian)
        variance = expected.deviation_v**2 + (jacobian[SOC] * spacing) ** 2
        variance += prior.hysteresis_variance * jacobian[HYSTERESIS] ** 2
        rc_variance = 0.0
        for j in prange(PAIRS):
            for k in prange(PAIRS):
                both = jacobian[FIRST_RC + j] * jacobian[FIRST_RC + k]
                rc_variance += both * prior.rc_covariance[j, k]
        if_in_use = _density(ecm, step[VOLTAGE] - expected.terminal_v, variance + rc_variance)
        rested_v = expected.open_circuit_v + expected.ohmic_v
        rested_variance = (prior.rested_error_share * (expected.terminal_v - rested_v)) ** 2
        if_rested = _density(ecm, step[VOLTAGE] - rested_v, variance + rested_variance)
        if point == prior.soc_points - 1:
            at_least = _density(ecm, min(step[VOLTAGE] - rested_v, 0.0), variance + rested_variance)
            if_rested += prior.full_odds * prior.soc_points * at_least
        weight = if_in_use + prior.rested_odds * if_rested
        in_use += if_in_use
        total += weight
        first += weight * trial[SOC]
        second += weight * trial[SOC] ** 2
    state[:] = 0.0
    assume_in_use(ecm, step, state)
    for k in prange(FIRST_RC, HEAT + 1):
        state[k] *= in_use / total
    state[SOC] = first / total
    state[HYSTERESIS] = usual_hysteresis(ecm, state[SOC], step)
    return float(max(second / total - state[SOC] ** 2, 0.0) + spacing**2)


@compiled
def _density(ecm: Ecm, innovation_v: float, variance: float) -> float:
    """Student's t, so that a voltage beyond the tables still picks their nearer end."""
    freedom = ecm.prior.degrees_of_freedom
    exponent = -(freedom + 1) / 2 * math.log1p(innovation_v**2 / (freedom * variance))
    # Only ratios count. The factor keeps the far tail within the range of single precision.
    return math.exp(exponent + 70) / math.sqrt(variance) + 1e-300
