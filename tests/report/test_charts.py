from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plotly.graph_objects import Figure

from socpipe.report.chart import Axis, Band, Chart, Dots, Heatmap, Line, Rule, Spans
from socpipe.report.image import Drawing, Scale, render_image
from socpipe.report.interactive import plotly_figure

TIME, VOLTS = Axis("Time", "s", limits=(0, 10)), Axis("Voltage", "V", limits=(3, 4))
DRAWING = Drawing.of(Chart("", TIME, VOLTS, []))


def test_a_line_runs_from_corner_to_corner_with_higher_values_on_top():
    assert DRAWING.path(Line([0, 5, 10], [3, 3.75, 4])) == "M0 200 340 50 680 0"


def test_a_missing_value_breaks_a_line_instead_of_being_bridged():
    line = Line([0, 1, 5, 9, 10], [3, 3, np.nan, 4, 4])
    assert DRAWING.path(line) == "M0 200 68 200M612 0 680 0"


def test_a_band_goes_out_along_its_top_and_back_along_its_bottom():
    assert DRAWING.path(Band([0, 10], [3, 3], [4, 3.5])) == "M0 0 680 100 680 200 0 200z"


def test_dots_beyond_the_axes_are_left_out():
    assert DRAWING.dots(Dots([2.5, 11], [3.9, 3.5])) == [(170, 20)]


def test_a_logarithmic_axis_puts_the_geometric_mean_halfway():
    scale = Scale(0.1, 10, logarithmic=True)
    assert scale.share(1) == pytest.approx(0.5)
    assert scale.ticks() == pytest.approx([0.1, 0.2, 0.5, 1, 2, 5, 10])


@given(st.lists(st.floats(-1e9, 1e9) | st.just(np.nan), max_size=5))
def test_an_axis_holds_every_value_and_has_a_few_ticks(values):
    values = np.array(values)
    scale = Scale.fitting(Axis("x", ""), values)
    assert 2 <= len(scale.ticks()) <= 7
    shares = scale.share(np.append(values[np.isfinite(values)], scale.ticks()))
    assert ((shares > -1e-6) & (shares < 1 + 1e-6)).all()


def test_an_image_is_well_formed_whatever_its_title_holds():
    image = ElementTree.fromstring(render_image(Chart("</svg>&\x01", TIME, VOLTS, [Line([], [])])))
    assert {"</svg>&\ufffd", "Time (s)", "Voltage (V)"} <= set(image.itertext())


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
