"""Where torch trains. Fitted weights are plain arrays, so any machine can run them."""

import threading

import torch

from socpipe.errors import SocpipeError

_first_call = threading.Lock()


def choose_device(wanted: str, double_precision: bool = False) -> torch.device:
    """Apple's GPU is untried, so it is taken only by name. It has no double precision."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if wanted == "auto":
        wanted = "cuda" if present["cuda"] else "cpu"
    if not present.get(wanted, True):
        raise SocpipeError(
            f'device is "{wanted}", but torch {torch.__version__} finds no such device here. '
            'Install its driver and a matching torch build, or set device = "auto".'
        )
    if wanted == "cuda":
        # torch loads its CUDA linear algebra at the first call, and fails if two threads make that
        # call at once: https://github.com/pytorch/pytorch/issues/90613
        with _first_call:
            torch.linalg.inv(torch.eye(1, device=wanted))
    return torch.device("cpu" if double_precision and wanted == "mps" else wanted)
