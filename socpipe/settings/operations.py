"""How work is run: hold-out, promotion and schedules, `[ship]`, `[search]` and the forecast."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, JsonValue, PositiveFloat, PositiveInt

from socpipe.settings.section import Section


class OperationSettings(Section):
    holdout: tuple[str, ...] = Field(
        (), description="Globs of logs to hold out for good; by default about a fifth are."
    )
    leave_out_temperature_c: float | None = Field(
        None, description="Hold out every test at this temperature, for good."
    )
    watch: tuple[str, ...] = Field(
        (),
        description="Folders or s3:// URLs that the schedule, and `run` without LOGS, read.",
    )
    watch_health: tuple[str, ...] = Field(
        (), description="Folders or tables, one for each cell, that the schedule forecasts."
    )
    settle_s: float = Field(
        120.0,
        ge=0,
        description="A schedule reads a log once it has not changed for so many seconds.",
    )
    promotion_margin: float = Field(
        0.02, ge=0, lt=1, description="The share by which a model must beat the champion's score."
    )
    temperature_tolerance: float = Field(
        0.25,
        ge=0,
        description="The share by which a new model may be worse at any one temperature.",
    )
    drift_factor: float = Field(
        2.0, gt=1, description="Warn if a new test's RMSE is this many times the validation RMSE."
    )
    dask: Annotated[int, Field(gt=0, strict=True)] | str | None = Field(
        None, description="Run tasks on Dask: a number of local workers, or a scheduler's address."
    )
    notify: str | None = Field(
        None,
        pattern=r"^[\w-]+/[\w-]+$",
        description="The Prefect block, as TYPE/NAME, that is told when a run does not finish.",
    )
    dead_after_s: float = Field(
        600.0, ge=60, description="A deployed run that is silent for this long counts as crashed."
    )
    simulated: bool = Field(False, description="Say in every report that the logs are simulated.")


class ShipSettings(Section):
    """What a model must achieve on the held-out tests to be fit to ship."""

    max_rmse_pct: float = Field(3.0, gt=0, description="The highest RMSE, in points of SoC.")
    max_group_rmse_pct: float = Field(
        5.0,
        gt=0,
        description="The highest RMSE in a temperature, a phase, drives, or unknown starts.",
    )
    max_stressed_rmse_pct: float = Field(
        10.0, gt=0, description="The highest RMSE of each long run, and of the stress cases' mean."
    )
    max_error_pct: float = Field(
        10.0, gt=0, description="The largest error in a discharge, after its first minute."
    )
    max_interval_width_pct: float = Field(
        10.0, gt=0, description="The greatest mean width of the 95% interval."
    )
    min_coverage: float = Field(
        0.8, ge=0, le=1, description="The least share of time that the 95% interval must cover."
    )
    negligible_rmse_pct: float = Field(
        0.5, ge=0, description="Coverage is not judged while the RMSE is below this."
    )


Method = Literal["bayesian", "sweep", "grid"]
Values = dict[str, Annotated[list[JsonValue], Field(min_length=1)]]


class SearchSettings(Section):
    folds: int = Field(5, ge=2, description="Cross-validate on this many groups of whole tests.")
    trials: PositiveInt | None = Field(
        None, description="The most settings to try. Otherwise 30, or a whole sweep or grid."
    )
    minutes: PositiveFloat | None = Field(None, description="Start no trial after this long.")
    parallel_trials: PositiveInt = Field(
        1, description="Trials under way at once. Raise it if Dask has more workers than folds."
    )
    method: Method | None = Field(
        None, description="bayesian, sweep or grid. Otherwise sweep for gru and grid for fnn."
    )
    values: dict[str, Values] = Field(
        {}, description="Values to try in place of ours, such as { fnn = { units = [8, 32] } }."
    )


class HealthSettings(Section):
    last_cycle: int | None = Field(
        None, gt=0, description="Forecast from the cycles up to this one. All, if not given."
    )
    horizon: int | None = Field(
        None,
        gt=0,
        le=100_000,
        description="Cycles to forecast. If not given, as many as have passed, at least 100, and "
        "past the end of life if sisters foresee it.",
    )
    end_of_life: float = Field(
        0.8, gt=0, lt=1, description="The share of rated capacity at which life ends."
    )
    sister: tuple[Path, ...] = Field(
        (),
        description="Other cells of the same type: a table or a folder of logs for each, or a "
        "folder of tables.",
    )
    watch_fleet: str | None = Field(
        None, description="A folder of cells that the schedule forecasts together."
    )
