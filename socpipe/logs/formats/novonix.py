"""Novonix UHPC: `[Summary]`, `[Protocol]`, then the table under `[Data]`."""

from socpipe import columns as c
from socpipe.logs.formats.format import Format

NOVONIX = Format(
    name="novonix",
    marks=[{"Run Time", "Potential"}, {"Run Time", "Date and Time", "Cycle Number"}],
    columns={c.STEP_ID: ["Step Number"], c.NET_CAPACITY: ["Capacity"]},
    not_columns=["Step Type"],
)
