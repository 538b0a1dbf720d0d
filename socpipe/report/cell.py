"""The identified cell as files: a page, its tables as CSV, and parameters for PyBaMM."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import polars as pl

from socpipe.evaluation.results import CellTables
from socpipe.evaluation.thevenin import TIME_CONSTANTS_S, Thevenin, VoltageFit
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Line, time_axis
from socpipe.report.page import render_page
from socpipe.runtime.card import Card, Sister


def cell_files(
    model_id: str,
    card: Card,
    tables: CellTables,
    thevenin: Thevenin,
    fits: Sequence[VoltageFit],
    simulated: bool = False,
    sisters: Sequence[Sister] = (),
) -> dict[str, str]:
    """Name -> text."""
    facts = {"model_id": model_id, "card": card, "taus_s": TIME_CONSTANTS_S}
    resistances = ("discharge_10s_ohm", "charge_10s_ohm", "discharge_600s_ohm")
    shown = {"cell": tables, "sisters": sisters, "fits": fits}
    return {
        "cell.html": render_page("cell.html.jinja", simulated, **facts, **shown),
        "ocv.csv": _csv(tables, ocv_volt=tables.ocv_v, hysteresis_volt=tables.hysteresis_v),
        "resistance.csv": _csv(tables, **{name: getattr(tables, name) for name in resistances}),
        "thevenin.csv": _thevenin_csv(thevenin),
        "pybamm_parameters.py": render_page("pybamm_parameters.py.jinja", simulated, **facts)
        + "\n",
    }


def voltage_charts(fit: VoltageFit) -> tuple[Chart, Chart]:
    time, unit_s = time_axis(fit.time_s[-1])
    x, (ecm_v, thevenin_v) = fit.time_s / unit_s, fit.modelled_v
    voltages = [
        Line(x, fit.measured_v, "measured", chart.INK, width=1),
        Line(x, ecm_v, "socpipe's circuit", width=1),
    ]
    errors = [
        Line(x, 1000 * (thevenin_v - fit.measured_v), "Thevenin circuit", chart.ORANGE, width=1),
        Line(x, 1000 * (ecm_v - fit.measured_v), "socpipe's circuit", width=1),
        chart.rule(x, 0),
    ]
    return (
        Chart(f"Voltage on {fit.name}", time, Axis("Voltage", "V"), voltages, 150),
        Chart(f"Error on {fit.name}", time, Axis("Error", "mV"), errors, 110),
    )


def _csv(tables: CellTables, **values: list[list[float]] | None) -> str:
    grid = product(tables.temperatures_c, tables.soc)
    frame = pl.DataFrame(list(grid), {"temperature_celsius": float, "soc": float}, orient="row")
    columns = {name: np.ravel(table) for name, table in values.items() if table}
    own = {name.replace("_volt", "_v"): name for name in columns}
    tested = {
        f"{own[k]}_tested": np.ravel(v) for k, v in tables.tested_by_table.items() if k in own
    }
    return frame.with_columns(**columns, tested=np.ravel(tables.tested), **tested).write_csv()


def _thevenin_csv(thevenin: Thevenin) -> str:
    grid = np.meshgrid(thevenin.temperatures_c, thevenin.currents_a, thevenin.soc, indexing="ij")
    values = (*grid, np.broadcast_to(thevenin.ocv_v, grid[0].shape))
    names = ("temperature_celsius", "current_ampere", "soc", "ocv_volt")
    columns = {name: table.ravel() for name, table in zip(names, values, strict=True)}
    for element, ohm in enumerate(thevenin.resistances_ohm.reshape(grid[0].size, -1).T):
        columns[f"r{element}_ohm"] = ohm
    return pl.DataFrame(columns).select(pl.all().round_sig_figs(7)).write_csv()
