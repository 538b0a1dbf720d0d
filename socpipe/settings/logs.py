"""What logs do not say about themselves: the `[logs."GLOB"]` tables."""

from typing import Literal

from pydantic import Field

from socpipe.settings.section import Section


class LogFacts(Section):
    ambient_temperature_celsius: float | None = Field(None, ge=-80, le=150)
    start_soc: float | None = Field(None, ge=0, le=1)
    cell: str | None = None
    columns: dict[str, str] = {}
    """Our column name -> the log's header."""
    units: dict[str, str] = {}
    """Our column name -> the unit that the log writes it in."""
    positive_current: Literal["charge", "discharge"] | None = None
