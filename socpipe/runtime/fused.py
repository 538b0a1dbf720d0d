"""The filter: it counts charge, tracks the cell's health, and is corrected by its measurements."""

import math

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    BALANCE,
    CYCLED,
    DIFFUSION,
    FADE,
    GUESSED_LEADS,
    IMPLAUSIBLE,
    IS_FROZEN,
    JUMP,
    JUMP_LOG_ODDS,
    KEPT_CYCLED,
    KEPT_FADE,
    KEPT_MEAN,
    KEPT_SOC,
    KEPT_VARIANCE,
    LAST_LEADS,
    LEADS,
    LEAP_SIGN,
    LEAPS,
    MISMATCH,
    NETWORK_ERROR,
    OFFSET,
    POOLED_ERROR,
    RESISTANCE,
    ROUNDED_OFF,
    SOC_VARIANCE,
    STEADY_S,
    SURPRISES,
    UNIFORM_VARIANCE,
    Belief,
    Fused,
    end_of_errors,
    first_warp,
    new_belief,
    resistance_ratio,
    restart_soc,
    warp_covariance,
)
from socpipe.runtime.cold_start import first_guess, forget_history, likeliest_soc
from socpipe.runtime.compiled import compiled, prange
from socpipe.runtime.ecm import (
    FIRST_OWN,
    SOC,
    advance_state,
    copy_circuit,
    copy_into,
    instant_slope_v,
    kept_after,
    lerp,
    locate,
    lost_after,
    mean_c_rate,
    open_circuit_v,
    write_gap,
)
from socpipe.runtime.hypotheses import (
    ANYWHERE_VARIANCE,
    average,
    fault_variance,
    log_evidence,
    settle_jump,
)
from socpipe.runtime.interval import DEVIATIONS_TO_BOUND
from socpipe.runtime.measurements import (
    at_cell_v,
    is_misread,
    measure_full,
    measure_network,
    measure_zero,
)
from socpipe.runtime.monitor import (
    CONFIRMED,
    MOST_LEAPS,
    fits,
    has_rebounded,
    is_idle,
    keep_fade,
    watch_sensors,
)
from socpipe.runtime.resample import (
    AGE,
    COUNT_VARIANCE,
    CURRENT,
    ELAPSED,
    GAP,
    NO_CURRENT,
    NO_VOLTAGE,
    STEP_WIDTH,
    TEMPERATURE,
    UNWATCHED,
)
from socpipe.runtime.stage import (
    HEALTH,
    OUT_CAPACITY_AH,
    OUT_CAPACITY_LOWER_AH,
    OUT_CAPACITY_UPPER_AH,
    OUT_CURRENT_MISSING,
    OUT_DEVIATION,
    OUT_MODEL_FITS,
    OUT_RESISTANCE_RATIO,
    OUT_SOC,
    OUT_VOLTAGE_MISSING,
    Stage,
)
from socpipe.runtime.voltage import KNEE_SOC, KNEE_V, infer_current, measure_voltage

LONG_LIFE_CYCLES, THIN_S = 1e3, 60.0


@compiled
def advance(fused: Fused, belief: Belief, given: Array, outputs: Array) -> None:
    """The outputs come with the network's estimate, if there is one, and leave as the filter's."""
    step, summary, is_first = np.empty(STEP_WIDTH), belief.summary, given[AGE] + given[GAP] == 0
    copy_into(given, step)
    if is_first:
        summary[:] = 0.0
        _meet_cell(fused, belief)
        keep_fade(belief)
    if step[GAP] > 0:
        _predict_gap(fused, belief, step)
    if step[COUNT_VARIANCE] > 0:
        _doubt_count(fused, belief, step)
    _recover(fused, belief, step, is_first)

    has_voltage = step[NO_VOLTAGE] == 0 and summary[IS_FROZEN] == 0
    has_current = step[NO_CURRENT] == 0 and summary[LEAPS] <= MOST_LEAPS
    if has_voltage and has_current:
        measure_voltage(fused, belief, step)
        measure_zero(fused, belief, step)
    elif has_voltage:
        infer_current(fused, belief, step)
    elif not has_current:
        # The cell may be giving 1C.
        deviation = math.sqrt(summary[SOC_VARIANCE]) + (step[ELAPSED] + step[GAP]) / 3600
        restart_soc(belief, belief.averaged[SOC], deviation**2)
    _predict(fused, belief, step, has_current)
    if has_voltage and has_current:
        measure_full(fused, belief, step)
        # The network is given the reading, and knows nothing of a gain or of leads.
        if fused.has_network and not is_misread(fused, belief, step):
            measure_network(fused, belief, step, outputs)
    else:
        # The missing sensor explains what did not fit.
        summary[IMPLAUSIBLE] *= kept_after((step[ELAPSED] + step[GAP]) / fused.noise.misfit_s)
    if belief.mean[SOC] > 1:
        _hold_at_full(belief)
    average(fused, belief)
    # Beyond full the curve is extended steeply, and would make the next step far too sure.
    belief.averaged[SOC] = min(belief.averaged[SOC], 1 + 2 * fused.noise.full_soc)
    outputs[OUT_VOLTAGE_MISSING] = 0.0 if has_voltage else 1.0
    outputs[OUT_CURRENT_MISSING] = 0.0 if has_current else 1.0
    _report(fused, belief, outputs)


@compiled
def _recover(fused: Fused, belief: Belief, step: Array, is_first: bool) -> None:
    """Forget as much as the readings call for: nothing, SoC, all since a fault, or the cell."""
    summary, is_surprised = belief.summary, belief.summary[SURPRISES] == CONFIRMED
    is_void = has_rebounded(fused, belief, step)
    is_back = watch_sensors(fused, belief, step)
    is_stuck = summary[LEAPS] == MOST_LEAPS + 1
    unseen = min((summary[STEADY_S] + fused.noise.misfit_s) / 3600, 0.3)
    # The voltage leapt once at rest, and stayed there.
    is_swapped = (
        is_surprised and summary[LEAPS] == 1 and summary[LEAP_SIGN] != 0 and is_idle(fused, step)
    )
    is_faulty = is_back or is_stuck or (is_surprised and not fits(belief))
    if is_swapped or is_faulty:
        _meet_cell(fused, belief)
        summary[LEAPS] += 1.0 if is_stuck else 0.0
        summary[STEADY_S] = 0.0
    if is_faulty:
        belief.mean[FADE] = summary[KEPT_MEAN]
        belief.covariance[FADE, FADE] = summary[KEPT_VARIANCE]
        summary[CYCLED] = summary[KEPT_CYCLED]
    # A guess that knew nothing of the leads is void too, once they are learned.
    has_leads = belief.averaged[LEADS] > summary[GUESSED_LEADS] + fused.noise.leads_v / 2
    is_learning = belief.averaged[LEADS] > summary[LAST_LEADS] + fused.noise.leads_v / 16
    summary[LAST_LEADS] = belief.averaged[LEADS]
    is_void = is_void or (has_leads and abs(belief.averaged[JUMP]) > 0.1 and not is_learning)
    is_unknown = is_first or is_swapped or is_faulty or is_void
    is_blind = step[UNWATCHED] > 0 or (step[GAP] > 0 and step[NO_CURRENT] > 0)
    if is_stuck:
        # The voltage is under a load that nothing shows, so it cannot say where to start.
        belief.averaged[SOC], summary[SOC_VARIANCE] = summary[KEPT_SOC], unseen**2
    elif is_unknown or is_surprised or (step[AGE] == 0 and is_blind):
        if not is_unknown:
            settle_jump(belief)
        _free_soc(fused, belief, step, is_unknown)
    if is_surprised or is_stuck:
        # Until more readings agree, it may as well be a sensor that has failed.
        summary[IMPLAUSIBLE] = lerp(summary[IMPLAUSIBLE], 1.0, 0.7 if summary[LEAPS] > 0 else 0.3)


@compiled
def _meet_cell(fused: Fused, belief: Belief) -> None:
    """The prior, for a cell of which nothing is known but perhaps its capacity."""
    mean, covariance, warps = belief.mean, belief.covariance, len(fused.ecm.warp_covariance)
    first = first_warp(fused.ecm)
    mean[:] = 0.0
    covariance[:] = 0.0
    belief.averaged[:] = 0.0
    for k in range(FIRST_OWN, POOLED_ERROR):
        covariance[k, k] = fault_variance(fused, k)
    for k in prange(POOLED_ERROR, end_of_errors(fused.ecm)):
        covariance[k, k] = 1.0
    if fused.ecm.circuit.is_reduced:
        covariance[DIFFUSION, DIFFUSION] = 0.0
    for j in prange(warps):
        for k in prange(warps):
            covariance[first + j, first + k] = warp_covariance(fused, j, k)
    mean[FADE], belief.summary[CYCLED] = fused.noise.fade, 0.0
    capacity_ah, deviation_ah = belief.inherited_capacity[0], belief.inherited_capacity[1]
    if capacity_ah > 0 and belief.summary[KEPT_VARIANCE] == 0:
        mean[FADE] = belief.averaged[FADE] = fused.ecm.circuit.capacity_ah / capacity_ah - 1
        covariance[FADE, FADE] = ((1 + mean[FADE]) * deviation_ah / capacity_ah) ** 2 + 1e-9
        belief.summary[CYCLED] = LONG_LIFE_CYCLES


@compiled
def _free_soc(fused: Fused, belief: Belief, step: Array, is_unknown: bool) -> None:
    """SoC may be anywhere. The hypothesis of no jump says that it is where it was, or else full."""
    mean, covariance = belief.mean, belief.covariance
    summary, point = belief.summary, belief.averaged
    guess = first_guess(fused.ecm, fused.start, step, _young_v(fused, point, step))
    log_odds = math.log(fused.noise.jump_odds)
    apart, variance = guess.soc - point[SOC], guess.variance + summary[SOC_VARIANCE]
    against_stay = log_odds + log_evidence(fused, apart, variance, ANYWHERE_VARIANCE)
    against_full = math.log((1.01 - guess.full) / (guess.full + 1e-9))
    # On a plateau the guess is too broad to rule out the knee below, which the voltage does.
    above = min(point[SOC] + 3 * math.sqrt(summary[SOC_VARIANCE]) + KNEE_SOC, 1.0)
    above_v = open_circuit_v(fused.ecm, above, step[TEMPERATURE]) + KNEE_V
    has_left = is_idle(fused, step) and at_cell_v(fused, point, step) > above_v
    is_full = is_unknown or has_left or against_full < against_stay
    if is_full or (step[AGE] == 0 and (against_stay > 0 or not is_idle(fused, step))):
        before = mean[SOC]
        forget_history(fused.ecm, fused.start, step, guess, mean, covariance)
        mean[SOC] = before
    if is_full:
        restart_soc(belief, 1.0, fused.noise.full_soc**2)
    kalman.decay(covariance, JUMP, 0.0)
    mean[JUMP] = 0.0
    kalman.couple(mean, covariance, JUMP, SOC, -1.0)
    # The guess only says where to linearise. Its sample is then measured like any other.
    restart_soc(belief, guess.soc, UNIFORM_VARIANCE)
    kalman.couple(mean, covariance, JUMP, SOC, 1.0)
    if is_full:
        # The guess knows that a full cell has rested, so its odds stand for this sample.
        evidence = log_evidence(fused, mean[JUMP], covariance[JUMP, JUMP], ANYWHERE_VARIANCE)
        log_odds = against_full - evidence
    summary[GUESSED_LEADS] = point[LEADS]
    summary[JUMP_LOG_ODDS], summary[SURPRISES] = log_odds, CONFIRMED + 1.0
    copy_circuit(fused.ecm.circuit, mean, point)
    point[SOC], summary[SOC_VARIANCE] = guess.soc, guess.variance
    if step[AGE] == 0:
        summary[KEPT_SOC] = likeliest_soc(guess)


@compiled
def _young_v(fused: Fused, point: Array, step: Array) -> float:
    """The voltage that the cell in the tables would have shown."""
    at = locate(fused.ecm.soc_axis, fused.ecm.temperature_axis, 0.5, step[TEMPERATURE])
    instant_v = instant_slope_v(fused.ecm, at, step) * step[CURRENT] / fused.ecm.circuit.capacity_ah
    aged_v = (resistance_ratio(fused.noise, point) - 1) * instant_v
    return float(at_cell_v(fused, point, step) - aged_v)


@compiled
def _predict(fused: Fused, belief: Belief, step: Array, is_read: bool) -> None:
    """SoC rises by (current - offset) * (1 + fade) * time / rated capacity."""
    noise, mean, covariance, point = fused.noise, belief.mean, belief.covariance, belief.averaged
    circuit, hours = fused.ecm.circuit, step[ELAPSED] / 3600
    counted, by_offset = hours * mean_c_rate(circuit, step), -hours if is_read else 0.0
    by_fade = counted + by_offset * point[OFFSET]
    before, added = mean[SOC], counted + belief.summary[ROUNDED_OFF]
    kalman.advance_circuit(circuit, mean, covariance, step)
    kalman.couple(mean, covariance, SOC, OFFSET, by_offset)
    kalman.couple(mean, covariance, SOC, FADE, by_fade)
    # Once more by Kahan's summation, or single precision would lose a standby current.
    added += by_offset * mean[OFFSET] + by_fade * mean[FADE]
    mean[SOC] = before + added
    belief.summary[ROUNDED_OFF] = added - (mean[SOC] - before)
    advance_state(circuit, point, step)
    point[SOC] += by_offset * point[OFFSET] + by_fade * point[FADE]

    moved = min(abs(by_fade), 1.0)
    # Unseen, the cell may have been charged at C/2.
    cycles = (moved if is_read else min(hours / 2, 1.0)) / 2
    covariance[SOC, SOC] += noise.count_per_root_cycle**2 * cycles
    belief.summary[CYCLED] += cycles
    _random_walk(fused, covariance, OFFSET, noise.offset_per_root_hour**2 * hours)
    _random_walk(fused, covariance, FADE, noise.fade_per_root_cycle**2 * cycles)
    _random_walk(fused, covariance, RESISTANCE, noise.resistance_per_root_cycle**2 * cycles)
    if not circuit.is_reduced:
        _random_walk(fused, covariance, DIFFUSION, noise.resistance_per_root_cycle**2 * cycles)

    first, warps = first_warp(fused.ecm), len(fused.ecm.warp_covariance)
    reshaped = cycles / noise.shape_cycles
    for k in range(POOLED_ERROR, end_of_errors(fused.ecm)):
        by_time = step[ELAPSED] / noise.mismatch_s if MISMATCH <= k <= NETWORK_ERROR else 0.0
        renewed = reshaped if k == BALANCE else moved / noise.error_soc + by_time
        kalman.gauss_markov(mean, covariance, k, renewed, 1.0)
    # What the tests left unknown of the type is the same in every cycle.
    warped = reshaped * (1 - fused.ecm.warp_covariance[0, 0] / warp_covariance(fused, 0, 0))
    if warps == 1:
        kalman.gauss_markov(mean, covariance, first, warped, warp_covariance(fused, 0, 0))
        return
    for k in range(first, first + warps):
        kalman.gauss_markov(mean, covariance, k, warped, 0.0)
    renewed = lost_after(2 * warped)
    for j in prange(warps):
        for k in prange(j + 1):
            added = covariance[first + j, first + k] + renewed * warp_covariance(fused, j, k)
            covariance[first + j, first + k] = covariance[first + k, first + j] = added


@compiled
def _predict_gap(fused: Fused, belief: Belief, step: Array) -> None:
    gap = np.empty(STEP_WIDTH)
    write_gap(step, gap)
    _predict(fused, belief, gap, step[UNWATCHED] == 0)
    belief.averaged[SOC] = min(belief.averaged[SOC], 1.0)


@compiled
def _doubt_count(fused: Fused, belief: Belief, step: Array) -> None:
    """Charge that the samples missed has moved the RC currents too."""
    circuit, moved = fused.ecm.circuit, np.zeros(len(belief.mean))
    lasted_s, pairs = max(step[ELAPSED] + step[GAP], THIN_S), len(circuit.time_constants_s)
    moved[SOC] = 1.0
    for k in prange(0 if circuit.is_reduced else pairs):
        moved[len(moved) - pairs + k] = 3600 / (circuit.time_constants_s[k] + lasted_s)
    variance = min(step[COUNT_VARIANCE] / (3600 * circuit.capacity_ah) ** 2, UNIFORM_VARIANCE)
    kalman.add_noise(belief.covariance, moved, variance)
    belief.summary[SOC_VARIANCE] += variance


@compiled
def _random_walk(fused: Fused, covariance: Array, index: int, variance: float) -> None:
    """It never leaves less known than before any data."""
    room = max(fault_variance(fused, index) - covariance[index, index], 0.0)
    covariance[index, index] += min(variance, room)


@compiled
def _hold_at_full(belief: Belief) -> None:
    """Move the mean to the likeliest state in which SoC is 1."""
    excess = (belief.mean[SOC] - 1) / max(belief.covariance[SOC, SOC], 1e-12)
    for k in prange(len(belief.mean)):
        belief.mean[k] -= excess * belief.covariance[k, SOC]


@compiled
def _report(fused: Fused, belief: Belief, outputs: Array) -> None:
    point, summary = belief.averaged, belief.summary
    copy_circuit(fused.ecm.circuit, point, outputs)
    is_sound = fits(belief) and outputs[OUT_VOLTAGE_MISSING] + outputs[OUT_CURRENT_MISSING] == 0
    # If it is another cell, SoC may be anywhere. A few odd steps do not say so.
    variance = summary[SOC_VARIANCE] + UNIFORM_VARIANCE * max(2 * summary[IMPLAUSIBLE] - 1, 0.0)
    outputs[OUT_SOC], outputs[OUT_DEVIATION] = point[SOC], math.sqrt(variance)
    outputs[OUT_MODEL_FITS] = 1.0 if is_sound else 0.0
    outputs[OUT_RESISTANCE_RATIO] = resistance_ratio(fused.noise, point)

    # The capacity's interval assumes nothing of the cell's youth.
    rated_ah, is_kept = fused.ecm.circuit.capacity_ah, not fits(belief) and summary[LEAPS] != 1
    best = summary[KEPT_FADE] if is_kept else point[FADE]
    fade = summary[KEPT_MEAN] if is_kept else belief.mean[FADE]
    fade_variance = summary[KEPT_VARIANCE] if is_kept else belief.covariance[FADE, FADE]
    half_width = DEVIATIONS_TO_BOUND * math.sqrt(max(fade_variance, 0.0))
    outputs[OUT_CAPACITY_AH] = _capacity_ah(rated_ah, best)
    outputs[OUT_CAPACITY_LOWER_AH] = _capacity_ah(rated_ah, max(fade + half_width, best))
    outputs[OUT_CAPACITY_UPPER_AH] = _capacity_ah(rated_ah, min(fade - half_width, best))


@compiled
def _capacity_ah(rated_ah: float, fade: float) -> float:
    return rated_ah / max(1 + fade, 0.5)


FUSED = Stage("fused", Fused, new_belief, advance, further_outputs=HEALTH)
