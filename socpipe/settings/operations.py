"""Where work runs and when a model is promoted. These keys stand at the top of `socpipe.toml`."""

from typing import Annotated

from pydantic import Field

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
