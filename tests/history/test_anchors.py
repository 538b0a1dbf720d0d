"""Starts that only the whole log or its sisters can judge, against an ideal cell's true SoC."""

import numpy as np
import pytest

from socpipe import columns
from socpipe.history import History
from socpipe.history.join import SurveyedLog
from socpipe.logs import read_log
from socpipe.settings import Settings
from tests.history.cycler import LFP, NMC, Cycler

LEAD = ((0, 0.1, 0.95, 1.0), (1.75, 1.95, 2.15, 2.2))


def history(logs, capacity_ah=2.0, **cell):
    settings = Settings(capacity_ah=capacity_ah, **cell)
    surveyed = (SurveyedLog.of(str(n), [log].copy, settings) for n, log in enumerate(logs))
    found = History(surveyed)
    return found, sorted([*found.tests, *found.left_out], key=lambda test: int(test.name))


def starts(*cyclers, **cell):
    """The first label of each."""
    _, tests = history([cycler.log() for cycler in cyclers], **cell)
    return [float(test.labels.at([test.survey.first])[0]) for test in tests]


def near(*socs):
    return pytest.approx(socs, abs=0.012, nan_ok=True)


def charged_to(volts, curve=NMC):
    socs, curve_v = curve
    return socs, (
        *np.interp(curve_v[:-2], [0, 3.4, curve_v[-2]], [0, 3.4, volts if curve is NMC else 3.6]),
        volts,
        volts + 0.6,
    )


@pytest.mark.parametrize(("seconds", "start"), [(3560, 1.0), (3000, np.nan)])
def test_a_cell_that_rests_low_is_full_only_if_it_gives_its_whole_capacity(seconds, start):
    assert starts(Cycler(curve=charged_to(4.145)).rest(60).current(-2, seconds)) == near(start)


@pytest.mark.parametrize(("volts", "start"), [(4.19, 1.0), (4.162, np.nan)])
def test_a_little_room_for_charge_outweighs_a_doubtful_voltage_but_not_a_clear_one(volts, start):
    cycler = Cycler(curve=charged_to(volts)).rest(60).current(1, 95).current(-2, 1800)
    assert starts(cycler, voltage_max_v=4.2) == near(start)


def test_a_start_is_counted_back_from_a_top_up_that_shows_it_was_not_quite_full():
    cycler = Cycler(0.983).rest(60).charge(until_a=0.01).rest(60).current(-2, 1800)
    assert starts(cycler) == pytest.approx([0.983], abs=0.001)


def test_a_sister_that_rests_at_the_same_voltage_is_full_too():
    curve = charged_to(4.145)
    whole, short = (Cycler(curve=curve).rest(60).current(a, s) for a, s in ((-2, 3560), (-4, 900)))
    lower = Cycler(0.9, curve=curve).rest(60).current(-3, 900)
    assert starts(whole, short, lower) == near(1, 1, np.nan)


def under_load(soc, amperes, end_soc):
    """The voltage sags in the first minutes, as a real cell's does."""
    cycler = Cycler(soc, ohm=0.06, interval_s=2).current(amperes, 10)
    cycler.ohm = 0.08
    return cycler.current(amperes, (soc - end_soc) * 7200 / -amperes - 10)


def test_discharges_that_begin_under_a_heavy_load_are_full_as_their_lighter_sisters_are():
    sisters = under_load(1, -3, 0.01), under_load(1, -5, 0.04), under_load(0.9, -4, 0.03)
    assert starts(*sisters) == near(1, 1, np.nan)
    assert starts(sisters[1]) == near(np.nan)


def test_a_steady_discharge_that_is_cut_short_of_its_start_is_not_full():
    assert starts(Cycler(0.94, 2.15, ohm=0.06).discharge_to(2.7)) == near(np.nan)


@pytest.mark.parametrize("volts", [4.1, 4.28, 4.35])
def test_a_sisters_charge_tells_what_is_full(volts):
    curve = charged_to(volts)
    charge = Cycler(0.02, curve=curve).rest(60).charge()
    full, partial = (Cycler(z, curve=curve).rest(60).current(-2, 2000 * z) for z in (1, 0.9))
    assert starts(charge, full, partial) == near(0.02, 1, np.nan)


def test_lfp_that_is_charged_to_4_1_volts_is_one_type_with_its_relaxed_sister():
    fresh = Cycler(curve=charged_to(4.1, LFP)).rest(60).current(-1, 6000)
    found, tests = history([fresh.log(), Cycler(curve=LFP).rest(60).current(-2, 2000).log()])
    assert [(test.limits.is_phosphate, test.soc_range[1]) for test in tests] == [(True, 1)] * 2
    assert not found.left_out


def test_lead_acid_is_told_from_half_full_lto_by_its_charge_or_by_its_name():
    whole, short = (Cycler(curve=LEAD).rest(60).current(-0.2, s) for s in (34_000, 12_000))
    assert starts(whole) + starts(short) == near(1, np.nan)
    assert starts(short, chemistry="lead-acid") == near(1)


def test_empty_alone_is_no_anchor_since_a_cell_may_exceed_its_rating():
    assert starts(Cycler(0.6, 2.1).rest(60).discharge_to(2.7, -0.4)) == near(np.nan)


def test_empty_has_the_soc_at_which_a_sister_ends():
    full, partial = (Cycler(z, 2.1).rest(60).discharge_to(2.7, -0.4) for z in (1, 0.6))
    assert starts(full, partial) == near(1, 1 - 0.4 * 1.05)


@pytest.mark.parametrize(("soc", "start"), [(0.75, 0.75), (0.65, np.nan)])
def test_a_long_rest_has_the_soc_of_a_sisters_at_that_voltage(soc, start):
    sister = Cycler().rest(60).current(-2, 1800).rest(3600)
    assert starts(sister, Cycler(soc).current(-1, 1800).rest(3600)) == near(1, start)


@pytest.mark.parametrize(
    ("files", "capacity_ah", "cells"),
    [
        ("samsung_30q/*", 3, 1),
        ("lead_acid/*", 17, 6),
        ("plett_25ah/*", 25, 1),
        ("dresden/*/[0-4]_3*", 3.14, 1),
    ],
)
def test_real_discharges_from_full_need_no_stated_start(real_data, files, capacity_ah, cells):
    paths = sorted(real_data.glob(files))
    _, tests = history([read_log(path).frame for path in paths], capacity_ah, cells_in_series=cells)
    assert len(tests) == len(paths) > 3
    for path, test in zip(paths, tests, strict=True):
        end = test.survey.last if "fill" in path.name else test.survey.first
        assert test.labels.at([end])[0] == pytest.approx(1, abs=0.005), path.name


def test_real_discharges_are_full_without_their_first_rest_but_not_without_a_tenth(real_data):
    logs = [read_log(path).frame for path in sorted(real_data.glob("samsung_30q/*"))]
    loaded = [log[(log[columns.CURRENT] < -0.2).arg_max() :] for log in logs]
    assert [test.soc_range[1] for test in history(loaded, 3)[1][1:]] == [1] * 4
    cut = history([*loaded[:2], *(log[len(log) // 10 :] for log in loaded[2:])], 3)[1]
    assert [test.labelled_rows for test in cut[2:]] == [0] * 3


@pytest.mark.parametrize(
    ("files", "capacity_ah", "cells"), [("lead_acid/*", 17, 6), ("about_energy/nmc/*Co2*", 12.5, 1)]
)
def test_a_cell_that_gives_more_than_its_rating_is_not_full_where_its_log_is_cut(
    real_data, files, capacity_ah, cells
):
    logs = [read_log(path).frame for path in real_data.glob(files)]
    loaded = [log.filter(log[columns.CURRENT] < -0.1) for log in logs]
    _, tests = history(
        [log[len(log) // 25 :] for log in loaded], capacity_ah, cells_in_series=cells
    )
    assert len(tests) > 1
    assert all(test.soc_range[1] < 1 for test in tests)
