"""What a file's column can mean: the columns that we keep, and those that they are made from."""

from collections.abc import Collection
from enum import IntEnum

from socpipe.columns import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    CYCLE,
    LOGGED_SOC,
    NET_CAPACITY,
    OPTIONAL,
    REQUIRED,
    STEP_COUNT,
    STEP_ID,
    SURFACE_TEMPERATURE,
    TIME,
    UNIX_TIME,
    VOLTAGE,
    cell_voltages,
)

STEP_TIME = "step_time_second"
TIME_OF_DAY = "time_of_day_second"
DAY = "day"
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
DROPPED = "dropped"
"""1 in a row next to which bad samples were dropped, or in which one was blanked."""
FAULT = "fault"
BAD_VALUE = "bad_value"
"""What stood in a row that has a fault."""


class Fault(IntEnum):
    """The signal that is bad in a row which is to be dropped."""

    TIME = 1
    VOLTAGE = 2
    CURRENT = 3
    BOTH = 4
    """Voltage and current."""


MARKS = {DROPPED, FAULT, BAD_VALUE}
ELAPSED_CLOCKS = (TIME, STEP_TIME)
CLOCKS = (*ELAPSED_CLOCKS, UNIX_TIME)
COUNTS = (CYCLE, STEP_ID, STEP_COUNT)
TEMPERATURES = (AMBIENT_TEMPERATURE, SURFACE_TEMPERATURE)
COUNTERS = (NET_CAPACITY, CHARGED, DISCHARGED, CAPACITY)

# In the order in which they claim headers.
DIMENSIONS: dict[str, str | None] = {
    VOLTAGE: "voltage",
    COUNTER_ELECTRODE: "voltage",
    **dict.fromkeys((CURRENT, CHARGE_CURRENT, DISCHARGE_CURRENT), "current"),
    CHARGE_STEP: "charge",
    **dict.fromkeys((*COUNTS, STATE, CHANNEL, UNIX_TIME, FREQUENCY)),
    **dict.fromkeys(ELAPSED_CLOCKS, "time"),
    **dict.fromkeys(TEMPERATURES, "temperature"),
    **dict.fromkeys(COUNTERS, "charge"),
    LOGGED_SOC: "share",
}


def kept(signals: Collection[str]) -> list[str]:
    """Those that are columns of a log, in their order."""
    return [name for name in (*REQUIRED, *OPTIONAL) if name in signals] + cell_voltages(signals)


def first_clock(signals: Collection[str]) -> str:
    """The one that orders the rows best, before the others are made into test time."""
    return next(name for name in (TIME, UNIX_TIME, STEP_TIME) if name in signals)
