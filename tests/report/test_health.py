import numpy as np
import polars as pl

from socpipe.ageing.assess import assess_health
from socpipe.ageing.cycles import Cycles
from socpipe.report.health import fade, summarise_health
from socpipe.report.page import render_page
from socpipe.settings import Settings
from tests.ageing.cycling import cycles_of, noisy


def page_of(record):
    return render_page("health.html.jinja", record.simulated, record=record)


def record(name="cell", **settings):
    frame = cycles_of(noisy(np.linspace(2.0, 1.8, 60))).frame
    reason = pl.when(pl.col("cycle_count") == 7).then(pl.lit("outlier"))
    cycles = Cycles.of(name, frame.with_columns(excluded_because=reason))
    return assess_health(cycles, Settings(capacity_ah=2.0, **settings))


def test_the_chart_shows_measured_and_excluded_cycles_forecast_band_and_threshold():
    marks = {mark.label: mark for mark in fade(record(last_cycle=50, horizon=20)).marks}
    assert (len(marks["Measured"].x), list(marks["Excluded"].x)) == (49, [7])
    assert list(marks["Measured later, unseen"].x) == list(range(51, 61))
    assert list(marks["Forecast"].x) == list(marks["95% band"].x[:20]) == list(range(51, 71))
    assert marks["End of life"].y == [1.6, 1.6]


def test_page_and_summary_say_how_many_were_excluded_and_that_life_outlasts_the_horizon():
    found = record(horizon=10)
    assert summarise_health(found)["Remaining life"] == "more than 10 cycles"
    page = page_of(found)
    assert "59 used, 1 excluded (outlier: 1)" in page
    assert "more than 10" in page


def test_a_cells_name_stays_text():
    page = page_of(record("<b>7</b>"))
    assert "&lt;b&gt;7" in page
    assert "<b>7" not in page


def test_the_page_says_that_a_cell_is_past_its_end_of_life_and_that_it_is_simulated():
    page = page_of(record(end_of_life=0.95, simulated=True))
    assert "past its end of life" in page
    assert "The data is simulated" in page
