"""Maccor text exports. `TestTime` is a count of days and h:m:s, or a number with no unit."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

MACCOR = Format(
    name="maccor",
    marks=[{"DPt Time"}, {"Rec", "Cyc"}, {"Rec", "Cycle C"}, {"Cyc", "Amps", "Volts"}],
    columns={
        c.TIME: ["Test Time", "Test (unit)"],
        s.STEP_TIME: ["Step Time", "Step (unit)"],
        c.UNIX_TIME: ["DPt Time"],
        c.CYCLE: ["Cyc#", "Cycle C", "Cycle P"],
        s.STATE: ["State", "Md"],
        c.SURFACE_TEMPERATURE: ["Temp 1", "Aux*(unit)"],
        c.AMBIENT_TEMPERATURE: ["EV Temp"],
    },
)
