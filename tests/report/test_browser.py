"""The report as a real browser lays it out, and as a reader uses it."""

from itertools import pairwise

import pytest

from socpipe.report.log import render_log_page
from socpipe.report.run import render_report
from socpipe.simulation import simulate
from tests.report.browser import SCREENS
from tests.report.records import HOSTILE, hostile_record, model, run_record
from tests.report.test_log import thinned

Y_RANGE = "return arguments[0].layout.yaxis.range"
BOXES = """return [...arguments[0].querySelectorAll(arguments[1])]
    .map(each => each.getBoundingClientRect()).filter(box => box.width)
    .map(box => [box.top, box.bottom, box.right])"""


def test_the_report_answers_on_its_first_screen_zooms_and_follows_the_window(browser):
    browser.open(render_report(run_record(simulated=True)))
    chart = browser.chart("SoC on us06.csv")
    assert browser.x_range(chart) == pytest.approx([0, 120])
    browser.zoom(chart)
    assert browser.x_range(chart) == pytest.approx([30, 90], abs=1)
    assert browser.run(Y_RANGE, chart) == pytest.approx([30, 80], abs=5)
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


def test_a_mailed_report_holds_its_faults_and_its_charts_fit_the_paper(browser):
    record, picture = run_record(), thinned([simulate("aggressive", 25, duration_s=600)], "bad.csv")
    record.logs[-1] = record.logs[-1].model_copy(update={"picture": "quarantine/bad.html"})
    record.models[1] = model("gru", 7, ("udds.csv", "us06.csv"))
    page = render_report(record, [("quarantine/bad.html", render_log_page(picture).encode())])
    assert browser.open(page, unfold=True).faults() == []
    assert browser.driver.find_element("link text", "Left out: 1 quarantined.")

    chart = browser.chart("bad.csv")
    whole = browser.run(Y_RANGE, chart)
    browser.zoom(chart)
    assert browser.run(Y_RANGE, chart) != whole
    browser.run("arguments[0].querySelector('[data-val=reset]').click()", chart)
    browser.wait_for("arguments[0].layout.xaxis.range[0] < 1", chart)
    assert browser.run(Y_RANGE, chart) == pytest.approx(whole)

    labels = sorted(browser.run(BOXES, browser.chart("Error by SoC"), ".ytick text"))
    assert len(labels) > 2
    assert all(above[1] < below[0] for above, below in pairwise(labels))

    # A printer lays the page out anew, and no script runs meanwhile.
    browser.run("Plotly.relayout = () => new Promise(() => {})")
    browser.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    browser.resize(690, 1000)
    edges = [right for *_, right in browser.run(BOXES, chart, ".nsewdrag")]
    browser.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert 600 < max(edges) <= 690
