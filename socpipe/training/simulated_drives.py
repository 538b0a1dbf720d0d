"""Drives and charges that nobody ran, with the voltage that the ECM expects of them.

A network that has seen only a few profiles learns where in the profile it is. These runs splice
and rescale the training currents, at any SoC and temperature, so that it must learn the cell.
"""

import math

import numpy as np
import scipy.signal

from socpipe.arrays import Array
from socpipe.runtime.cold_start import assume_history
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import (
    HEAT,
    SOC,
    Ecm,
    advance_state,
    error_variance,
    expected_voltage,
    instant_slope_v,
    locate,
    mismatch_v,
    polarisation_v,
    rested_state,
)
from socpipe.runtime.resample import (
    AGE,
    COVARIANCE,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    TEMPERATURE,
    VOLTAGE,
)
from socpipe.training.episodes import Episodes
from socpipe.training.replay import replay

_LOAD = [CURRENT, CURRENT_SPREAD, CURRENT_TREND]
_ERROR_TIME_CONSTANT_S = 600.0
_LONGEST_HISTORY_S = 2000.0
_LONGEST_STRETCH_S = 600.0
_CHARGING_SHARE = 0.08
_QUIET_C_RATE = 0.1
# A lab with less driving than this is lent the rest.
_LEAST_DRIVING_S = 7200.0
_SAMPLES_PER_STEP = 10
_MEDIAN_MISS = 0.6745
"""Of a normal distribution, in deviations."""


def simulate_episodes(
    ecm: Ecm,
    measured: Episodes,
    durations_s: Array,
    step_s: float,
    random: np.random.Generator,
    error_share: float = 1.0,
) -> Episodes:
    """The voltage is off by `error_share` of what the circuit allows for."""
    capacity_ah, source = ecm.circuit.capacity_ah, measured.steps[measured.labelled]
    window_v = source[:, VOLTAGE].min(), source[:, VOLTAGE].max()
    temperatures_c = source[:, TEMPERATURE].min(), source[:, TEMPERATURE].max()
    loads = _driving_loads(source[:, _LOAD], capacity_ah, step_s, random)
    extremes = loads.min(axis=0), loads.max(axis=0)
    lowest, highest = np.nanmin(measured.soc), min(np.nanmax(measured.soc), 1.0)
    episodes = []
    for duration_s in durations_s:
        rested = random.random() < 0.25
        history = 0 if rested else int(random.uniform(0, _LONGEST_HISTORY_S) / step_s)
        steps = np.zeros((history + math.ceil(duration_s / step_s) + 1, source.shape[1]))
        steps[:, ELAPSED], steps[:, AGE] = step_s, (np.arange(len(steps)) - history) * step_s
        start_soc = min(random.uniform(lowest, highest + 0.25 * (highest - lowest)), highest)
        if random.random() < _CHARGING_SHARE:
            steps[:, CURRENT] = capacity_ah * random.uniform(0.1, 1.2)
            start_soc = random.uniform(lowest, (lowest + 2 * highest) / 3)
        else:
            steps[:, _LOAD] = _splice(loads, len(steps), step_s, random).clip(*extremes)
        if rested and random.random() < 0.5:
            steps[: int(random.exponential(300) / step_s) + 1, _LOAD] = 0.0
        steps[:, TEMPERATURE] = _temperature(source, temperatures_c, steps[:, AGE], random)
        first = steps[history]
        first[CURRENT] += first[CURRENT_SPREAD] * random.standard_normal()
        first[ELAPSED] = first[CURRENT_SPREAD] = first[CURRENT_TREND] = 0.0

        state = rested_state(ecm.circuit)
        assume_history(ecm, 0 * first, start_soc, 0.0, state)
        soc = _drive(
            *(ecm, state, steps, lowest, 1 + 0.02 * random.standard_normal(), window_v[1]),
            *(random.uniform(0, 1.5), error_share * random.standard_normal((len(steps) + 1, 2))),
        )
        # Beyond the voltages of the tests the model knows nothing.
        soc[(steps[:, VOLTAGE] < window_v[0]) | (steps[:, VOLTAGE] > window_v[1] + 0.02)] = np.nan
        steps[:, VOLTAGE] = steps[:, VOLTAGE].clip(window_v[0], window_v[1] + 0.02)
        if random.random() < 0.5:
            steps[:, CURRENT] += 0.02 * capacity_ah * random.standard_normal()
        end = np.flatnonzero(np.isfinite(soc)).max(initial=0) + 1
        episodes.append(Episodes(steps[history:end], soc[history:end]))
    return Episodes.joined(episodes)


def error_share(ecm: Ecm, measured: Episodes) -> float:
    """The circuit's usual miss on these tests, over the one that it tells a filter to allow for.

    That allowance is wary. Simulated in full, it would teach a network to ignore a flat curve.
    """
    voltage_v, _, deviation_v = replay(ecm, measured)
    misses = np.abs(voltage_v - measured.steps[:, VOLTAGE]) / deviation_v
    return min(float(np.median(misses[measured.labelled])) / _MEDIAN_MISS, 1.0)


def _driving_loads(
    loads: Array, capacity_ah: float, step_s: float, random: np.random.Generator
) -> Array:
    """The measured steps in which the current keeps changing, and made-up ones if they are few."""
    changes = np.abs(np.diff(loads[:, 0], prepend=loads[0, 0])) + loads[:, 1]
    window = max(round(_LONGEST_STRETCH_S / step_s), 1)
    share = scipy.signal.convolve(
        changes > _QUIET_C_RATE * capacity_ah, np.ones(window) / window, "same"
    )
    driving = loads[share > 0.25]
    if len(driving) * step_s >= _LEAST_DRIVING_S:
        return driving
    heaviest_a = np.clip(np.abs(loads[:, 0]).max(), 0.5 * capacity_ah, 3 * capacity_ah)
    return np.vstack([driving, heaviest_a * _road_loads(4 * _LEAST_DRIVING_S, step_s, random)])


def _road_loads(duration_s: float, step_s: float, random: np.random.Generator) -> Array:
    """A vehicle's load as a share of its peak: it speeds up, cruises, brakes and stops."""
    count = math.ceil(duration_s / step_s)

    def wander(time_constant_s: float) -> Array:
        kept = math.exp(-step_s / _SAMPLES_PER_STEP / time_constant_s)
        draws = random.standard_normal(count * _SAMPLES_PER_STEP)
        return np.asarray(scipy.signal.lfilter([math.sqrt(1 - kept**2)], [1, -kept], draws))

    speed = (0.9 + wander(150.0)).clip(0, 2)
    load = -speed * (0.25 + 0.35 * wander(8.0))
    samples = np.where(load > 0, 0.7 * load, load).clip(-1.5, 0.7).reshape(count, -1)
    trend = np.polyfit(np.linspace(0, 1, _SAMPLES_PER_STEP), samples.T, 1)[0]
    return np.column_stack([samples.mean(axis=1), samples.std(axis=1), trend])


def _splice(loads: Array, count: int, step_s: float, random: np.random.Generator) -> Array:
    """Stretches of the loads, made lighter or heavier, steadier or wilder, and some rests."""
    pace, liveliness = np.exp(random.uniform([-1.2, -0.9], [0.7, 0.4]))
    longest = max(int(_LONGEST_STRETCH_S * random.random() / step_s), 1)
    ends = np.cumsum(random.integers(min(longest, len(loads)), size=count) + 1)
    starts = np.r_[0, ends[ends < count]]
    lengths = np.diff(starts, append=count)
    firsts, kind = random.integers(len(loads) - lengths + 1), random.random(len(lengths))
    spliced = loads[np.repeat(firsts - starts, lengths) + np.arange(count)]
    mean = np.zeros((len(lengths), len(_LOAD)))
    mean[:, 0] = np.add.reduceat(spliced[:, 0], starts) / lengths
    mean, kind = mean.repeat(lengths, axis=0), kind.repeat(lengths)[:, None]
    load: Array = pace * mean * (kind > 0.06) + liveliness * (spliced - mean) * (kind > 0.12)
    return load


def _temperature(
    source: Array, limits_c: tuple[float, float], age_s: Array, random: np.random.Generator
) -> Array:
    """Mostly that of some test, and now and then on the way from one to another."""
    start_c = end_c = source[random.integers(len(source)), TEMPERATURE] - random.random()
    if random.random() < 0.3:
        start_c = end_c = random.uniform(*limits_c)
    if random.random() < 0.15:
        start_c = random.uniform(*limits_c)
    to_go: Array = np.exp(-age_s.clip(min=0) / random.uniform(300, 3000))
    return float(end_c) + float(start_c - end_c) * to_go


@compiled
def _drive(
    ecm: Ecm,
    state: Array,
    steps: Array,
    lowest_soc: float,
    resistance: float,
    highest_v: float,
    warming_c: float,
    noise: Array,
) -> Array:
    """Write voltage and self-heating into `steps`. Returns SoC, NaN once the cell is empty."""
    capacity_ah, most_current_a = ecm.circuit.capacity_ah, math.inf
    soc, mismatch, table_error = np.full(len(steps), np.nan), noise[-1, 0], noise[-1, 1]
    for row in range(len(steps)):
        step = steps[row]
        if state[SOC] + step[CURRENT] * step[ELAPSED] / (3600 * capacity_ah) > 1:
            step[CURRENT] = step[CURRENT_SPREAD] = step[CURRENT_TREND] = 0.0
        if step[CURRENT_SPREAD] == 0:
            step[CURRENT] = min(step[CURRENT], most_current_a)
        step[TEMPERATURE] += warming_c * state[HEAT]
        expected = expected_voltage(ecm, state, step)
        at = locate(ecm.soc_axis, ecm.temperature_axis, state[SOC], step[TEMPERATURE])
        kept = math.exp(-step[ELAPSED] / _ERROR_TIME_CONSTANT_S)
        mismatch = kept * mismatch + math.sqrt(1 - kept**2) * noise[row, 0]
        usual_v, per_current_v = mismatch_v(ecm, at, state, step), instant_slope_v(ecm, at, step)
        error_v = usual_v * (0.8 * mismatch + 0.6 * noise[row, 1])
        error_v += table_error * math.sqrt(max(error_variance(ecm, state, step) - usual_v**2, 0.0))
        step[VOLTAGE] = expected.open_circuit_v + resistance * polarisation_v(expected) + error_v
        step[COVARIANCE] = per_current_v / capacity_ah * step[CURRENT_SPREAD] ** 2
        advance_state(ecm.circuit, state, step)
        if state[SOC] < lowest_soc:
            break
        soc[row] = state[SOC]
        # A charger holds the highest voltage.
        headroom_c_rate = (highest_v - step[VOLTAGE]) / (3 * max(per_current_v, 0.02))
        most_current_a = math.inf
        if step[CURRENT] > 0 and step[CURRENT_SPREAD] == 0:
            most_current_a = max(step[CURRENT] + capacity_ah * headroom_c_rate, 0.02 * capacity_ah)
    return soc
