"""Which estimators are trained, and how: keys at the top of `socpipe.toml`, and a table each."""

from itertools import pairwise
from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from socpipe.settings.section import Section

DEFAULT_MODELS = ("coulomb", "ekf", "gpr", "gru", "fused")
# Stored models name their inputs by position in this list: only ever add to its end.
InputName = Literal[
    "voltage",
    "current",
    "temperature",
    "current_spread",
    "current_trend",
    "resistance",
    "time_awake",
    "previous_voltage",
    "previous_current",
    "previous_temperature",
    "heat",
]
BaseName = Literal["gru", "gpr", "fnn", "none"]
# Stored models name their kernel by position too.
KernelName = Literal[
    "squared_exponential",
    "exponential",
    "matern32",
    "matern52",
    "rational_quadratic",
    "quasi_periodic",
]
_RUNNING_MEANS = "Time constants of running means of voltage and current."


class EstimatorSettings(Section):
    step_s: float = Field(10.0, ge=0.1, le=300, description="Logs are resampled to this step.")


class CoulombSettings(EstimatorSettings):
    start_soc: float | None = Field(
        None, ge=0, le=1, description="A stated start; otherwise the first voltage gives it."
    )
    coulombic_efficiency: float = Field(
        1.0, gt=0, le=1, description="The share of charging current that the cell keeps."
    )


class FilterSettings(EstimatorSettings):
    cell_model: Literal["rc", "combined"] = Field(
        "rc", description="rc: OCV and RC tables by SoC and temperature. combined: Plett's model."
    )
    start_soc: float | None = Field(
        None, ge=0, le=1, description="A first guess; otherwise the first voltage gives it."
    )
    soc_variance: float | None = Field(
        None, gt=0, description="Process noise for each step; otherwise chosen on validation."
    )
    voltage_variance: float | None = Field(
        None, gt=0, description="Measurement noise in V²; otherwise from the model's residuals."
    )
    iterations: PositiveInt | None = Field(
        None, description="A textbook ekf: linearisations for each update. Otherwise 3."
    )
    particles: PositiveInt = Field(100, description="pf: the number of particles.")

    @property
    def is_textbook(self) -> bool:
        """Whether anything is stated that only the textbook's filter has."""
        stated = (self.start_soc, self.soc_variance, self.voltage_variance, self.iterations)
        return self.cell_model == "combined" or any(each is not None for each in stated)


class LearnedSettings(EstimatorSettings):
    inputs: tuple[InputName, ...] = Field(
        (
            "voltage",
            "current",
            "temperature",
            "current_spread",
            "current_trend",
            "heat",
            "time_awake",
        ),
        min_length=1,
        description="What the model sees of each step.",
    )
    running_means_s: tuple[PositiveFloat, ...] = Field(
        (10.0, 60.0, 400.0), description=_RUNNING_MEANS
    )
    augment: bool = Field(
        True, description="Also train on random starts, sensor errors and inserted rests."
    )
    simulated: float = Field(
        1.0, ge=0, description="With augment: simulated drives for each measured piece."
    )


class NetworkSettings(LearnedSettings):
    updates: PositiveInt = Field(6000, description="The most weight updates.")
    batch_size: PositiveInt = Field(64, description="Windows for each update.")
    learning_rate: PositiveFloat = Field(0.01, description="The peak learning rate.")
    optimiser: Literal["soap", "adam"] = Field("soap", description="soap or adam.")
    decay: bool = Field(True, description="Let the learning rate fall to zero over the updates.")
    gradient_clip: PositiveFloat = Field(1.0, description="The largest gradient norm.")
    patience: PositiveInt = Field(
        25, description="Stop after this many of the 25 validation checks bring no gain."
    )
    learn_spread: bool = Field(
        True, description="Learn an error bar for each step; otherwise minimise squared error."
    )


class FnnSettings(NetworkSettings):
    units: PositiveInt = Field(64, description="The width of the sigmoid layer.")
    batch_size: PositiveInt = Field(512, description="Steps for each update.")


class GruSettings(NetworkSettings):
    units: tuple[PositiveInt, ...] = Field(
        (40,), min_length=1, description="The width of each GRU layer."
    )
    updates: PositiveInt = Field(3000, description="The most weight updates.")
    learning_rate: PositiveFloat = Field(0.012, description="The peak learning rate.")
    dense_units: PositiveInt = Field(64, description="The width of the layer after them.")
    dropout: float = Field(0.0, ge=0, lt=1, description="Dropout before the dense layer.")
    window_steps: PositiveInt = Field(48, description="The length of a training window.")


class GprSettings(LearnedSettings):
    running_means_s: tuple[PositiveFloat, ...] = Field(
        (10.0, 40.0, 150.0, 600.0), description=_RUNNING_MEANS
    )
    kernel: KernelName = Field("matern52", description="The ARD kernel.")
    directions: int = Field(
        4, ge=0, description="Oblique axes that the kernel learns besides each input's own."
    )
    varying_noise: bool = Field(True, description="Let the noise depend on the inputs.")
    method: Literal["auto", "exact", "sparse"] = Field(
        "auto", description="auto is exact up to 2,000 points and sparse above."
    )
    inducing_points: PositiveInt = Field(768, description="The size of a sparse model.")
    max_points: PositiveInt | None = Field(
        None,
        description="The most steps. Otherwise 2,000 if exact, 100,000 with augment, or all.",
    )
    likelihood_points: PositiveInt | None = Field(
        None, description="Choose hyperparameters on so many. Otherwise 1,000 if exact, or 4,096."
    )
    iterations: PositiveInt = Field(100, description="The most steps up the marginal likelihood.")
    restarts: int = Field(0, ge=0, description="Further searches from random hyperparameters.")


class FusedSettings(Section):
    base: BaseName = Field("gru", description="The learned estimate to join, or none.")
    keep_base: bool = Field(False, description="Join it even if validation shows no gain.")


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
