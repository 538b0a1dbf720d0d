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
    clip,
    copy_circuit,
    copy_into,
    expected_voltage,
    kept_after,
    lerp,
    locate,
    open_circuit_v,
    polarisation_v,
    rested_state,
    terminal_v,
    voltage_of,
    write_terms,
)
from socpipe.runtime.resample import (
    AGE,
    CURRENT,
    CURRENT_SPREAD,
    ELAPSED,
    GAP,
    GAP_CURRENT,
    HIDDEN_CURRENT,
    NO_VOLTAGE,
    STEP_WIDTH,
    TEMPERATURE,
    VOLTAGE,
)
from socpipe.runtime.stage import (
    GAUGE_OUTPUTS,
    OUT_CAPACITY_AH,
    OUT_CHARGE_LIMIT_W,
    OUT_CURRENT_MISSING,
    OUT_DISCHARGE_LIMIT_W,
    OUT_DISPLAYED,
    OUT_FALL_PER_AS,
    OUT_RESISTANCE_RATIO,
    OUT_RISE_PER_AS,
    OUT_SOC,
    OUT_TIME_TO_EMPTY_S,
    OUT_VOLTAGE_MISSING,
    Stage,
)

# What the gauge remembers of the load: its mean and how long it has lasted, the same since it last
# changed, and the current of its hardest moment, with how that will have grown at the cut-off.
LOADED_S, MEAN_A, STEADY_S, STEADY_A, PEAK_A, PEAK_GROWTH = range(6)
# Of the ECM's error: the last step's, with its polarisation; the sums of their regression; and the
# resistance ratio and remaining voltage error that follow.
LAST_ERROR_V, LAST_POLARISATION_V, SUM_PRODUCT_V2, SUM_SQUARE_V2, PULSE_RATIO, BIAS_V = range(6, 12)
# The last step's displayed level, and how that moves for each ampere-second either way. How far a
# pulse of the largest current would move the voltage, at the resistance that the last limit met.
LEVEL, FALL_PER_AS, RISE_PER_AS, DISCHARGE_CHORD_V, CHARGE_CHORD_V, GAUGE_MEMORY = range(12, 18)
_MOST_PACE, _FAR_AHEAD = 4.0, 3.0
# Each search goes on from the last step's answer. Only a cold start takes all its turns.
_BISECTIONS, _SECANT_STEPS, _WARM_SPAN_SOC, _MOST_MOVE_SOC = 6, 3, 0.03, 0.1
LEAST_LOAD_C_RATE = 0.0005


class Gauge(NamedTuple):
    ecm: Ecm
    cut_off_v: float
    highest_v: float
    most_discharge_a: float
    most_charge_a: float
    """Of the training tests. Beyond them, resistance is taken to stay as it is there."""
    tracks_health: bool
    knee_soc: Array
    """For each of the ECM's temperatures, the SoC at which the training tests ran empty."""
    knee_width: float = 0.045
    """The tables end before the knee of the curve. Below it, polarisation grows e-fold in this."""
    pulse_s: float = 10.0
    load_time_constant_s: float = 10_000.0
    peak_deviations: float = 1.5
    """A step's strongest current is its mean and so many of its standard deviations."""
    settled_after_s: float = 180.0
    steady_share: float = 0.05
    steady_c_rate: float = 0.01
    """A load or rest that stays within the sum of these for so long has replaced the one before."""
    power_share: float = 0.65
    """How far a changing load is taken to draw a given power, and not a given current."""
    ratio_soc_constant: float = 0.02
    ratio_prior_v: float = 0.1
    """The filter's resistance is that of the whole cycle. A pulse meets that of this SoC, which is
    learned over so much charge, and takes hold once the load has moved the voltage by so much."""
    reserve: float = 0.02
    """The display reaches 0 and 1 this much SoC before the cell does."""
    slack: float = 0.03
    display_time_constant_s: float = 120.0
    """The display may be this far off at half charge, and less towards the ends. What is more, it
    makes up in this time."""


class Weakest(NamedTuple):
    """The cell that ends a discharge. A single cell is its own weakest."""

    soc: float
    capacity_ah: float
    aged_ratio: float
    voltage_v: float
    full_soc: float
    below_highest_v: float
    """A charge is ended by another cell: when this one is at that SoC, or that far below it."""


class GaugeState(NamedTuple):
    circuit: Array
    at_peak: Array
    """The filter's circuit at the end of the last step, and at the hardest recent moment. The
    second has the SoC at which that moment would reach the cut-off."""
    memory: Array


def new_state(gauge: Gauge) -> GaugeState:
    circuit = rested_state(gauge.ecm.circuit)
    return GaugeState(circuit, circuit.copy(), np.zeros(GAUGE_MEMORY))


@compiled
def advance(gauge: Gauge, state: GaugeState, step: Array, outputs: Array) -> None:
    follow(gauge, state, step, outputs, one_cell(gauge, step, outputs))


@compiled
def one_cell(gauge: Gauge, step: Array, outputs: Array) -> Weakest:
    capacity_ah, aged_ratio = gauge.ecm.circuit.capacity_ah, 1.0
    if gauge.tracks_health:
        capacity_ah, aged_ratio = outputs[OUT_CAPACITY_AH], outputs[OUT_RESISTANCE_RATIO]
    return Weakest(min(outputs[OUT_SOC], 1.0), capacity_ah, aged_ratio, step[VOLTAGE], 1.0, 0.0)


@compiled
def follow(gauge: Gauge, state: GaugeState, step: Array, outputs: Array, cell: Weakest) -> None:
    memory, circuit, temperature_c = state.memory, state.circuit, step[TEMPERATURE]
    lasted_s = max(step[ELAPSED] + step[GAP], 1e-3)
    current_a = lerp(step[CURRENT] + step[HIDDEN_CURRENT], step[GAP_CURRENT], step[GAP] / lasted_s)
    counted_as = current_a * lasted_s
    peak_a = current_a - gauge.peak_deviations * step[CURRENT_SPREAD]
    if outputs[OUT_CURRENT_MISSING] > 0 and step[AGE] + step[GAP] > 0:
        inferred_a = (cell.soc - circuit[SOC]) * 3600 * cell.capacity_ah / lasted_s
        current_a = clip(inferred_a, -gauge.most_discharge_a, gauge.most_charge_a)
        peak_a = memory[MEAN_A]
    has_voltage = step[NO_VOLTAGE] + outputs[OUT_VOLTAGE_MISSING] == 0
    _follow_error(gauge, state, step, outputs, cell, has_voltage)
    _follow_load(gauge, memory, current_a, step[CURRENT_SPREAD], lasted_s)
    _follow_peak(gauge, state, step, min(peak_a, 0.0), cell.aged_ratio)
    empty_soc = _soc_at_cut_off(gauge, state, step, cell.aged_ratio)
    if has_voltage and cell.voltage_v <= gauge.cut_off_v and current_a < 0:
        empty_soc = max(empty_soc, cell.soc)
    outputs[OUT_TIME_TO_EMPTY_S] = _time_to_empty_s(gauge, state, temperature_c, empty_soc, cell)
    _show(memory, outputs)
    _display(gauge, memory, step, displayed_soc(outputs, counted_as), empty_soc, cell)
    _show(memory, outputs)

    resting_v = after_pulse_v(gauge, circuit, temperature_c, 0.0)
    down_v = resting_v + memory[BIAS_V] - gauge.cut_off_v
    up_v = gauge.highest_v - cell.below_highest_v - resting_v - memory[BIAS_V]
    down_a = _most_current_a(gauge, state, step, resting_v, down_v, -gauge.most_discharge_a)
    up_a = _most_current_a(gauge, state, step, resting_v, up_v, gauge.most_charge_a)
    outputs[OUT_DISCHARGE_LIMIT_W] = gauge.cut_off_v * down_a
    outputs[OUT_CHARGE_LIMIT_W] = gauge.highest_v * up_a


@compiled
def displayed_soc(outputs: Array, charge_as: float) -> float:
    """The last step's level, moved by the charge that has flowed since."""
    per_as = outputs[OUT_RISE_PER_AS] if charge_as > 0 else outputs[OUT_FALL_PER_AS]
    return clip(outputs[OUT_DISPLAYED] + per_as * charge_as, 0.0, 1.0)


@compiled
def _follow_error(
    gauge: Gauge, state: GaugeState, step: Array, outputs: Array, cell: Weakest, has_voltage: bool
) -> None:
    """Read the filter's circuit, and learn its present error as a resistance ratio and a voltage.

    The ratio is the regression of the error's changes on the polarisation's changes.
    """
    ecm, memory, circuit = gauge.ecm, state.memory, state.circuit
    kept = kept_after(abs(cell.soc - circuit[SOC]) / gauge.ratio_soc_constant)
    if step[AGE] == 0 or step[GAP] > 0:
        copy_circuit(ecm.circuit, outputs, circuit)
    circuit[SOC] = cell.soc - step[CURRENT] * step[ELAPSED] / (3600 * ecm.circuit.capacity_ah)
    expected = expected_voltage(ecm, circuit, step)
    copy_circuit(ecm.circuit, outputs, circuit)
    circuit[SOC], polarised_v = cell.soc, polarisation_v(expected)
    error_v = cell.voltage_v - terminal_v(expected)
    change_v = polarised_v - memory[LAST_POLARISATION_V] if step[AGE] > 0 else 0.0
    if not has_voltage or outputs[OUT_CURRENT_MISSING] > 0:
        error_v, change_v = (memory[PULSE_RATIO] - 1) * polarised_v, 0.0
    product_v2 = change_v * (error_v - memory[LAST_ERROR_V])
    memory[SUM_PRODUCT_V2] = kept * memory[SUM_PRODUCT_V2] + product_v2
    memory[SUM_SQUARE_V2] = kept * memory[SUM_SQUARE_V2] + change_v**2
    memory[LAST_ERROR_V], memory[LAST_POLARISATION_V] = error_v, polarised_v
    prior_v2 = gauge.ratio_prior_v**2
    shared_v2 = memory[SUM_PRODUCT_V2] + prior_v2 * (cell.aged_ratio - 1)
    excess = clip(shared_v2 / (memory[SUM_SQUARE_V2] + prior_v2), -0.7, 4.0)
    memory[PULSE_RATIO], memory[BIAS_V] = 1 + excess, error_v - excess * polarised_v


@compiled
def _follow_load(
    gauge: Gauge, memory: Array, current_a: float, spread_a: float, lasted_s: float
) -> None:
    """The mean current of the present use, short stops and braking included."""
    least_a = gauge.steady_c_rate * gauge.ecm.circuit.capacity_ah
    change_a = abs(current_a - memory[STEADY_A]) + spread_a
    is_same = change_a < least_a + gauge.steady_share * abs(current_a)
    memory[STEADY_S] = min(memory[STEADY_S] + lasted_s, gauge.settled_after_s) if is_same else 0.0
    share = lasted_s / max(memory[STEADY_S], lasted_s)
    memory[STEADY_A] = lerp(memory[STEADY_A], current_a, share)
    kept = kept_after(lasted_s / gauge.load_time_constant_s)
    memory[LOADED_S] = kept * memory[LOADED_S] + lasted_s
    memory[MEAN_A] = lerp(memory[MEAN_A], current_a, lasted_s / memory[LOADED_S])
    if memory[STEADY_S] >= min(gauge.settled_after_s, memory[LOADED_S]):
        # A rest or a charge says nothing of the load that comes next.
        memory[MEAN_A] = memory[STEADY_A]
        memory[LOADED_S] = memory[STEADY_S] if memory[STEADY_A] < -least_a else 0.0


@compiled
def _power_share(gauge: Gauge, memory: Array) -> float:
    """A steady load is taken to keep its current."""
    return 0.0 if memory[STEADY_S] >= memory[LOADED_S] / 2 else gauge.power_share


@compiled
def _is_loaded(gauge: Gauge, memory: Array) -> bool:
    return bool(memory[MEAN_A] < -LEAST_LOAD_C_RATE * gauge.ecm.circuit.capacity_ah)


@compiled
def _follow_peak(gauge: Gauge, state: GaugeState, step: Array, peak_a: float, ratio: float) -> None:
    """Keep the moment at which the voltage sank furthest. It fades only while the cell is used.

    A dip below the cut-off is not kept: if the load goes on, it was not what ends the discharge.
    """
    memory, at_peak, temperature_c = state.memory, state.at_peak, step[TEMPERATURE]
    if _is_loaded(gauge, memory):
        kept = kept_after((step[ELAPSED] + step[GAP]) / gauge.load_time_constant_s)
        memory[PEAK_A] *= kept
        for k in prange(HEAT, len(at_peak)):
            at_peak[k] *= kept
    soc = state.circuit[SOC]
    now_v = _voltage_v(gauge, state.circuit, soc, temperature_c, peak_a, ratio)
    before_v = _voltage_v(gauge, at_peak, soc, temperature_c, memory[PEAK_A], ratio)
    is_settled = min(memory[STEADY_S], memory[LOADED_S]) >= gauge.settled_after_s
    if is_settled or gauge.cut_off_v < now_v <= before_v:
        growth = 1 + _power_share(gauge, memory) * (now_v / gauge.cut_off_v - 1)
        memory[PEAK_A], memory[PEAK_GROWTH] = peak_a, growth
        copy_circuit(gauge.ecm.circuit, state.circuit, at_peak)


@compiled
def _soc_at_cut_off(gauge: Gauge, state: GaugeState, step: Array, aged_ratio: float) -> float:
    """By bisection, and then along the line through its last two trials."""
    ecm, memory, at_peak, soc = gauge.ecm, state.memory, state.at_peak, state.circuit[SOC]
    at = locate(ecm.soc_axis, ecm.temperature_axis, soc, step[TEMPERATURE])
    knee_soc = min(lerp(gauge.knee_soc[at.column], gauge.knee_soc[at.column + 1], at.right), soc)
    terms = np.empty(ecm.tables_v.shape[2])
    _write_terms(gauge, at_peak, step[TEMPERATURE], memory[PEAK_A] * memory[PEAK_GROWTH], terms)
    lowest, highest = min(ecm.ocv_soc_axis[0], 0.0), max(soc, 0.05)
    is_cold, rise_v, margin_v = step[AGE] == 0, 0.0, 0.0
    tried = (lowest + highest) / 2 if is_cold else at_peak[SOC]
    moved = (highest - lowest) / 2 if is_cold else _WARM_SPAN_SOC
    for turn in range(_BISECTIONS):
        if is_cold or turn < 2:
            if turn > 0:
                moved = abs(moved) * (-0.5 if margin_v > 0 else 0.5)
                tried += moved
            # What is seen of the cell now counts for the SoCs near by.
            near = kept_after(abs(soc - tried) / gauge.knee_width)
            beyond = max(knee_soc - tried, 0.0) / gauge.knee_width
            ratio = lerp(aged_ratio, memory[PULSE_RATIO], near) * math.exp(beyond)
            reached_v = _aged_v(gauge, tried, step[TEMPERATURE], terms, ratio)
            rise_v = reached_v + near * memory[BIAS_V] - gauge.cut_off_v - margin_v
            margin_v += rise_v
    too_high = clip(margin_v / max(rise_v / moved, 1e-3), -_MOST_MOVE_SOC, _MOST_MOVE_SOC)
    at_peak[SOC] = clip(tried - too_high, lowest, highest)
    return float(at_peak[SOC])


@compiled
def _display(
    gauge: Gauge, memory: Array, step: Array, counted: float, empty_soc: float, cell: Weakest
) -> None:
    """The level moves with the current, at the pace that ends at 0 or at 1 when the cell does.

    If it is ahead of what is believed, it waits, and if it is behind, it catches up. Only when
    far ahead does it turn back.
    """
    usable = max(cell.soc - empty_soc - gauge.reserve, 0.0)
    room = max(cell.full_soc - cell.soc - gauge.reserve, 0.0)
    believed = usable / max(usable + room, 1e-6)
    slack = 2 * gauge.slack * math.sqrt(believed * (1 - believed))
    lowest = believed - slack * (_FAR_AHEAD if memory[MEAN_A] < 0 else 1.0)
    highest = believed + slack * (_FAR_AHEAD if memory[MEAN_A] > 0 else 1.0)
    level = counted if step[AGE] + step[GAP] > 0 else believed
    kept = kept_after((step[ELAPSED] + step[GAP]) / gauge.display_time_constant_s)
    level = lerp(clip(level, lowest, highest), level, kept)
    falling = min(level / (usable + 1e-6), _MOST_PACE) if level > believed - slack else 0.0
    rising = min((1 - level) / (room + 1e-6), _MOST_PACE) if level < believed + slack else 0.0
    memory[LEVEL], memory[FALL_PER_AS] = level, falling / (3600 * cell.capacity_ah)
    memory[RISE_PER_AS] = rising / (3600 * cell.capacity_ah)


@compiled
def _show(memory: Array, outputs: Array) -> None:
    outputs[OUT_DISPLAYED] = memory[LEVEL]
    outputs[OUT_FALL_PER_AS], outputs[OUT_RISE_PER_AS] = memory[FALL_PER_AS], memory[RISE_PER_AS]


@compiled
def _time_to_empty_s(
    gauge: Gauge, state: GaugeState, temperature_c: float, empty_soc: float, cell: Weakest
) -> float:
    """The charge left over the mean current, which rises as the voltage falls if power is drawn.

    Infinite while the cell rests or charges.
    """
    memory, ecm, capacity_as = state.memory, gauge.ecm, 3600 * cell.capacity_ah
    if not _is_loaded(gauge, memory):
        return math.inf
    # The mean's discharge lies half its charge behind.
    earlier_soc = min(cell.soc - memory[MEAN_A] * memory[LOADED_S] / (2 * capacity_as), 1.0)
    later_v = open_circuit_v(ecm, (cell.soc + empty_soc) / 2, temperature_c)
    rise = open_circuit_v(ecm, earlier_soc, temperature_c) / later_v - 1
    drawn_a = -memory[MEAN_A] * (1 + _power_share(gauge, memory) * rise)
    return float(max(cell.soc - empty_soc, 0.0) * capacity_as / drawn_a)


@compiled
def _most_current_a(
    gauge: Gauge, state: GaugeState, step: Array, resting_v: float, room_v: float, most_a: float
) -> float:
    """The size of the current whose pulse moves the voltage by `room_v`, by the secant method."""
    memory, chord = state.memory, DISCHARGE_CHORD_V
    if most_a > 0:
        chord = CHARGE_CHORD_V
    wanted_v = max(room_v, 0.0) / memory[PULSE_RATIO]
    for turn in range(_SECANT_STEPS):
        if step[AGE] == 0 or turn == 0:
            share = clip(wanted_v / max(memory[chord], 1e-4), 0.02, 1.0)
            loaded_v = after_pulse_v(gauge, state.circuit, step[TEMPERATURE], share * most_a)
            memory[chord] = max(abs(loaded_v - resting_v), 1e-4) / share
    return float(abs(most_a) * wanted_v / memory[chord])


@compiled
def after_pulse_v(gauge: Gauge, circuit: Array, temperature_c: float, current_a: float) -> float:
    later, pulse = np.empty(len(circuit)), np.zeros(STEP_WIDTH)
    copy_into(circuit, later)
    pulse[ELAPSED], pulse[CURRENT] = gauge.pulse_s, current_a
    advance_state(gauge.ecm.circuit, later, pulse)
    return _voltage_v(gauge, later, later[SOC], temperature_c, current_a, 1.0)


@compiled
def _voltage_v(
    gauge: Gauge, circuit: Array, soc: float, temperature_c: float, current_a: float, ratio: float
) -> float:
    terms = np.empty(gauge.ecm.tables_v.shape[2])
    _write_terms(gauge, circuit, temperature_c, current_a, terms)
    return _aged_v(gauge, soc, temperature_c, terms, ratio)


@compiled
def _write_terms(
    gauge: Gauge, circuit: Array, temperature_c: float, current_a: float, terms: Array
) -> None:
    moment = np.zeros(STEP_WIDTH)
    moment[CURRENT], moment[TEMPERATURE] = current_a, temperature_c
    write_terms(gauge.ecm.circuit, circuit, moment, terms)


@compiled
def _aged_v(gauge: Gauge, soc: float, temperature_c: float, terms: Array, ratio: float) -> float:
    expected = voltage_of(gauge.ecm, soc, temperature_c, terms)
    return expected.open_circuit_v + ratio * polarisation_v(expected)


GAUGE = Stage("gauge", Gauge, new_state, advance, further_outputs=GAUGE_OUTPUTS)
