"""Resampling, inputs and windows."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.inputs import Inputs
from socpipe.runtime.resample import (
    AGE,
    CURRENT,
    CURRENT_SPREAD,
    CURRENT_TREND,
    ELAPSED,
    GAP,
    VOLTAGE,
    Sampling,
    resample,
)
from socpipe.settings.estimators import LearnedSettings
from socpipe.signals import Signals
from socpipe.training.episodes import to_episodes
from socpipe.training.training_set import consecutive_windows

SAMPLING = Sampling(10.0, 1.0, 5.0, 50.0, 0.1, 25.0)


def signals(time_s, current_a, voltage_v=3.7):
    parts = np.broadcast_arrays(time_s, voltage_v, current_a, 25.0)
    return Signals(*(np.array(part, dtype=float) for part in parts))


@given(st.lists(st.tuples(st.floats(0, 40), st.floats(-9, 9)), min_size=2, max_size=60))
def test_steps_hold_the_charge_of_the_trapezoid_rule(samples):
    elapsed_s, current_a = np.array(samples).T
    no_jumps = SAMPLING._replace(jump_after_s=60.0)
    resampled = resample(signals(np.cumsum(elapsed_s), current_a), no_jumps)
    in_steps_as = resampled.steps[:, CURRENT] @ resampled.steps[:, ELAPSED]
    expected_as = np.trapezoid(current_a, np.cumsum(elapsed_s))
    assert in_steps_as + resampled.charge_since_step_as[-1] == pytest.approx(expected_as, abs=1e-8)


@pytest.mark.parametrize("period_s", [0.01, 0.1])
def test_a_ramp_has_its_closed_form_mean_spread_and_trend(period_s):
    time_s = np.arange(0, 20.001, period_s)
    last = resample(signals(time_s, 0.3 * time_s), SAMPLING).steps[-1]
    expected = [20, 4.5, 3 / 12**0.5, 3]
    np.testing.assert_allclose(last[[AGE, CURRENT, CURRENT_SPREAD, CURRENT_TREND]], expected, 1e-3)


@pytest.mark.parametrize(
    ("current_a", "later_v", "cold_starts"), [(-1, 3.7, 2), (0, 3.7, 1), (0, 4.1, 2)]
)
def test_a_gap_means_a_cold_start_unless_the_cell_only_rested(current_a, later_v, cold_starts):
    gapped = signals([0, 20, 4000, 4020], current_a, [3.7, 3.7, later_v, later_v])
    assert (resample(gapped, SAMPLING).steps[:, AGE] == 0).sum() == cold_starts


@pytest.mark.parametrize(
    ("load_a", "later_v", "cold_starts"), [(-1, 3.72, 1), (-1, 3.68, 2), (1, 3.72, 2), (1, 3.68, 1)]
)
def test_a_voltage_that_goes_against_its_relaxation_shows_unseen_use(load_a, later_v, cold_starts):
    gapped = signals([0, 10, 20, 4000], [load_a, 0, 0, 0], [3.7, 3.7, 3.7, later_v])
    assert (resample(gapped, SAMPLING).steps[:, AGE] == 0).sum() == cold_starts


@pytest.mark.parametrize(("later_v", "gap_s"), [(4.1, 3980), (3.7, 3980 - SAMPLING.max_gap_s)])
def test_the_time_that_no_step_covers_goes_with_the_step_after_it(later_v, gap_s):
    steps = resample(signals([0, 20, 4000, 4020], 0, [3.7, 3.7, later_v, later_v]), SAMPLING).steps
    assert steps[:, GAP].tolist() == [0] * (len(steps) - 3) + [gap_s, 0, 0]


def test_a_steps_label_is_that_of_its_end_whatever_the_sample_times():
    time_s = np.arange(0, 600, 7.0)
    test = LabelledTest("1C", signals(time_s, -2.0), 1 - time_s / 3600, 2.0)
    episodes = to_episodes([test], SAMPLING)
    np.testing.assert_allclose(episodes.soc, 1 - episodes.steps[:, AGE] / 3600)


def test_running_means_weigh_only_the_history_that_there_is():
    time_s = np.arange(400.0)
    steps = resample(signals(time_s, -1.0, 3.6 + 0.1 * np.sin(time_s / 30)), SAMPLING).steps
    settings = LearnedSettings(inputs=("voltage",), running_means_s=(60.0,))
    inputs = Inputs.unscaled(settings, 2.0, has_temperature=True)
    expected_v = np.average(steps[1:, VOLTAGE], weights=np.exp(steps[1:, AGE] / 60))
    assert inputs.names == ["voltage", "voltage_mean_60s", "current_mean_60s"]
    np.testing.assert_allclose(inputs.of_steps(steps)[-1, 1:], [expected_v, -1])


def test_scaling_maps_the_training_range_to_minus_one_to_one_and_clips_nothing():
    inputs = Inputs.unscaled(LearnedSettings(inputs=("voltage",), running_means_s=()), 2.0, True)
    steps = resample(signals(np.arange(400.0), -1.0), SAMPLING).steps[:3]
    steps[:, VOLTAGE] = 3.0, 3.5, 4.5
    scaled = inputs.scaled_to(np.array([[3.0], [4.0]])).of_steps(steps)
    np.testing.assert_allclose(scaled[:, 0], [-1, 0, 2])


@given(st.lists(st.integers(1, 300), min_size=1, max_size=5), st.integers(1, 12))
def test_no_window_crosses_the_end_of_a_test_or_a_gap(durations_s, length):
    tests = []
    for duration_s in durations_s:
        time_s = np.r_[0:duration_s, 1000:1030]
        tests.append(LabelledTest("", signals(time_s, -1.0), np.ones(len(time_s)), 1.0))
    episodes = to_episodes(tests, SAMPLING)
    episode_of, last = np.cumsum(episodes.steps[:, AGE] == 0), np.zeros(4, dtype=int)
    for window in islice(consecutive_windows(episodes, 4, length, np.random.default_rng(0)), 30):
        first = window.rows[0]
        assert (episode_of[window.rows] == episode_of[first]).all()
        assert np.where(window.continues, first == last + 1, episodes.steps[first, AGE] == 0).all()
        last = window.rows[-1]


def test_validation_blocks_share_no_label_with_training():
    test = LabelledTest("", signals(np.arange(2100), -1.0), np.linspace(1, 0, 2100), 1.0)
    data = TrainingData.with_validation_blocks([test, test], 1.0)
    for training, validation in zip(data.training, data.validation, strict=True):
        assert (training.labelled ^ validation.labelled).all()
        assert validation.labelled.sum() == 300
    assert not (data.validation[0].labelled & data.validation[1].labelled).any()
