from dataclasses import replace

import numpy as np
import pytest

from socpipe.evaluation import long_runs
from socpipe.evaluation.conditions import conditions_of, load_of
from socpipe.history import LabelledTest
from socpipe.signals import Signals, phase_rows, time_weights_s

HOUR_S, DAY_S = 3600, 86_400


def steps(*c_rates_and_seconds, start_soc=1.0, temperature_c=25.0, name="test"):
    """A 2 Ah cell, logged every ten seconds, whose voltage is 3 V plus its SoC."""
    c_rate = np.concatenate([np.full(s // 10, float(c)) for c, s in c_rates_and_seconds])
    soc = start_soc + np.cumsum(c_rate) / 360
    time_s = 10.0 * np.arange(len(soc))
    signals = Signals(time_s, 3 + soc, 2 * c_rate, np.full(len(soc), temperature_c))
    return LabelledTest(name, signals, soc, 2.0, temperature_c)


def gaps_s(test):
    intervals_s = np.diff(test.signals.time_s)
    return intervals_s[intervals_s > 60]


DRIVE = steps((-0.8, HOUR_S), name="drive")
CHARGE = steps((0.8, HOUR_S), start_soc=0.2, name="charge")


def test_a_row_weighs_half_of_each_interval_beside_it_and_a_gap_nothing():
    time_s = np.array([0, 1, 2, 4, 6, 1006, 1007, 1008.0])
    assert time_weights_s(time_s).tolist() == [0.5, 1, 1.5, 2, 1, 0.5, 1, 0.5]


def test_braking_and_a_stop_at_a_light_are_driving():
    test = steps((-1, 600), (1, 30), (0, 120), (-1, 600), (0, 900), (0.5, 600), (0.02, 600))
    phases = phase_rows(test.signals.current_a / 2, time_weights_s(test.signals.time_s))
    seconds = {phase: 10 * rows.sum() for phase, rows in phases.items()}
    assert seconds == {"driving": 1350, "resting": 900, "charging": 1200}


def test_a_drive_is_followed_by_its_measured_charge_without_a_gap():
    day = long_runs.day([CHARGE, DRIVE])
    assert np.abs(np.diff(day.reference_soc)).max() < 0.005
    assert gaps_s(day) == pytest.approx([2 * HOUR_S] * 6)
    assert day.signals.time_s[-1] <= DAY_S


def test_a_charge_that_was_not_measured_happens_in_a_gap():
    elsewhere = steps((0.4, HOUR_S), start_soc=0.6)
    day = long_runs.day([DRIVE, elsewhere])
    jumps = np.abs(np.diff(day.reference_soc)) > 0.005
    assert jumps.any()
    assert (np.diff(day.signals.time_s)[jumps] >= 2 * HOUR_S).all()
    np.testing.assert_allclose(day.signals.voltage_v, 3 + day.reference_soc)


def test_a_faded_cell_gives_less_charge_for_the_same_voltages():
    day, faded = long_runs.day([DRIVE]), long_runs.faded_day([DRIVE], 0.8, 1.25)
    np.testing.assert_array_equal(faded.signals.voltage_v, day.signals.voltage_v)
    first = faded[:360].signals
    assert np.trapezoid(first.current_a, first.time_s) / 3600 == pytest.approx(-1.28, rel=0.01)
    assert first.current_a[0] == pytest.approx(-1.6 / 1.25)


def test_a_month_has_an_outing_a_day_and_an_offset_that_grows():
    month = long_runs.drifting_month([DRIVE], offset_c_rate=0.03)
    assert len(gaps_s(month)) == 29
    offset_a = month.signals.current_a[::360] + 1.6
    np.testing.assert_allclose(offset_a, 0.002 * np.arange(30), atol=1e-9)


def test_a_month_of_endless_cycling_is_cut_to_ninety_hours():
    cycling = steps(*[(-0.8, HOUR_S), (0.8, HOUR_S)] * 100)
    assert long_runs.drifting_month([cycling]).signals.time_s[-1] == 90 * HOUR_S


def test_conditions_add_up_to_the_time_of_the_tests():
    conditions = conditions_of([DRIVE, steps((0.5, HOUR_S), start_soc=0, temperature_c=np.nan)])
    seconds = {}
    for each in conditions:
        key = each.phase, each.temperature_c
        seconds[key] = seconds.get(key, 0) + each.duration_s
    assert seconds == {("driving", 25): 3590, ("charging", None): 3590}


@pytest.mark.parametrize(
    ("loads", "kind"),
    [
        ([(-1, 3000)], "steady or pulsed discharges"),
        ([(-1, 1800), (1, 1800)] * 20, "steady or pulsed discharges"),
        ([(-2, 10), (0, 40), (2, 10), (-1, 300), (0, 1800)] * 10, "steady or pulsed discharges"),
        ([(-1.5, 30), (-0.2, 20), (0.3, 10)] * 20, "varying loads"),
        ([(0.5, 3000), (0, 600)], "charges"),
    ],
)
def test_only_a_load_that_changes_often_without_rests_varies(loads, kind):
    assert load_of(steps(*loads)) == kind


def test_a_1c_discharge_of_a_faded_cell_is_no_heavier_a_test():
    faded = replace(steps((-1, 2700)), capacity_ah=1.6, capacity_share=0.8)
    bands = [{each.c_rate_band for each in conditions_of([t])} for t in (faded, steps((-1, 2700)))]
    assert bands[0] == bands[1]
