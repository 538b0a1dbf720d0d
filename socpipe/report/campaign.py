"""The charts of the data behind a run: when each test ran, and what training covers."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from socpipe.evaluation.record import LogEntry
from socpipe.evaluation.results import C_RATE_EDGES, SOC_BANDS, TEMPERATURE_BAND_C, Condition
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Heatmap, Spans, time_axis
from socpipe.report.wording import celsius, duration, short_number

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
