"""BioLogic EC-Lab and BT-Lab. `<I>` is the mean current since the row before."""

from socpipe import columns as c
from socpipe.logs.formats.format import Format

BIOLOGIC = Format(
    name="biologic",
    marks=[{"Ewe"}, {"Ecell", "Ns"}, {"Ecell", "ox/red"}, {"Ecell", "Q-Qo"}],
    columns={
        c.VOLTAGE: ["Ecell", "Ewe", "Ewe-Ece"],
        c.STEP_ID: ["Ns"],
        c.NET_CAPACITY: ["Q-Qo"],
    },
    not_columns=["mode"],
    date_order="month-first",
    start_label="Acquisition started on",
    rest_only_mark="mode",
)
