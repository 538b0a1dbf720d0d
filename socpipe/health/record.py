"""Everything that a health report says, as plain data."""

from pydantic import BaseModel, ConfigDict

from socpipe.health.life import RemainingLife
from socpipe.health.paper import CurveFit


class _Plain(BaseModel):
    model_config = ConfigDict(frozen=True)


class MeasuredCycle(_Plain):
    cycle_count: int
    discharge_capacity_ah: float | None
    complete: bool
    excluded_because: str | None
    soh: float | None
    """Capacity over rated capacity; None for an excluded cycle."""
    charge_capacity_ah: float | None
    coulombic_efficiency: float | None
    unix_time_second: float | None
    log: str | None


class ForecastCycle(_Plain):
    cycle_count: int
    capacity_ah: float
    lower_ah: float
    upper_ah: float


class CandidateScore(_Plain):
    mean: str
    kernel: str
    rmse_ah: float
    weight: float


class Trace(_Plain):
    name: str
    cycle_count: list[float]
    capacity_ah: list[float]


class BacktestScores(_Plain):
    candidates: list[CandidateScore]
    """The heaviest first."""
    line_rmse_ah: float
    origins: list[int]
    forecasts: list[Trace]
    """The heaviest candidate's, from each origin."""


class Hindsight(_Plain):
    """The forecast against complete cycles after `last_cycle`, which it did not see."""

    cycles: int
    rmse_ah: float
    line_rmse_ah: float
    coverage: float


class HealthRecord(_Plain):
    cell: str
    rated_capacity_ah: float
    end_of_life_ah: float
    last_cycle: int
    capacity_ah: float
    """The level at `last_cycle`."""
    soh: float
    coulombic_efficiency: float | None
    """The median up to `last_cycle`."""
    excluded: dict[str, int]
    """Why -> how many cycles up to `last_cycle`."""
    remaining_life: RemainingLife
    hindsight: Hindsight | None
    warnings: list[str]
    backtest: BacktestScores
    curve_fits: list[CurveFit]
    sisters: list[Trace]
    cycles: list[MeasuredCycle]
    forecast: list[ForecastCycle]
