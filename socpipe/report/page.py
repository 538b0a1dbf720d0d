"""Pages: single HTML files that load nothing, and in which every value is escaped.

A chart goes on a page as the JSON that Plotly draws. `templates/page.js` hands it over.
"""

import gzip
import html
import math
import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from socpipe.notes import printable
from socpipe.report import chart as marks
from socpipe.report import wording
from socpipe.report.chart import GREY, GRID, INK, QUIET, Axis, Chart, Mark, plottable
from socpipe.signals import Runs

_Json = dict[str, Any]

_MARGIN_PX = {"l": 56, "r": 12, "t": 28, "b": 44}
_PANEL_GAP_PX = 16
_LONGEST_LABEL = 40
_MOST_HELD_BYTES = 1_000_000
# Plotly would label every digit of a decade, and those overlap.
_LOG_TICKS = [digit * 10.0**decade for decade in range(-9, 9) for digit in (1, 3)]


class Scripts(NamedTuple):
    packed_plotly: str
    """Gzip in base64: 2 MB in place of 5."""
    loader: str
    allowed: str
    """The hashes of the two. The browser runs no other script."""


def render_page(template: str, simulated: bool = False, **values: object) -> str:
    """Fill in a file of `templates/`. A page extends `base.html.jinja`, and may call `figure`."""
    return printable(_environment().get_template(template).render(values, simulated=simulated))


def charts_of(pages: Iterable[tuple[str, bytes]]) -> Iterator[tuple[str, str]]:
    """The chart of each page that we made, for another page to hold, while there is room."""
    room = _MOST_HELD_BYTES
    for name, page in pages:
        if chart := re.search(b"<figure>.*?</figure>", page, re.DOTALL):
            if (room := room - len(chart[0])) < 0:
                return
            yield name, chart[0].decode()


@cache
def scripts() -> Scripts:
    from plotly.offline import get_plotlyjs

    plotly = get_plotlyjs().encode()
    loader = files("socpipe.report").joinpath("templates/page.js").read_text(encoding="utf-8")
    hashes = (b64encode(sha256(script).digest()).decode() for script in (plotly, loader.encode()))
    return Scripts(
        b64encode(gzip.compress(plotly, compresslevel=4, mtime=0)).decode(),
        loader,
        " ".join(f"'sha256-{each}'" for each in hashes),
    )


def _figure(*panels: Chart, titled: bool = True, legend: bool = True) -> object:
    """One chart, or several that share their x axis."""
    plot: Any = _environment().globals["plot"]
    return plot(panels[0].title, plotly_figure(panels, legend), titled)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("socpipe.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    for name in ("celsius", "counted", "duration", "number", "percent", "short_number"):
        environment.filters[name] = getattr(wording, name)
    macros = vars(environment.get_template("macros.html.jinja").module)
    environment.globals.update(macros, figure=_figure, scripts=scripts)
    return environment


def plotly_figure(panels: Sequence[Chart], legend: bool = True) -> _Json:
    """The charts one above the other. They zoom together, on the x axis of the first."""
    plot_px = sum(panel.height_px for panel in panels) + _PANEL_GAP_PX * (len(panels) - 1)
    layout: _Json = {
        "height": plot_px + _MARGIN_PX["t"] + _MARGIN_PX["b"],
        "margin": _MARGIN_PX,
        "font": {
            "family": "-apple-system, Segoe UI, Inter, Roboto, Arial, sans-serif",
            "size": 12,
            "color": QUIET,
        },
        "showlegend": legend,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "#fff", "font": {"color": INK}, "align": "left"},
        "barmode": "overlay",
        "shapes": [],
        "xaxis": _axis(panels[0].x) | {"showline": True},
    }
    if len(panels) > 1:
        layout["xaxis"] |= {"showspikes": True, "spikemode": "across", "spikethickness": 1}
    traces, listed, top_px = [], set(), plot_px
    for number, panel in enumerate(panels, 1):
        y = f"y{number}" if number > 1 else "y"
        domain = [(top_px - panel.height_px) / plot_px, top_px / plot_px]
        layout[y.replace("y", "yaxis")] = _axis(panel.y) | {"domain": domain, "fixedrange": True}
        top_px -= panel.height_px + _PANEL_GAP_PX
        for mark in panel.marks:
            # Marks of one label share one entry in the legend, which hides them together.
            label = getattr(mark, "label", "")
            entry = {"name": _text(_shortened(label)), "legendgroup": _text(label), "yref": y}
            if isinstance(mark, marks.Rule):
                shown = {"showlegend": bool(label) and label not in listed}
                layout["shapes"].append(_rule(mark) | entry | shown)
                listed.add(label)
            entry["yaxis"] = entry.pop("yref")
            for trace in _traces(mark, panel):
                if trace.setdefault("showlegend", bool(label) and label not in listed):
                    listed.add(label)
                traces.append(trace | entry)
    layout["xaxis"]["anchor"] = y
    return {"data": traces, "layout": layout}


def _traces(mark: Mark, chart: Chart) -> Iterator[_Json]:
    match mark:
        case marks.Line():
            line = {"color": mark.colour, "width": mark.width, "dash": _dash(mark.dash)}
            yield _points(chart, mark.x, mark.y, mark.name or mark.label) | {"line": line}
        case marks.Dots():
            marker = {"color": mark.colour, "size": 2 * mark.radius}
            if mark.hollow:
                marker |= {"symbol": "circle-open", "line": {"width": 1.3}}
            points = _points(chart, mark.x, mark.y, mark.names or mark.label)
            yield points | {"mode": "markers", "marker": marker}
        case marks.Band():
            yield from _band(mark, chart)
        case marks.Spans():
            yield _spans(mark, chart)
        case marks.Heatmap():
            yield _heatmap(mark, chart)
        case marks.Rule():
            # A shape does not widen an axis, so an unseen point does.
            unseen = {"x": [None], "y": [mark.y], "hoverinfo": "skip", "showlegend": False}
            yield {"type": "scatter", "mode": "lines", **unseen}


def _points(chart: Chart, x: ArrayLike, y: ArrayLike, names: str | Sequence[str]) -> _Json:
    place = f"{_hover(chart.x, 'x')}<br>{_hover(chart.y, 'y')}<extra></extra>"
    name, each = (_text(names), ()) if isinstance(names, str) else ("%{text}", names)
    return {
        "type": "scatter",
        "mode": "lines",
        "x": _packed(x, chart.x),
        "y": _packed(y, chart.y),
        "text": [_text(words) for words in each],
        "hovertemplate": f"<b>{name}</b><br>{place}" if name else place,
    }


def _band(band: marks.Band, chart: Chart) -> Iterator[_Json]:
    """Plotly fills across a break, so the upper edge drops onto the lower one there."""
    x, lower, upper = plottable(band.x), plottable(band.lower), plottable(band.upper)
    whole = np.isfinite(x + lower + upper)
    starts = np.cumsum(Runs.of(whole).lengths)[:-1]
    x, lower, upper = x[whole], lower[whole], upper[whole]
    at = np.repeat(starts, 2).astype(int)
    sides = at - np.tile([1, 0], len(starts))
    top = np.insert(x, at, x[sides]), np.insert(upper, at, lower[sides])
    edge = {"line": {"width": 0}}
    yield _points(chart, x, lower, band.label) | edge | {"showlegend": False}
    fill = {"fill": "tonexty", "fillcolor": band.colour + "33"}
    yield _points(chart, *top, band.label) | edge | fill


def _spans(spans: marks.Spans, chart: Chart) -> _Json:
    scale = 1000 if chart.x.dates else 1
    start, end = plottable(spans.start) * scale, plottable(spans.end) * scale
    return {
        "type": "bar",
        "orientation": "h",
        "base": start.tolist(),
        "x": (end - start).tolist(),
        "y": np.broadcast_to(plottable(spans.y), start.shape).tolist(),
        "width": 0.7,
        "marker": {"color": spans.colour, "line": {"color": spans.colour, "width": 1.5}},
        "hovertext": [_text(name) for name in spans.names] or _text(spans.label),
        "hovertemplate": "%{hovertext}<extra></extra>",
    }


def _heatmap(heatmap: marks.Heatmap, chart: Chart) -> _Json:
    values = plottable(heatmap.values)
    decades = range(-2, 7)
    return {
        "type": "heatmap",
        "x": plottable(heatmap.x).tolist(),
        "y": plottable(heatmap.y).tolist(),
        "z": [[math.log10(value) if value > 0 else None for value in row] for row in values],
        "text": [[f"{value:.3g}" if value > 0 else "" for value in row] for row in values],
        "xgap": 1,
        "ygap": 1,
        "hoverongaps": False,
        "zmin": -2,
        "zmax": math.log10(np.nanmax(values, initial=0.1)),
        "colorscale": [[0, "#d6e9f5"], [1, "#004a75"]],
        "colorbar": {
            "title": {"text": _text(heatmap.unit)},
            "thickness": 10,
            "outlinewidth": 0,
            "tickvals": list(decades),
            "ticktext": [f"{10.0**decade:g}" for decade in decades],
        },
        "hovertemplate": f"<b>%{{text}} {_text(heatmap.unit)}</b><br>{_hover(chart.x, 'x')}<br>"
        f"{_hover(chart.y, 'y')}<extra></extra>",
    }


def _rule(rule: marks.Rule) -> _Json:
    line = {"color": rule.colour, "width": 1, "dash": _dash(rule.dash)}
    across = {"xref": "paper", "x0": 0, "x1": 1, "y0": rule.y, "y1": rule.y}
    return {"type": "line", "line": line, "opacity": 1, **across}


def _axis(axis: Axis) -> _Json:
    found: _Json = {
        "type": "date" if axis.dates else "log" if axis.logarithmic else "linear",
        "title": {"text": _text(axis.title), "font": {"size": 12}, "standoff": 8},
        "gridcolor": GRID,
        "linecolor": GREY,
        "zeroline": False,
        "automargin": True,
        "exponentformat": "none",
        "rangemode": "tozero" if axis.from_zero else "normal",
    }
    if names := axis.categories:
        ticks = {"tickvals": list(range(len(names))), "ticktext": [_text(n) for n in names]}
        found |= ticks | {"range": [-0.5, len(names) - 0.5], "showgrid": False}
    if axis.logarithmic:
        found |= {"tickvals": _LOG_TICKS, "ticktext": [f"{tick:g}" for tick in _LOG_TICKS]}
    if axis.limits:
        found["range"] = (
            np.log10(axis.limits) if axis.logarithmic else plottable(axis.limits)
        ).tolist()
    return found


def _hover(axis: Axis, letter: str) -> str:
    digits = "" if axis.categories or axis.dates else ":,.6~g" if letter == "x" else ":,.5~g"
    unit = axis.unit.removesuffix(", log scale").removesuffix("no unit")
    return f"{_text(axis.quantity)} %{{{letter}{digits}}} {_text(unit)}".strip()


def _packed(values: ArrayLike, axis: Axis) -> _Json:
    """As a typed array, which is a third of the size of decimals."""
    dtype, scale = ("f8", 1000) if axis.dates else ("f4", 1)
    with np.errstate(over="ignore"):
        array = (plottable(values) * scale).astype(f"<{dtype}")
    return {"dtype": dtype, "bdata": b64encode(array.tobytes()).decode()}


def _text(words: str) -> str:
    """Plotly reads tags in any text, and `%{...}` in a template."""
    escaped = html.escape(printable(words), quote=False)
    return escaped.replace("%{", "%&#123;").replace("\n", "<br>")


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else "…" + label[1 - _LONGEST_LABEL :]


def _dash(pattern: str) -> str:
    return ",".join(f"{length}px" for length in pattern.split()) or "solid"
