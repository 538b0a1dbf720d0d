import numpy as np
import pytest

from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, GAP, Sampling, resample
from socpipe.signals import Signals

SAMPLING = Sampling(10.0, 1.0, 5.0, 50.0, 0.05, 25.0)


def steps_of(*rows):
    time_s, voltage_v, current_a = np.array(rows, dtype=float).T
    return resample(Signals(time_s, voltage_v, current_a, 0 * time_s), SAMPLING).steps


def test_a_step_that_is_first_logged_after_a_minute_has_run_for_that_minute():
    steps = steps_of((0, 3.4, 0), (60, 3.4, 0), (120, 3.6, 3), (180, 3.62, 3))
    assert steps[:, CURRENT] @ steps[:, ELAPSED] == pytest.approx(3 * 120)


def test_a_current_that_dies_away_is_still_a_straight_line_between_samples():
    steps = steps_of((0, 4.2, 1.0), (60, 4.2, 0.5))
    assert steps[:, CURRENT] @ steps[:, ELAPSED] == pytest.approx(0.75 * 60)


@pytest.mark.parametrize(("voltage_v", "starts"), [(4.2, 1), (4.1, 2)])
def test_only_a_held_voltage_bridges_ten_minutes_of_charging(voltage_v, starts):
    steps = steps_of((0, voltage_v, 0.12), (600, 4.2, 0.07))
    assert (steps[:, AGE] == 0).sum() == starts
    assert steps[:, ELAPSED].sum() + steps[:, GAP].sum() == pytest.approx(600)
