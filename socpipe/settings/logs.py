"""What logs do not say about themselves: the `[logs."GLOB"]` tables."""

from typing import Literal

from pydantic import Field

from socpipe.settings.section import Section

Measured = Literal[
    "test_time_second",
    "step_time_second",
    "voltage_volt",
    "current_ampere",
    "surface_temperature_celsius",
    "ambient_temperature_celsius",
    "net_capacity_ah",
    "charging_capacity_ah",
    "discharging_capacity_ah",
    "logged_soc",
]
Unitless = Literal["unix_time_second", "cycle_count", "step_id", "step_count", "state", "channel"]


class LogFacts(Section):
    ambient_temperature_celsius: float | None = Field(
        default=None, ge=-80, le=150, description="The temperature that the test ran at."
    )
    start_soc: float | None = Field(
        default=None, ge=0, le=1, description="The state of charge at the first row, 0 to 1."
    )
    cell: str | None = Field(default=None, description="The name of the cell that was tested.")
    ignore: bool = Field(default=False, description="Leave these files out of ingest and check.")
    columns: dict[Literal[Measured, Unitless], str | int] = Field(
        default={},
        description='The header or number of a column, as in {voltage_volt = "U1"}; "" for none.',
    )
    units: dict[Measured, str] = Field(
        default={}, description='The unit that a column is in, as in {current_ampere = "mA"}.'
    )
    positive_current: Literal["charge", "discharge"] | None = Field(
        default=None, description="What a positive current does in the log: charge or discharge."
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        default=None, description="How to read a date like 01/02/2024: day-first or month-first."
    )
