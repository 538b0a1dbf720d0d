"""Which estimators are trained, and how: keys at the top of `socpipe.toml`, and a table each."""

from typing import Literal

from pydantic import Field

from socpipe.settings.estimators import (
    CoulombSettings,
    FilterSettings,
    FnnSettings,
    FusedSettings,
    GprSettings,
    GruSettings,
)
from socpipe.settings.section import Section


class TrainingSettings(Section):
    model: tuple[str, ...] = Field(
        ("coulomb", "ekf", "gpr", "gru", "fused"),
        min_length=1,
        description="The estimators and presets to train.",
    )
    device: Literal["auto", "cpu", "cuda", "mps"] = Field(
        "auto", description="Where to train: auto, cpu, cuda or mps."
    )
    seed: int = Field(0, ge=0, description="Seeds every random choice in training.")
    effort: float = Field(1.0, gt=0, description="How long to train, as a multiple of the default.")
    training_rows: int = Field(
        4_000_000,
        gt=0,
        description="With more rows than this, training takes a sample of the tests.",
    )
    training_hours: float = Field(
        500, gt=0, description="With more hours than this, training takes a sample too."
    )

    coulomb: CoulombSettings = CoulombSettings()
    ekf: FilterSettings = FilterSettings()
    ukf: FilterSettings = FilterSettings()
    pf: FilterSettings = FilterSettings()
    fnn: FnnSettings = FnnSettings()
    gpr: GprSettings = GprSettings()
    gru: GruSettings = GruSettings()
    fused: FusedSettings = FusedSettings()
