"""BioLogic EC-Lab and BT-Lab. `<I>` is the mean current since the row before."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

BIOLOGIC = Format(
    name="biologic",
    marks=[{"Ewe"}, {"Ewe-Ece"}, {"Ecell", "Ns"}, {"Ecell", "ox/red"}, {"Ecell", "Q-Qo"}],
    columns={
        c.VOLTAGE: ["Ecell", "Ewe-Ece", "Ewe"],
        s.COUNTER_ELECTRODE: ["Ece"],
        s.CHARGE_STEP: ["dq"],
        c.STEP_ID: ["Ns"],
        c.NET_CAPACITY: ["Q-Qo"],
    },
    not_columns=["mode"],
    date_order="month-first",
    start_label="Acquisition started on",
    counter_is_exact=True,
    rest_only_mark="mode",
)
