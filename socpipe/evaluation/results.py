"""What an evaluation finds, as plain data for JSON, the gate and the report.

Every `_pct` is in percentage points of SoC; SoC itself and coverage are fractions.
"""

from pydantic import BaseModel, ConfigDict


class Result(BaseModel):
    model_config = ConfigDict(frozen=True)


class Metrics(Result):
    """Over several tests, each figure is the mean of the tests' own, but the maximum error."""

    rmse_pct: float
    mae_pct: float
    max_error_pct: float
    r2: float | None
    """None where the reference does not vary."""
    nrmse_pct: float | None
    """Root mean square of error / reference (Aryal et al.), where the reference is above 1%."""
    mape_pct: float | None
    """Mean of |error| / reference, over the same rows."""
    coverage: float
    interval_width_pct: float


class Trace(Result):
    """A few hundred labelled rows of a test, its worst one among them, for plotting."""

    time_s: list[float]
    reference_soc: list[float]
    soc: list[float]
    soc_lower: list[float]
    soc_upper: list[float]


class ScoredTest(Result):
    name: str
    temperature_c: float | None
    metrics: Metrics
    outside_training_range: float
    """The share of rows with an input beyond what the model was trained on."""
    trace: Trace


class TemperatureScore(Result):
    temperature_c: float | None
    tests: int
    metrics: Metrics


class SocBandScore(Result):
    soc_from: float
    soc_to: float
    rmse_pct: float


class CalibrationPoint(Result):
    nominal: float
    observed: float


class StressScore(Result):
    case: str
    """Readable as it stands, such as "start at 60%"."""
    family: str
    """What the case varies, such as "unknown start" or "current offset"."""
    metrics: Metrics


class Evaluation(Result):
    """One estimator on one set of tests."""

    overall: Metrics
    tests: list[ScoredTest]
    by_temperature: list[TemperatureScore]
    by_soc: list[SocBandScore]
    calibration: list[CalibrationPoint]
    stress: list[StressScore]

    @property
    def selection_score_pct(self) -> float:
        """What champions are chosen by: clean RMSE and mean stressed RMSE, in equal parts."""
        stressed = [case.metrics.rmse_pct for case in self.stress] or [self.overall.rmse_pct]
        return (self.overall.rmse_pct + sum(stressed) / len(stressed)) / 2
