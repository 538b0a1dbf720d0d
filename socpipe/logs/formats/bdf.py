"""The Battery Data Format, under its machine names or its labels (`Test Time / s`)."""

from socpipe import columns as c
from socpipe.logs.formats.format import Format

BDF = Format(
    name="bdf",
    marks=[{"voltage_volt", "current_ampere"}],
    spellings={"Test Time / s", "Voltage / V", "Current / A"},
    columns={c.SURFACE_TEMPERATURE: ["Surface Temperature", "Temperature T1"]},
    is_cycler=False,
)
