import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import truncnorm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from socpipe.ageing.curve import FadeCurve, fit_curves
from socpipe.ageing.population import condition_censored
from socpipe.ageing.trend import LOSSES, Fade, power_law_times
from tests.ageing.cycling import noisy

CYCLES = np.arange(1.0, 101)


def test_with_nothing_censored_the_posterior_is_scikit_learns_with_a_student_t_scale():
    x = np.linspace(0, 1, 13)[:, None]
    y, kernel = np.sin(5 * x[:-1, 0]), Matern(0.3, nu=1.5)
    theirs = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x[:-1], y)
    their_mean, their_spread = theirs.predict(x[-1:], return_std=True)
    mean, variance = condition_censored(kernel(x) + np.diag([0.01] * 12 + [0]), y, 12)
    assert mean == pytest.approx(their_mean[0])
    assert variance == pytest.approx(their_spread[0] ** 2 * (5 + y @ theirs.alpha_) / (5 + 12))


@pytest.mark.parametrize("bound", [-50.0, -1.0, 0.0, 2.0, 30.0])
def test_one_lower_bound_moves_the_mean_as_a_truncated_normal_does(bound):
    mean, variance = condition_censored(np.array([[1, 0.6], [0.6, 1]]), np.array([bound]), 0)
    assert mean == pytest.approx(0.6 * truncnorm.mean(bound, np.inf), abs=1e-9)
    assert variance >= 1 - 0.6**2


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_the_power_law_carries_a_clean_and_steady_rate_straight_on(rate):
    times = power_law_times(np.array([[rate, rate]]), np.zeros(1))
    assert times[0] == pytest.approx(LOSSES / rate, rel=0.01)


@given(st.lists(st.integers(50, 100), min_size=10, max_size=40))
def test_the_floor_is_the_lowest_level_since_the_highest(percents):
    fade = Fade(FadeCurve(CYCLES[: len(percents)], np.array(percents) / 100), 1.0)
    for end in range(1, len(percents) + 1):
        levels = fade.levels[:end]
        peak = np.flatnonzero(levels == levels.max())[-1]
        assert fade.floor[end - 1] == pytest.approx(levels[peak:].min())


@pytest.mark.parametrize("every", [1, 7])
def test_a_lines_trend_is_its_slope_however_often_it_is_measured(every):
    cycles = np.arange(1.0, 702, every)
    trend = Fade(FadeCurve(cycles, 2 - 4e-4 * cycles), 2.0).final
    assert trend.rates[0] == pytest.approx(2e-4 * 701, abs=1e-3)


def test_the_level_neither_lags_a_line_nor_follows_one_odd_cycle():
    line_ah = 1 - CYCLES / 1000
    assert FadeCurve(CYCLES, line_ah).levels_ah() == pytest.approx(line_ah)
    assert FadeCurve(CYCLES, np.r_[line_ah[:-1], 0.5]).levels_ah()[-1] == pytest.approx(0.9)


def test_the_present_capacity_is_the_median_of_five_cycles_or_the_last_of_rare_check_ups():
    capacity_ah = np.r_[np.linspace(1.4, 1.3, 20), 1.293, 1.288, 1.287, 1.309, 1.325]
    assert FadeCurve(CYCLES[:25], capacity_ah).present_ah() == 1.293
    assert FadeCurve(CYCLES[:25], capacity_ah).levels_ah()[-1] >= 1.287
    assert FadeCurve(100 * CYCLES[:25], capacity_ah).present_ah() == 1.325


@pytest.mark.parametrize(
    ("family", "capacity_ah"),
    [
        ("polynomial", 1 - 1e-3 * CYCLES + 2e-5 * CYCLES**2 - 3e-7 * CYCLES**3),
        ("exponential", np.exp(-1e-3 * CYCLES) - 1e-3 * np.exp(0.05 * CYCLES)),
        ("trigonometric", 1 + 0.1 * np.cos(0.04 * CYCLES) + 0.02 * np.sin(0.12 * CYCLES)),
    ],
)
def test_each_family_alone_fits_a_curve_of_its_own_kind_exactly(family, capacity_ah):
    best = min(fit_curves(FadeCurve(CYCLES, capacity_ah)), key=lambda fit: fit.sse)
    assert (best.family, best.sse, best.r2) == (family, pytest.approx(0), pytest.approx(1))


def test_the_cubics_figures_are_those_of_numpy():
    capacity_ah = noisy(1 - (CYCLES / 200) ** 2)
    sse = np.polyfit(CYCLES, capacity_ah, 3, full=True)[1][0]
    fit = fit_curves(FadeCurve(CYCLES, capacity_ah))[0]
    expected = (sse, np.sqrt(sse / 96), 1 - sse / (100 * capacity_ah.var()))
    assert (fit.sse, fit.rmse_ah, fit.r2) == pytest.approx(expected)
