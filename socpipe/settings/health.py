"""The capacity-fade forecast. These keys stand at the top of `socpipe.toml`."""

from pydantic import Field

from socpipe.settings.section import Section


class HealthSettings(Section):
    last_cycle: int | None = Field(None, gt=0)
    horizon: int | None = Field(None, gt=0)
    end_of_life: float = Field(0.8, gt=0, lt=1)
