"""What a file's column can hold, besides the standard columns, and what a user can state of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from socpipe import columns as c

STEP_TIME = "step_time_second"
TIME_OF_DAY = "time_of_day_second"
DAY_FIRST = "unix_time_if_day_first_second"
"""The other reading of the dates, until the whole column has shown which is right."""
CHARGED = "charging_capacity_ah"
DISCHARGED = "discharging_capacity_ah"
CAPACITY = "capacity_ah"
"""A column whose name leaves open whether it is a counter. It is used if it behaves like one."""
CHARGE_CURRENT = "charging_current_ampere"
DISCHARGE_CURRENT = "discharging_current_ampere"
CHARGE_STEP = "charge_since_last_row_ah"
COUNTER_ELECTRODE = "counter_electrode_volt"
"""Against the reference electrode, where the voltage column is the working electrode's."""
FREQUENCY = "frequency_hertz"
STATE = "state"
CHANNEL = "channel"
COMPLETE = "complete"
"""A capacity table's verdict on each cycle."""
DROPPED = "dropped"
"""1 in a row next to which bad samples were dropped, or in which one was blanked."""
BAD = "bad"
"""In a row that is to be dropped: 0 if its current is sound, 2 if neither it nor its voltage is."""

MARKS = {DROPPED, BAD}
ELAPSED_CLOCKS = (c.TIME, STEP_TIME)
CLOCKS = (*ELAPSED_CLOCKS, c.UNIX_TIME)
COUNTS = (c.CYCLE, c.STEP_ID, c.STEP_COUNT)
TEMPERATURES = (c.AMBIENT_TEMPERATURE, c.SURFACE_TEMPERATURE)
COUNTERS = (c.NET_CAPACITY, CHARGED, DISCHARGED, CAPACITY)

# In the order in which they claim headers.
DIMENSIONS: dict[str, str | None] = {
    c.VOLTAGE: "voltage",
    COUNTER_ELECTRODE: "voltage",
    **dict.fromkeys((c.CURRENT, CHARGE_CURRENT, DISCHARGE_CURRENT), "current"),
    CHARGE_STEP: "charge",
    **dict.fromkeys((*COUNTS, STATE, CHANNEL, c.UNIX_TIME, FREQUENCY, COMPLETE)),
    **dict.fromkeys(ELAPSED_CLOCKS, "time"),
    **dict.fromkeys(TEMPERATURES, "temperature"),
    **dict.fromkeys(COUNTERS, "charge"),
    c.LOGGED_SOC: "share",
}


@dataclass(frozen=True)
class Stated:
    """A plain copy of `LogFacts` and `CellSettings`, which load slower than most logs are read."""

    columns: Mapping[str, str | int] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    positive_current: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    ambient_temperature_celsius: float | None = None
    current_wraps_at_a: float | None = None
    max_bad_share: float | None = None
    capacity_ah: float | None = None
    cells_in_series: int = 1
    voltage_min_v: float | None = None
    voltage_max_v: float | None = None

    @property
    def left_out(self) -> set[str]:
        return {name for name, header in self.columns.items() if header == ""}
