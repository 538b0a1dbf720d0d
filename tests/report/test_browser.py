"""The report as a real browser lays it out, and as a reader uses it."""

import pytest

from socpipe.report import render_report
from tests.report.browser import SCREENS
from tests.report.records import HOSTILE, hostile_record, run_record


def test_the_report_answers_on_its_first_screen_zooms_and_follows_the_window(browser):
    browser.open(render_report(run_record(simulated=True)))
    chart = browser.chart("SoC on us06.csv")
    assert browser.x_range(chart) == pytest.approx([0, 120])
    browser.zoom(chart)
    assert browser.x_range(chart) == pytest.approx([30, 90], abs=1)
    assert "fusedReference SoC 25 %RMSE 1.5 points" in browser.hover(browser.chart("Error by SoC"))
    assert "mixed.csv" in browser.hover(browser.chart("The campaign"))

    for width, height in SCREENS.values():
        browser.resize(width, height)
        browser.wait_for(
            "[...document.querySelectorAll('.js-plotly-plot')]"
            ".every(plot => plot.layout.width == plot.clientWidth)"
        )
        end = "document.querySelector('.answers').getBoundingClientRect().bottom + scrollY"
        assert 200 < browser.run(f"return {end}") < height
        assert browser.faults() == []


def test_names_stay_text_and_folded_charts_are_drawn_when_they_unfold(browser):
    browser.open(render_report(hostile_record()), "phone", unfold=True)
    assert browser.faults() == []
    assert HOSTILE in browser.hover(browser.chart("Logs without dates"))
    assert browser.text.count(HOSTILE) >= 10
