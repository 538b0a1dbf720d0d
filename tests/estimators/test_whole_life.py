"""`fused` on days of a simulated cell, whose true SoC, capacity and resistance are known."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest

import socpipe
from socpipe import columns
from socpipe.runtime.chain import run_stages
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.resample import resample
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, OUTPUTS
from socpipe.signals import Signals
from socpipe.simulation import SimulatedCell
from socpipe.simulation.cell import Branch, respond

STEP_S = 5.0
YOUNG = SimulatedCell()
FADED = replace(
    YOUNG,
    capacity_ah=2.55,
    series_resistance_ohm=1.3 * YOUNG.series_resistance_ohm,
    branches=tuple(Branch(1.3 * b.resistance_ohm, b.time_constant_s) for b in YOUNG.branches),
)
TRUTH = columns.REFERENCE_SOC


def outing(cell, start_soc, to_soc, seed):
    """A drive down to `to_soc` or a charge up to it, between two rests."""
    random = np.random.default_rng(seed)
    drive_a = (-2.0 + 2.0 * random.standard_normal(600).clip(-2, 1.5)).repeat(4)
    demand_a = np.r_[np.zeros(24), drive_a if to_soc < start_soc else np.full(2400, 2.0)]
    soc = respond(cell, demand_a, STEP_S, 25.0, start_soc).soc
    arrived = np.argmax(soc <= to_soc if to_soc < start_soc else soc >= to_soc)
    found = respond(cell, np.r_[demand_a[:arrived], np.zeros(120)], STEP_S, 25.0, start_soc)
    signals = (STEP_S * np.arange(len(found.soc)), found.voltage_v, found.current_a)
    names = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE, TRUTH)
    return pl.DataFrame(dict(zip(names, (*signals, found.temperature_c, found.soc), strict=True)))


def with_sleeps(outings):
    shifted = [o.with_columns(pl.col(columns.TIME) + 43_200 * k) for k, o in enumerate(outings)]
    return pl.concat(shifted)


@cache
def days(cell, socs):
    outings, soc = [], socs[0]
    for seed, to_soc in enumerate(socs[1:]):
        outings.append(outing(cell, soc, to_soc, seed))
        soc = outings[-1][TRUTH][-1]
    return with_sleeps(outings)


def with_current(log, gain=1.0, offset_a=0.0):
    return log.with_columns(pl.col(columns.CURRENT) * gain + offset_a)


def errors(found, log):
    return (found["soc"] - log[TRUTH]).to_numpy()


def covered(found, log):
    truth = log[TRUTH].clip(upper_bound=1)
    return ((found["soc_lower"] <= truth) & (truth <= found["soc_upper"])).mean()


@pytest.fixture(scope="module")
def fused(fitted):
    return fitted("fused")


def test_a_faded_cells_capacity_and_resistance_are_found(fused):
    log = days(FADED, (1.0, *(0.08, 1.0) * 4))
    found, late = fused.estimate(log, health=True), slice(len(log) // 2, None)
    last = found.row(-1, named=True)
    # This cell's curve keeps its shape, as a real one's does not.
    assert last["capacity_ah"] == pytest.approx(2.55, rel=0.03)
    assert last["capacity_lower_ah"] < 2.55 < last["capacity_upper_ah"] < 2.8
    assert last["resistance_ratio"] == pytest.approx(1.3, abs=0.08)
    assert np.sqrt(np.mean(errors(found, log)[late] ** 2)) < 0.015
    assert covered(found[late], log[late]) > 0.9
    assert found["model_fits"].all()


def test_before_any_evidence_the_capacitys_interval_allows_for_fade(fused):
    first = fused.estimate(days(FADED, (1.0, 0.5)), health=True).row(0, named=True)
    assert first["capacity_ah"] == pytest.approx(3.0, rel=0.01)
    assert first["capacity_lower_ah"] < 2.7


def test_a_sensors_offset_is_not_taken_for_fade_and_the_error_does_not_grow(fused):
    log = days(YOUNG, (0.8, *(0.3, 0.75, 0.45, 0.85) * 4))
    found = fused.estimate(with_current(log, offset_a=0.06), health=True)
    assert found["capacity_ah"][-1] == pytest.approx(3.0, rel=0.02)
    assert np.abs(errors(found, log)[-len(log) // 4 :]).max() < 0.015


def test_a_charge_during_a_gap_is_noticed_and_the_capacity_is_kept(fused):
    known = days(FADED, (1.0, 0.08, 1.0, 0.08))
    after = outing(FADED, 0.9, 0.5, 9).with_columns(pl.col(columns.TIME) + 86_400 * 2)
    found = fused.estimate(pl.concat([known, after]), health=True)
    assert np.abs(errors(found[len(known) :], after)[24:]).max() < 0.04
    assert found["capacity_ah"][len(known)] == pytest.approx(
        found["capacity_ah"][len(known) - 1], rel=0.01
    )
    assert found["capacity_ah"][len(known)] < 2.7


def test_a_sleep_forgets_less_than_a_cold_start(fused):
    log = days(YOUNG, (1.0, 0.5, 0.2))
    woke = int((log[columns.TIME] >= 43_200).arg_max())
    carried, cold = fused.estimate(log)[woke], fused.estimate(log[woke:])[0]
    width = pl.col("soc_upper") - pl.col("soc_lower")
    assert carried.select(width).item() < 0.7 * cold.select(width).item()


def test_the_estimate_arrives_at_full_with_the_end_of_the_charge(fused):
    log = outing(FADED, 0.5, 1.0, 0)
    found, end = fused.estimate(log), int((log[columns.CURRENT] > 0).arg_true()[-1])
    assert found["soc"][end] > 0.985 and found["soc_upper"][end] > 0.995
    assert (found["soc"].filter(log[TRUTH] < 0.975) < 1).all()
    assert found["soc"][30:].diff().abs().max() < 0.005
    assert found["soc_lower"][-1] < 0.997


def test_a_learned_estimate_that_is_stuck_cannot_hold_back_a_charge(fused):
    spec, log = spec_of(fused), outing(YOUNG, 0.1, 0.8, 0)
    steps = resample(Signals.from_frame(log), spec.sampling).steps
    stuck = np.zeros((len(steps), len(OUTPUTS)))
    stuck[:, OUT_SOC], stuck[:, OUT_DEVIATION] = 0.1, 0.005
    assert run_stages(spec.core[-1:], steps, stuck)[-1, OUT_SOC] == pytest.approx(0.8, abs=0.03)


def flat_curve(log):
    return log.with_columns((3.3 + 0.02 * pl.col(columns.CURRENT)).alias(columns.VOLTAGE))


@pytest.mark.parametrize(
    "spoil", [flat_curve, lambda log: with_current(log, 2), lambda log: with_current(log, -1)]
)
def test_another_chemistry_twice_the_current_or_the_wrong_sign_do_not_fit(fused, spoil):
    found = fused.estimate(spoil(outing(YOUNG, 0.95, 0.2, 1)), health=True)
    assert found["model_fits"].mean() < 0.35
    assert found["soc_upper"][-150] - found["soc_lower"][-150] > 0.25


def test_stepping_gives_the_same_health_and_it_passes_to_another_start(fused):
    log = days(FADED, (1.0, 0.08, 1.0))
    fused.reset()
    readings = log.select(columns.VOLTAGE, columns.CURRENT, columns.SURFACE_TEMPERATURE)
    for row, dt_s in zip(readings.rows(), log[columns.TIME].diff().fill_null(0), strict=True):
        fused.step(*row, dt_s)
    health, saved = fused.health(), fused.save_state()
    whole = fused.estimate(log, health=True).select(socpipe.Health._fields).row(-1)
    assert health == pytest.approx(whole)

    assert fused.inherit_capacity(saved)
    fused.step(3.9, 0.0, 25.0, 0.0)
    assert fused.health().capacity_ah == pytest.approx(health.capacity_ah, rel=0.01)
    fused.reset()


def test_a_model_that_tracks_no_health_says_which_one_does(fitted):
    with pytest.raises(socpipe.SocpipeError, match="Use fused"):
        fitted("gru").health()
