"""Everything that a health or fleet report says, as plain data."""

from typing import Literal

import numpy as np
from pydantic import Field

from socpipe.ageing.curve import CurveFit, FadeCurve
from socpipe.arrays import Array
from socpipe.evaluation.results import Result

_TRACE_POINTS = 150


class RemainingLife(Result):
    """Cycles after the forecast's origin. None stands for more than `horizon`."""

    status: Literal["passed", "within horizon", "beyond horizon"]
    median: int | None
    lower: int | None
    upper: int | None
    horizon: int
    passed_at_cycle: int | None = None

    def in_words(self) -> str:
        if self.status == "passed":
            return f"none: past its end of life since cycle {self.passed_at_cycle:,}"
        median, lower, upper = map(self.count_in_words, (self.median, self.lower, self.upper))
        interval = "" if self.lower is None else f" (95% interval: {lower} to {upper})"
        return f"{median} {'cycle' if self.median == 1 else 'cycles'}{interval}"

    def count_in_words(self, cycles: int | None) -> str:
        return f"more than {self.horizon:,}" if cycles is None else f"{cycles:,}"


class MeasuredCycle(Result):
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


class ForecastCycle(Result):
    cycle_count: int
    capacity_ah: float
    lower_ah: float
    upper_ah: float

    @classmethod
    def rows(cls, cycles: Array, capacity_ah: Array) -> list["ForecastCycle"]:
        return [
            cls(cycle_count=cycle, capacity_ah=median, lower_ah=lower, upper_ah=upper)
            for cycle, median, lower, upper in zip(cycles, *capacity_ah, strict=True)
        ]


class CandidateScore(Result):
    mean: str
    kernel: str
    rmse_ah: float
    weight: float


class Trace(Result):
    name: str
    cycle_count: list[float]
    capacity_ah: list[float]

    @classmethod
    def of(cls, name: str, curve: FadeCurve) -> "Trace":
        """Means over runs of cycles, for a chart."""
        runs = np.arange(len(curve)) * min(_TRACE_POINTS, len(curve)) // len(curve)
        x, y = (np.bincount(runs, v) / np.bincount(runs) for v in (curve.cycles, curve.capacity_ah))
        return cls(name=name, cycle_count=x.round(1).tolist(), capacity_ah=y.round(6).tolist())


class BacktestScores(Result):
    candidates: list[CandidateScore]
    """First the forecast as it is made, with all the weight; then what it is compared with."""
    line_rmse_ah: float
    origins: list[int]
    forecasts: list[Trace]
    """From each origin."""


class Hindsight(Result):
    """The forecast against complete cycles after `last_cycle`, which it did not see."""

    cycles: int
    rmse_ah: float
    line_rmse_ah: float
    coverage: float


class _Cell(Result):
    last_cycle: int
    capacity_ah: float
    soh: float
    remaining_life: RemainingLife
    forecast: list[ForecastCycle]
    unlike_sisters: bool = False
    """Whether they were set aside, and the cell forecast as if it had none."""
    warnings: list[str]


class HealthRecord(_Cell):
    cell: str
    rated_capacity_ah: float
    end_of_life_ah: float
    coulombic_efficiency: float | None
    """The median up to `last_cycle`."""
    excluded: dict[str, int]
    """Why -> how many cycles up to `last_cycle`."""
    hindsight: Hindsight | None
    backtest: BacktestScores
    curve_fits: list[CurveFit]
    sisters: list[Trace]
    cycles: list[MeasuredCycle]
    simulated: bool = False


class FleetCell(_Cell):
    """Its forecast has only some cycles, down to the end of life."""

    remaining_cycles: int | None
    life_cycles: int | None
    """The whole life: as it was, or the median of its forecast."""
    early_failure: bool = False
    knee_cycle: int | None
    measured: Trace


class LifeTrial(Result):
    """A cell that has reached its end, forecast from part of its life and the other cells."""

    cell: str
    life_cycles: int
    median: int
    lower: int
    upper: int


class LifeAccuracy(Result):
    """Errors and widths are means, as shares of the true life."""

    origin: str
    error: float
    sisters_median_error: float
    """Of the other cells' median life, taken as the forecast."""
    coverage: float
    width: float
    trials: list[LifeTrial]


class FleetRecord(Result):
    name: str
    rated_capacity_ah: float
    end_of_life_ah: float
    median_life_cycles: int | None
    cells: dict[str, FleetCell]
    """The shortest remaining life first."""
    sisters: list[Trace]
    accuracy: list[LifeAccuracy]
    left_out: dict[str, str] = Field(default_factory=dict)
    """A cell that could not be forecast -> why."""
    warnings: list[str]
    simulated: bool = False
