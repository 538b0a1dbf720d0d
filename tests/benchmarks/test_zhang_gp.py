import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, Matern

from benchmarks.papers.zhang_gp import condition, matern_3_2, periodic_kernel, score_split, split
from socpipe.ageing.curve import FadeCurve
from tests.ageing.cycling import noisy

CYCLES = np.arange(1.0, 101)


def test_gp_with_an_uncertain_line_equals_scikit_learn_with_a_linear_kernel():
    x, new = np.linspace(0, 1, 25), np.linspace(0.9, 1.5, 7)
    y = noisy(1 - 0.3 * x + 0.05 * np.sin(9 * x), 0.02)
    kernel = Matern(0.2, nu=1.5) + ExpSineSquared(1.3, 0.7) + DotProduct(1.0)
    theirs = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x[:, None], y)

    def ours(a, b):
        return matern_3_2(a, b, 0.2) + periodic_kernel(a, b, 1.3, 0.7)

    posterior = condition(y, ours(x[:, None], x) + 0.01 * np.eye(25), np.vander(x, 2), np.ones(2))
    mean, variance = posterior.predict(np.vander(new, 2), ours(x[:, None], new), ours(new, new))
    their_mean, their_spread = theirs.predict(new[:, None], return_std=True)
    assert mean == pytest.approx(their_mean)
    assert np.sqrt(variance) == pytest.approx(their_spread)
    assert posterior.log_evidence == pytest.approx(theirs.log_marginal_likelihood_value_)


def test_the_papers_periodic_kernel_carries_a_ripple_into_the_last_fifth():
    curve = FadeCurve(CYCLES, noisy(1 - CYCLES / 1000 + 0.02 * np.sin(CYCLES * np.pi / 6), 0.001))
    assert [part.cycles[-1] for part in split(curve)] == [80, 100]
    assert score_split(curve, periodic=True).rmse_ah < 0.004
    assert score_split(curve, periodic=False).rmse_ah > 0.01
