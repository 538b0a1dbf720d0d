"""The capacity-fade forecast. These keys stand at the top of `socpipe.toml`."""

from pathlib import Path

from pydantic import Field

from socpipe.settings.section import Section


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
