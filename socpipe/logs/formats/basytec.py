"""Basytec result files, whose header begins with a tilde."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

BASYTEC = Format(
    name="basytec",
    marks=[{"DataSet", "U", "I"}, {"Line", "Command", "U", "I"}],
    columns={
        s.STEP_TIME: ["t-Step"],
        c.STEP_ID: ["Line"],
        c.CYCLE: ["Cyc-Count"],
        s.STATE: ["Command"],
    },
    cycle_counts_loops=True,
)
