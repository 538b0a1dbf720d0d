from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socpipe.report.chart import Axis, Band, Chart, Dots, Line
from socpipe.report.page import render_image
from socpipe.report.scale import Scale
from socpipe.report.svg import Drawing

TIME, VOLTS = Axis("Time", "s", limits=(0, 10)), Axis("Voltage", "V", limits=(3, 4))
DRAWING = Drawing.of(Chart("", TIME, VOLTS, []))


def test_a_line_runs_from_corner_to_corner_with_higher_values_on_top():
    assert DRAWING.line(Line([0, 5, 10], [3, 3.75, 4])) == "M0 2000l1000-1500 1000-500"


def test_a_missing_value_breaks_a_line_instead_of_being_bridged():
    line = Line([0, 1, 5, 9, 10], [3, 3, np.nan, 4, 4])
    assert DRAWING.line(line) == "M0 2000l200 0M1800 0l200 0"


def test_a_band_goes_out_along_its_top_and_back_along_its_bottom():
    assert DRAWING.band(Band([0, 10], [3, 3], [4, 3.5])) == "M0 0l2000 1000 0 1000-2000 0z"


def test_dots_beyond_the_axes_are_left_out():
    assert DRAWING.dots(Dots([2.5, 11], [3.9, 3.5])) == [("25.00%", "10.00%")]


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
