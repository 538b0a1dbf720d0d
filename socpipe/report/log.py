"""A log as a page: its signals on one time axis, and what was found in it, where it was found."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.evaluation.thinning import extreme_rows
from socpipe.history.labels.charge import changes, find_gaps, floats
from socpipe.notes import Note
from socpipe.report import chart
from socpipe.report.chart import Axis, Band, Chart, Dots, Line, Mark, Spans, time_axis
from socpipe.report.page import render_page
from socpipe.report.wording import number

_ERRORS = {name: f"{name}_error" for name in (columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)}
_SIGNALS = (
    columns.VOLTAGE,
    columns.CURRENT,
    columns.SURFACE_TEMPERATURE,
    columns.AMBIENT_TEMPERATURE,
    columns.REFERENCE_SOC,
    columns.LOGGED_SOC,
    *_ERRORS,
    *_ERRORS.values(),
)
# Fewer missing rows than this are a sensor that is logged slowly, and the line goes on.
_HOLE_ROWS = 100
_MOST_MARKS = 500
_LANE_COLOURS = {
    "error": chart.VERMILION,
    "warning": chart.ORANGE,
    "dropped": chart.PURPLE,
    "gap": chart.GREY,
}


@dataclass(frozen=True)
class Place:
    """One kind of finding, and the stretches of test time that it covers."""

    kind: str
    """error, warning, dropped or gap."""
    what: str
    start_s: Array
    end_s: Array
    detail: str = ""


@dataclass
class LogPicture:
    """What a page shows of one log. Its memory does not grow with the rows."""

    name: str
    format: str
    notes: list[Note]
    most_points: int = 24_000
    """Of each measured signal. With this many a page stays under 6 MB."""
    places: list[Place] = field(default_factory=list)
    anchors: list[tuple[float, float]] = field(default_factory=list)
    """Test time and SoC."""
    model_id: str | None = None
    checked: bool = False
    quarantined_because: str = ""
    rows: int = 0
    _kept: dict[str, Array] = field(default_factory=lambda: defaultdict(lambda: np.empty((2, 0))))
    _holes_s: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    _gaps_s: list[Array] = field(default_factory=list)
    _last_s: Array = field(default_factory=lambda: np.empty(0))

    def taking(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Keep what is to be drawn of each batch, and hand it on."""
        for batch in batches:
            time_s = floats(batch, columns.TIME)
            joined_s = np.concatenate([self._last_s, time_s])
            gaps = find_gaps(changes(joined_s))
            self._gaps_s.append(np.array([joined_s[gaps - 1], joined_s[gaps]]))
            shown = batch
            if {columns.SOC, columns.REFERENCE_SOC} <= set(batch.columns):
                reference = pl.col(columns.REFERENCE_SOC)
                shown = batch.with_columns(**{e: pl.col(n) - reference for n, e in _ERRORS.items()})
            for name in set(_SIGNALS).intersection(shown.columns):
                self._keep(name, time_s, shown[name].cast(pl.Float64).to_numpy())
            self._last_s, self.rows = time_s[-1:], self.rows + len(batch)
            yield batch

    def _keep(self, name: str, time_s: Array, values: Array) -> None:
        if not (known := np.isfinite(values)).all():
            rows = np.flatnonzero(known)
            before_hole = rows[np.diff(rows, append=len(values)) > _HOLE_ROWS]
            self._holes_s[name] += time_s[before_hole].tolist()
            time_s, values = time_s[rows], values[rows]
        rows = extreme_rows(time_s, values, self.most_points)
        self._kept[name] = np.hstack([self._kept[name], [time_s[rows], values[rows]]])

    @property
    def gaps(self) -> Place:
        return Place("gap", "No rows were logged", *np.hstack(self._gaps_s))

    def signal(self, name: str) -> Array:
        """Times and values, with NaN where the line breaks."""
        kept = self._kept[name]
        is_estimated = name in (*_ERRORS, *_ERRORS.values())
        kept = kept[
            :, extreme_rows(kept[0], kept[1], self.most_points // (3 if is_estimated else 1))
        ]
        breaks_s = np.append(self.gaps.start_s[: self.most_points // 4], self._holes_s[name])
        at = np.unique(np.searchsorted(kept[0], breaks_s, side="right"))
        return np.insert(kept, at[(at > 0) & (at < kept.shape[1])], np.nan, axis=1)


def render_log_page(picture: LogPicture) -> str:
    places = [place for place in (*picture.places, picture.gaps) if len(place.start_s)]
    places.sort(key=lambda place: list(_LANE_COLOURS).index(place.kind))
    signals = {name: picture.signal(name) for name in _SIGNALS}
    times_s = np.concatenate([time_s for time_s, _ in signals.values()])
    duration_s = float(np.nanmax(times_s, initial=0) - np.nanmin(times_s, initial=np.inf))
    return render_page(
        "log.html.jinja",
        picture=picture,
        places=places,
        duration_s=duration_s,
        panels=_panels(picture, signals, places, max(duration_s, 1.0)),
    )


def _panels(
    picture: LogPicture, signals: dict[str, Array], places: Sequence[Place], duration_s: float
) -> list[Chart]:
    time, unit_s = time_axis(duration_s)
    time = replace(time, quantity="Test time")

    def line(name: str, label: str, colour: str, scale: int = 1, dash: str = "") -> list[Mark]:
        time_s, values = signals[name]
        return [Line(time_s / unit_s, scale * values, label, colour, dash, 1.2)] * bool(values.size)

    def with_interval(name: str, lower_name: str, upper_name: str) -> list[Mark]:
        if not (estimate := line(name, "estimate", chart.BLUE, 100)):
            return []
        time_s, lower, upper = _envelope(signals[lower_name], signals[upper_name])
        return [Band(time_s / unit_s, 100 * lower, 100 * upper, "95% interval"), *estimate]

    soc = with_interval(*_ERRORS)
    soc += line(columns.LOGGED_SOC, "logged SoC", chart.PURPLE, 100)
    soc += line(columns.REFERENCE_SOC, "reference SoC", chart.INK, 100)
    if picture.anchors:
        time_s, known = np.array(picture.anchors[:: 1 + len(picture.anchors) // 5000]).T
        soc.append(Dots(time_s / unit_s, 100 * known, "anchor", chart.GREEN, radius=4))
    temperature = line(columns.AMBIENT_TEMPERATURE, "ambient", chart.SKY)
    temperature += line(columns.SURFACE_TEMPERATURE, "surface", chart.ORANGE)

    lanes = list(dict.fromkeys(place.kind for place in reversed(places)))
    found = [_spans(place, lanes.index(place.kind), duration_s, unit_s) for place in places]
    panels: list[tuple[Axis, Sequence[Mark], int]] = [
        (Axis("", "", categories=lanes), found, 18 * len(lanes)),
        (Axis("Voltage", "V"), line(columns.VOLTAGE, "", chart.INK), 150),
        (Axis("Current", "A"), line(columns.CURRENT, "", chart.INK), 110),
        (Axis("Temp.", "°C"), temperature, 80),
        (Axis("SoC", "%"), soc, 130),
        (Axis("Error", "points"), with_interval(*_ERRORS.values()), 80),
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


def _spans(place: Place, lane: int, duration_s: float, unit_s: float) -> Spans:
    """Where there are too many to draw, those that lie close together are joined."""
    start_s, end_s = place.start_s, place.end_s
    if len(start_s) > _MOST_MARKS:
        apart = start_s[1:] - end_s[:-1] > duration_s / _MOST_MARKS
        start_s, end_s = start_s[np.append(True, apart)], end_s[np.append(apart, True)]
    names = [
        f"{place.what}\n{' to '.join(dict.fromkeys([number(start, 1), number(end, 1)]))} s"
        for start, end in zip(start_s, end_s, strict=True)
    ]
    return Spans(start_s / unit_s, end_s / unit_s, lane, "", _LANE_COLOURS[place.kind], names)
