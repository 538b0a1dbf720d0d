"""What logs do not say about themselves: the `[logs."GLOB"]` tables, and the meaning of a glob."""

import re
import unicodedata
from fnmatch import fnmatchcase
from typing import Literal
from zoneinfo import available_timezones

from pydantic import Field, field_validator

from socpipe.settings.section import Section

Measured = Literal[
    "test_time_second",
    "step_time_second",
    "voltage_volt",
    "current_ampere",
    "charging_current_ampere",
    "discharging_current_ampere",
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
    capacity_table: str | None = Field(
        default=None, description='A table of the cell\'s capacity by date, for "aged" labels.'
    )
    same_type: bool = Field(
        default=False, description="These logs are of this cell type, though they look unlike it."
    )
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
    time_zone: str | None = Field(
        default=None,
        description='The zone of dates that name none, as in "Europe/Berlin" or "+08:00".',
    )
    current_wraps_at_a: float | None = Field(
        default=None,
        ge=0,
        description="What a logger of unsigned counts adds to a negative current; 0 if nothing.",
    )
    max_bad_share: float | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="A log with a larger share of bad samples is refused. 0.05 unless stated.",
    )

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, zone: str | None) -> str | None:
        if zone is None or re.fullmatch(r"[-+](0\d|1[0-4]):[0-5]\d", zone):
            return zone
        if zone not in available_timezones():
            raise ValueError(f'"{zone}" is no time zone; write it like "Europe/Berlin" or "+08:00"')
        return zone


RAW_FILE_FACTS = frozenset(LogFacts.model_fields) - {
    "ambient_temperature_celsius",
    "start_soc",
    "cell",
    "capacity_table",
    "same_type",
    "ignore",
}
"""Those that can be applied only by reading the raw file."""


def glob_matches(glob: str, log_name: str) -> bool:
    """Whether `glob` matches the file name or the whole of `log_name`, a path below LOGS.

    Letter case is ignored. Brackets may stand for a set of letters or for themselves.
    """
    glob, name = _folded(glob).removeprefix("./"), _folded(log_name)
    patterns = {glob, glob.replace("[", "[[]")}
    names = {name, name.rpartition("/")[2]}
    return any(fnmatchcase(each, pattern) for each in names for pattern in patterns)


def _folded(text: str) -> str:
    """macOS writes ü as two characters, and Windows a path with backslashes."""
    return unicodedata.normalize("NFC", text).casefold().replace("\\", "/")
