"""A log as a page: its signals on one time axis, and what was found in it, where it was found."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from socpipe import columns
from socpipe.arrays import Array
from socpipe.notes import Note
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Dots, Line, Mark, Spans, time_axis
from socpipe.report.page import render_page
from socpipe.report.wording import number

ERRORS = {name: f"{name}_error" for name in (columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)}
SIGNALS = (
    columns.VOLTAGE,
    columns.CURRENT,
    columns.SURFACE_TEMPERATURE,
    columns.AMBIENT_TEMPERATURE,
    columns.REFERENCE_SOC,
    columns.LOGGED_SOC,
    *ERRORS,
    *ERRORS.values(),
)
_MOST_MARKS = 500
_LANE_COLOURS = {
    "error": chart.VERMILION,
    "warning": chart.ORANGE,
    "apart": chart.BLUE,
    "dropped": chart.PURPLE,
    "gap": chart.GREY,
}


@dataclass(frozen=True)
class FlaggedRows:
    """One kind of finding, and the stretches of test time that it covers."""

    kind: str
    """error, warning, apart, dropped or gap."""
    what: str
    start_s: Array
    end_s: Array
    detail: str = ""


@dataclass
class LogPicture:
    """What a page shows of one log. Its size does not grow with the rows."""

    name: str
    format: str
    notes: list[Note]
    rows: int = 0
    most_points: int = 0
    signals: dict[str, Array] = field(default_factory=dict)
    """Of each of `SIGNALS`: times and values, with NaN where the line breaks."""
    flagged: list[FlaggedRows] = field(default_factory=list)
    anchors: list[tuple[float, float]] = field(default_factory=list)
    """Test time and SoC."""
    model_id: str | None = None
    against_logged_soc: str = ""
    checked: bool = False
    simulated: bool = False
    quarantined_because: str = ""


def render_log_page(picture: LogPicture) -> str:
    flagged = [rows for rows in picture.flagged if len(rows.start_s)]
    flagged.sort(key=lambda rows: list(_LANE_COLOURS).index(rows.kind))
    times_s = np.concatenate([time_s for time_s, _ in picture.signals.values()])
    duration_s = float(np.nanmax(times_s, initial=0) - np.nanmin(times_s, initial=np.inf))
    return render_page(
        "log.html.jinja",
        picture.simulated,
        picture=picture,
        flagged=flagged,
        duration_s=duration_s,
        panels=_panels(picture, flagged, max(duration_s, 1.0)),
    )


def _panels(picture: LogPicture, flagged: Sequence[FlaggedRows], duration_s: float) -> list[Chart]:
    time, unit_s = time_axis(duration_s)
    time = replace(time, quantity="Test time")

    def line(name: str, label: str, colour: str, scale: int = 1, dash: str = "") -> list[Mark]:
        time_s, values = picture.signals[name]
        return [Line(time_s / unit_s, scale * values, label, colour, dash, 1.2)] * bool(values.size)

    def with_interval(name: str, lower_name: str, upper_name: str) -> list[Mark]:
        if not (estimate := line(name, "estimate", chart.BLUE, 100)):
            return []
        time_s, lower, upper = _envelope(picture.signals[lower_name], picture.signals[upper_name])
        return [chart.band(time_s / unit_s, 100 * lower, 100 * upper, "95% interval"), *estimate]

    soc = with_interval(*ERRORS)
    soc += line(columns.LOGGED_SOC, "logged SoC", chart.PURPLE, 100)
    soc += line(columns.REFERENCE_SOC, "reference SoC", chart.INK, 100)
    if picture.anchors:
        time_s, known = np.array(picture.anchors[:: 1 + len(picture.anchors) // 5000]).T
        soc.append(Dots(time_s / unit_s, 100 * known, "anchor", chart.GREEN, radius=4))
    temperature = line(columns.AMBIENT_TEMPERATURE, "ambient", chart.SKY)
    temperature += line(columns.SURFACE_TEMPERATURE, "surface", chart.ORANGE)

    lanes = list(dict.fromkeys(rows.kind for rows in reversed(flagged)))
    found = [_spans(rows, lanes.index(rows.kind), duration_s, unit_s) for rows in flagged]
    panels: list[tuple[Axis, Sequence[Mark], int]] = [
        (Axis("", "", categories=lanes), found, 18 * len(lanes)),
        (Axis("Voltage", "V"), line(columns.VOLTAGE, "", chart.INK), 150),
        (Axis("Current", "A"), line(columns.CURRENT, "", chart.INK), 110),
        (Axis("Temp.", "°C"), temperature, 80),
        (Axis("SoC", "%"), soc, 130),
        (Axis("Error", "points"), with_interval(*ERRORS.values()), 80),
    ]
    return [Chart(picture.name, time, y, marks, height) for y, marks, height in panels if marks]


def _envelope(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The two bounds were thinned apart, and a band needs them at the same times."""
    time_s = np.union1d(lower[0], upper[0])
    time_s = time_s[np.isfinite(time_s)]
    breaks = np.searchsorted(time_s, lower[0, np.flatnonzero(np.isnan(lower[0])) + 1])
    bounds = (np.interp(time_s, *bound[:, np.isfinite(bound[0])]) for bound in (lower, upper))
    time_s, low, high = np.insert([time_s, *bounds], breaks, np.nan, axis=1)
    return time_s, low, high


def _spans(rows: FlaggedRows, lane: int, duration_s: float, unit_s: float) -> Spans:
    """Where there are too many to draw, those that lie close together are joined."""
    start_s, end_s = rows.start_s, rows.end_s
    if len(start_s) > _MOST_MARKS:
        apart = start_s[1:] - end_s[:-1] > duration_s / _MOST_MARKS
        start_s, end_s = start_s[np.append(True, apart)], end_s[np.append(apart, True)]
    names = [
        f"{rows.what}\n{' to '.join(dict.fromkeys([number(start, 1), number(end, 1)]))} s"
        for start, end in zip(start_s, end_s, strict=True)
    ]
    colour = _LANE_COLOURS[rows.kind]
    return Spans(start_s / unit_s, lane, "", colour, names=names, end=end_s / unit_s)
