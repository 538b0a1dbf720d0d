"""Digatron Battery Manager: units in a row of their own, or after a `#`."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

DIGATRON = Format(
    name="digatron",
    marks=[
        {"Prog Time"},
        {"Program Duration"},
        {"Program Time", "Status"},
        {"Progr. Zeit"},
        {"Programmdauer"},
    ],
    columns={
        c.TIME: ["Prog Time", "Program Duration", "Program Time", "Progr. Zeit", "Programmdauer"],
        c.UNIX_TIME: ["Zeitstempel", "Zeit"],
        c.STEP_ID: ["Schritt Nr."],
        c.NET_CAPACITY: ["Capacity", "AhAccu", "AhAkku", "AhBal"],
        s.CHARGED: ["AhCha", "AhLad"],
        s.DISCHARGED: ["AhDch", "AhEla"],
        c.SURFACE_TEMPERATURE: ["Temperature", "T1", "LogTemp*"],
    },
    cycle_counts_loops=True,
)
