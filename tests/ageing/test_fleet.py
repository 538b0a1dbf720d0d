import numpy as np
import pytest

from socpipe.ageing.assess import assess_health
from socpipe.ageing.fleet import assess_fleet, find_knee
from socpipe.ageing.tables import read_capacity_table
from socpipe.ageing.trend import Fade
from socpipe.report.fleet import summarise_fleet
from socpipe.report.page import render_page
from socpipe.settings import Settings
from tests.ageing.cycling import cycles_of, noisy

SETTINGS = Settings(capacity_ah=2.0)
AGES = np.arange(1.0, 601)


def page_of(record):
    return render_page("fleet.html.jinja", record.simulated, record=record)


def cell(name, life, cycles=None):
    """It reaches 1.6 Ah at cycle `life`."""
    age = np.arange(1, (cycles or 1.05 * life) + 1) / life
    return cycles_of(noisy(2 - 0.1 * age - 0.3 * age**6, 0.0003, seed=life), name)


ENDED = [cell(f"old {life}", life) for life in (400, 450, 500, 550, 600, 650)]
CELLS = [cell("slow", 620, 200), cell("<b>fast</b>", 420, 200), cell("dud", 220), *ENDED[:3]]


@pytest.fixture(scope="module")
def fleet():
    return assess_fleet("lab", CELLS, SETTINGS, ENDED[3:])


def test_cells_are_ranked_by_remaining_life_and_early_failures_are_marked(fleet):
    assert list(fleet.cells) == ["dud", "old 400", "old 450", "old 500", "<b>fast</b>", "slow"]
    lives = [each.life_cycles for each in fleet.cells.values()]
    assert lives == pytest.approx([220, 400, 450, 500, 420, 620], rel=0.05)
    assert [name for name, each in fleet.cells.items() if each.early_failure] == ["dud"]


def test_a_cell_gets_what_health_gives_it_with_the_others_as_sisters(fleet):
    alone = assess_health(CELLS[0], SETTINGS, CELLS[1:] + ENDED[3:])
    ours = fleet.cells["slow"]
    assert (ours.soh, ours.remaining_life) == (alone.soh, alone.remaining_life)


def test_a_cell_left_out_is_forecast_as_if_its_later_cycles_were_unknown(fleet):
    trial = next(each for each in fleet.accuracy[0].trials if each.cell == "old 450")
    others = [each for each in CELLS + ENDED[3:] if each.name != "old 450"]
    blind = assess_health(cell("young", 450, 100), SETTINGS, others).remaining_life
    assert (trial.median, trial.lower) == (100 + blind.median, 100 + blind.lower)
    assert [len(each.trials) for each in fleet.accuracy] == [7, 7]


def test_a_copy_of_a_cell_is_no_sister_of_it(fleet):
    record = assess_fleet("lab", [*CELLS, cell("twin", 450)], SETTINGS, [*ENDED[3:], ENDED[0]])
    assert record.accuracy == fleet.accuracy
    assert record.cells["twin"].warnings == ["It is a copy of old 450."]
    assert "Sister old 400 is a copy" in record.warnings[0]


def test_a_fleet_that_is_all_young_claims_no_accuracy_and_no_life():
    record = assess_fleet("lab", [cell(str(life), life, 60) for life in (500, 600, 700)], SETTINGS)
    assert (record.accuracy, record.median_life_cycles) == ([], None)
    for each in record.cells.values():
        assert (each.remaining_cycles, each.early_failure) == (None, False)
        assert "cannot be foreseen" in each.warnings[0]
    assert "Until two cells or sisters have reached their end" in page_of(record)


@pytest.mark.parametrize(
    ("capacity_ah", "knee"),
    [
        (2 - 1e-4 * AGES - 1e-3 * np.maximum(AGES - 450, 0), 450),
        (2 - 0.02 * np.sqrt(AGES) - 2e-3 * np.maximum(AGES - 500, 0), 500),
        (2 - 5e-4 * AGES, None),
        (2 - 0.02 * np.sqrt(AGES), None),
        (np.full(600, 2.0), None),
    ],
)
def test_a_knee_is_found_where_the_fade_speeds_up_and_nowhere_else(capacity_ah, knee):
    found = find_knee(Fade(cycles_of(noisy(capacity_ah)).curve(), 2.0))
    assert found == (knee and pytest.approx(knee, abs=10))


def test_the_page_fits_a_phone_and_shows_names_as_text(fleet, browser):
    browser.open(page_of(fleet), "phone", unfold=True)
    assert browser.faults() == []
    assert "Next to fail\n<b>fast</b>" in browser.text
    assert "dud early failure knee at" in browser.text
    assert summarise_fleet(fleet)["Early failures"] == "dud"


def test_the_page_of_a_simulated_fleet_says_so(fleet):
    record = assess_fleet("lab", CELLS[:1], Settings(capacity_ah=2.0, simulated=True))
    said = ["data is simulated" in page_of(each) for each in (record, fleet)]
    assert said == [True, False]


def test_real_cells_left_out_are_forecast_far_better_than_by_their_sisters_median(real_data):
    cells = [read_capacity_table(path, 1.1) for path in sorted(real_data.glob("fade/hust/*"))]
    early, half = assess_fleet("hust", cells, Settings(capacity_ah=1.1, end_of_life=0.82)).accuracy
    assert early.error < 0.75 * early.sisters_median_error
    assert half.error < 0.04
    assert min(early.coverage, half.coverage) > 0.88
    assert (early.width < 0.6, half.width < 0.25) == (True, True)
