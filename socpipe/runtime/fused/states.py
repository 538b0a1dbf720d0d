"""The filter's states and constants. `benchmarks/tune.py` tunes the defaults of `Noise`."""

from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import STATES, Ecm, Voltage
from socpipe.runtime.resample import CURRENT, CURRENT_SPREAD

# After the ECM's states come the four that change slowly or never. SoC is a share of the present
# capacity, which is the rated one over 1 + fade. The sensor's offset is a C-rate. Growth is the
# share by which all resistances exceed the ECM's, and the lagging ones may grow by more.
OFFSET, FADE, GROWTH, LAGGING_GROWTH = range(STATES, STATES + 4)
# Then the correlated errors: the learned estimate's, the resistance's, and the voltage's where the
# load is unfamiliar or the cell has aged.
LEARNED_ERROR, RESISTANCE_ERROR, SHIFT_ERROR, FUSED_STATES = range(STATES + 4, STATES + 8)

# The estimates, averaged over the hypotheses. SoC's is its distance from the filter's own mean.
BEST_SOC, BEST_OFFSET, BEST_FADE, BEST_GROWTH, BEST_LAGGING_GROWTH, BEST_WIDTH = range(6)
SOC_VARIANCE, LAST_C_RATE, CYCLED, MEAN_VOLTAGE, HELD_S, RESIDUAL = range(6)
PULSE_EXCESS, MISFIT, MEMORY_WIDTH = range(6, 9)


class Correlation(NamedTuple):
    """A Gauss-Markov error is renewed as time passes, and as the cell moves to another SoC."""

    time_constant_s: float
    soc_constant: float


class Noise(NamedTuple):
    """Variances of a measurement are multiples of the square of its own deviation."""

    soc_variance_per_s: float = 2.1e-11
    soc_variance_per_soc: float = 6.9e-7
    soc_variance_per_s_asleep: float = 1.1e-10
    start_learned: float = 1.2
    start_ecm: float = 1.1
    start_ecm_per_shift: float = 0.18
    start_disagreement: float = 0.041
    """The first variance: of the two estimates from the first sample, and of their difference."""
    start_rc: float = 3.5
    gap_deviation: float = 0.02
    """Of a change of SoC during a gap that is too small for the first sample to show."""

    voltage_correlated: float = 0.093
    voltage_white: float = 18.0
    voltage: Correlation = Correlation(7800.0, 0.25)
    linearisation_white: float = 2.5
    resistance: float = 0.01
    resistance_time_constant_s: float = 150.0

    shift_extrapolation: float = 0.6
    shift_v_per_fade: float = 0.11
    shift_soc_per_fade: float = 0.042
    shift_per_growth: float = 0.13
    shift_per_residual: float = 0.32
    shift_white: float = 20.0
    shift: Correlation = Correlation(17000.0, 0.55)

    learned_correlated: float = 3.0
    learned_white: float = 1.8
    learned: Correlation = Correlation(3100.0, 0.15)
    learned_per_offset: float = 1.3
    """By how many of its deviations an offset of 1C moves the learned estimate."""
    learned_per_shift: float = 0.1
    learned_per_fade: float = 1.4
    learned_rejection: float = 1.5

    taper_share: float = 1.0
    taper_least: float = 0.008
    taper_recovery_per_s: float = 0.001

    offset_c_rate: float = 0.049
    fade: float = 0.055
    growth: float = 0.2
    lagging_growth: float = 0.7
    """The prior deviations of these four, where they are not zero."""
    fade_mean: float = 0.06
    growth_per_fade: float = 2.0
    truncated_share: float = 0.3
    """The share of the fade that shortens the OCV curve at its empty end. The rest shrinks it."""
    offset_variance_per_s: float = 5e-10
    fade_variance_per_soc: float = 4e-5
    growth_variance_per_soc: float = 9.3e-5
    offset_odds: float = 0.04
    fade_odds: float = 0.0062
    growth_odds: float = 0.035
    """The odds that they are not zero, before any evidence."""
    both_odds: float = 12.0
    """Fade and growth come together."""
    fade_odds_per_soc: float = 0.25
    """The logarithm of the odds rises as the cell is cycled."""
    evidence_weight: float = 0.72

    recovery_per_s: float = 0.0001
    deviation_scale: float = 1.5
    deviation_least: float = 0.0015
    deviation_per_fade: float = 0.1
    deviation_per_residual: float = 0.26


class Limits(NamedTuple):
    outlier_deviations: float = 3.0
    least_reach: float = 0.005
    """The voltage is linearised over at least this much SoC either side."""
    zero_c_rate: float = 0.002
    """A sensor that reads less than this, and steadily, is right: no offset applies."""
    knee_soc: float = 0.2
    longest_bridge_s: float = 900.0
    most_cycled: float = 100.0
    most_fade: float = 0.4
    least_capacity_deviation: float = 0.01
    capacity_deviation_per_fade: float = 0.08
    residual_time_constant_s: float = 600.0
    residual_usual: float = 6.0
    residual_most: float = 100.0


class Misfit(NamedTuple):
    """What no cell of the trained type does."""

    usual_pulse_ratio: float
    """In training, the resistance within a step over the ECM's; 0 if the current never varied."""
    least_pulse_c_rate: float = 0.08
    pulse_time_constant_s: float = 60.0
    least_pulse_ratio: float = 0.66
    most_pulse_ratio: float = 3.0
    deviations: float = 5.0
    soc_allowance: float = 0.02
    polarisation_allowance: float = 0.15
    """A voltage beyond so many deviations, which include these two."""
    offset_c_rate: float = 0.06
    more_resistance: float = 1.0
    less_resistance: float = 0.2
    more_fade: float = 0.25
    less_fade: float = 0.1
    soc_beyond: float = 0.05
    residual: float = 10.0
    most_squares: float = 6.0
    """The estimates, each over its scale above, may not have a larger sum of squares."""
    rise_time_constant_s: float = 200.0
    knee_s_per_soc: float = 10_000.0
    fall_time_constant_s: float = 1500.0
    deviation: float = 0.25
    """SoC's, once nothing fits."""


class Taper(NamedTuple):
    """The constant-voltage end of a charge."""

    least_voltage_v: float
    end_c_rate: float
    steady_v: float = 0.005
    voltage_time_constant_s: float = 60.0
    least_fall: float = 1.03
    least_held_s: float = 120.0
    longest_time_constant_s: float = 3000.0
    correlation_s: float = 10.0


class Fused(NamedTuple):
    ecm: Ecm
    taper: Taper
    misfit: Misfit
    noise: Noise = Noise()
    limits: Limits = Limits()


class FusedState(NamedTuple):
    mean: Array
    covariance: Array
    best: Array
    memory: Array
    inherited_capacity: Array
    """A capacity and its deviation in Ah to start from, or zeros."""


def new_state(fused: Fused) -> FusedState:
    others = map(np.zeros, (BEST_WIDTH, MEMORY_WIDTH, 2))
    return FusedState(*kalman.new_state(FUSED_STATES), *others)


@compiled
def reads_current(fused: Fused, step: Array) -> bool:
    least_a = fused.limits.zero_c_rate * fused.ecm.circuit.capacity_ah
    return bool(abs(step[CURRENT]) + step[CURRENT_SPREAD] > least_a)


@compiled
def resistance_ratio(noise: Noise, best: Array) -> float:
    return float(1 + best[BEST_GROWTH] + noise.growth_per_fade * best[BEST_FADE])


@compiled
def aged_voltage(noise: Noise, best: Array, young: Voltage) -> float:
    polarisation_v = resistance_ratio(noise, best) * (young.terminal_v - young.open_circuit_v)
    lagging_v = best[BEST_LAGGING_GROWTH] * young.lagging_v
    return float(young.open_circuit_v + polarisation_v + lagging_v)
