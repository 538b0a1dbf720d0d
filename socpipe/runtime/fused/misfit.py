"""Whether the log still looks like a cell of the trained type."""

import math

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import SOC
from socpipe.runtime.fused.states import (
    BEST_FADE,
    BEST_OFFSET,
    BEST_SOC,
    CYCLED,
    MISFIT,
    PULSE_EXCESS,
    RESIDUAL,
    Fused,
    FusedState,
    resistance_ratio,
)
from socpipe.runtime.resample import COVARIANCE, CURRENT_SPREAD, ELAPSED


@compiled
def watch_fit(
    fused: Fused, state: FusedState, step: Array, squared_deviations: float, per_current_v: float
) -> None:
    """Keep the running share of steps in which the voltage, or what explains it, is implausible."""
    misfit, memory, capacity_ah = fused.misfit, state.memory, fused.ecm.circuit.capacity_ah
    if (
        misfit.usual_pulse_ratio > 0
        and step[CURRENT_SPREAD] > misfit.least_pulse_c_rate * capacity_ah
    ):
        ratio = pulse_ratio(step, capacity_ah, per_current_v) / misfit.usual_pulse_ratio
        ratio = min(max(ratio, -1.0), 2 * misfit.most_pulse_ratio)
        renewed = -math.expm1(-step[ELAPSED] / misfit.pulse_time_constant_s)
        memory[PULSE_EXCESS] += renewed * (ratio - 1 - memory[PULSE_EXCESS])
    implausible = (
        squared_deviations > misfit.deviations**2
        or not misfit.least_pulse_ratio <= 1 + memory[PULSE_EXCESS] <= misfit.most_pulse_ratio
        or _sum_of_squares(fused, state) > misfit.most_squares
    )
    if implausible:
        # Near empty, a sound cell does odd things too. One that came down the curve is believed.
        soc, rise_s = state.mean[SOC] + state.best[BEST_SOC], misfit.rise_time_constant_s
        if soc < fused.ecm.soc_axis[0] + fused.limits.knee_soc:
            rise_s += misfit.knee_s_per_soc * min(memory[CYCLED], 1.0) ** 2
        rise = -math.expm1(-step[ELAPSED] / rise_s)
        memory[MISFIT] += rise * (1 - memory[MISFIT])
    else:
        memory[MISFIT] *= math.exp(-step[ELAPSED] / misfit.fall_time_constant_s)


@compiled
def pulse_ratio(step: Array, capacity_ah: float, per_current_v: float) -> float:
    """The slope of voltage by current within a step, over the ECM's. It needs no filter."""
    measured_v = capacity_ah * step[COVARIANCE] / step[CURRENT_SPREAD] ** 2
    return float(measured_v / max(per_current_v, 1e-4))


@compiled
def _sum_of_squares(fused: Fused, state: FusedState) -> float:
    """Any one of these may be large in a sound log, but another cell needs several."""
    misfit, best = fused.misfit, state.best
    soc, growth = state.mean[SOC] + best[BEST_SOC], resistance_ratio(fused.noise, best) - 1
    beyond = max(min(fused.ecm.soc_axis[0], 0.0) - soc, soc - 1, 0.0)
    squares = (best[BEST_OFFSET] / misfit.offset_c_rate) ** 2 + (beyond / misfit.soc_beyond) ** 2
    squares += (growth / (misfit.more_resistance if growth > 0 else misfit.less_resistance)) ** 2
    fade = best[BEST_FADE]
    squares += (fade / (misfit.more_fade if fade > 0 else misfit.less_fade)) ** 2
    return float(squares + min(state.memory[RESIDUAL] / misfit.residual, misfit.most_squares / 2))
