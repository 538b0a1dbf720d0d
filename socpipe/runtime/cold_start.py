"""What one sample says of a cell whose past is unknown.

Either the cell is in use, with the RC currents that are usual at this current, or it has settled,
at rest or in a lasting charge. In both cases SoC may be anywhere. Between two knots of the curve
the circuit is linear, so each such interval is one normal component of the posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    FIRST_OWN,
    HEAT,
    HYSTERESIS,
    SOC,
    Ecm,
    clip,
    error_variance,
    error_variance_at,
    expected_voltage,
    kept_after,
    lerp,
    locate,
    terminal_v,
    voltage_from,
    write_slopes,
    write_terms,
)
from socpipe.runtime.resample import CURRENT, NO_VOLTAGE, TEMPERATURE
from socpipe.signals import IDLE_C_RATE


class ColdStart(NamedTuple):
    rested_odds: float = 0.14
    full_odds: float = 0.16
    charger_odds: float = 3.4
    """That it has rested, is just charged, and is on a charger; the last for each C-rate."""
    rc_scale: float = 0.92
    """Of the RC currents' deviation: the past load may have been unlike the tests'."""
    hysteresis: float = 0.55
    """The deviation of h."""


class FirstGuess(NamedTuple):
    soc: float
    variance: float
    """These two leave out the chance that the cell is full."""
    full: float
    in_use: float


# Of Student's t, so that a voltage beyond the tables still picks their nearer end.
_FREEDOM = 15.0
_ANY_VOLTAGE_V2 = 1e4


@compiled
def first_guess(ecm: Ecm, start: ColdStart, step: Array, read_v: float) -> FirstGuess:
    pairs, knots = len(ecm.circuit.time_constants_s), ecm.ocv_soc_axis
    top = np.empty(FIRST_OWN + pairs)
    assume_history(ecm, step, 1.0, 0.0, top)
    full_v = terminal_v(expected_voltage(ecm, top, step))
    # A voltage above a full cell's is a full cell's.
    voltage_v = min(read_v, full_v)
    charge = max(step[CURRENT] / ecm.circuit.capacity_ah, 0.0)
    settled_odds = start.rested_odds + start.charger_odds * charge
    in_use = total = first = second = 0.0
    for case in prange(2 * len(knots) - 2):
        trial, jacobian = np.empty(FIRST_OWN + pairs), np.empty(FIRST_OWN + pairs)
        low, high, busy = knots[case // 2], knots[case // 2 + 1], 1.0 if case % 2 == 1 else 0.0
        assume_history(ecm, step, (low + high) / 2, busy, trial)
        at = locate(ecm.soc_axis, ecm.temperature_axis, trial[SOC], step[TEMPERATURE])
        write_slopes(ecm, at, trial, step, jacobian)
        terms = np.empty(ecm.tables_v.shape[2])
        write_terms(ecm.circuit, trial, step, terms)
        variance = error_variance_at(ecm, trial[SOC], trial, step, terms)
        variance += (start.hysteresis * jacobian[HYSTERESIS]) ** 2
        for j in prange(pairs):
            for k in prange(pairs):
                both = jacobian[FIRST_OWN + j] * jacobian[FIRST_OWN + k]
                variance += busy * start.rc_scale**2 * both * ecm.rc_covariance[j, k]
        low_v = terminal_v(voltage_from(ecm, low, step, terms))
        half_v = (terminal_v(voltage_from(ecm, high, step, terms)) - low_v) / 2
        innovation_v, half = voltage_v - low_v - half_v, (high - low) / 2
        variance += half_v**2 + _ANY_VOLTAGE_V2 * step[NO_VOLTAGE]
        weight = 2 * half * _density(innovation_v, variance) * (1.0 if busy > 0 else settled_odds)
        soc = low + half * (1 + clip(half_v * innovation_v / variance, -1.0, 1.0))
        in_use += busy * weight
        total += weight
        first += weight * soc
        second += weight * (soc**2 + half**2 * (1 - half_v**2 / variance))

    # A full cell takes no charge.
    full = start.full_odds * kept_after(charge / IDLE_C_RATE) * (1 - step[NO_VOLTAGE])
    full *= _density(voltage_v - full_v, error_variance(ecm, top, step))
    soc, whole = first / total, full + total
    return FirstGuess(soc, max(second / total - soc**2, 1e-8), full / whole, in_use / whole)


@compiled
def likeliest_soc(guess: FirstGuess) -> float:
    return lerp(guess.soc, 1.0, guess.full)


@compiled
def total_variance(guess: FirstGuess) -> float:
    return guess.variance + guess.full * (1 - guess.full) * (1 - guess.soc) ** 2


@compiled
def assume_history(ecm: Ecm, step: Array, soc: float, in_use: float, state: Array) -> None:
    """The circuit of a cell that is in use with this chance, and has otherwise settled."""
    pairs, current = len(ecm.circuit.time_constants_s), step[CURRENT] / ecm.circuit.capacity_ah
    state[SOC], state[HEAT] = soc, in_use * ecm.usual_heat
    for k in prange(pairs):
        usual = ecm.usual_rc[k, 0] + ecm.usual_rc[k, 1] * current
        state[len(state) - pairs + k] = lerp(max(current, 0.0), usual, in_use)
    # It was discharged from full to here, unless it is being charged.
    kept = kept_after(ecm.circuit.hysteresis_per_soc * max(1 - soc, 0.0))
    discharged = lerp(ecm.usual_hysteresis, 1.0, kept)
    state[HYSTERESIS] = max(discharged, 0.0) if current > 2 * IDLE_C_RATE else discharged


@compiled
def forget_history(
    ecm: Ecm, start: ColdStart, step: Array, guess: FirstGuess, mean: Array, covariance: Array
) -> None:
    """Start a filter's circuit anew. SoC's variance is the caller's to set."""
    pairs, in_use = len(ecm.circuit.time_constants_s), guess.in_use
    first_rc, settled = len(mean) - pairs, max(step[CURRENT] / ecm.circuit.capacity_ah, 0.0)
    assume_history(ecm, step, likeliest_soc(guess), in_use, mean)
    if ecm.circuit.is_reduced:
        return
    kalman.decay(covariance, HYSTERESIS, 0.0)
    covariance[HYSTERESIS, HYSTERESIS] = (1 - guess.full) * start.hysteresis**2
    for k in range(pairs):
        kalman.decay(covariance, first_rc + k, 0.0)
    for j in prange(pairs):
        for k in prange(pairs):
            apart = (mean[first_rc + j] - settled) * (mean[first_rc + k] - settled)
            between = apart * (1 - in_use) / max(in_use, 1e-6)
            within = in_use * start.rc_scale**2 * ecm.rc_covariance[j, k]
            covariance[first_rc + j, first_rc + k] = within + between


@compiled
def _density(innovation_v: float, variance: float) -> float:
    exponent = -(_FREEDOM + 1) / 2 * math.log1p(innovation_v**2 / (_FREEDOM * variance))
    # Only ratios count. The factor keeps the far tail within the range of single precision.
    return math.exp(exponent + 50) / math.sqrt(variance) + 1e-30
