"""What a fuel gauge tells besides SoC: a level to display, the time to empty, and power limits.

The cell is empty when its voltage reaches the cut-off. Under a heavy load or in the cold that comes
well before SoC 0, so the gauge asks the ECM at which SoC the hardest recent moment would get there.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    HEAT,
    SOC,
    Ecm,
    advance_state,
    copy_circuit,
    expected_voltage,
    lerp,
    locate,
    polarisation_v,
    rested_state,
    terminal_v,
)
from socpipe.runtime.resample import (
    AGE,
    COVARIANCE,
    CURRENT,
    CURRENT_SPREAD,
    ELAPSED,
    GAP,
    STEP_WIDTH,
    TEMPERATURE,
    VOLTAGE,
)
from socpipe.runtime.stage import (
    GAUGE_OUTPUTS,
    OUT_CAPACITY_AH,
    OUT_CHARGE_LIMIT_W,
    OUT_DISCHARGE_LIMIT_W,
    OUT_DISPLAYED,
    OUT_FALL_PER_AS,
    OUT_RESISTANCE_RATIO,
    OUT_RISE_PER_AS,
    OUT_SOC,
    OUT_TIME_TO_EMPTY_S,
    Stage,
)

# What the gauge remembers of the load. The first three are sums that fade, and so give its means.
LOADED_S, DRAWN_AS, DRAWN_WS, STEADY_S, STEADY_A, IDLE_S, PEAK_A, PEAK_V = range(8)
# Of the ECM's error: the last step's, with its polarisation; the sums of their regression; and the
# resistance ratio and lasting voltage error that follow.
LAST_ERROR_V, LAST_POLARISATION_V, SUM_PRODUCT_V2, SUM_SQUARE_V2, PULSE_RATIO, BIAS_V = range(8, 14)
# Of the display: its level, and its change for each ampere-second drawn and returned.
LEVEL, FALL_PER_AS, RISE_PER_AS, GAUGE_MEMORY = range(14, 18)
_BISECTIONS, _SECANT_STEPS = 6, 3


class Gauge(NamedTuple):
    ecm: Ecm
    cut_off_v: float
    highest_v: float
    step_s: float
    most_discharge_a: float
    most_charge_a: float
    """Of the training tests. Beyond them, resistance is taken to stay as it is there."""
    tracks_health: bool
    knee_soc: Array
    """For each of the ECM's temperatures, the SoC at which the training tests ran empty."""
    knee_width: float = 0.045
    """The tables end before the knee of the curve. Below it, polarisation grows e-fold in this."""
    pulse_s: float = 10.0
    idle_c_rate: float = 0.01
    load_time_constant_s: float = 3600.0
    peak_time_constant_s: float = 10_000.0
    peak_deviations: float = 1.5
    """A step's strongest current is its mean and so many of its standard deviations."""
    settled_after_s: float = 180.0
    """A load that is steady or off for so long has replaced the one before it."""
    steady_share: float = 0.05
    power_share: float = 0.65
    """How far a changing load is taken to draw a given power, and not a given current."""
    bias_time_constant_s: float = 20.0
    ratio_soc_constant: float = 0.03
    ratio_time_constant_s: float = 7200.0
    ratio_prior_v: float = 0.1
    """The cell's present resistance is learned over so much charge or time, and takes hold once
    the load has moved the voltage by about so much."""
    reserve: float = 0.02
    """The display reaches 0 this much SoC before the expected cut-off."""
    least_pace: float = 0.3
    most_pace: float = 4.0
    cut_off_pace: float = 20.0
    """The display moves at these multiples of SoC's pace; at the last once the cell is empty."""
    most_apart_after_gap: float = 0.1


class GaugeState(NamedTuple):
    circuit: Array
    at_peak: Array
    """The filter's circuit at the end of the last step, and at the hardest recent moment."""
    memory: Array


def new_state(gauge: Gauge) -> GaugeState:
    circuit = rested_state(gauge.ecm.circuit)
    return GaugeState(circuit, circuit.copy(), np.zeros(GAUGE_MEMORY))


@compiled
def advance(gauge: Gauge, state: GaugeState, step: Array, outputs: Array) -> None:
    memory, circuit = state.memory, state.circuit
    capacity_ah, aged_ratio = gauge.ecm.circuit.capacity_ah, 1.0
    if gauge.tracks_health:
        capacity_ah, aged_ratio = outputs[OUT_CAPACITY_AH], outputs[OUT_RESISTANCE_RATIO]
    soc = min(outputs[OUT_SOC], 1.0)
    _follow_error(gauge, state, step, outputs, aged_ratio)
    _follow_load(gauge, memory, step)
    _follow_peak(gauge, state, step, aged_ratio)
    empty_soc = _soc_at_cut_off(gauge, state, step[TEMPERATURE], aged_ratio)
    if step[VOLTAGE] <= gauge.cut_off_v and step[CURRENT] < 0:
        empty_soc = max(empty_soc, soc)
    _display(gauge, memory, step, soc, empty_soc, capacity_ah, outputs)
    outputs[OUT_TIME_TO_EMPTY_S] = _time_to_empty_s(gauge, state, step, empty_soc, capacity_ah)
    resting_v = _after_pulse_v(gauge, circuit, step[TEMPERATURE], 0.0) + memory[BIAS_V]
    down_v, up_v = gauge.cut_off_v - resting_v, gauge.highest_v - resting_v
    ratio = memory[PULSE_RATIO]
    outputs[OUT_DISCHARGE_LIMIT_W] = gauge.cut_off_v * _most_current_a(
        gauge, circuit, step[TEMPERATURE], min(down_v, 0.0) / ratio, -gauge.most_discharge_a
    )
    outputs[OUT_CHARGE_LIMIT_W] = gauge.highest_v * _most_current_a(
        gauge, circuit, step[TEMPERATURE], max(up_v, 0.0) / ratio, gauge.most_charge_a
    )


@compiled
def displayed_soc(outputs: Array, charge_as: float) -> float:
    """The last step's level, moved by the charge that has flowed since."""
    per_as = outputs[OUT_RISE_PER_AS] if charge_as > 0 else outputs[OUT_FALL_PER_AS]
    return float(min(max(outputs[OUT_DISPLAYED] + per_as * charge_as, 0.0), 1.0))


@compiled
def voltage_after_pulse_v(
    gauge: Gauge, state: GaugeState, temperature_c: float, current_a: float
) -> float:
    """At the end of a pulse that begins now. The power limits solve this for the current."""
    resting_v = _after_pulse_v(gauge, state.circuit, temperature_c, 0.0)
    known_a = min(max(current_a, -gauge.most_discharge_a), gauge.most_charge_a)
    moved_v = (
        (_after_pulse_v(gauge, state.circuit, temperature_c, known_a) - resting_v)
        * current_a
        / known_a
    )
    return float(resting_v + state.memory[BIAS_V] + state.memory[PULSE_RATIO] * moved_v)


@compiled
def _follow_error(
    gauge: Gauge, state: GaugeState, step: Array, outputs: Array, aged_ratio: float
) -> None:
    """Read the filter's circuit, and learn its present error as a resistance ratio and a voltage.

    The ratio is the regression of the error's changes on the polarisation's changes.
    """
    ecm, memory, circuit = gauge.ecm, state.memory, state.circuit
    if step[AGE] == 0:
        for k in prange(LEVEL):
            memory[k] = 0.0
    if step[AGE] == 0 or step[GAP] > 0:
        copy_circuit(ecm.circuit, outputs, circuit)
    soc = min(outputs[OUT_SOC], 1.0)
    circuit[SOC] = soc - step[CURRENT] * step[ELAPSED] / (3600 * ecm.circuit.capacity_ah)
    expected = expected_voltage(ecm, circuit, step)
    copy_circuit(ecm.circuit, outputs, circuit)
    circuit[SOC], polarised_v = soc, polarisation_v(expected)
    error_v, share = step[VOLTAGE] - terminal_v(expected), 1.0
    if step[AGE] > 0:
        moved = abs(step[CURRENT]) * step[ELAPSED] / (3600 * ecm.circuit.capacity_ah)
        renewed = (step[ELAPSED] + step[GAP]) / gauge.ratio_time_constant_s
        kept = math.exp(-renewed - moved / gauge.ratio_soc_constant)
        change_v = polarised_v - memory[LAST_POLARISATION_V]
        product_v2 = change_v * (error_v - memory[LAST_ERROR_V])
        memory[SUM_PRODUCT_V2] = kept * memory[SUM_PRODUCT_V2] + product_v2
        memory[SUM_SQUARE_V2] = kept * memory[SUM_SQUARE_V2] + change_v**2
        share = -math.expm1(-step[ELAPSED] / gauge.bias_time_constant_s)
    memory[LAST_ERROR_V], memory[LAST_POLARISATION_V] = error_v, polarised_v
    prior_v2 = gauge.ratio_prior_v**2
    excess = (memory[SUM_PRODUCT_V2] + prior_v2 * (aged_ratio - 1)) / (
        memory[SUM_SQUARE_V2] + prior_v2
    )
    memory[PULSE_RATIO] = min(max(1 + excess, 0.3), 5.0)
    memory[BIAS_V] += share * (error_v - (memory[PULSE_RATIO] - 1) * polarised_v - memory[BIAS_V])


@compiled
def _follow_load(gauge: Gauge, memory: Array, step: Array) -> None:
    """The mean current and power of the present use, short stops and braking included."""
    drawn_a, elapsed_s = -step[CURRENT], max(step[ELAPSED], gauge.step_s / 10)
    idle_a = gauge.idle_c_rate * gauge.ecm.circuit.capacity_ah
    unsteady_a = abs(drawn_a - memory[STEADY_A]) + step[CURRENT_SPREAD]
    is_steady = drawn_a > idle_a and unsteady_a < gauge.steady_share * drawn_a
    memory[STEADY_S] = memory[STEADY_S] + elapsed_s if is_steady else 0.0
    memory[STEADY_A] = drawn_a
    is_idle = drawn_a + step[CURRENT_SPREAD] <= idle_a
    memory[IDLE_S] = memory[IDLE_S] + elapsed_s + step[GAP] if is_idle else 0.0
    kept = math.exp(-elapsed_s / gauge.load_time_constant_s)
    if memory[STEADY_S] >= gauge.settled_after_s:
        kept = 1 - elapsed_s / max(gauge.settled_after_s, elapsed_s)
        kept = min(kept, gauge.settled_after_s / max(memory[LOADED_S], 1.0))
    if not is_idle or (memory[LOADED_S] > 0 and memory[IDLE_S] < gauge.settled_after_s):
        memory[LOADED_S] = kept * memory[LOADED_S] + elapsed_s
        memory[DRAWN_AS] = kept * memory[DRAWN_AS] + elapsed_s * drawn_a
        drawn_w = drawn_a * step[VOLTAGE] - step[COVARIANCE]
        memory[DRAWN_WS] = kept * memory[DRAWN_WS] + elapsed_s * drawn_w


@compiled
def _is_steady(gauge: Gauge, memory: Array) -> bool:
    return bool(memory[STEADY_S] >= min(gauge.settled_after_s, memory[LOADED_S] / 2))


@compiled
def _follow_peak(gauge: Gauge, state: GaugeState, step: Array, aged_ratio: float) -> None:
    """Keep the moment at which the voltage sank furthest. It fades only while the cell is used."""
    memory, at_peak, temperature_c = state.memory, state.at_peak, step[TEMPERATURE]
    if memory[IDLE_S] == 0:
        kept = math.exp(-step[ELAPSED] / gauge.peak_time_constant_s)
        memory[PEAK_A] *= kept
        for k in prange(HEAT, len(at_peak)):
            at_peak[k] *= kept
    at_peak[SOC] = state.circuit[SOC]
    peak_a = min(step[CURRENT] - gauge.peak_deviations * step[CURRENT_SPREAD], 0.0)
    now_v = _voltage_v(gauge, state.circuit, temperature_c, peak_a, aged_ratio)
    is_harder = now_v < _voltage_v(gauge, at_peak, temperature_c, memory[PEAK_A], aged_ratio)
    if is_harder or step[AGE] == 0 or memory[STEADY_S] >= gauge.settled_after_s:
        memory[PEAK_A], memory[PEAK_V] = peak_a, now_v
        copy_circuit(gauge.ecm.circuit, state.circuit, at_peak)


@compiled
def _soc_at_cut_off(
    gauge: Gauge, state: GaugeState, temperature_c: float, aged_ratio: float
) -> float:
    """By bisection, and a straight line across the last interval."""
    memory, at_peak, soc = state.memory, state.at_peak, state.circuit[SOC]
    at = locate(gauge.ecm.soc_axis, gauge.ecm.temperature_axis, soc, temperature_c)
    knee_soc = lerp(gauge.knee_soc[at.column], gauge.knee_soc[at.column + 1], at.right)
    peak_a = memory[PEAK_A]
    if not _is_steady(gauge, memory):
        peak_a *= 1 + gauge.power_share * max(memory[PEAK_V] / gauge.cut_off_v - 1, 0.0)
    low, high = min(gauge.ecm.ocv_soc_axis[0], 0.0), max(soc, 0.05)
    below_v = above_v = 0.0
    for _ in range(_BISECTIONS):
        at_peak[SOC] = (low + high) / 2
        # What is seen of the cell now counts for the SoCs near by.
        near = math.exp(-abs(soc - at_peak[SOC]) / gauge.knee_width)
        beyond = max(min(knee_soc, soc) - at_peak[SOC], 0.0) / gauge.knee_width
        ratio = lerp(aged_ratio, memory[PULSE_RATIO], near) * math.exp(beyond)
        reached_v = _voltage_v(gauge, at_peak, temperature_c, peak_a, ratio) + near * memory[BIAS_V]
        margin_v = reached_v - gauge.cut_off_v
        if margin_v > 0:
            high, above_v = at_peak[SOC], margin_v
        else:
            low, below_v = at_peak[SOC], -margin_v
    return float(low + (high - low) * below_v / (below_v + above_v + 1e-9))


@compiled
def _display(
    gauge: Gauge,
    memory: Array,
    step: Array,
    soc: float,
    empty_soc: float,
    capacity_ah: float,
    outputs: Array,
) -> None:
    """The level is not set but paced, to reach 0 at the cut-off and 1 when the cell is full."""
    usable = max(soc - empty_soc - gauge.reserve, 0.0)
    outputs[OUT_DISPLAYED] = memory[LEVEL]
    outputs[OUT_FALL_PER_AS], outputs[OUT_RISE_PER_AS] = memory[FALL_PER_AS], memory[RISE_PER_AS]
    level = displayed_soc(outputs, step[CURRENT] * step[ELAPSED])
    if step[AGE] == 0:
        true_level = usable / max(usable + 1 - soc, 1e-6)
        if step[GAP] == 0 or abs(true_level - level) > gauge.most_apart_after_gap:
            level = true_level
    most_pace = gauge.most_pace if usable > 0 else gauge.cut_off_pace
    falling = min(max(level / max(usable, 1e-6), gauge.least_pace), most_pace)
    rising = (1 - level) / max(1 - soc - gauge.reserve, 1e-6)
    memory[LEVEL], memory[FALL_PER_AS] = level, falling / (3600 * capacity_ah)
    memory[RISE_PER_AS] = min(max(rising, gauge.least_pace), gauge.most_pace) / (3600 * capacity_ah)
    outputs[OUT_DISPLAYED] = memory[LEVEL]
    outputs[OUT_FALL_PER_AS], outputs[OUT_RISE_PER_AS] = memory[FALL_PER_AS], memory[RISE_PER_AS]


@compiled
def _time_to_empty_s(
    gauge: Gauge, state: GaugeState, step: Array, empty_soc: float, capacity_ah: float
) -> float:
    """The charge left over the mean current, which rises as the voltage falls if power is drawn.

    Infinite while the cell rests or charges.
    """
    memory, at_peak, soc = state.memory, state.at_peak, state.circuit[SOC]
    if memory[DRAWN_AS] <= 0 or memory[IDLE_S] >= gauge.settled_after_s:
        return math.inf
    drawn_a = memory[DRAWN_AS] / memory[LOADED_S]
    if _is_steady(gauge, memory):
        drawn_a = memory[STEADY_A]
    else:
        at_peak[SOC] = (soc + empty_soc) / 2
        later_v = _open_circuit_v(gauge, at_peak, step)
        # The mean's discharge lies half its charge behind.
        at_peak[SOC] = min(soc + memory[DRAWN_AS] / (2 * 3600 * capacity_ah), 1.0)
        drawn_a *= 1 + gauge.power_share * (_open_circuit_v(gauge, at_peak, step) / later_v - 1)
    return float(max(soc - empty_soc, 0.0) * 3600 * capacity_ah / drawn_a)


@compiled
def _most_current_a(
    gauge: Gauge, circuit: Array, temperature_c: float, room_v: float, most_known_a: float
) -> float:
    """The size of the current whose pulse moves the voltage by `room_v`, by the secant method."""
    resting_v = _after_pulse_v(gauge, circuit, temperature_c, 0.0)
    share = 1.0
    for _ in range(_SECANT_STEPS):
        tried = min(max(share, 0.02), 1.0)
        moved_v = _after_pulse_v(gauge, circuit, temperature_c, tried * most_known_a) - resting_v
        share = tried * abs(room_v) / max(abs(moved_v), 1e-4)
    return float(share * abs(most_known_a))


@compiled
def _after_pulse_v(gauge: Gauge, circuit: Array, temperature_c: float, current_a: float) -> float:
    later, pulse = circuit.copy(), np.zeros(STEP_WIDTH)
    pulse[ELAPSED], pulse[CURRENT] = gauge.pulse_s, current_a
    advance_state(gauge.ecm.circuit, later, pulse)
    return _voltage_v(gauge, later, temperature_c, current_a, 1.0)


@compiled
def _voltage_v(
    gauge: Gauge, circuit: Array, temperature_c: float, current_a: float, aged_ratio: float
) -> float:
    step = np.zeros(STEP_WIDTH)
    step[CURRENT], step[TEMPERATURE] = current_a, temperature_c
    expected = expected_voltage(gauge.ecm, circuit, step)
    return expected.open_circuit_v + aged_ratio * polarisation_v(expected)


@compiled
def _open_circuit_v(gauge: Gauge, circuit: Array, step: Array) -> float:
    return _voltage_v(gauge, circuit, step[TEMPERATURE], 0.0, 0.0)


GAUGE = Stage("gauge", Gauge, new_state, advance, further_outputs=GAUGE_OUTPUTS)
