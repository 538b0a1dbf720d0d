"""The choice of a device, with stand-ins for GPUs."""

import time
from concurrent.futures import ThreadPoolExecutor

import torch

from socpipe.training.device import choose_device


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
