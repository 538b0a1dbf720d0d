"""Where torch trains. Fitted weights are plain arrays, so any machine can run them."""

import torch

from socpipe.errors import SocpipeError


def choose_device(wanted: str, double_precision: bool = False) -> torch.device:
    """Apple's GPUs have no double precision, so work that needs it stays on the CPU there."""
    device = _present(wanted)
    return torch.device("cpu") if double_precision and device.type == "mps" else device


def _present(wanted: str) -> torch.device:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if wanted == "auto":
        return torch.device(next((name for name, there in present.items() if there), "cpu"))
    if not present.get(wanted, True):
        raise SocpipeError(
            f'device is "{wanted}", but torch {torch.__version__} finds no such device here. '
            'Install its driver and a matching torch build, or set device = "auto".'
        )
    return torch.device(wanted)
