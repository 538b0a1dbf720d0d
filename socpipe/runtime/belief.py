"""What the filter believes: its states, and the constants of its prior and its noise.

docs/method.md has the equation in which each constant stands. `python -m benchmarks.tune` fits the
defaults of `Noise` and `ColdStart`.
"""

from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.cold_start import ColdStart
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import FIRST_OWN, Ecm, rested_state
from socpipe.runtime.resample import CURRENT, CURRENT_SPREAD
from socpipe.signals import REST_C_RATE

# Each of these is either zero or free. The present capacity is the rated one over 1 + fade. All
# resistances exceed the tables' by one share, and those of diffusion by another. The current
# sensor's offset is a C-rate. The jump is how far SoC moved unseen at the last re-initialisation.
FADE, DIFFUSION, RESISTANCE, OFFSET, JUMP = range(FIRST_OWN, FIRST_OWN + 5)
HYPOTHESES = JUMP + 1 - FADE
LITHIUM = JUMP + 1
"""Over its mean: the share of the fade that cuts the curve short. The rest shrinks it."""
# Correlated errors, in their own deviations: the network's, the circuit's, and the tables'.
NETWORK_ERROR, MISMATCH, FIRST_TABLE_ERROR = range(LITHIUM + 1, LITHIUM + 4)
TABLE_ERRORS = 4
FIRST_WARP = FIRST_TABLE_ERROR + TABLE_ERRORS
"""How far along SoC the tables are off, at each of their warp knots."""

SOC_VARIANCE, CYCLED, JUMP_LOG_ODDS, IMPLAUSIBLE, SURPRISES, SUMMARY_WIDTH = range(6)
"""The last two: the running share of implausible steps, and the surprises in a row."""


class Noise(NamedTuple):
    count_per_root_hour: float = 0.0005
    count_per_root_cycle: float = 0.0043
    """The random walk of the counted SoC."""
    full_soc: float = 0.002
    """How far from 1 a full cell is."""

    mismatch: float = 0.62
    tables: float = 2.0
    """The circuit's error and the tables', over their identified sizes."""
    mismatch_s: float = 710.0
    error_soc: float = 0.1
    """The mismatch is renewed in this time, and every error while SoC moves by this much."""
    shape_cycles: float = 1.0
    """The shape of the curve is forgotten in this many, or its errors would add up as evidence."""
    white: float = 6.0
    """A measurement's white error, over its usual one: for the voltage, the identified mismatch."""
    sister_soc: float = 0.01
    sister_share: float = 0.0072
    """How a sister cell differs: along SoC at empty, and as a share of a polarisation."""
    aged_v: float = 0.046
    """The tables' further error for each unit of fade."""
    network_per_fade: float = 0.5
    """The network's further error for each unit of fade."""

    offset_c_rate: float = 0.05
    fade: float = 0.12
    resistance: float = 0.25
    diffusion: float = 0.5
    """The prior deviations of these four, where they are not zero. Fade's is also its mean."""
    offset_odds: float = 0.11
    ageing_odds: float = 0.012
    jump_odds: float = 0.26
    """The odds that they are not zero, and that SoC has jumped at a gap or a surprise."""
    fade_odds_per_cycle: float = 1.7
    """The logarithm of fade's odds rises as the cell is cycled."""
    freedom: float = 7.0
    """Of the Student's t that weighs the evidence."""
    offset_per_root_hour: float = 0.0003
    fade_per_root_cycle: float = 0.0064
    resistance_per_root_cycle: float = 0.0065
    resistance_per_fade: float = 2.0
    lithium_share: float = 0.3
    """The mean and the deviation of that state."""

    outlier: float = 4.0
    """What lies so many deviations out is a surprise."""
    most_faults: float = 2.5
    least_resistance_ratio: float = 0.66
    """No cell of the type has more faults, added up in their deviations, or less resistance."""
    misfit_s: float = 300.0
    """The time constant of the share of implausible steps."""


class Fused(NamedTuple):
    ecm: Ecm
    has_network: bool = False
    noise: Noise = Noise()
    start: ColdStart = ColdStart()


class Belief(NamedTuple):
    mean: Array
    covariance: Array
    """With every hypothesis free."""
    averaged: Array
    """The mean, averaged over the hypotheses."""
    summary: Array
    inherited_capacity: Array
    """A capacity and its deviation in Ah to start from, or zeros."""


def new_belief(fused: Fused) -> Belief:
    own = FIRST_WARP + len(fused.ecm.warp_covariance) - FIRST_OWN
    mean = rested_state(fused.ecm.circuit, own)
    return Belief(mean, np.diag(mean), mean.copy(), np.zeros(SUMMARY_WIDTH), np.zeros(2))


@compiled
def has_offset(fused: Fused, step: Array) -> bool:
    """A sensor that reads a steady zero is taken to be right."""
    least_a = REST_C_RATE * fused.ecm.circuit.capacity_ah
    return bool(abs(step[CURRENT]) + step[CURRENT_SPREAD] > least_a)


@compiled
def warp_covariance(fused: Fused, j: int, k: int) -> float:
    """Before any measurement. A sister cell's warp is a random walk down from full."""
    depth = 1 - fused.ecm.warp_soc_axis[max(j, k)]
    return float(fused.ecm.warp_covariance[j, k] + fused.noise.sister_soc**2 * depth)


@compiled
def resistance_ratio(noise: Noise, state: Array) -> float:
    return float(1 + state[RESISTANCE] + noise.resistance_per_fade * state[FADE])
