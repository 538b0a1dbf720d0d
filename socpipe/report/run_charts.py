"""The charts of a run, for its report and its artifacts alike: its models, and then its data."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.record import DriftEntry, LogEntry, ModelEntry
from socpipe.evaluation.results import (
    C_RATE_EDGES,
    SOC_BANDS,
    TEMPERATURE_BAND_C,
    Condition,
    Evaluation,
    ScoredTest,
)
from socpipe.report import chart
from socpipe.report.chart import (
    Axis,
    Band,
    Chart,
    Dots,
    Heatmap,
    Line,
    Mark,
    Rule,
    Spans,
    time_axis,
)
from socpipe.report.wording import celsius, duration, short_number
from socpipe.runtime.card import Card

# Colour and dash both differ, so that models can be told apart in grey print.
_STYLES = (
    (chart.BLUE, chart.SOLID),
    (chart.VERMILION, chart.DASHED),
    (chart.GREEN, chart.DASH_DOT),
    (chart.INK, chart.DOTTED),
    (chart.ORANGE, chart.SOLID),
    (chart.PURPLE, chart.DASHED),
    (chart.SKY, chart.DASH_DOT),
    (chart.GREY, chart.SOLID),
)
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

_Points = Callable[[Evaluation], list[tuple[float, float]]]


def trace(test: ScoredTest) -> tuple[Chart, Chart]:
    """SoC against time with its interval, and the error within that interval."""
    rows = test.trace
    time, unit_s = time_axis(rows.time_s[-1] - rows.time_s[0])
    x = (np.array(rows.time_s) - rows.time_s[0]) / unit_s
    reference, estimate, lower, upper = 100 * np.array(
        [rows.reference_soc, rows.soc, rows.soc_lower, rows.soc_upper]
    )
    soc: list[Mark] = [
        Band(x, lower, upper, "95% interval"),
        Line(x, estimate, "estimate"),
        Line(x, reference, "reference", chart.INK, chart.DASHED, width=1),
    ]
    error: list[Mark] = [
        Band(x, lower - reference, upper - reference, "95% interval"),
        Line(x, estimate - reference, "estimate"),
        Rule(y=0, colour=chart.INK),
    ]
    points = Axis("Error", "points", _error_limits(estimate - reference, upper - lower))
    return (
        Chart(f"SoC on {test.name}", time, Axis("SoC", "%"), soc, height_px=130),
        Chart(f"Error on {test.name}", time, points, error, height_px=110),
    )


def error_by_temperature(models: Sequence[ModelEntry]) -> Chart | None:
    def points(found: Evaluation) -> list[tuple[float, float]]:
        scores = found.by_temperature
        return sorted(
            (s.temperature_c, s.metrics.rmse_pct) for s in scores if s.temperature_c is not None
        )

    if len(points(models[0].held_out)) < 2:
        return None
    return _error_chart("Error by temperature", Axis("Temperature", "°C"), models, points)


def error_by_soc(models: Sequence[ModelEntry]) -> Chart:
    def points(found: Evaluation) -> list[tuple[float, float]]:
        return [(50 * (band.soc_from + band.soc_to), band.rmse_pct) for band in found.by_soc]

    return _error_chart("Error by SoC", Axis("Reference SoC", "%"), models, points)


def calibration(models: Sequence[ModelEntry]) -> Chart:
    def points(found: Evaluation) -> list[tuple[float, float]]:
        return [(100 * point.nominal, 100 * point.observed) for point in found.calibration]

    return Chart(
        "Coverage against its promise",
        Axis("Promised coverage", "%", limits=(0, 100)),
        Axis("Observed coverage", "%", limits=(0, 100)),
        [Line([0, 100], [0, 100], "ideal", "#c4cad3", width=4), *_each_model(models, points)],
        height_px=240,
    )


def learning_curves(card: Card) -> list[Chart]:
    """Training loss and validation error against time, where the estimator recorded them."""
    loss = [(point.seconds, point.training_loss) for point in card.learning_curve]
    error = [
        (point.seconds, point.validation_rmse_pct)
        for point in card.learning_curve
        if point.validation_rmse_pct is not None
    ]
    curves = (
        ("training loss", loss, Axis("Loss", "no unit", logarithmic=_spans_widely(loss))),
        ("validation error", error, _rmse_axis(error)),
    )
    charts = []
    for title, points, axis in curves:
        if len(points) > 1:
            kept = np.unique(np.linspace(0, len(points) - 1, _MOST_CURVE_POINTS).round())
            line = Line(*np.array(points)[kept.astype(int)].T)
            time = Axis("Training time", "s", from_zero=True)
            charts.append(Chart(f"{card.name}: {title}", time, axis, [line], height_px=120))
    return charts


def drift(entries: Sequence[DriftEntry]) -> list[Chart]:
    if not entries:
        return []
    first = min(entry.scored_at for entry in entries)
    days = np.array([(entry.scored_at - first).total_seconds() / 86400 for entry in entries])
    drifted = np.array([entry.drifted for entry in entries])
    measures = (
        ("Error", Axis("RMSE", "points", from_zero=True), [e.rmse_pct for e in entries]),
        ("Coverage", Axis("Share of time", "%", (0, 100)), [100 * e.coverage for e in entries]),
        (
            "Outside the training range",
            Axis("Share of time", "%", from_zero=True),
            [100 * e.outside_training_range for e in entries],
        ),
    )
    time = Axis(f"Time since {first:%Y-%m-%d}", "days")
    charts = []
    for title, axis, values in measures:
        marks = [
            Dots(days[~drifted], np.array(values)[~drifted], "no drift", hollow=True, radius=3),
            Dots(days[drifted], np.array(values)[drifted], "drift", chart.VERMILION, radius=4),
        ]
        charts.append(Chart(title, time, axis, marks, height_px=140))
    return charts


def _error_limits(error: Array, width: Array) -> tuple[float, float] | None:
    """Room for every error and the usual interval; a cold start's would flatten the rest."""
    reach = 1.1 * float(np.max(np.abs(error)) + np.median(width) / 2)
    return (-reach, reach) if 0 < reach < np.inf else None


def _error_chart(title: str, x: Axis, models: Sequence[ModelEntry], points: _Points) -> Chart:
    y = _rmse_axis([point for model in models for point in points(model.held_out)])
    return Chart(title, x, y, list(_each_model(models, points)), height_px=240)


def _rmse_axis(points: list[tuple[float, float]]) -> Axis:
    if _spans_widely(points):
        return Axis("RMSE", "points, log scale", logarithmic=True)
    return Axis("RMSE", "points", from_zero=True)


def _spans_widely(points: list[tuple[float, float]]) -> bool:
    values = [y for _, y in points]
    return bool(values) and 0 < _LOGARITHMIC_FROM_RATIO * min(values) < max(values)


def _each_model(models: Sequence[ModelEntry], points: _Points) -> Iterator[Mark]:
    for model, (colour, dash) in zip(models, cycle(_STYLES)):
        x, y = np.array(points(model.held_out)).reshape(-1, 2).T
        yield Line(x, y, model.card.name, colour, dash, width=2.6 if model is models[0] else 1.4)
        yield Dots(x, y, model.card.name, colour, radius=3 if model is models[0] else 2)


def timelines(logs: Sequence[LogEntry]) -> list[Chart]:
    """One for the logs with dates, and one for those without."""
    timed = sorted((log for log in logs if log.duration_s > 0), key=lambda log: log.name)
    charts = []
    if dated := [log for log in timed if log.start_unix_s is not None]:
        starts_s = [log.start_unix_s or 0.0 for log in dated]
        charts.append(_timeline("The campaign", Axis("Date", "", dates=True), dated, starts_s, 1))
    if undated := [log for log in timed if log.start_unix_s is None]:
        edges_s = np.cumsum([0, *(log.duration_s for log in undated)]).tolist()
        time, unit_s = time_axis(edges_s[-1])
        title = "Logs without dates, end to end in the order of their names"
        charts.append(_timeline(title, time, undated, edges_s[:-1], unit_s))
    return charts


def _timeline(
    title: str, x: Axis, logs: Sequence[LogEntry], starts_s: Sequence[float], unit_s: float
) -> Chart:
    roles = [role for role in _ROLE_COLOURS if any(log.role == role for log in logs)]
    marks = []
    for lane, role in enumerate(roles):
        own = [(log, at) for log, at in zip(logs, starts_s, strict=True) if log.role == role]
        own = own[:: math.ceil(len(own) / _MOST_SPANS_IN_A_ROLE)]
        start = [at / unit_s for _, at in own]
        end = [(at + log.duration_s) / unit_s for log, at in own]
        names = [
            f"{log.name}\n{duration(log.duration_s)}"
            + ("" if log.temperature_c is None else f" at {celsius(log.temperature_c)}")
            for log, _ in own
        ]
        marks.append(Spans(start, end, lane, role, _ROLE_COLOURS[role], names))
    return Chart(title, x, Axis("", "", categories=roles), marks, height_px=24 * len(roles))


class _Bands(NamedTuple):
    name: str
    axis: Axis
    middles: Sequence[float]
    place: Callable[[Condition], int | None]


def coverage_maps(conditions: Sequence[Condition]) -> list[Chart]:
    """Hours by each pair of SoC, temperature and current."""
    middles = [100 * (band + 0.5) / SOC_BANDS for band in range(SOC_BANDS)]
    soc = _Bands("SoC", Axis("SoC", "%"), middles, lambda each: each.soc_band)
    current, temperature = _current_bands(), _temperature_bands(conditions)
    if temperature is None:
        return [_map(conditions, soc, current)]
    pairs = ((soc, temperature), (soc, current), (temperature, current))
    return [_map(conditions, x, y) for x, y in pairs]


def _current_bands() -> _Bands:
    def named(low: float, high: float) -> str:
        if math.isinf(low) or math.isinf(high):
            return f"below {short_number(high)}" if low < 0 else f"above {short_number(low)}"
        return "rest" if low < 0 < high else f"{short_number(low)} to {short_number(high)}"

    names = [named(*edges) for edges in pairwise(C_RATE_EDGES)]
    axis = Axis("Current", "C-rate", categories=names)
    return _Bands("current", axis, range(len(names)), lambda each: each.c_rate_band)


def _temperature_bands(conditions: Sequence[Condition]) -> _Bands | None:
    known_c = [each.temperature_c for each in conditions if each.temperature_c is not None]
    if not known_c:
        return None
    lowest_c, highest_c = min(known_c), max(known_c)
    if lowest_c == highest_c:  # A band on its own would be drawn one degree wide.
        lowest_c, highest_c = lowest_c - TEMPERATURE_BAND_C, highest_c + TEMPERATURE_BAND_C
    middles_c = np.arange(lowest_c, highest_c + 1, TEMPERATURE_BAND_C).tolist()

    def place(each: Condition) -> int | None:
        return None if each.temperature_c is None else middles_c.index(each.temperature_c)

    return _Bands("temperature", Axis("Temperature", "°C"), middles_c, place)


def _map(conditions: Sequence[Condition], x: _Bands, y: _Bands) -> Chart:
    hours = np.zeros((len(y.middles), len(x.middles)))
    for each in conditions:
        if (row := y.place(each)) is not None and (column := x.place(each)) is not None:
            hours[row, column] += each.duration_s / 3600
    heatmap = Heatmap(x.middles, y.middles, hours, "h")
    return Chart(f"By {x.name} and {y.name}", x.axis, y.axis, [heatmap], height_px=220)
