"""Column names: the Battery Data Format's, then ours. Positive current charges the cell."""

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

REFERENCE_SOC = "reference_soc"
SOC = "soc"
SOC_LOWER = "soc_lower"
SOC_UPPER = "soc_upper"

REQUIRED = (TIME, VOLTAGE, CURRENT)
OPTIONAL = (
    SURFACE_TEMPERATURE,
    AMBIENT_TEMPERATURE,
    UNIX_TIME,
    CYCLE,
    STEP_ID,
    STEP_COUNT,
    NET_CAPACITY,
)
