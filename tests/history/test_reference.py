from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import label_log
from socpipe import columns
from socpipe.errors import UsageError
from socpipe.history import label_alone
from socpipe.history.capacity import at_present_capacity
from socpipe.settings import LogFacts, Settings
from tests.history.cycler import LFP, LTO, NMC, Cycler

CELL = Settings(capacity_ah=2.0)


def labels(log, settings=CELL, **facts):
    return label_log(log, settings, LogFacts(**facts))[columns.REFERENCE_SOC].to_numpy()


def alone(log, settings=CELL):
    return label_alone(lambda: [log], settings)


def reason(log, settings=CELL):
    return " ".join(alone(log, settings).warnings)


def in_batches(batches, settings=CELL):
    labelled = pl.concat(label_alone(batches.copy, settings).rows(batches.copy))
    return labelled[columns.REFERENCE_SOC].to_numpy()


@pytest.mark.parametrize("counter", [True, False])
def test_half_an_hour_at_1c_takes_half_of_a_full_cell(counter):
    soc = labels(Cycler().rest(60).current(-2.0, 1800).log(counter))
    assert (soc[0], soc[-1]) == pytest.approx((1.0, 0.5), abs=1e-9)


def test_the_counter_wins_over_the_current():
    log = Cycler().rest(60).current(-2.0, 1800).log()
    assert labels(log.with_columns(pl.col(columns.CURRENT) * 1.02))[-1] == pytest.approx(0.5)


def test_the_current_is_integrated_where_the_counter_has_holes():
    cycler = Cycler().rest(60).current(-2.0, 1800)
    holed = pl.when(~pl.col(columns.TIME).is_between(500, 900)).then(columns.NET_CAPACITY)
    assert labels(cycler.log().with_columns(holed)) == pytest.approx(cycler.true_soc)


def test_labels_are_neither_clipped_nor_rescaled():
    log = Cycler(capacity_ah=2.2).rest(60).current(-2.0, 3780).log()
    assert labels(log)[-1] == pytest.approx(-0.05)


def test_a_log_may_begin_full_under_load():
    cycler = Cycler(interval_s=1, ohm=0.06).current(-3.0, 20).current(-0.5, 20).current(-2.0, 600)
    assert cycler.log()[columns.VOLTAGE][0] < 4.05
    assert labels(cycler.log()) == pytest.approx(cycler.true_soc)


@pytest.mark.parametrize("soc", [0.95, 0.8, 0.4])
@pytest.mark.parametrize("curve", [NMC, LFP], ids=["nmc", "lfp"])
def test_a_part_full_start_has_no_labels_but_a_reason_and_a_remedy(soc, curve):
    log = Cycler(soc, curve=curve).rest(60).current(-2.0, 1200).log()
    assert np.isnan(labels(log)).all()
    assert "does not begin full" in reason(log)
    assert "start_soc = " in reason(log)


def test_a_stated_start_labels_a_part_full_log():
    cycler = Cycler(0.6).rest(60).current(-2.0, 1200)
    assert labels(cycler.log(), start_soc=0.6) == pytest.approx(cycler.true_soc)


def test_counting_runs_both_ways_from_the_end_of_the_taper():
    cycler = Cycler(0.6).rest(60).current(-2.0, 900).charge()
    full = cycler.rows - 1
    soc = labels(cycler.rest(600).current(-2.0, 1800).log())
    assert soc == pytest.approx(cycler.true_soc, abs=0.001)
    assert (soc[full], soc[-1]) == pytest.approx((1.0, 0.5))


@pytest.mark.parametrize(("curve", "ohm"), [(NMC, 0.03), (LFP, 0.3), (LTO, 0.05)])
def test_a_charge_alone_is_labelled(curve, ohm):
    cycler = Cycler(0.1, curve=curve, ohm=ohm).rest(60).charge()
    assert labels(cycler.log()) == pytest.approx(cycler.true_soc, abs=0.002)
    assert reason(cycler.log()) == ""


def test_a_stated_start_wins_over_counting_backwards():
    assert labels(Cycler(0.1).rest(60).charge().log(), start_soc=0.2)[0] == 0.2


def test_counting_backwards_stops_at_a_gap():
    cycler = Cycler(0.8).rest(60).current(-2.0, 600)
    before = cycler.rows
    soc = labels(cycler.unlogged(-1.0, 900).current(-2.0, 300).charge().log(counter=False))
    assert np.isnan(soc[:before]).all()
    assert soc[before:] == pytest.approx(cycler.true_soc[before:], abs=0.002)


@pytest.mark.parametrize(("seconds", "is_full"), [(50_000, True), (47_000, False)])
def test_a_slow_charge_is_full_without_a_hold_if_it_reaches_the_limit(seconds, is_full):
    cycler = Cycler(0.3, interval_s=100).rest(600).current(0.1, seconds).rest(600)
    expected = cycler.true_soc if is_full else np.full(cycler.rows, np.nan)
    assert labels(cycler.log()) == pytest.approx(expected, abs=0.01, nan_ok=True)


@pytest.mark.parametrize(("ohm", "seconds"), [(0.03, 600), (0.2, 2400), (0.4, 2400)])
def test_lfp_from_full_is_labelled_however_short_or_cold_the_discharge(ohm, seconds):
    cycler = Cycler(curve=LFP, ohm=ohm).rest(60).current(-2.0, seconds)
    assert labels(cycler.log()) == pytest.approx(cycler.true_soc)


@given(st.lists(st.tuples(st.integers(0, 34), st.sampled_from([0, -999, 65.535, 9.9])), max_size=4))
@pytest.mark.parametrize("curve", [NMC, LFP], ids=["nmc", "lfp"])
def test_a_few_wild_voltages_move_neither_limits_nor_labels(curve, wild):
    log = Cycler(curve=curve).rest(60).current(-2.0, 3400).rest(60).log()
    voltage_v = log[columns.VOLTAGE].to_numpy().copy()
    for place, value in wild:
        voltage_v[10 * place : 10 * place + 2] = value
    spoiled = log.with_columns(pl.Series(columns.VOLTAGE, voltage_v))
    assert alone(spoiled).labels.limits == alone(log).labels.limits
    assert labels(spoiled).tolist() == labels(log).tolist()


def test_a_capacity_that_is_stated_too_small_is_warned_of_but_a_drifting_count_is_not():
    log = Cycler().rest(60).current(-2.0, 2700).log()
    assert "holds 3.00 times the stated capacity" in reason(log, Settings(capacity_ah=0.5))
    cycler = Cycler().rest(60)
    for _ in range(30):
        cycler.current(-2.0, 2400).current(2.0, 2400)
    assert reason(cycler.log(counter=False).with_columns(pl.col(columns.CURRENT) - 0.1)) == ""


@pytest.mark.parametrize(
    "charge",
    [
        pytest.param({"until_a": 0.99}, id="constant current only"),
        pytest.param({"until_a": 0.4}, id="taper cut short"),
        pytest.param({"volts": 3.8}, id="hold at a storage voltage"),
    ],
)
def test_other_charges_are_not_full_charges(charge):
    log = Cycler(0.3).rest(60).charge(**charge).rest(600).current(-2.0, 600).log()
    assert np.isnan(labels(log)).all()


def test_each_full_charge_takes_away_the_drift_of_a_sensor_offset():
    cycler = Cycler().rest(60)
    for _ in range(20):
        cycler.current(-2.0, 2400).charge().rest(300)
    log = cycler.log(counter=False).with_columns(pl.col(columns.CURRENT) - 0.005)
    drift_if_never_anchored = 0.005 * log[columns.TIME][-1] / 3600 / 2.0
    assert drift_if_never_anchored > 0.1
    assert labels(log) == pytest.approx(cycler.true_soc, abs=0.01)


def test_a_counter_carries_the_count_over_a_gap_and_the_current_does_not():
    cycler = Cycler().rest(60).current(-2.0, 600)
    before = cycler.rows
    cycler.unlogged(-1.0, 900).current(-2.0, 600)
    assert labels(cycler.log()) == pytest.approx(cycler.true_soc)
    soc = labels(cycler.log(counter=False))
    assert soc[:before] == pytest.approx(cycler.true_soc[:before])
    assert np.isnan(soc[before:]).all()
    assert f"gap of 910 s before row {before + 1}" in reason(cycler.log(counter=False))


def test_a_gap_in_a_rest_loses_nothing():
    cycler = Cycler().rest(60).current(-2.0, 600).rest(100).unlogged(0, 9000).rest(100)
    cycler.current(-2.0, 600)
    assert labels(cycler.log(counter=False)) == pytest.approx(cycler.true_soc)


def test_a_charge_that_the_counter_missed_is_noticed():
    cycler = Cycler().rest(60).current(-2.0, 1800).rest(100)
    before = cycler.rows
    cycler.unlogged(0.2, 7200, counted=False).rest(100).current(-2.0, 600)
    assert np.isnan(labels(cycler.log())[before:]).all()


def test_a_log_that_resumes_full_is_counted_from_there():
    cycler = Cycler().rest(60).current(-2.0, 1800).rest(100)
    cycler.unlogged(0.5, 7200, counted=False).rest(100).current(-2.0, 600)
    assert labels(cycler.log()) == pytest.approx(cycler.true_soc)


def test_a_counter_that_resets_in_a_gap_is_not_believed():
    cycler = Cycler().rest(60).current(-2.0, 1800).rest(100)
    before = cycler.rows
    log = cycler.unlogged(0, 3600).rest(100).log()
    reset = pl.col(columns.NET_CAPACITY) * (pl.int_range(pl.len()) < before)
    assert np.isnan(labels(log.with_columns(reset))[before:]).all()


@pytest.mark.parametrize(("curve", "max_v"), [(NMC, 4.2), (LFP, 3.6), (LTO, 2.7)])
def test_voltage_limits_are_inferred_for_each_chemistry(curve, max_v):
    cycler = Cycler(curve=curve).rest(60).current(-2.0, 3400)
    assert alone(cycler.log()).labels.limits.max_v == max_v
    assert labels(cycler.log()) == pytest.approx(cycler.true_soc)


@pytest.mark.parametrize("rest_s", [0, 60])
def test_a_log_of_one_constant_current_charge_has_the_usual_limit(rest_s):
    log = Cycler(0.0).rest(rest_s).current(2.0, 3300).log()
    assert alone(log).labels.limits.max_v == 4.2


def test_a_stated_limit_decides_what_is_full():
    log = Cycler().rest(60).current(-2.0, 1800).log()
    assert np.isnan(labels(log, Settings(capacity_ah=2.0, voltage_max_v=4.35))).all()


def fading_cell(capacities_ah):
    cycler = Cycler(interval_s=2).rest(60)
    for capacity_ah in capacities_ah:
        cycler.capacity_ah = capacity_ah
        cycler.discharge_to(2.65).rest(60).charge(until_a=0.02)
    return cycler


def test_measured_capacity_follows_each_cycle():
    cycler = fading_cell([1.9, 1.7, 1.5])
    measured = Settings(capacity_ah=2.0, label_capacity="measured", voltage_min_v=2.65)
    assert labels(cycler.log(), measured) == pytest.approx(cycler.true_soc, abs=0.003)
    assert labels(cycler.log()) != pytest.approx(cycler.true_soc, abs=0.2)


def test_without_a_whole_discharge_the_rated_capacity_stands_in_and_says_so():
    log = Cycler().rest(60).current(-2.0, 1800).log()
    measured = Settings(capacity_ah=2.0, label_capacity="measured")
    assert labels(log, measured)[-1] == pytest.approx(0.5)
    assert "the rated 2 Ah" in reason(log, measured)


def test_an_aged_capacity_is_that_of_each_discharges_date():
    cycler = fading_cell([1.9, 1.5])
    log = cycler.log().with_columns(unix_time_second=pl.col(columns.TIME) + 1.7e9)
    test = alone(log, Settings(capacity_ah=2.0, label_capacity="aged")).test
    by_date = [(1.7e9 + 5000, 1.9), (1.7e9 + 9000, 1.5)]
    aged = at_present_capacity([test], stated_ah=lambda _: by_date)[test]
    soc = test.frame(lambda _: [log], aged)[columns.REFERENCE_SOC].to_numpy()
    assert soc == pytest.approx(cycler.true_soc, abs=0.003)


def test_labels_need_a_capacity():
    with pytest.raises(UsageError, match="--capacity-ah"):
        label_log(Cycler().rest(60).log(), Settings())


EVENTFUL = Cycler(0.5).charge().current(-2, 900).unlogged(-1, 450).rest(90)
EVENTFUL = EVENTFUL.unlogged(-1, 450).rest(60).charge()
EVENTFUL = EVENTFUL.discharge_to(2.7).rest(100).log(counter=False)


@given(st.lists(st.integers(0, len(EVENTFUL)), max_size=8), st.sampled_from(["rated", "measured"]))
def test_labels_do_not_depend_on_how_a_log_is_cut_into_batches(cuts, label_capacity):
    settings = Settings(capacity_ah=2.0, label_capacity=label_capacity)
    edges = [0, *sorted(cuts), len(EVENTFUL)]
    batches = [EVENTFUL[start:stop] for start, stop in pairwise(edges)]
    whole = labels(EVENTFUL, settings)
    assert 0 < np.isnan(whole).mean() < 1
    assert in_batches(batches, settings) == pytest.approx(whole, nan_ok=True)


def test_a_cell_that_is_emptied_between_sparse_rows_of_rest_is_not_labelled_full():
    cycler = Cycler().rest(60)
    for _ in range(8):
        cycler.unlogged(-0.1, 5000, counted=False).rest(10)
    soc = label_log(cycler.log(), Settings(capacity_ah=2.0))[columns.REFERENCE_SOC]
    assert soc[:6].to_list() == [1] * 6
    assert soc[6:].null_count() == 8


def test_a_packs_log_is_labelled_as_its_cells_or_else_the_flag_is_named():
    cycler = Cycler(soc=0.5).rest(60).charge().discharge_to(3.4)
    pack = cycler.log().with_columns(pl.col(columns.VOLTAGE) * 96)
    in_series = Settings(capacity_ah=2.0, cells_in_series=96)
    assert labels(pack, in_series) == pytest.approx(cycler.true_soc, abs=0.002)
    assert label_log(pack, in_series)[columns.VOLTAGE].equals(pack[columns.VOLTAGE])
    assert (alone(pack, in_series).labels.limits.max_v, reason(pack, in_series)) == (4.2, "")
    assert "--cells-in-series" in reason(pack)


def test_a_logs_own_soc_is_the_reference_on_request_and_checks_the_capacity():
    cycler = Cycler(soc=0.8).discharge_to(3.5)
    log = cycler.log().with_columns(pl.Series(columns.LOGGED_SOC, cycler.true_soc))

    own, too_large = (Settings(capacity_ah=each, label_from="log") for each in (2.0, 4.0))
    assert labels(log, own).tolist() == cycler.true_soc.tolist()
    assert reason(log, own) == ""
    assert "as if the capacity were 2 Ah" in reason(log, too_large)
    assert "--label-from log" in reason(log)
    assert np.isnan(labels(cycler.log(), own)).all()
    assert "no SoC column" in reason(cycler.log(), own)


@pytest.mark.parametrize(("taken_ah", "warnings"), [(2.04, 0), (2.2, 1)])
def test_a_count_that_misses_the_next_full_charge_is_warned_of(taken_ah, warnings):
    cycler = Cycler().rest(60).discharge_to(3.4)
    cycler.capacity_ah = taken_ah
    said = alone(cycler.charge().log()).warnings
    assert ["up to 8 points off" in each for each in said] == [True] * warnings


@pytest.mark.parametrize("stray_a", [0.0, -1.0, 1.0])
def test_a_stray_current_anywhere_in_a_taper_does_not_move_the_full_charge(stray_a):
    cycler = Cycler(soc=0.8).rest(30).charge(until_a=0.02)
    full = cycler.rows
    log = cycler.rest(60).log()
    for row in range(full - 45, full + 4):
        spoiled = log.with_columns(log[columns.CURRENT].clone().scatter(row, stray_a))
        soc = in_batches([spoiled[: row + 1], spoiled[row + 1 :]])
        assert soc == pytest.approx(cycler.true_soc, abs=0.002), row


@pytest.mark.parametrize("stated", [{}, {"voltage_min_v": 2.7}])
def test_a_warm_cell_that_is_empty_early_is_labelled_as_worn_and_that_is_said(stated):
    cycler = Cycler(capacity_ah=1.2).rest(60).discharge_to(2.68, -1.0)
    log, cell = (
        cycler.log().with_columns(ambient_temperature_celsius=25),
        Settings(capacity_ah=2.0, **stated),
    )
    assert labels(log, cell) == pytest.approx(cycler.true_soc, abs=0.005)
    assert "no log gives more than 1.2 Ah" in reason(log, cell)


@pytest.mark.parametrize("stated", [{}, {"voltage_min_v": 1.5}])
def test_half_a_discharge_of_a_sodium_cell_is_not_taken_for_a_worn_cells_whole(stated):
    cycler = Cycler(curve=((0, 1, 1.05), (1.5, 4.0, 4.2))).rest(60).discharge_to(2.7, -1.0)
    log = cycler.log().with_columns(ambient_temperature_celsius=25)
    cell = Settings(capacity_ah=2.0, voltage_max_v=4.0, **stated)
    assert labels(log, cell) == pytest.approx(cycler.true_soc)
