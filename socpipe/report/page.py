"""Pages: single HTML files that load nothing, and in which every value is escaped.

A template gets a record, and calls the modules of `report` for its sentences and charts. A chart
goes on a page as the JSON that Plotly draws. `templates/page.js` hands it over.
"""

import gzip
import html
import math
import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from hashlib import sha256
from importlib import import_module
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from socpipe.arrays import Array
from socpipe.notes import counted, printable
from socpipe.report import chart as marks
from socpipe.report import wording
from socpipe.report.chart import GREY, GRID, INK, QUIET, Axis, Chart, Mark, plottable

_Json = dict[str, Any]

_MARGIN_PX = {"l": 56, "r": 12, "t": 28, "b": 44}
_PANEL_GAP_PX = 16
_LONGEST_LABEL = 40
_MOST_HELD_BYTES = 1_000_000
# Plotly would label every digit of a decade, and those overlap.
_LOG_TICKS = [digit * 10.0**decade for decade in range(-9, 9) for digit in (1, 3)]


def render_page(template: str, simulated: bool = False, **values: object) -> str:
    """Fill in a file of `templates/`. A page extends `base.html.jinja`."""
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
def scripts() -> dict[str, str]:
    """The browser runs no script but these two, whose hashes are `allowed`."""
    from plotly.offline import get_plotlyjs

    plotly = get_plotlyjs().encode()
    loader = files("socpipe.report").joinpath("templates/page.js").read_text(encoding="utf-8")
    hashes = (b64encode(sha256(script).digest()).decode() for script in (plotly, loader.encode()))
    packed = gzip.compress(plotly, compresslevel=4, mtime=0)  # 2 MB on the page in place of 5.
    allowed = " ".join(f"'sha256-{each}'" for each in hashes)
    return {"packed_plotly": b64encode(packed).decode(), "loader": loader, "allowed": allowed}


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
    for name in ("celsius", "duration", "number", "percent", "short_number"):
        environment.filters[name] = getattr(wording, name)
    environment.filters["counted"] = counted
    environment.globals.update(module=import_module, plotly_figure=plotly_figure, scripts=scripts)
    environment.globals.update(vars(environment.get_template("macros.html.jinja").module))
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
        "xaxis": _axis(panels[0].x) | {"showline": True},
    }
    if len(panels) > 1:
        layout["xaxis"] |= {"showspikes": True, "spikemode": "across", "spikethickness": 1}
    traces, listed, top_px = [], {""}, plot_px
    for number, panel in enumerate(panels, 1):
        y = f"y{number}" if number > 1 else "y"
        domain = [(top_px - panel.height_px) / plot_px, top_px / plot_px]
        layout[y.replace("y", "yaxis")] = _axis(panel.y) | {"domain": domain, "fixedrange": True}
        top_px -= panel.height_px + _PANEL_GAP_PX
        for mark in panel.marks:
            # Marks of one label share one entry in the legend, which hides them together.
            name, group = _text(wording.shortened(mark.label, _LONGEST_LABEL)), _text(mark.label)
            entry = {"name": name, "legendgroup": group, "showlegend": mark.label not in listed}
            traces.append(_trace(mark, panel) | entry | {"yaxis": y})
            listed.add(mark.label)
    layout["xaxis"]["anchor"] = y
    return {"data": traces, "layout": layout}


def _trace(mark: Mark, chart: Chart) -> _Json:
    names, place = mark.names or mark.label, f"{_hover(chart.x, 'x')}<br>{_hover(chart.y, 'y')}"
    name, each = (_text(names), ()) if isinstance(names, str) else ("%{hovertext}", names)
    trace: _Json = {
        "type": "scatter",
        "mode": "lines",
        "x": _packed(mark.x),
        "y": _packed(mark.y),
        "hovertext": [_text(words) for words in each],
        "hovertemplate": (f"<b>{name}</b><br>" if name else "") + f"{place}<extra></extra>",
    }
    match mark:
        case marks.Line():
            dash = ",".join(f"{length}px" for length in mark.dash.split()) or "solid"
            return trace | {"line": {"color": mark.colour, "width": mark.width, "dash": dash}}
        case marks.Dots():
            marker = {"color": mark.colour, "size": 2 * mark.radius}
            if mark.hollow:
                marker |= {"symbol": "circle-open", "line": {"width": 1.3}}
            return trace | {"mode": "markers", "marker": marker}
        case marks.Spans():
            start, end = plottable(mark.x), plottable(mark.end)
            return {
                "type": "bar",
                "orientation": "h",
                "base": start.tolist(),
                "x": (end - start).tolist(),
                "y": np.broadcast_to(plottable(mark.y), start.shape).tolist(),
                "width": 0.7,
                "marker": {"color": mark.colour, "line": {"color": mark.colour, "width": 1.5}},
                "hovertext": trace["hovertext"],
                "hovertemplate": f"{name}<extra></extra>",
            }
        case marks.Heatmap():
            hover = {"hovertemplate": f"<b>%{{text}} h</b><br>{place}<extra></extra>"}
            return {"x": trace["x"], "y": trace["y"], **hover, **_heatmap(mark.hours)}
    fill = {"fill": "toself", "fillcolor": mark.colour + "33", "hoveron": "points"}
    return trace | fill | {"line": {"width": 0}}


def _heatmap(hours: Array) -> _Json:
    decades = list(range(-2, 7))
    ticks = {"tickvals": decades, "ticktext": [f"{10.0**decade:g}" for decade in decades]}
    return {
        "type": "heatmap",
        "z": [[math.log10(value) if value > 0 else None for value in row] for row in hours],
        "text": [[f"{value:.3g}" if value > 0 else "" for value in row] for row in hours],
        "xgap": 1,
        "ygap": 1,
        "hoverongaps": False,
        "zmin": decades[0],
        "zmax": math.log10(hours.max(initial=0.1)),
        "colorscale": [[0, "#d6e9f5"], [1, "#004a75"]],
        "colorbar": {"title": {"text": "h"}, "thickness": 10, "outlinewidth": 0, **ticks},
    }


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
    elif axis.limits:
        found["range"] = plottable(axis.limits).tolist()
    return found


def _hover(axis: Axis, letter: str) -> str:
    digits = "" if axis.categories or axis.dates else ":,.6~g" if letter == "x" else ":,.5~g"
    unit = axis.unit.removesuffix(", log scale").removesuffix("no unit")
    return f"{_text(axis.quantity)} %{{{letter}{digits}}} {_text(unit)}".strip()


def _packed(values: ArrayLike) -> _Json:
    """As a typed array, which is a third of the size of decimals."""
    with np.errstate(over="ignore"):
        return {"dtype": "f4", "bdata": b64encode(plottable(values).astype("<f4").data).decode()}


def _text(words: str) -> str:
    """Plotly reads tags in any text, and `%{...}` in a template."""
    escaped = html.escape(printable(words), quote=False)
    return escaped.replace("%{", "%&#123;").replace("\n", "<br>")
