"""Arbin MITS Pro: `Test_Time(s)` in older exports, `Test Time (s)` in newer ones."""

from socpipe.logs.formats.format import Format

ARBIN = Format(
    name="arbin",
    marks=[
        {"Data_Point", "Test_Time"},
        {"Test_Time", "Step_Time", "Step_Index", "Date_Time"},
        {"Test_Time", "Cycle_Index", "Step_Index", "Charge_Capacity", "Discharge_Capacity"},
    ],
    date_order="month-first",
)
