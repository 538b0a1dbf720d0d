"""Bitrode VisuaLCN. Its counter restarts at each step."""

from socpipe import columns as c
from socpipe.logs.formats.format import Format

BITRODE = Format(
    name="bitrode",
    marks=[{"Exclude", "Loop", "Mode"}, {"Loop Counter #1", "Total Time"}],
    columns={c.NET_CAPACITY: ["Amp-Hours", "Capacity"]},
    date_order="month-first",
    cycle_counts_loops=True,
)
