"""The cell type that a workspace is for. These keys stand at the top of `socpipe.toml`."""

from pydantic import Field

from socpipe.settings.section import Section


class CellSettings(Section):
    capacity_ah: float | None = Field(None, gt=0)
    voltage_min_v: float | None = None
    voltage_max_v: float | None = None
