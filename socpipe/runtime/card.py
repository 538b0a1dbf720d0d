"""What is known about a fitted estimator besides its spec. The two are stored in one JSON file."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from socpipe.settings.cell import reaches_cut_off, usual_limits_v
from socpipe.settings.sensors import SensorSettings

FORMAT = 3
CARD_FILE, WEIGHTS_FILE = "card.json", "weights.safetensors"


class Progress(BaseModel):
    """One point of a learning curve."""

    model_config = ConfigDict(frozen=True)

    seconds: float
    done: float
    """The share of the training budget that is spent."""
    training_loss: float
    validation_rmse_pct: float | None = None


class ValidRange(BaseModel):
    """The lowest and highest value of each signal in the training tests."""

    model_config = ConfigDict(frozen=True)

    voltage_v: tuple[float, float]
    current_a: tuple[float, float]
    temperature_c: tuple[float, float] | None
    """None for a model that does without temperature."""
    is_tested: bool = True
    """False if there were no tests. The range is then the data sheet's, or the chemistry's."""

    @property
    def needs_temperature(self) -> bool:
        return self.is_tested and self.temperature_c is not None


class DeepestPoint(BaseModel):
    """How far a training test discharged the cell."""

    model_config = ConfigDict(frozen=True)

    soc: float
    lowest_voltage_v: float
    """On the last tenth of the way there."""
    temperature_c: float | None


class Sister(BaseModel):
    """One of several tested cells."""

    name: str
    capacity_ah: float
    """From full to truly empty."""
    resistance_ratio: float
    """Over the type's."""


class Findings(BaseModel):
    """What identification found, besides the tables."""

    chemistry: str
    """Of the prior: as stated, or as the logs chose it."""
    next_test: str
    next_test_narrows: float
    """The share by which that test would narrow the interval from an unknown start."""
    sisters: list[Sister]


class Card(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    name: str
    """As the user chose it: an estimator or a preset."""
    kind: str
    """The estimator: coulomb, ekf, ukf, pf, fnn, gpr, gru or fused."""
    summary: str
    """One line for people, such as "sparse GP, Matérn 5/2, 512 inducing points"."""
    capacity_ah: float
    cells_in_series: int = 1
    """A log's voltage is divided by this. All else on the card is of one cell."""
    valid_range: ValidRange
    voltage_limits_v: tuple[float, float] | None = None
    """The cell's own: as stated, else as its logs reached them, else its chemistry's."""
    sensors: SensorSettings = SensorSettings()
    settings: dict[str, Any]
    seed: int
    device: str
    fit_seconds: float
    libraries: dict[str, str]
    findings: Findings | None = None
    deepest_points: list[DeepestPoint] = []
    learning_curve: list[Progress] = []
    input_importance: dict[str, float] = {}
    """Input name -> its share of the whole, where the estimator can tell."""

    @property
    def limits_v(self) -> tuple[float, float]:
        """For a card that is older than `voltage_limits_v`, as far as its range shows them."""
        lowest_v, highest_v = self.valid_range.voltage_v
        usual_v = usual_limits_v(None, highest_v)
        cut_off_v = lowest_v if reaches_cut_off(lowest_v, usual_v) else usual_v[0]
        return self.voltage_limits_v or (cut_off_v, highest_v)
