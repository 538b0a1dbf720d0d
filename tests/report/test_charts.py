from xml.etree import ElementTree

import numpy as np
import pytest
from plotly.graph_objects import Figure

from socpipe.report.chart import Axis, Chart, Dots, Heatmap, Line, Spans, band, render_image, rule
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
    marks = [Line([0, 1], [0.1, 10], "gru"), Dots([0], [1], "gru"), band([0], [1], [2], "_band")]
    words = [
        text.strip() for text in image(Chart("", TIME, LOG, [*marks, rule([0, 1], 3)])).itertext()
    ]
    assert {"0.1", "0.2", "0.5", "1", "2", "5", "10", "_band"} <= set(words)
    assert words.count("gru") == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[], [np.nan], [0.0], [-1e300, 1e300]])
def test_an_image_is_well_formed_whatever_its_title_and_values_hold(values):
    charts = (Chart("</svg>&\x01 $a$ 电池", TIME, y, [Line(values, values)]) for y in (VOLTS, LOG))
    assert {"</svg>&\ufffd $a$ 电池", "Time (s)", "Voltage (V)"} <= set(image(*charts).itertext())


def test_plotly_accepts_every_kind_of_mark_and_lists_a_label_once():
    marks = [Line([0], [3], "a"), Dots([0], [3], "a", hollow=True), band([0], [3], [4], "b")]
    others = [rule([0], 3, "c"), Spans([0], 0, "d", end=[1]), Heatmap([0], [0], hours=np.eye(1))]
    figure = Figure(plotly_figure([Chart("", TIME, VOLTS, marks), Chart("", TIME, VOLTS, others)]))
    listed = [each.name for each in figure.data if each.showlegend]
    assert listed == ["a", "b", "c", "d"]
    assert figure.layout.yaxis2.domain[1] < figure.layout.yaxis.domain[0]


def test_a_band_has_no_width_across_a_break():
    area = band([0, 1, 2, 3, 4], [1, 2, np.nan, 3, 4], [5, 6, np.nan, 7, 8], "")
    np.testing.assert_array_equal(area.x, [0, 1, 1, 0, np.nan, 3, 4, 4, 3, np.nan])
    np.testing.assert_array_equal(area.y, [1, 2, 6, 5, np.nan, 3, 4, 8, 7, np.nan])
