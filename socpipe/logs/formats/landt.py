"""Landt (LANHE) LAND and LANDdt."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

LANDT = Format(
    name="landt",
    marks=[
        {"channel_index", "test_time_s"},
        {"date_time_iso_string"},
        {"Record", "TestTime"},
        {"Index", "TestTime", "State"},
        {"SysTime", "TestTime"},
    ],
    not_columns=["channel_index"],
    date_order="month-first",
    spellings={"DPt-Time"},
    columns={
        c.TIME: ["Test Time", "Test (unit)"],
        c.UNIX_TIME: ["date_time_iso_string", "SysTime", "DPt-Time"],
        s.STATE: ["step_name", "Step-State", "WorkMode"],
        c.SURFACE_TEMPERATURE: ["temperature_1", "AuxTemp*"],
    },
)
