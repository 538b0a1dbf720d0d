"""Which estimators are trained, and how: keys at the top of `socpipe.toml`, and a table each."""

from itertools import pairwise
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from socpipe.settings.estimators import (
    CoulombSettings,
    FilterSettings,
    FnnSettings,
    FusedSettings,
    GprSettings,
    GruSettings,
)
from socpipe.settings.section import Section

DEFAULT_MODELS = ("coulomb", "ekf", "gpr", "gru", "fused")


class TrainingSettings(Section):
    model: tuple[str, ...] = Field(
        DEFAULT_MODELS,
        min_length=1,
        description="The estimators and presets to train.",
    )
    device: Literal["auto", "cpu", "cuda", "mps"] = Field(
        "auto", description="Where to train: auto, cpu, cuda or mps."
    )
    seed: int = Field(0, ge=0, description="Seeds every random choice in training.")
    effort: float = Field(1.0, gt=0, description="How long to train, as a multiple of the default.")
    resistance_ohm: float | None = Field(
        None, gt=0, description="One cell's resistance, as its data sheet gives it."
    )
    ocv_table: tuple[tuple[float, float], ...] | Path = Field(
        (), description="The open-circuit voltage at 25 °C: pairs of SoC and volts, or a CSV file."
    )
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

    @field_validator("ocv_table")
    @classmethod
    def _rises(cls, table: tuple[tuple[float, float], ...] | Path) -> object:
        if isinstance(table, Path):
            return table
        rises = all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(table))
        if len(table) == 1 or not rises or not all(-0.2 <= soc <= 1.2 for soc, _ in table):
            raise ValueError(
                "give two or more pairs such as [0.5, 3.7], from empty to full, "
                "with SoC as a fraction and a voltage that never falls"
            )
        return table
