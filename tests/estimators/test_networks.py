import numpy as np
import pytest
import torch
from numpy.random import default_rng
from polars.testing import assert_frame_equal

from socpipe import SocpipeError, columns, load
from socpipe.evaluation.cell import ecm_of
from socpipe.runtime.chain import run_stages
from socpipe.runtime.inputs import Inputs
from socpipe.runtime.resample import VOLTAGE, Sampling
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC
from socpipe.settings import Settings
from socpipe.settings.estimators import GruSettings
from socpipe.training.episodes import Episodes, to_episodes
from socpipe.training.fitting import check_models, fit_estimator
from socpipe.training.networks.learner import Learner
from socpipe.training.networks.network import Network
from socpipe.training.networks.recurrence import run_layer
from socpipe.training.networks.soap import Soap
from socpipe.training.replay import replay
from socpipe.training.simulated_drives import error_share, simulate_episodes
from socpipe.training.training_set import consecutive_windows
from tests.estimators.simulated import CAPACITY_AH, labelled, log, training_data

TINY = {"units": (8,), "updates": 50, "batch_size": 8, "window_steps": 8, "dropout": 0.2}
GPU = next((name for name in ("cuda", "mps") if getattr(torch, name).is_available()), None)


@pytest.fixture(scope="module")
def episodes():
    return to_episodes([labelled()], Sampling(10.0, 1.0, 5.0, 50.0, 0.1, 25.0))


@pytest.mark.parametrize("units", [(), (12,), (12, 7)])
def test_the_compiled_network_equals_torch(episodes, units):
    inputs = Inputs.unscaled(GruSettings(), CAPACITY_AH, has_temperature=True)
    inputs = inputs.scaled_to(inputs.of_steps(episodes.steps))
    network = Network(len(inputs.chosen), units, 9, 0.5, seed=1).eval()
    with torch.no_grad():
        table = torch.tensor(inputs.of_steps(episodes.steps)).float()
        soc, deviation, _ = network(table[:, None], torch.zeros(1, sum(units)))
    ours = run_stages((network.to_stage(inputs),), episodes.steps)[:, [OUT_SOC, OUT_DEVIATION]].T
    np.testing.assert_allclose(ours, [soc[:, 0].numpy(), deviation[:, 0].numpy()], atol=1e-5)


@pytest.mark.parametrize("size", [1, 30])
def test_the_compiled_layer_gives_torchs_states_and_gradients(size):
    torch.manual_seed(0)
    layer, state, weights = torch.nn.GRU(5, 11), torch.randn(3, 11), torch.randn(20, 3, 11)
    inputs = (size * torch.randn(20, 3, 5)).requires_grad_()
    ours, torchs = (
        [states, *torch.autograd.grad((weights * states).sum(), [inputs, *layer.parameters()])]
        for states in (run_layer(layer, inputs.mT, state.T).mT, layer(inputs, state[None])[0])
    )
    torch.testing.assert_close(ours, torchs, atol=2e-5 * size, rtol=1e-4)


def descend(make_step, updates):
    """The loss that is left of a least-squares problem with nearly collinear inputs."""
    random = torch.Generator().manual_seed(0)
    inputs = torch.randn(200, 1, generator=random) + 0.02 * torch.randn(200, 6, generator=random)
    target = inputs @ torch.randn(6, 3, generator=random)
    weight = torch.zeros(3, 6, requires_grad=True)
    step = make_step(weight)
    for update in range(1, updates + 1):
        loss = (inputs @ weight.T - target).square().mean()
        step(loss, update)
    return loss.item()


def by_soap(weight, rotate):
    optimiser = Soap([[weight]], rotate)
    return lambda loss, update: optimiser.step(loss, update, 0.03, most_norm=1.0)


def by_adam(weight):
    optimiser = torch.optim.Adam([weight], lr=0.03)

    def step(loss, _update):
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weight, 1.0)
        optimiser.step()

    return step


def test_soap_without_rotation_is_adam():
    ours = descend(lambda weight: by_soap(weight, rotate=False), 40)
    assert ours == pytest.approx(descend(by_adam, 40), rel=1e-3)


def test_soap_gets_down_a_narrow_valley_that_holds_adam_up():
    assert descend(lambda weight: by_soap(weight, rotate=True), 800) < descend(by_adam, 800) / 50


def test_simulated_drives_err_as_much_as_the_circuit_does_on_the_tests(episodes):
    ecm, random = ecm_of(fit_estimator("coulomb", training_data(), Settings())), default_rng(0)
    voltage_v, _, allowed_v = replay(ecm, episodes)
    for true_share, expected in ((0.3, 0.3), (3, 1)):
        measured = Episodes(episodes.steps.copy(), episodes.soc)
        measured.steps[:, VOLTAGE] = random.normal(voltage_v, true_share * allowed_v)
        assert error_share(ecm, measured) == pytest.approx(expected, rel=0.15)
    none, some, whole = (
        simulate_episodes(ecm, episodes, np.array([600.0]), 10.0, default_rng(1), share).steps
        for share in (0.0, 0.3, 1.0)
    )
    errors_v = [each[:20, VOLTAGE] - none[:20, VOLTAGE] for each in (some, whole)]
    assert np.std(errors_v[0]) / np.std(errors_v[1]) == pytest.approx(0.3, rel=0.1)


def fit(seed=0, **arguments):
    return fit_estimator("gru", training_data(), Settings(seed=seed, gru=TINY), **arguments)


@pytest.fixture(scope="module")
def undisturbed():
    return fit().estimate(log())


def test_the_seed_decides_the_model(undisturbed):
    assert_frame_equal(fit().estimate(log()), undisturbed, check_exact=True)
    assert not fit(seed=1).estimate(log()).equals(undisturbed)


def test_training_resumes_from_its_checkpoint_to_the_same_model(undisturbed, tmp_path, monkeypatch):
    def crash_halfway(progress):
        if progress.done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path, on_progress=crash_halfway)
    updates, learn = [], Learner.learn
    monkeypatch.setattr(Learner, "learn", lambda *call: updates.append(call[2]) or learn(*call))
    assert_frame_equal(fit(checkpoint=tmp_path).estimate(log()), undisturbed, check_exact=True)
    assert updates == list(range(27, 51))


def test_a_damaged_checkpoint_means_a_fresh_start(undisturbed, tmp_path):
    (tmp_path / "training.safetensors").write_bytes(b"half a file")
    assert_frame_equal(fit(checkpoint=tmp_path).estimate(log()), undisturbed, check_exact=True)


def test_training_stops_early_when_validation_no_longer_gains():
    options = TINY | {"learning_rate": 0.5, "decay": False, "patience": 2}
    curve = fit_estimator("gru", training_data(), Settings(gru=options)).card.learning_curve
    errors = [progress.validation_rmse_pct for progress in curve]
    assert curve[-1].done < 1
    assert errors.index(min(errors)) == len(errors) - 3


def test_no_tensor_strays_from_the_chosen_device(episodes):
    options, random = GruSettings(**TINY), np.random.default_rng(0)
    network = Network(episodes.steps.shape[1], (8, 4), 4, 0.2, seed=0)
    learner = Learner(network, episodes.steps, episodes.soc, options, torch.device("meta"))
    windows = consecutive_windows(episodes, options.batch_size, options.window_steps, random)
    assert learner.learn(next(windows), 1, 0.01).is_meta
    assert {name for name, tensor in learner.tensors().items() if not tensor.is_meta} == {"random"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="a CUDA device is present")
def test_an_absent_device_is_refused_before_any_work():
    with pytest.raises(SocpipeError, match='device is "cuda"'):
        check_models(Settings(device="cuda"))


@pytest.mark.skipif(GPU is None, reason="no GPU here")
@pytest.mark.parametrize("kind", ["gru", "fnn", "gpr"])
def test_a_model_trained_on_a_gpu_runs_without_one(kind, tmp_path):
    estimator = fit_estimator(kind, training_data(), Settings(device=GPU, effort=0.2))
    assert estimator.card.device == ("cpu" if (kind, GPU) == ("gpr", "mps") else GPU)
    estimator.save(tmp_path)
    error = load(tmp_path).estimate(log())[columns.SOC] - log()[columns.REFERENCE_SOC]
    assert error.abs().mean() < 0.02
