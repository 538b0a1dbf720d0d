"""Gamry Framework `.DTA`: tagged settings, then a table with its units in a row of their own."""

from socpipe import columns as c
from socpipe.logs.formats.format import Format

GAMRY = Format(
    name="gamry",
    marks=[{"Pt", "T", "Vf"}],
    columns={c.TIME: ["T"], c.VOLTAGE: ["Vf"], c.CURRENT: ["Im"]},
    not_columns=["Vu", "Vm", "Sig", "Ach"],
)
