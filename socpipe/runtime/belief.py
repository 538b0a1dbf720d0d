"""What the filter believes: its states, and the constants of its prior and its noise.

docs/method.md has the equation in which each constant stands. `python -m benchmarks.tune` fits the
defaults of `Noise` and `ColdStart`.
"""

from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.cold_start import ColdStart
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import FIRST_OWN, HEAT, HYSTERESIS, SOC, Ecm, rested_state

UNIFORM_VARIANCE = 1 / 12

# Each of these is either as small as usual, or a fault. The voltage reads high by a share. The
# leads add volts for each C-rate. The jump is how far SoC moved unseen when it was last freed. The
# present capacity is the rated one over 1 + fade. Diffusion exceeds the tables' by one share, and
# all resistances by another. The current sensor's offset is a C-rate.
VOLTAGE_GAIN, LEADS, JUMP, FADE, DIFFUSION, RESISTANCE, OFFSET = range(FIRST_OWN, FIRST_OWN + 7)
HYPOTHESES = OFFSET + 1 - FIRST_OWN
# Correlated errors, in their own deviations: the tables' all pooled, the circuit's, the network's,
# the tables' largest, and how the electrodes have aged. A reduced circuit pools all in the first.
POOLED_ERROR, MISMATCH, NETWORK_ERROR, FIRST_TABLE_ERROR = range(OFFSET + 1, OFFSET + 5)
TABLE_ERRORS = 3
BALANCE = FIRST_TABLE_ERROR + TABLE_ERRORS

# The summary. The jump's two cases are merged by a measurement with a variance, and a doubt of SoC.
SOC_VARIANCE, CYCLED, JUMP_LOG_ODDS, JUMP_NEARNESS, JUMP_DOUBT, SURPRISES = range(6)
# The running share of implausible steps. The current reading and how long it has not changed; the
# leaps of the voltage meanwhile, and the way of the last; the last voltage and its polarisation.
IMPLAUSIBLE, STEADY_A, STEADY_S, LEAPS, LEAP_SIGN, LAST_V, LAST_POLARISATION_V = range(6, 13)
# The fade as it was when all was last well: its mean, variance and averaged value, and the cycles.
# Then SoC when the current reading last changed, and the leads when SoC was last guessed.
KEPT_MEAN, KEPT_VARIANCE, KEPT_FADE, KEPT_CYCLED, KEPT_SOC, GUESSED_LEADS = range(13, 19)
# 1 while the voltage reading stands still, and once it has been higher than any cell's.
# Then the variance of the voltage's lasting errors, over that of the mismatch alone.
IS_FROZEN, READS_HIGH, UNFAMILIAR = range(19, 22)
# The running share of the changes of current that the voltage went against, and the age of the last
# step whose reading was still rising after a cold start. Then the leads a step ago, what rounding
# took from the count, and where SoC has stood still and for how long.
OPPOSED, RISING_AGE_S, LAST_LEADS, ROUNDED_OFF, STILL_SOC, STILL_S, SUMMARY_WIDTH = range(22, 29)


class Noise(NamedTuple):
    count_per_root_cycle: float = 0.0027
    """The random walk of the counted SoC."""
    full_soc: float = 0.002
    """How far from 1 a full cell is."""

    mismatch: float = 0.9
    tables: float = 1.6
    spreads: float = 0.35
    """The circuit's error, the tables' and this cell's own resistances, over their identified
    sizes."""
    mismatch_s: float = 1100.0
    error_soc: float = 0.086
    """The mismatch is renewed in this time, and every error while SoC moves by this much."""
    shape_cycles: float = 2.6
    """The shape of the curve is forgotten in this many."""
    white: float = 5.4
    """A measurement's white error, over its usual one: for the voltage, the identified mismatch."""
    reach: float = 0.42
    """A chord goes this share of the way to the curve's ends, since little SoC lies on a knee."""
    sister_soc: float = 0.007
    sister_share: float = 0.0098
    """How a sister cell differs: along SoC at empty, and as a share of its resistances."""
    aged_v: float = 0.098
    """The tables' further error for each unit of fade."""
    network_per_fade: float = 0.5
    """The network's further error for each unit of fade."""

    voltage_gain: float = 0.03
    leads_v: float = 0.16
    fade: float = 0.12
    diffusion: float = 0.3
    resistance: float = 0.25
    offset_c_rate: float = 0.06
    """The deviations of these six, where they are faults. Fade's is also its mean."""
    gain_odds: float = 0.003
    wiring_odds: float = 0.075
    ageing_odds: float = 0.087
    fade_odds: float = 0.0071
    offset_odds: float = 0.11
    jump_odds: float = 0.085
    """The odds of each kind of fault, and that SoC has jumped at a gap or a surprise."""
    least_chance: float = 0.11
    """A fault that is less likely than this fades out, as the interval leaves out 5% anyway."""
    freedom: float = 12.0
    """Of the Student's t that weighs the evidence."""
    offset_per_root_hour: float = 0.0003
    fade_per_root_cycle: float = 0.0055
    resistance_per_root_cycle: float = 0.01
    resistance_per_fade: float = 0.99

    outlier: float = 4.0
    """What lies so many deviations out is a surprise."""
    most_faults: float = 2.5
    """No cell of the type has more faults, added up in their deviations."""
    misfit_s: float = 300.0
    """The time constant of the share of implausible steps."""


class Sensors(NamedTuple):
    """The usual errors of the product's own sensors, as deviations."""

    current_offset_c_rate: float = 0.001
    current_gain: float = 0.003
    voltage_gain: float = 0.0004
    voltage_noise_v: float = 0.0
    """Of a step's mean."""


class Fused(NamedTuple):
    ecm: Ecm
    has_network: bool = False
    noise: Noise = Noise()
    start: ColdStart = ColdStart()
    sensors: Sensors = Sensors()


class Belief(NamedTuple):
    mean: Array
    covariance: Array
    """With every fault allowed."""
    averaged: Array
    """The mean, averaged over the hypotheses."""
    summary: Array
    inherited_capacity: Array
    """A capacity and its deviation in Ah to start from, or zeros."""


def new_belief(fused: Fused) -> Belief:
    own = first_warp(fused.ecm) + len(fused.ecm.warp_covariance) - FIRST_OWN
    mean = rested_state(fused.ecm.circuit, own)
    return Belief(mean, np.diag(mean), mean.copy(), np.zeros(SUMMARY_WIDTH), np.zeros(2))


def states_without_variance(fused: Fused) -> tuple[int, ...]:
    """A reduced circuit follows the current alone, and its diffusion ages as all its resistances
    do. The covariance of these states is always zero, and so takes no room in the C."""
    size, circuit = len(new_belief(fused).mean), fused.ecm.circuit
    pairs = range(size - len(circuit.time_constants_s), size)
    return (HYSTERESIS, HEAT, DIFFUSION, MISMATCH, *pairs) if circuit.is_reduced else ()


@compiled
def end_of_errors(ecm: Ecm) -> int:
    return (POOLED_ERROR if ecm.circuit.is_reduced else BALANCE) + 1


@compiled
def first_warp(ecm: Ecm) -> int:
    """The states from here say how far along SoC the tables are off, at each warp knot."""
    return (MISMATCH if ecm.circuit.is_reduced else BALANCE) + 1


@compiled
def warp_covariance(fused: Fused, j: int, k: int) -> float:
    """Before any measurement. A sister cell's warp is a random walk down from full."""
    depth = 1 - fused.ecm.warp_soc_axis[max(j, k)]
    return float(fused.ecm.warp_covariance[j, k] + fused.noise.sister_soc**2 * depth)


@compiled
def restart_soc(belief: Belief, soc: float, variance: float) -> None:
    kalman.decay(belief.covariance, SOC, 0.0)
    belief.mean[SOC], belief.covariance[SOC, SOC] = soc, min(variance, UNIFORM_VARIANCE)


@compiled
def resistance_ratio(noise: Noise, state: Array) -> float:
    return float(1 + state[RESISTANCE] + noise.resistance_per_fade * state[FADE])
