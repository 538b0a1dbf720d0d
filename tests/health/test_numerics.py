import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, Matern

from socpipe.health import kernels
from socpipe.health.curve import FadeCurve
from socpipe.health.forecast import mixture_quantile
from socpipe.health.gp import condition
from socpipe.health.paper import fit_curves, score_split, split
from socpipe.health.recovery import falling_quantile
from tests.health.cycling import noisy

CYCLES = np.arange(1.0, 101)


def test_gp_with_an_uncertain_line_equals_scikit_learn_with_a_linear_kernel():
    x, new = np.linspace(0, 1, 25), np.linspace(0.9, 1.5, 7)
    y = noisy(1 - 0.3 * x + 0.05 * np.sin(9 * x), 0.02)
    kernel = Matern(0.2, nu=1.5) + ExpSineSquared(1.3, 0.7) + DotProduct(1.0)
    theirs = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x[:, None], y)

    def ours(a, b):
        return kernels.matern_3_2(a, b, 0.2) + kernels.periodic(a, b, 1.3, 0.7)

    posterior = condition(y, ours(x[:, None], x) + 0.01 * np.eye(25), np.vander(x, 2), np.ones(2))
    mean, variance = posterior.predict(np.vander(new, 2), ours(x[:, None], new), ours(new, new))
    their_mean, their_spread = theirs.predict(new[:, None], return_std=True)
    assert mean == pytest.approx(their_mean)
    assert np.sqrt(variance) == pytest.approx(their_spread)
    assert posterior.log_evidence == pytest.approx(theirs.log_marginal_likelihood_value_)


@given(st.lists(st.integers(0, 20), min_size=2, max_size=12), st.integers(1, 9))
def test_the_floor_is_as_near_as_a_linear_programme_can_bring_it(values, ratio):
    values, n = np.array(values, dtype=float), len(values)
    floor = falling_quantile(values, ratio)
    # The unknowns are the floor, how far each value is above it, and how far below.
    best = linprog(
        np.r_[np.zeros(n), np.ones(n), np.full(n, ratio)],
        np.c_[np.diff(np.eye(n), axis=0), np.zeros((n - 1, 2 * n))],
        np.zeros(n - 1),
        np.c_[np.eye(n), np.eye(n), -np.eye(n)],
        values,
    )
    assert (np.diff(floor) <= 0).all()
    assert np.maximum(values - floor, ratio * (floor - values)).sum() == pytest.approx(best.fun)


@pytest.mark.parametrize("share", [0.025, 0.975])
def test_a_mixtures_quantile_has_that_share_of_the_mixture_below_it(share):
    weights, means, spreads = (
        np.array([0.8, 0.2]),
        np.array([[1.0], [0.5]]),
        np.array([[0.01], [0.2]]),
    )
    quantile = mixture_quantile(weights, means, spreads, share)
    assert weights @ norm.cdf(quantile, means, spreads) == pytest.approx(share, abs=1e-6)


def test_the_level_neither_lags_a_line_nor_follows_one_odd_cycle():
    line_ah = 1 - CYCLES / 1000
    assert FadeCurve(CYCLES, line_ah).levels_ah() == pytest.approx(line_ah)
    assert FadeCurve(CYCLES, np.r_[line_ah[:-1], 0.5]).levels_ah()[-1] == pytest.approx(0.9)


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


def test_the_papers_periodic_kernel_carries_a_ripple_into_the_last_fifth():
    curve = FadeCurve(CYCLES, noisy(1 - CYCLES / 1000 + 0.02 * np.sin(CYCLES * np.pi / 6), 0.001))
    assert [part.cycles[-1] for part in split(curve)] == [80, 100]
    assert score_split(curve, periodic=True).rmse_ah < 0.004
    assert score_split(curve, periodic=False).rmse_ah > 0.01
