"""Which estimators are trained, and how. These keys stand at the top of `socpipe.toml`."""

from typing import Literal

from socpipe.settings.section import Section


class TrainingSettings(Section):
    model: tuple[str, ...] = ("coulomb", "ekf", "gpr", "gru", "fused")
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    seed: int = 0
