"""`socpipe plot`, and the thinning beneath it."""

import json
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from socpipe import columns
from socpipe.cli import app
from socpipe.data_contracts import LabelledLog, Suites, check_logs
from socpipe.data_contracts.logs import locate_breaches
from socpipe.errors import SocpipeError, UsageError
from socpipe.evaluation.results import extreme_rows
from socpipe.history import label_alone
from socpipe.notes import Note
from socpipe.pipeline.plot import Thinner, compare_with_logged_soc
from socpipe.report.log import LogPicture, render_log_page
from socpipe.settings import Settings
from socpipe.simulation import simulate
from tests.report.records import HOSTILE


def thinned(batches, name="log", notes=()):
    thinner = Thinner()
    list(thinner.taking(batches))
    return thinner.filled_in(LogPicture(name, "bdf", list(notes)))


def plot(*arguments):
    result = CliRunner().invoke(
        app, ["plot", *map(str, arguments), "--json"], catch_exceptions=False
    )
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def faulty():
    """Voltage is stuck from 600 s to 1,500 s, and nothing is logged from 2,000 s to 2,400 s."""
    log = simulate("aggressive", 25, seed=0, duration_s=3000).drop(columns.REFERENCE_SOC)
    time_s = pl.col(columns.TIME)
    stuck = pl.when(time_s.is_between(600, 1500, "none")).then(None).otherwise(columns.VOLTAGE)
    log = log.with_columns(stuck.forward_fill().alias(columns.VOLTAGE))
    return log.filter(~time_s.is_between(2000, 2400, "none"))


@given(st.lists(st.tuples(st.floats(0, 1e4), st.floats(-9, 9)), min_size=1), st.integers(8, 40))
def test_thinning_keeps_the_ends_and_the_extremes_within_its_budget(samples, most):
    intervals_s, values = np.array(samples * 7).T
    rows = extreme_rows(np.cumsum(intervals_s), values, most)
    assert len(rows) <= most
    assert (rows[0], rows[-1], list(rows)) == (0, len(values) - 1, sorted(set(rows)))
    assert (values[rows].min(), values[rows].max()) == (values.min(), values.max())


def test_a_thinly_logged_charge_keeps_its_rows_beside_a_densely_logged_drive():
    time_s = np.append(np.arange(100_000) / 10, 10_000 + 60 * np.arange(170))
    rows = extreme_rows(time_s, np.sin(time_s), 2000)
    assert (rows >= 100_000).sum() == 170


def test_every_spike_of_a_long_log_is_drawn_and_the_page_stays_small():
    rng, rows = np.random.default_rng(0), 600_000
    names = (*columns.REQUIRED[1:], *columns.OPTIONAL[:2], columns.REFERENCE_SOC)
    names += (columns.LOGGED_SOC, columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)
    log = {columns.TIME: np.arange(rows, dtype=float)} | {name: rng.random(rows) for name in names}
    spikes = np.arange(77, rows, 20_011)
    log[columns.VOLTAGE][spikes] = 2 + rng.random(len(spikes))
    picture = thinned(pl.DataFrame(log).iter_slices(250_000))
    assert picture.rows == rows
    time_s, voltage_v = picture.signals[columns.VOLTAGE]
    assert list(time_s[voltage_v > 1]) == list(spikes)
    assert len(render_log_page(picture).encode()) < 6_000_000


def test_a_line_breaks_at_a_gap_and_where_a_sensor_died_but_not_between_its_slow_readings():
    time_s = np.append(np.arange(1000.0), np.arange(5000.0, 6000.0))
    reading = np.where((time_s % 10 == 0) & ((time_s < 300) | (time_s >= 700)), 25.0, np.nan)
    picture = thinned([pl.DataFrame({columns.TIME: time_s, columns.SURFACE_TEMPERATURE: reading})])
    drawn_s = picture.signals[columns.SURFACE_TEMPERATURE][0]
    assert list(drawn_s[np.flatnonzero(np.isnan(drawn_s)) - 1]) == [290, 990]


def test_the_marked_rows_are_those_that_great_expectations_finds(faulty, tmp_path):
    own = [
        {"type": f"expect_column_{kind}", "description": kind, "kwargs": kwargs}
        for kind, kwargs in {
            "values_to_be_between": {"column": columns.TIME, "min_value": 5, "strict_min": True},
            "values_to_not_be_in_set": {"column": columns.TIME, "value_set": [70.0, 80.0]},
            "values_to_not_be_null": {"column": columns.SURFACE_TEMPERATURE, "mostly": 0.5},
        }.items()
    ]
    (tmp_path / "read_log.lab.json").write_text(json.dumps({"expectations": own}))
    cell, suites = Settings(capacity_ah=3.0), Suites(tmp_path)
    holed = pl.when(pl.col(columns.TIME) > 300).then(columns.SURFACE_TEMPERATURE)
    batches = [faulty.with_columns(holed)]
    alone = label_alone(batches.copy, cell)
    labelled, limits = list(alone.rows(batches.copy)), alone.labels.limits

    (outcomes,) = check_logs([LabelledLog(labelled, labelled.copy, limits, cell)], cell, suites)
    places = locate_breaches(labelled, limits, cell, suites)
    found = {p.rule.claim: p.rule.failed(str(p)).detail for p in places}
    expected = {o.expectation: o.detail for o in outcomes if not o.passed}
    assert found == expected
    assert len(found) >= 4
    (listed,) = (place for place in places if "not_be_in_set" in place.rule.claim)
    assert list(listed.stretches_s[0][:, 0]) == [70, 80]


def test_a_faulty_log_shows_its_fault_gap_and_anchor_on_linked_axes(faulty, tmp_path, browser):
    faulty.write_csv(tmp_path / "log.csv")
    result = plot(tmp_path / "log.csv", "--out", tmp_path / "log.html", "--capacity-ah", 3)
    assert any("The voltage sensor is stuck" in warning for warning in result["warnings"])

    chart = browser.open(tmp_path / "log.html").chart("log.csv")
    assert re.search(r"It breaks “voltage.* to 1,499.0 s", browser.hover(chart, ".bars .point"))
    assert "In 1 place, first at 2,000.0 s" in browser.text.replace("\xa0", " ")
    for words in ("Voltage (V)", "Current (A)", "Temp. (°C)", "SoC (%)", "anchor"):
        assert words in browser.text
    browser.zoom(chart)
    assert browser.run("return arguments[0].data.every(trace => !trace.xaxis)", chart)
    assert browser.faults() == []


def test_a_packs_log_is_judged_by_the_cell_and_shows_where_a_sample_was_dropped(faulty, tmp_path):
    sentinel = pl.when(pl.col(columns.TIME) == 300).then(-9999.0)
    pack_v = sentinel.otherwise(12 * pl.col(columns.VOLTAGE)).alias(columns.VOLTAGE)
    faulty.head(590).with_columns(pack_v).write_csv(tmp_path / "pack.csv")
    flags = ("--capacity-ah", 3, "--cells-in-series", 12)
    plot(tmp_path / "pack.csv", "--out", tmp_path / "pack.html", *flags)
    page = (tmp_path / "pack.html").read_text(encoding="utf-8")
    assert re.search(r"Bad samples were left out</th>\s*<td><p>In 1 place, first at 299.0", page)
    assert "The log meets every contract." in page


def test_a_logs_name_and_notes_stay_text_on_a_phone(faulty, browser):
    picture = thinned([faulty], HOSTILE + "x" * 99, [Note("repair", HOSTILE)])
    assert browser.open(render_log_page(picture), "phone").faults() == []
    assert browser.text.count(HOSTILE) == 2
    assert "Give --capacity-ah" in browser.text


@pytest.mark.parametrize(("width", "parts"), [(0.02, True), (0.3, False)])
def test_the_logs_own_soc_parts_from_the_estimate_where_it_leaves_the_interval(width, parts):
    time_s = np.arange(3000.0)
    soc = 0.9 - time_s / 5000
    log = pl.DataFrame({columns.TIME: time_s, columns.LOGGED_SOC: soc + 0.2 * (time_s >= 2000)})
    estimates = pl.DataFrame({"soc": soc, "soc_lower": soc - width, "soc_upper": soc + width})
    picture = thinned([log.hstack(estimates)])
    compare_with_logged_soc(picture, log, estimates)
    assert picture.flagged[-1].start_s.tolist() == [2000] * parts
    assert ("parts from the estimate at 2,000 s" in render_log_page(picture)) == parts


def test_a_wrong_call_is_refused_and_writes_nothing(faulty, tmp_path):
    faulty.write_csv(log := tmp_path / "log.html")
    with pytest.raises(UsageError, match=r"ends in \.html"):
        plot(log, "--out", tmp_path / "page.png")
    with pytest.raises(UsageError, match="the raw log"):
        plot(log, "--out", log)
    with pytest.raises(SocpipeError, match="no workspace"):
        plot(log, "--out", tmp_path / "page.html", "--workspace", tmp_path / "misspelt")
    assert list(tmp_path.iterdir()) == [log]
