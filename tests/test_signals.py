import numpy as np
import pytest
from numpy.testing import assert_allclose

from socpipe.signals import (
    Runs,
    find_gaps,
    find_spikes,
    interpolated,
    interval_charge_ah,
    is_resting,
    is_sparse,
)


def test_a_rest_is_judged_by_the_size_of_the_cell():
    current_a = np.array([0.0, -0.01, 0.1])
    assert is_resting(current_a, capacity_ah=3).tolist() == [True, True, False]
    assert is_resting(current_a, capacity_ah=50).all()


@pytest.mark.parametrize(
    ("interval_s", "gaps"),
    [
        ([1] * 9 + [400] + [1] * 9, [9]),
        ([1] * 9 + [400, 1, 400] + [1] * 9, [9, 11]),
        ([0.1] * 9 + [20] + [0.1] * 9, []),
        ([1] * 9 + [600] * 9 + [1] * 9, []),
        ([3600] * 9 + [7200] + [3600] * 9, [9]),
    ],
    ids=["alone", "beside another", "too short", "a rest logged thinly", "over an hour"],
)
def test_a_gap_is_far_longer_than_the_pace_around_it(interval_s, gaps):
    assert find_gaps(np.array(interval_s, float)).tolist() == gaps


def test_a_rest_that_is_logged_thinly_is_sparse_though_it_has_no_gap():
    interval_s = np.array([1.0] * 20 + [600] * 9)
    assert (is_sparse(interval_s).sum(), len(find_gaps(interval_s))) == (9, 0)


def test_the_runs_of_a_mask_give_it_back():
    mask = np.array([1, 1, 0, 0, 1, 0, 1], bool)
    assert list(zip(*Runs.of(mask), strict=True)) == [(0, 2), (4, 5), (6, 7)]
    assert Runs.of(mask).mask(7).tolist() == mask.tolist()


@pytest.mark.parametrize(
    ("rows", "is_spike"),
    [([5], True), ([5, 6, 7], True), ([0], True), ([5, 6, 7, 8], False), (range(5, 20), False)],
)
def test_a_spike_is_brief_and_the_signal_returns_from_it(rows, is_spike):
    line = np.linspace(4.0, 3.9, 20)
    voltage_v = line.copy()
    voltage_v[rows] = 9.0
    found = find_spikes(voltage_v, height=0.5)
    assert np.flatnonzero(found).tolist() == (list(rows) if is_spike else [])
    assert_allclose(interpolated(voltage_v, found), line if is_spike else voltage_v, atol=0.01)


def test_an_interval_that_opens_a_step_runs_at_the_new_current():
    time_s, current_a = np.array([0.0, 1800, 3600]), np.array([0.0, 2, 2])
    assert interval_charge_ah(time_s, current_a).tolist() == [0.5, 1]
    assert interval_charge_ah(time_s, current_a, np.array([True, False])).tolist() == [1, 1]
