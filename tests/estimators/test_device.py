"""The choice of a device and training on it, with stand-ins for GPUs."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from polars.testing import assert_frame_equal

from socpipe.settings import Settings
from socpipe.training.device import choose_device
from socpipe.training.fitting import fit_estimator
from socpipe.training.networks import recurrence
from socpipe.training.networks.learner import Learner
from tests.estimators.fake_gpu import DEVICE, fake_gpu
from tests.estimators.simulated import log, training_data

NETWORK = {"updates": 25, "batch_size": 8, "augment": False, "learning_rate": 0.02, "patience": 25}
GRU = NETWORK | {"units": (6, 4), "window_steps": 4, "dropout": 0.2}
GP = {"max_points": 150, "inducing_points": 20, "iterations": 6, "restarts": 0, "augment": False}


def test_apples_gpu_is_taken_only_by_name_and_never_for_double_precision(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    chosen = [choose_device("auto"), choose_device("mps"), choose_device("mps", True)]
    assert [device.type for device in chosen] == ["cpu", "mps", "cpu"]


def test_cudas_linear_algebra_is_loaded_by_one_thread_before_any_gets_the_device(monkeypatch):
    steps = []

    def load(device):
        steps.append(f"{device} begins")
        time.sleep(0.02)
        steps.append(f"{device} ends")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "eye", lambda _, device: device)
    monkeypatch.setattr(torch.linalg, "inv", load)
    with ThreadPoolExecutor(3) as threads:
        assert {device.type for device in threads.map(choose_device, ["auto"] * 3)} == {"cuda"}
    assert steps == ["cuda begins", "cuda ends"] * 3


def fit(kind, options, **arguments):
    return fit_estimator(kind, training_data(), Settings(**{kind: options}), **arguments)


def curve(estimator):
    points = estimator.card.learning_curve
    return [each for p in points for each in (p.training_loss, p.validation_rmse_pct or 0)]


def train_on_fake_gpu(monkeypatch):
    for fitter in ("networks", "gaussian"):
        chooser = f"socpipe.training.{fitter}.fit.choose_device"
        monkeypatch.setattr(chooser, lambda *_, **__: DEVICE)
    monkeypatch.delattr(recurrence, "_Layer")
    return fake_gpu()


def test_the_fake_gpu_refuses_what_a_real_one_does():
    with fake_gpu():
        there = torch.ones(2, device=DEVICE)
        assert (there + torch.tensor(1.0)).cpu().tolist() == [2, 2]
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(2)
        with pytest.raises(RuntimeError, match="numpy"):
            there.numpy()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gru", GRU | {"optimiser": "adam"}),
        ("fnn", NETWORK),
        ("gpr", GP | {"method": "exact"}),
        ("gpr", GP | {"method": "sparse"}),
    ],
)
def test_a_fit_on_another_device_gives_the_cpus_model(kind, options, monkeypatch):
    """There a GRU's layers are torch's own, and here they are the compiled loop."""
    here = fit(kind, options)
    with train_on_fake_gpu(monkeypatch):
        there = fit(kind, options)
    assert (here.card.device, there.card.device) == ("cpu", DEVICE.type)
    assert curve(there) == pytest.approx(curve(here), rel=1e-3)
    assert_frame_equal(there.estimate(log()), here.estimate(log()), abs_tol=1e-3)


def test_a_fit_on_another_device_resumes_from_its_checkpoint(monkeypatch, tmp_path):
    def crash_halfway(progress):
        if progress.done > 0.5:
            raise KeyboardInterrupt

    with train_on_fake_gpu(monkeypatch):
        undisturbed = fit("gru", GRU)
        with pytest.raises(KeyboardInterrupt):
            fit("gru", GRU, checkpoint=tmp_path, on_progress=crash_halfway)
        updates, learn = [], Learner.learn
        monkeypatch.setattr(Learner, "learn", lambda *call: updates.append(call[2]) or learn(*call))
        resumed = fit("gru", GRU, checkpoint=tmp_path)
    assert updates == list(range(14, 26))
    assert curve(resumed) == curve(undisturbed)
