"""Each fault is a hypothesis: its state is either as small as usual, or far larger.

A filter that always allows for an offset mistakes the circuit's errors for one. This one runs with
every fault allowed. The usual case follows from that belief by one more measurement, which says
that the state is near zero. How well the belief foresaw it is the evidence (Dickey 1971).
"""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    CYCLED,
    DIFFUSION,
    FADE,
    HYPOTHESES,
    JUMP,
    JUMP_DOUBT,
    JUMP_LOG_ODDS,
    JUMP_NEARNESS,
    LEADS,
    OFFSET,
    READS_HIGH,
    RESISTANCE,
    SOC_VARIANCE,
    VOLTAGE_GAIN,
    Belief,
    Fused,
)
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import FIRST_OWN, SOC, copy_into

ANYWHERE_VARIANCE = 1 / (2 * math.pi)
"""Of the normal prior whose density at its centre is that of a SoC that may be anywhere."""


@compiled
def average(fused: Fused, belief: Belief) -> None:
    """Merge each hypothesis's two cases in turn. Of two faults that look alike the later is
    believed, so more resistance alone is not taken for fade.

    Each merger takes gain * cross * cross' from the covariance, and pull * cross from the mean. Of
    cross only the rows of SoC and of the later hypotheses matter, as in an LDL' factorisation.
    """
    mean, covariance, cross = belief.mean, belief.covariance, np.empty((HYPOTHESES, HYPOTHESES))
    gains, pulls, with_soc = np.empty(HYPOTHESES), np.empty(HYPOTHESES), np.empty(HYPOTHESES)
    variance = covariance[SOC, SOC]
    for turn in range(HYPOTHESES):
        index = FIRST_OWN + turn
        value, with_soc[turn] = mean[index], covariance[SOC, index]
        for k in prange(turn, HYPOTHESES):
            cross[turn, k] = covariance[FIRST_OWN + k, index]
        for earlier in range(turn):
            share = gains[earlier] * cross[earlier, turn]
            value -= pulls[earlier] * cross[earlier, turn]
            with_soc[turn] -= share * with_soc[earlier]
            for k in prange(turn, HYPOTHESES):
                cross[turn, k] -= share * cross[earlier, k]
        usual, widest = _usual_now(fused, belief, index), fault_variance(fused, index)
        # The variance of the measurement that would narrow the fault's prior to the usual one.
        nearness = usual / max(1 - usual / widest, 0.01)
        own_variance, prior_variance = max(cross[turn, turn], 1e-12) + nearness, widest + nearness
        log_odds = _log_odds(fused, belief.summary, index, prior_variance / own_variance)
        log_odds += log_evidence(fused, value, own_variance, prior_variance)
        faulty = 1 / (1 + math.exp(min(-log_odds, 60.0)))
        faulty *= min(faulty / fused.noise.least_chance, 1.0)
        sound, scaled = 1 - faulty, value / own_variance
        # Conditioning narrows the belief, and the distance between the two cases widens it.
        pulls[turn] = sound * scaled
        gains[turn] = sound / own_variance - faulty * pulls[turn] * scaled
        variance -= gains[turn] * with_soc[turn] ** 2
        if index == JUMP:
            belief.summary[JUMP_NEARNESS] = own_variance * faulty / (sound + 1e-12)
            belief.summary[JUMP_DOUBT] = sound * faulty * (scaled * with_soc[turn]) ** 2
    copy_into(mean, belief.averaged)
    for back in range(HYPOTHESES):
        turn = HYPOTHESES - 1 - back
        for earlier in prange(turn):
            pulls[earlier] -= gains[earlier] * cross[earlier, turn] * pulls[turn]
        for k in prange(len(mean)):
            belief.averaged[k] -= pulls[turn] * covariance[k, FIRST_OWN + turn]
    belief.summary[SOC_VARIANCE] = max(variance, 0.0)


@compiled
def settle_jump(belief: Belief) -> None:
    """Make room for the next jump, by the measurement that merges the last one's two cases."""
    cross = np.empty(len(belief.mean))
    for k in prange(len(cross)):
        cross[k] = belief.covariance[k, JUMP]
    variance = max(cross[JUMP], 1e-12) + belief.summary[JUMP_NEARNESS]
    kalman.correct(belief.mean, belief.covariance, cross, -belief.mean[JUMP], variance)
    belief.covariance[SOC, SOC] += belief.summary[JUMP_DOUBT]


@compiled
def fault_variance(fused: Fused, index: int) -> float:
    """The prior's, with every fault allowed."""
    noise = fused.noise
    deviation = noise.voltage_gain if index == VOLTAGE_GAIN else noise.leads_v
    deviation = noise.fade if index == FADE else deviation
    deviation = noise.diffusion if index == DIFFUSION else deviation
    deviation = noise.resistance if index == RESISTANCE else deviation
    deviation = noise.offset_c_rate if index == OFFSET else deviation
    variance = deviation**2 + 2 * _usual_variance(fused, index, 0.0)
    return ANYWHERE_VARIANCE if index == JUMP else variance


@compiled
def log_evidence(fused: Fused, value: float, variance: float, prior_variance: float) -> float:
    """For a fault. The density is Student's t, since no error of a real cell is quite normal."""
    freedom, narrowed = fused.noise.freedom, variance / prior_variance
    return (math.log(narrowed) + (freedom + 1) * math.log1p(value**2 / (freedom * variance))) / 2


@compiled
def _usual_variance(fused: Fused, index: int, cycles: float) -> float:
    """Of a cell that was like the tested ones when the filter met it, and has aged since."""
    noise, sensors, variance = fused.noise, fused.sensors, 0.0
    if index == VOLTAGE_GAIN:
        variance = sensors.voltage_gain**2
    elif index == OFFSET:
        variance = sensors.current_offset_c_rate**2
    elif index == FADE:
        variance = sensors.current_gain**2 + fused.ecm.spreads[0] ** 2
        variance += noise.fade_per_root_cycle**2 * cycles
    elif DIFFUSION <= index <= RESISTANCE:
        spread = fused.ecm.spreads[1] if index == DIFFUSION else fused.ecm.spreads[2]
        variance = (noise.spreads * spread) ** 2 + noise.sister_share**2
        variance += noise.resistance_per_root_cycle**2 * cycles
    return variance


@compiled
def _usual_now(fused: Fused, belief: Belief, index: int) -> float:
    """Cell types differ by half in how much resistance comes with their fade."""
    per_fade = fused.noise.resistance_per_fade / 2 / fused.noise.resistance_per_root_cycle
    aged = (per_fade * belief.averaged[FADE]) ** 2 if index > FADE else 0.0
    return _usual_variance(fused, index, belief.summary[CYCLED] + aged)


@compiled
def _log_odds(fused: Fused, summary: Array, index: int, narrowing: float) -> float:
    """Slight fade is far commoner than a normal prior says, and counts once it can be resolved."""
    odds = fused.noise.wiring_odds if index == LEADS else fused.noise.ageing_odds
    odds = odds if index != FADE else fused.noise.fade_odds * narrowing
    odds = fused.noise.gain_odds if index == VOLTAGE_GAIN else odds
    odds = 1.0 if index == VOLTAGE_GAIN and summary[READS_HIGH] > 0 else odds
    odds = fused.noise.offset_odds if index == OFFSET else odds
    return float(summary[JUMP_LOG_ODDS]) if index == JUMP else math.log(odds)
