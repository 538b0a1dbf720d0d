"""Digatron Battery Manager: units in a row of their own, or after a `#`."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

DIGATRON = Format(
    name="digatron",
    marks=[{"Prog Time"}, {"Program Duration"}, {"Program Time", "Status"}, {"Progr. Zeit"}],
    columns={
        c.TIME: ["Prog Time", "Program Duration", "Program Time", "Progr. Zeit"],
        c.NET_CAPACITY: ["Capacity", "AhAccu", "AhAkku", "AhBal"],
        s.CHARGED: ["AhCha"],
        s.DISCHARGED: ["AhDch"],
        c.SURFACE_TEMPERATURE: ["Temperature", "T1", "LogTemp*"],
    },
    cycle_counts_loops=True,
)
