import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic, WhiteKernel

from socpipe.runtime.gaussian_process import KERNELS
from socpipe.settings.estimators import GprSettings
from socpipe.training.gaussian.fit import fit_posterior, starts, to_posterior
from socpipe.training.gaussian.inference import (
    covariance,
    embed,
    exact_loss,
    exact_posterior,
    sparse_loss,
    sparse_posterior,
)

CPU = torch.device("cpu")
PLAIN = {"directions": 0, "varying_noise": False}
ORACLES = {
    "squared_exponential": RBF(1.0),
    "exponential": Matern(1.0, nu=0.5),
    "matern32": Matern(1.0, nu=1.5),
    "matern52": Matern(1.0, nu=2.5),
    "rational_quadratic": RationalQuadratic(1.0, alpha=1.0),
}


def problem(kernel, seed=0, rows=40, **options):
    random = np.random.default_rng(seed)
    inputs = random.uniform(-1, 1, (rows, 3))
    target = 0.3 * np.sin(3 * inputs[:, 0]) + 0.1 * inputs[:, 1] + random.normal(0, 0.02, rows)
    _, hyper = starts(
        GprSettings(kernel=kernel, restarts=1, **options), torch.tensor(inputs), random
    )
    return hyper._replace(log_lengths=hyper.log_lengths - 1), inputs, target


def as_tensors(hyper, inputs, target, device=CPU):
    return hyper._make(part.to(device) for part in hyper), *(
        torch.tensor(a, device=device) for a in (inputs, target)
    )


def posterior(kernel, hyper, inputs, solved):
    return to_posterior(kernel, hyper, 0.0, torch.tensor(inputs), solved)


@pytest.mark.parametrize("kernel", ORACLES)
def test_exact_equals_scikit_learn(kernel):
    hyper, inputs, target = problem(kernel, **PLAIN)
    lengths, elsewhere = hyper.log_lengths.exp().numpy(), inputs[:9] + 0.2
    theirs = 0.3**2 * ORACLES[kernel] + WhiteKernel(0.03**2)
    oracle = GaussianProcessRegressor(theirs, optimizer=None).fit(inputs / lengths, target)

    arguments = as_tensors(hyper, inputs, target)
    ours = posterior(kernel, hyper, inputs, exact_posterior(kernel, *arguments))
    expected = oracle.predict(elsewhere / lengths, return_std=True)
    np.testing.assert_allclose(ours.predict(elsewhere).T, expected, atol=1e-6)
    likelihood = -exact_loss(kernel, *arguments).item()
    assert likelihood == pytest.approx(oracle.log_marginal_likelihood(), abs=1e-4)


def test_the_quasi_periodic_kernel_is_the_one_in_ozcans_table():
    hyper, inputs, _ = problem("quasi_periodic", **PLAIN)
    apart = torch.tensor(inputs[:, None] - inputs[None])
    periodic = torch.sin(np.pi * apart / hyper.log_periods.exp()) / hyper.log_periodic_lengths.exp()
    exponent = -2 * periodic**2 - (apart / hyper.log_lengths.exp()) ** 2 / 2
    points = embed(hyper, torch.tensor(inputs))
    ours = covariance("quasi_periodic", hyper, points, points)
    np.testing.assert_allclose(ours, 0.3**2 * exponent.sum(dim=2).exp(), atol=1e-12)


@given(st.sampled_from(list(KERNELS)), st.integers(0, 1000))
def test_sparse_with_every_point_inducing_equals_exact(kernel, seed):
    hyper, inputs, target = problem(kernel, seed)
    hyper = hyper._replace(noise_slopes=hyper.noise_slopes + 0.1)
    arguments, elsewhere = as_tensors(hyper, inputs, target), inputs[:9] + 0.2
    by_exact = posterior(kernel, hyper, inputs, exact_posterior(kernel, *arguments))
    by_sparse = posterior(kernel, hyper, inputs, sparse_posterior(kernel, *arguments, arguments[1]))
    np.testing.assert_allclose(by_sparse.predict(elsewhere), by_exact.predict(elsewhere), atol=1e-5)
    bound = sparse_loss(kernel, *arguments, arguments[1]).item()
    assert bound == pytest.approx(exact_loss(kernel, *arguments).item(), abs=1e-2)


def test_with_fewer_inducing_points_the_bound_stays_a_bound_over_several_chunks():
    arguments = as_tensors(*problem("matern52", rows=1100))
    few, more = (sparse_loss("matern52", *arguments, arguments[1][:count]) for count in (20, 200))
    assert few > more > exact_loss("matern52", *arguments)


def test_the_closed_form_gradient_equals_finite_differences():
    hyper, inputs, target = as_tensors(*problem("matern32"))

    def loss(log_lengths):
        return exact_loss("matern32", hyper._replace(log_lengths=log_lengths), inputs, target)

    assert torch.autograd.gradcheck(loss, hyper.log_lengths.requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("method", ["exact", "sparse"])
def test_an_input_that_does_not_matter_gets_a_long_length_scale(method):
    _, inputs, target = problem("matern52", rows=150)
    options = GprSettings(method=method, inducing_points=40, restarts=1, iterations=30, **PLAIN)
    fitted = fit_posterior(inputs, target, options, np.random.default_rng(0), CPU)
    lengths = 1 / fitted.kernel.inverse_lengths
    assert lengths[0] < lengths[1] < lengths[2]
    assert np.exp(fitted.kernel.log_noise) == pytest.approx(0.02, rel=0.3)


@pytest.mark.parametrize("method", ["exact", "sparse"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_repeated_points_and_a_noiseless_target_do_not_crash_it(kernel, method):
    inputs = np.repeat(np.c_[np.linspace(-1, 1, 6), np.zeros(6)], 15, axis=0)
    options = GprSettings(kernel=kernel, method=method, inducing_points=20, iterations=20)
    fitted = fit_posterior(inputs, inputs[:, 0] / 2, options, np.random.default_rng(0), CPU)
    mean, deviation = fitted.predict(inputs).T
    np.testing.assert_allclose(mean, inputs[:, 0] / 2, atol=0.01)
    assert np.isfinite(deviation).all()


def test_no_tensor_strays_from_the_chosen_device():
    arguments = as_tensors(*problem("quasi_periodic"), device=torch.device("meta"))
    results = [
        exact_loss("quasi_periodic", *arguments),
        *exact_posterior("quasi_periodic", *arguments),
        sparse_loss("quasi_periodic", *arguments, arguments[1]),
        *sparse_posterior("quasi_periodic", *arguments, arguments[1]),
    ]
    assert all(result.is_meta for result in results)
