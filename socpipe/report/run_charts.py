"""The charts of a run, for its report and its artifacts alike: its models, cell and data."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, cycle, pairwise

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.record import DriftEntry, LogEntry, ModelEntry
from socpipe.evaluation.results import (
    C_RATE_EDGES,
    SOC_BANDS,
    TEMPERATURE_BAND_C,
    CellTables,
    Condition,
    ScoredTest,
)
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Dots, Heatmap, Line, Mark, Spans, time_axis
from socpipe.report.wording import celsius, duration, short_number
from socpipe.runtime.card import Card

_LOGARITHMIC_FROM_RATIO = 15
_MOST_CURVE_POINTS = 200
_ROLE_COLOURS = {
    "quarantined": chart.VERMILION,
    "set aside": chart.GREY,
    "duplicate": chart.GREY,
    "unlabelled": chart.GREY,
    "held-out": chart.ORANGE,
    "validation": chart.GREEN,
    "training": chart.BLUE,
}
_MOST_SPANS_IN_A_ROLE = 1000
_SOC = Axis("SoC", "%")
_COLD_TO_HOT = np.array([[0, 60, 140], [86, 180, 233], [230, 159, 0], [190, 50, 0]])

_Points = Sequence[tuple[float, float]]


def trace(test: ScoredTest) -> tuple[Chart, Chart]:
    """SoC against time with its interval, and the error within that interval."""
    rows = test.trace
    time, unit_s = time_axis(rows.time_s[-1] - rows.time_s[0])
    x = (np.array(rows.time_s) - rows.time_s[0]) / unit_s
    reference, estimate, lower, upper = 100 * np.array(
        [rows.reference_soc, rows.soc, rows.soc_lower, rows.soc_upper]
    )
    soc = [
        chart.band(x, lower, upper, "95% interval"),
        Line(x, estimate, "estimate"),
        Line(x, reference, "reference", chart.INK, chart.DASHED, width=1),
    ]
    error = [
        chart.band(x, lower - reference, upper - reference, "95% interval"),
        Line(x, estimate - reference, "estimate"),
        chart.rule(x, 0),
    ]
    # Room for every error and the usual interval; a cold start's would flatten the rest.
    reach = 1.1 * float(np.max(np.abs(estimate - reference)) + np.median(upper - lower) / 2)
    points = Axis("Error", "points", (-reach, reach) if 0 < reach < np.inf else None)
    return (
        Chart(f"SoC on {test.name}", time, _SOC, soc, height_px=130),
        Chart(f"Error on {test.name}", time, points, error, height_px=110),
    )


def errors(models: Sequence[ModelEntry]) -> Iterator[Chart]:
    """By temperature, if there are several, and by SoC."""

    def against(name: str, x: Axis, points: Sequence[_Points]) -> Chart:
        return Chart(f"Error by {name}", x, _rmse_axis(*points), _each_model(models, points), 240)

    by_temperature = [
        sorted((s.temperature_c, s.metrics.rmse_pct) for s in scores if s.temperature_c is not None)
        for scores in (model.held_out.by_temperature for model in models)
    ]
    if len(by_temperature[0]) > 1:
        yield against("temperature", Axis("Temperature", "°C"), by_temperature)
    bands = (model.held_out.by_soc for model in models)
    by_soc = [[(50 * (b.soc_from + b.soc_to), b.rmse_pct) for b in own] for own in bands]
    yield against("SoC", Axis("Reference SoC", "%"), by_soc)


def calibration(models: Sequence[ModelEntry]) -> Chart:
    levels = (model.held_out.calibration for model in models)
    points = [[(100 * each.nominal, 100 * each.observed) for each in own] for own in levels]
    x, y = (Axis(f"{which} coverage", "%", (0, 100)) for which in ("Promised", "Observed"))
    marks = [Line([0, 100], [0, 100], "ideal", "#c4cad3", width=4), *_each_model(models, points)]
    return Chart("Coverage against its promise", x, y, marks, 240)


def learning_curves(card: Card) -> list[Chart]:
    """Training loss and validation error against time, where the estimator recorded them."""
    curve = card.learning_curve[:: 1 + len(card.learning_curve) // _MOST_CURVE_POINTS]
    loss = [(point.seconds, point.training_loss) for point in curve]
    error = [(p.seconds, p.validation_rmse_pct) for p in curve if p.validation_rmse_pct is not None]
    time = Axis("Training time", "s", from_zero=True)
    return [
        Chart(f"{card.name}: {title}", time, axis, [Line(*np.transpose(points))], height_px=120)
        for title, points, axis in (
            ("training loss", loss, Axis("Loss", "no unit", logarithmic=_spans_widely(loss))),
            ("validation error", error, _rmse_axis(error)),
        )
        if len(points) > 1
    ]


def drift(entries: Sequence[DriftEntry]) -> list[Chart]:
    if not entries:
        return []
    first = min(entry.scored_at for entry in entries)
    days = np.array([(entry.scored_at - first).total_seconds() / 86400 for entry in entries])
    drifted = np.array([entry.drifted for entry in entries])
    measures = {
        "Error": Axis("RMSE", "points", from_zero=True),
        "Coverage": Axis("Share of time", "%", (0, 100)),
        "Outside the training range": Axis("Share of time", "%", from_zero=True),
    }
    figures = [(e.rmse_pct, 100 * e.coverage, 100 * e.outside_training_range) for e in entries]
    time, charts = Axis(f"Time since {first:%Y-%m-%d}", "days"), []
    for (title, axis), values in zip(measures.items(), np.transpose(figures), strict=True):
        steady = Dots(days[~drifted], values[~drifted], "no drift", hollow=True, radius=3)
        drifting = Dots(days[drifted], values[drifted], "drift", chart.VERMILION, radius=4)
        charts.append(Chart(title, time, axis, [steady, drifting], height_px=140))
    return charts


def _rmse_axis(*curves: _Points) -> Axis:
    if _spans_widely(*curves):
        return Axis("RMSE", "points, log scale", logarithmic=True)
    return Axis("RMSE", "points", from_zero=True)


def _spans_widely(*curves: _Points) -> bool:
    values = [y for points in curves for _, y in points]
    return bool(values) and 0 < _LOGARITHMIC_FROM_RATIO * min(values) < max(values)


def _each_model(models: Sequence[ModelEntry], curves: Sequence[_Points]) -> list[Mark]:
    """Colour and dash both differ, so that models can be told apart in grey print."""
    marks: list[Mark] = []
    styles = cycle(chart.PALETTE), cycle(chart.DASHES)
    for model, points, colour, dash in zip(models, curves, *styles, strict=False):
        (x, y), is_first = np.reshape(points, (-1, 2)).T, model is models[0]
        marks.append(Line(x, y, model.card.name, colour, dash, width=2.6 if is_first else 1.4))
        marks.append(Dots(x, y, model.card.name, colour, radius=3 if is_first else 2))
    return marks


def open_circuit(tables: CellTables) -> list[Chart]:
    row, soc = tables.room_row, 100 * np.array(tables.soc)
    ocv_v, hysteresis_v = np.array(tables.ocv_v[row]), np.array(tables.hysteresis_v[row])
    marks = [
        chart.band(
            soc, ocv_v - hysteresis_v, ocv_v + hysteresis_v, "after a discharge or a charge"
        ),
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


def timelines(logs: Sequence[LogEntry]) -> list[Chart]:
    """One for the logs with dates, and one for those without."""
    timed = sorted((log for log in logs if log.duration_s > 0), key=lambda log: log.name)
    charts = []
    if dated := [(log, log.start_unix_s) for log in timed if log.start_unix_s is not None]:
        charts.append(_timeline("The campaign", Axis("Date", "", dates=True), 0.001, dated))
    if undated := [log for log in timed if log.start_unix_s is None]:
        edges_s = np.cumsum([0, *(log.duration_s for log in undated)]).tolist()
        title = "Logs without dates, end to end in the order of their names"
        placed = list(zip(undated, edges_s, strict=False))
        charts.append(_timeline(title, *time_axis(edges_s[-1]), placed))
    return charts


def _timeline(title: str, x: Axis, unit_s: float, logs: Sequence[tuple[LogEntry, float]]) -> Chart:
    """Each log comes with its start."""
    roles = [role for role in _ROLE_COLOURS if any(log.role == role for log, _ in logs)]
    marks = []
    for lane, role in enumerate(roles):
        own = [(log, at) for log, at in logs if log.role == role]
        own = own[:: math.ceil(len(own) / _MOST_SPANS_IN_A_ROLE)]
        start, end = np.transpose([(at, at + log.duration_s) for log, at in own]) / unit_s
        names = [
            f"{log.name}\n{duration(log.duration_s)}"
            + ("" if log.temperature_c is None else f" at {celsius(log.temperature_c)}")
            for log, _ in own
        ]
        marks.append(Spans(start, lane, role, _ROLE_COLOURS[role], names=names, end=end))
    return Chart(title, x, Axis("", "", categories=roles), marks, height_px=24 * len(roles))


def coverage_maps(conditions: Sequence[Condition]) -> list[Chart]:
    """Hours by each pair of SoC, temperature and current."""
    rows = [(c.soc_band, c.temperature_c, c.c_rate_band, c.duration_s / 3600) for c in conditions]
    soc_band, known_c, current_band, hours = np.array(rows, dtype=float).T
    # Each side has its axis, the edges of its bands, and where each condition lies.
    sides: dict[str, tuple[Axis, Array, Array]] = {}
    sides["SoC"] = _SOC, np.linspace(0, 100, SOC_BANDS + 1), 100 * (soc_band + 0.5) / SOC_BANDS
    if np.isfinite(known_c).any():
        lowest, highest = np.nanquantile(known_c, [0, 1]) / TEMPERATURE_BAND_C
        edges_c = TEMPERATURE_BAND_C * np.arange(lowest - 0.5, highest + 1)
        sides["temperature"] = Axis("Temperature", "°C"), edges_c, known_c
    current = Axis("Current", "C-rate", categories=[_named(*e) for e in pairwise(C_RATE_EDGES)])
    sides["current"] = current, np.arange(-0.5, len(C_RATE_EDGES) - 1, dtype=float), current_band
    charts = []
    for across, up in combinations(sides, 2):
        (x_axis, x_edges, x), (y_axis, y_edges, y) = sides[across], sides[up]
        binned = np.histogram2d(y, x, (y_edges, x_edges), weights=hours)[0]
        heatmap = Heatmap(x_edges, y_edges, hours=binned)
        charts.append(Chart(f"By {across} and {up}", x_axis, y_axis, [heatmap], height_px=220))
    return charts


def _named(low: float, high: float) -> str:
    """A band of C-rates."""
    if math.isinf(low) or math.isinf(high):
        return f"below {short_number(high)}" if low < 0 else f"above {short_number(low)}"
    return "rest" if low < 0 < high else f"{short_number(low)} to {short_number(high)}"
