"""The charts of the identified cell, for its own page and for a run's report."""

from typing import TYPE_CHECKING

import numpy as np

from socpipe.evaluation.results import CellTables
from socpipe.report import chart
from socpipe.report.chart import Axis, Band, Chart, Line, Mark, Rule, time_axis
from socpipe.report.wording import celsius

if TYPE_CHECKING:
    from socpipe.evaluation.thevenin import VoltageFit

_SOC = Axis("SoC", "%")
_COLD_TO_HOT = np.array([[0, 60, 140], [86, 180, 233], [230, 159, 0], [190, 50, 0]])


def open_circuit(tables: CellTables) -> list[Chart]:
    row, soc = tables.room_row, 100 * np.array(tables.soc)
    ocv_v, hysteresis_v = np.array(tables.ocv_v[row]), np.array(tables.hysteresis_v[row])
    marks: list[Mark] = [
        Band(soc, ocv_v - hysteresis_v, ocv_v + hysteresis_v, "after a discharge or a charge"),
        Line(soc, np.where(tables.tested[row], ocv_v, np.nan), "mean"),
        Line(soc, ocv_v, "mean", chart.BLUE, chart.DOTTED, width=1),
    ]
    known_c = tables.temperatures_c[row]
    title = "Open-circuit voltage" + ("" if known_c is None else f" at {celsius(known_c)}")
    if not np.any(tables.hysteresis_v):
        return [Chart(title, _SOC, Axis("Voltage", "V"), marks[1:], 220)]
    hysteresis = _by_temperature(tables, "hysteresis_v")
    return [
        Chart(title, _SOC, Axis("Voltage", "V"), marks, 220),
        Chart("Hysteresis", _SOC, Axis("Half the gap", "mV", from_zero=True), hysteresis, 220),
    ]


def resistances(tables: CellTables) -> list[Chart]:
    pulses = (
        (f"10 s of discharge at {-tables.discharge_a:.2g} A", "discharge_10s_ohm"),
        (f"10 s of charge at {tables.charge_a:.2g} A", "charge_10s_ohm"),
        (f"10 min of discharge at {-tables.discharge_a:.2g} A", "discharge_600s_ohm"),
    )
    axis = Axis("Resistance", "mΩ", from_zero=True)
    return [
        Chart(f"Resistance over {pulse}", _SOC, axis, _by_temperature(tables, table), 220)
        for pulse, table in pulses
        if getattr(tables, table)
    ]


def voltage(fit: "VoltageFit") -> tuple[Chart, Chart]:
    time, unit_s = time_axis(fit.time_s[-1])
    x, (ecm_v, thevenin_v) = fit.time_s / unit_s, fit.modelled_v
    voltages: list[Mark] = [
        Line(x, fit.measured_v, "measured", chart.INK, width=1),
        Line(x, ecm_v, "socpipe's circuit", width=1),
    ]
    errors: list[Mark] = [
        Line(x, 1000 * (thevenin_v - fit.measured_v), "Thevenin circuit", chart.ORANGE, width=1),
        Line(x, 1000 * (ecm_v - fit.measured_v), "socpipe's circuit", width=1),
        Rule(0, colour=chart.INK),
    ]
    return (
        Chart(f"Voltage on {fit.name}", time, Axis("Voltage", "V"), voltages, 150),
        Chart(f"Error on {fit.name}", time, Axis("Error", "mV"), errors, 110),
    )


def _by_temperature(tables: CellTables, name: str) -> list[Mark]:
    """In thousandths of the table's unit, from blue to red, and dotted where no test showed it."""
    table, tested = getattr(tables, name), tables.tested_by_table.get(name, tables.tested)
    marks: list[Mark] = []
    for place, (known_c, row) in enumerate(zip(tables.temperatures_c, table, strict=True)):
        share = place / max(len(table) - 1, 1)
        rgb = (np.interp(share, np.linspace(0, 1, 4), channel) for channel in _COLD_TO_HOT.T)
        colour = "#" + "".join(f"{round(value):02x}" for value in rgb)
        label = "" if known_c is None else celsius(known_c)
        soc, values = 100 * np.array(tables.soc), 1000 * np.array(row)
        marks.append(Line(soc, np.where(tested[place], values, np.nan), label, colour))
        marks.append(Line(soc, values, label, colour, chart.DOTTED, width=1))
    return marks
