"""Column names: the Battery Data Format's, then ours. Positive current charges the cell."""

from collections.abc import Iterable
from itertools import count, takewhile

TIME = "test_time_second"
VOLTAGE = "voltage_volt"
CURRENT = "current_ampere"

SURFACE_TEMPERATURE = "surface_temperature_celsius"
AMBIENT_TEMPERATURE = "ambient_temperature_celsius"
UNIX_TIME = "unix_time_second"
CYCLE = "cycle_count"
STEP_ID = "step_id"
STEP_COUNT = "step_count"
NET_CAPACITY = "net_capacity_ah"

LOGGED_SOC = "logged_soc"
"""The state of charge that the lab or the BMS wrote into the log, from 0 to 1."""
REFERENCE_SOC = "reference_soc"
SOC = "soc"
SOC_LOWER = "soc_lower"
SOC_UPPER = "soc_upper"
MODEL_FITS = "model_fits"

REQUIRED = (TIME, VOLTAGE, CURRENT)
OPTIONAL = (
    SURFACE_TEMPERATURE,
    AMBIENT_TEMPERATURE,
    UNIX_TIME,
    CYCLE,
    STEP_ID,
    STEP_COUNT,
    NET_CAPACITY,
    LOGGED_SOC,
)


def cell_voltage(number: int) -> str:
    """The column of one cell in a pack's log. Cells are numbered from 1, with no holes."""
    return f"cell_{number}_voltage_volt"


def cell_voltages(columns: Iterable[str]) -> list[str]:
    """Those of `columns` that hold the voltage of one cell in a pack, in the cells' order."""
    return list(takewhile(set(columns).__contains__, map(cell_voltage, count(1))))
