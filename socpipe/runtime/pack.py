"""Cells in series, by bar-delta filtering (Plett 2009).

The model runs once, on the cells' mean voltage. A small Kalman filter for each cell then tracks how
it differs from that mean cell:

    its SoC rises by     (1 + its gain) * the mean cell's rise
    its voltage - mean = ECM(SoC + its shift) - ECM(SoC) + its two resistance shares * polarisations

The ECM is evaluated at a few SoCs about the mean's, and each cell interpolates between those.
"""

import math
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import gauge, kalman
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import Ecm, lerp, terminal_v, voltage_of, write_terms
from socpipe.runtime.gauge import Gauge, GaugeState, Weakest
from socpipe.runtime.interval import DEVIATIONS_TO_BOUND, Estimate, Interval, present_estimate
from socpipe.runtime.resample import (
    AGE,
    CURRENT,
    ELAPSED,
    GAP,
    GAP_CURRENT,
    PENDING_S,
    STARTS_COLD,
    STEP_WIDTH,
    TEMPERATURE,
    UNWATCHED,
    Sampling,
    accept_sample,
    fill_step,
    has_work,
    next_piece_s,
    open_step_charge_as,
)
from socpipe.runtime.stage import OUT_CAPACITY_AH, OUT_HALF_WIDTH, OUT_SOC

SOC_SHIFT, SOC_GAIN, FAST_SHARE, SLOW_SHARE, CELL_STATES = range(5)
# A cell's voltage less the mean: at the last sample, as far as the steps have come, and its
# integral over the open step. Then whether that step has lacked a reading.
SAMPLE_APART_V, REACHED_APART_V, APART_VS, UNREAD, CELL_READINGS = range(5)
# The charge that the pack can give and take, as shares of the mean cell's capacity, and the
# capacity of the cell that gives least. The extremes of the cells' voltages, less the mean, and of
# their resistance shares. The mean cell's last half width.
CAN_GIVE, CAN_TAKE, WEAKEST_CAPACITY, PACK_HALF_WIDTH = range(4)
LOWEST_APART_V, HIGHEST_APART_V, HIGHEST_SHARE, MEAN_HALF_WIDTH, PACK_SUMMARY = range(4, 9)
CURVE_POINTS = 13


class Pack(NamedTuple):
    ecm: Ecm
    sampling: Sampling
    interval: Interval
    cells: int
    tracks_health: bool
    curve_spacing: float = 0.025
    shift_deviation: float = 0.06
    capacity_deviation: float = 0.05
    resistance_deviation: float = 0.1
    resistance_correlation: float = 0.7
    """These four say how cells differ, before any evidence."""
    shift_variance_per_s: float = 1e-10
    """Self-discharge and balancing."""
    gap_variance: float = 1e-4
    renewal_time_constant_s: float = 3e6
    """The time in which capacities and resistances may drift as far apart again."""
    sensor_v: float = 0.003
    soc_error: float = 0.004
    relative_error: float = 0.3
    """The ECM's error: as so much SoC, and as a share of the difference that it explains."""
    relearning: float = 0.5
    """As the mean cell's interval narrows, each shift regains this share of the doubt that goes."""
    least_deviation: float = 0.003


class PackState(NamedTuple):
    summary: Array
    readings: Array
    means: Array
    covariances: Array
    """The last three have a row for each cell."""


def new_state(pack: Pack) -> PackState:
    each = ((CELL_READINGS,), (CELL_STATES,), (CELL_STATES, CELL_STATES))
    rows = (np.zeros((pack.cells, *shape)) for shape in each)
    return PackState(np.zeros(PACK_SUMMARY), *rows)


@compiled
def take_voltages(pack: Pack, state: PackState, voltages_v: Array) -> float:
    """Returns the mean. A cell with an absurd reading is taken to lie as far from it as before."""
    lowest_v, highest_v = pack.sampling.lowest_voltage_v, pack.sampling.highest_voltage_v
    total_v, held_v, count = 0.0, 0.0, 0
    for cell in range(pack.cells):
        if lowest_v <= voltages_v[cell] <= highest_v:
            total_v += voltages_v[cell]
            count += 1
        else:
            held_v += state.readings[cell, SAMPLE_APART_V]
    mean_v = (total_v + held_v) / count if count > 0 else math.inf
    for cell in range(pack.cells):
        if lowest_v <= voltages_v[cell] <= highest_v:
            state.readings[cell, SAMPLE_APART_V] = voltages_v[cell] - mean_v
        else:
            state.readings[cell, UNREAD] = 1.0
    return mean_v


@compiled
def integrate(pack: Pack, state: PackState, resampler: Array) -> None:
    """Over the piece of time that the resampler is about to take, and by its rule."""
    piece_s, share = 0.0, 1.0
    if resampler[STARTS_COLD] == 0:
        piece_s = next_piece_s(pack.sampling, resampler)
        share = piece_s / resampler[PENDING_S]
    for cell in range(pack.cells):
        own = state.readings[cell]
        reached_v = lerp(own[REACHED_APART_V], own[SAMPLE_APART_V], share)
        own[APART_VS] += piece_s * (own[REACHED_APART_V] + reached_v) / 2
        own[REACHED_APART_V] = reached_v


@compiled
def advance(pack: Pack, state: PackState, step: Array, outputs: Array) -> None:
    """One step of every cell's filter. `outputs` are the mean cell's, with its circuit."""
    ecm, curve_v, terms = pack.ecm, np.empty(CURVE_POINTS), np.empty(pack.ecm.tables_v.shape[2])
    write_terms(ecm.circuit, outputs, step, terms)
    for point in range(CURVE_POINTS):
        soc = outputs[OUT_SOC] + (point - CURVE_POINTS // 2) * pack.curve_spacing
        curve_v[point] = terminal_v(voltage_of(ecm, soc, step[TEMPERATURE], terms))
    expected = voltage_of(ecm, outputs[OUT_SOC], step[TEMPERATURE], terms)
    fast_v, slow_v = expected.fast_v, expected.middle_v + expected.slow_v
    capacity_ah = outputs[OUT_CAPACITY_AH] if pack.tracks_health else ecm.circuit.capacity_ah
    rise = (step[CURRENT] * step[ELAPSED] + step[GAP_CURRENT] * step[GAP]) / (3600 * capacity_ah)
    # While the mean cell's SoC was in doubt, so was the slope by which the cells were told apart.
    summary, half_width = state.summary, min(outputs[OUT_HALF_WIDTH], 0.1)
    settled = pack.relearning**2 * max(summary[MEAN_HALF_WIDTH] ** 2 - half_width**2, 0.0)
    summary[:] = 0.0
    summary[MEAN_HALF_WIDTH] = half_width
    for cell in range(pack.cells):
        own, mean, covariance = state.readings[cell], state.means[cell], state.covariances[cell]
        covariance[SOC_SHIFT, SOC_SHIFT] += settled
        _predict(pack, mean, covariance, step, rise)
        apart_v = own[REACHED_APART_V] if step[AGE] == 0 else own[APART_VS] / step[ELAPSED]
        if own[UNREAD] == 0:
            _measure(pack, mean, covariance, curve_v, apart_v, fast_v, slow_v)
        own[APART_VS], own[UNREAD] = 0.0, 0.0
        _summarise(pack, state, outputs, cell, apart_v)


@compiled
def advance_gauge(
    state: PackState, of_pack: Gauge, gauged: GaugeState, step: Array, outputs: Array
) -> None:
    """On the cell that gives least, with the lowest voltage and the highest resistance of any."""
    summary, mean = state.summary, gauge.one_cell(of_pack, step, outputs)
    weakest = Weakest(
        summary[CAN_GIVE] / summary[WEAKEST_CAPACITY],
        mean.capacity_ah * summary[WEAKEST_CAPACITY],
        mean.aged_ratio * (1 + summary[HIGHEST_SHARE]),
        mean.voltage_v + summary[LOWEST_APART_V],
        (summary[CAN_GIVE] + summary[CAN_TAKE]) / summary[WEAKEST_CAPACITY],
        summary[HIGHEST_APART_V] - summary[LOWEST_APART_V],
    )
    gauge.follow(of_pack, gauged, step, outputs, weakest)


@compiled
def _predict(pack: Pack, mean: Array, covariance: Array, step: Array, rise: float) -> None:
    renewed = min((step[ELAPSED] + step[GAP]) / pack.renewal_time_constant_s, 0.1)
    covariance[SOC_SHIFT, SOC_SHIFT] += pack.shift_variance_per_s * (
        step[ELAPSED] + min(step[GAP], 1e7)
    )
    if step[AGE] == 0 and step[GAP] == 0:
        mean[:] = 0.0
        covariance[:] = 0.0
        covariance[SOC_SHIFT, SOC_SHIFT], renewed = pack.shift_deviation**2, 1.0
    elif step[AGE] == 0 and step[UNWATCHED] > 0:
        covariance[SOC_SHIFT, SOC_SHIFT] += pack.gap_variance
    if covariance[SOC_GAIN, SOC_GAIN] < pack.capacity_deviation**2:
        covariance[SOC_GAIN, SOC_GAIN] += renewed * pack.capacity_deviation**2
    if covariance[SLOW_SHARE, SLOW_SHARE] < pack.resistance_deviation**2:
        for j in prange(FAST_SHARE, CELL_STATES):
            for k in prange(FAST_SHARE, CELL_STATES):
                correlation = 1.0 if j == k else pack.resistance_correlation
                covariance[j, k] += renewed * correlation * pack.resistance_deviation**2
    kalman.couple(mean, covariance, SOC_SHIFT, SOC_GAIN, rise)


@compiled
def _measure(
    pack: Pack,
    mean: Array,
    covariance: Array,
    curve_v: Array,
    apart_v: float,
    fast_v: float,
    slow_v: float,
) -> None:
    place = mean[SOC_SHIFT] / pack.curve_spacing + CURVE_POINTS // 2
    point = int(min(max(place, 0.0), CURVE_POINTS - 2.0))
    by_soc_v = lerp(curve_v[point], curve_v[point + 1], place - point) - curve_v[CURVE_POINTS // 2]
    jacobian, cross = np.zeros(CELL_STATES), np.empty(CELL_STATES)
    slope_v = max(curve_v[point + 1] - curve_v[point], 0.0) / pack.curve_spacing
    jacobian[SOC_SHIFT], jacobian[FAST_SHARE], jacobian[SLOW_SHARE] = slope_v, fast_v, slow_v
    innovation_v = apart_v - by_soc_v - fast_v * mean[FAST_SHARE] - slow_v * mean[SLOW_SHARE]
    noise = (
        pack.sensor_v**2 + (pack.soc_error * slope_v) ** 2 + (pack.relative_error * apart_v) ** 2
    )
    variance = kalman.project(covariance, jacobian, cross) + noise
    # Huber weighting: an innovation beyond three standard deviations is down-weighted.
    variance *= max(1.0, abs(innovation_v) / (3 * math.sqrt(variance)))
    kalman.correct(mean, covariance, cross, innovation_v, variance)


@compiled
def _summarise(pack: Pack, state: PackState, outputs: Array, cell: int, apart_v: float) -> None:
    """The pack can give what its emptiest cell can, and take what its fullest cell can."""
    summary, capacity = state.summary, 1 / _pace(state, cell)
    soc = outputs[OUT_SOC] + state.means[cell, SOC_SHIFT]
    if cell == 0 or capacity * soc < summary[CAN_GIVE]:
        summary[CAN_GIVE], summary[WEAKEST_CAPACITY] = capacity * soc, capacity
        summary[PACK_HALF_WIDTH] = _half_width(pack, state, outputs, cell)
    if cell == 0 or capacity * (1 - soc) < summary[CAN_TAKE]:
        summary[CAN_TAKE] = capacity * (1 - soc)
    summary[LOWEST_APART_V] = min(summary[LOWEST_APART_V], apart_v)
    summary[HIGHEST_APART_V] = max(summary[HIGHEST_APART_V], apart_v)
    summary[HIGHEST_SHARE] = max(summary[HIGHEST_SHARE], state.means[cell, FAST_SHARE])


@compiled
def pack_estimate(pack: Pack, state: PackState, charge_as: float) -> Estimate:
    """SoC = what the pack can give / (that + what it can take)"""
    usable = max(state.summary[CAN_GIVE] + state.summary[CAN_TAKE], 0.1)
    own = np.zeros(OUT_HALF_WIDTH + 1)
    own[OUT_SOC] = state.summary[CAN_GIVE] / usable
    own[OUT_HALF_WIDTH] = state.summary[PACK_HALF_WIDTH] / usable
    return present_estimate(pack.interval, own, charge_as / usable)


@compiled
def cell_estimate(
    pack: Pack, state: PackState, outputs: Array, cell: int, charge_as: float
) -> Estimate:
    own = np.zeros(OUT_HALF_WIDTH + 1)
    if outputs[OUT_HALF_WIDTH] > 0:
        own[OUT_SOC] = outputs[OUT_SOC] + state.means[cell, SOC_SHIFT]
        own[OUT_HALF_WIDTH] = _half_width(pack, state, outputs, cell)
    return present_estimate(pack.interval, own, charge_as * _pace(state, cell))


@compiled
def _pace(state: PackState, cell: int) -> float:
    """The mean cell's capacity over this one's."""
    return float(min(max(1 + state.means[cell, SOC_GAIN], 0.5), 2.0))


@compiled
def _half_width(pack: Pack, state: PackState, outputs: Array, cell: int) -> float:
    shift = state.means[cell, SOC_SHIFT]
    variance = max(state.covariances[cell, SOC_SHIFT, SOC_SHIFT], 0.0) + pack.least_deviation**2
    variance += (pack.relative_error * shift / 2) ** 2
    return math.sqrt(outputs[OUT_HALF_WIDTH] ** 2 + DEVIATIONS_TO_BOUND**2 * variance)


@compiled
def mean_voltages(pack: Pack, state: PackState, voltages_v: Array) -> Array:
    means_v = np.empty(len(voltages_v))
    for row in range(len(voltages_v)):
        means_v[row] = take_voltages(pack, state, voltages_v[row])
    return means_v


@compiled
def run(
    pack: Pack,
    state: PackState,
    resampler: Array,
    samples: Array,
    voltages_v: Array,
    outputs: Array,
    gauged: tuple[Gauge, GaugeState] | None,
) -> Array:
    """(rows, the pack's estimate, its displayed level and each cell's SoC).

    `samples` are rows of current, temperature and time step. `outputs` are the mean cell's at each
    step, after a row of zeros. A gauge adds its own to them.
    """
    table, step, taken = np.empty((len(samples), 4 + pack.cells)), np.empty(STEP_WIDTH), 0
    for row in range(len(samples)):
        mean_v = take_voltages(pack, state, voltages_v[row])
        current_a, temperature_c, dt_s = samples[row, 0], samples[row, 1], samples[row, 2]
        accept_sample(pack.sampling, resampler, mean_v, current_a, temperature_c, dt_s, math.nan)
        while has_work(resampler):
            integrate(pack, state, resampler)
            if fill_step(pack.sampling, resampler, step):
                taken += 1
                advance(pack, state, step, outputs[taken])
                if gauged is not None:
                    advance_gauge(state, gauged[0], gauged[1], step, outputs[taken])
        charge_as = open_step_charge_as(resampler)
        table[row, 0], table[row, 1], table[row, 2] = pack_estimate(pack, state, charge_as)
        table[row, 3] = gauge.displayed_soc(outputs[taken], charge_as)
        for cell in range(pack.cells):
            table[row, 4 + cell] = cell_estimate(pack, state, outputs[taken], cell, charge_as).soc
    return table
