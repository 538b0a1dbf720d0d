from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
from plotly.graph_objects import Figure

from socpipe.report.chart import Axis, Band, Chart, Dots, Heatmap, Line, Rule, Spans, render_image
from socpipe.report.page import plotly_figure

TIME, VOLTS = Axis("Time", "s", limits=(0, 10)), Axis("Voltage", "V", limits=(3, 4))
LOG = Axis("RMSE", "points", logarithmic=True)


def image(*charts):
    return ElementTree.fromstring(render_image(*charts))


def test_a_missing_value_breaks_a_line_and_higher_values_lie_on_top():
    line = Line([0, 1, 5, 9, 10], [3, 3, np.inf, 4, 4], colour="#123456")
    paths = image(Chart("", TIME, VOLTS, [line])).findall(".//{*}path")
    (path,) = (each.get("d").split() for each in paths if "#123456" in each.get("style", ""))
    assert path[::3] == ["M", "L", "M", "L"]
    assert float(path[2]) - float(path[8]) == pytest.approx(200)


def test_a_logarithmic_axis_has_plain_numbers_and_a_label_is_listed_once():
    marks = [Line([0, 1], [0.1, 10], "gru"), Dots([0], [1], "gru"), Band([0], [1], [2], "_band")]
    words = [text.strip() for text in image(Chart("", TIME, LOG, [*marks, Rule(3)])).itertext()]
    assert {"0.1", "0.2", "0.5", "1", "2", "5", "10", "_band"} <= set(words)
    assert words.count("gru") == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[], [np.nan], [0.0], [-1e300, 1e300]])
def test_an_image_is_well_formed_whatever_its_title_and_values_hold(values):
    charts = (Chart("</svg>&\x01 $a$ 电池", TIME, y, [Line(values, values)]) for y in (VOLTS, LOG))
    assert {"</svg>&\ufffd $a$ 电池", "Time (s)", "Voltage (V)"} <= set(image(*charts).itertext())


def test_plotly_accepts_every_kind_of_mark_and_lists_a_label_once():
    marks = [Line([0], [3], "a"), Dots([0], [3], "a", hollow=True), Band([0], [3], [4], "b")]
    others = [Rule(3, "c"), Spans([0], [1], 0, "d"), Heatmap([0], [0], [[2]], "h")]
    figure = Figure(plotly_figure([Chart("", TIME, VOLTS, marks), Chart("", TIME, VOLTS, others)]))
    listed = [each.name for each in (*figure.data, *figure.layout.shapes) if each.showlegend]
    assert listed == ["a", "b", "d", "c"]
    assert figure.layout.yaxis2.domain[1] < figure.layout.yaxis.domain[0]


def test_a_band_has_no_width_across_a_break():
    band = Band([0, 1, 2, 3, 4], [1, 2, np.nan, 3, 4], [5, 6, np.nan, 7, 8])
    _, upper = plotly_figure([Chart("", TIME, VOLTS, [band])])["data"]
    x, y = (np.frombuffer(b64decode(upper[key]["bdata"]), "<f4").tolist() for key in "xy")
    assert (x, y) == ([0, 1, 1, 3, 3, 4], [5, 6, 2, 3, 7, 8])
