import pytest

from socpipe.data_contracts import Suites, check_training_set
from socpipe.history.join import CellTest, SurveyedLog
from socpipe.history.parts import Part
from socpipe.history.survey import survey_log
from socpipe.settings import Settings
from tests.history.cycler import LFP, Cycler

CELL = Settings(capacity_ah=2.0)


def part(id, lowest_soc=0.1, temperature_c=25.0, shares_rows_with=(), **cell):
    cycler = Cycler(**cell).rest(60).current(-2.0, 3600 * (1 - lowest_soc))
    survey = survey_log([cycler.log()], CELL)
    test = CellTest.of(SurveyedLog(id=id, rows_id=id, file_name=id, survey=survey))
    test.temperature_c = temperature_c
    test.related_ids.update(shares_rows_with)
    return Part.of(Part.each_cycle(test))


# A test to learn from and some to hold out, which together break the expectation.
FAULTS = {
    "each test appears once": [part("a"), part("b"), part("b")],
    "no test shares rows with another side of the split": [
        part("a"),
        part("b", shares_rows_with="a"),
    ],
    "no test runs far below empty": [part(id, -0.3, capacity_ah=2.8) for id in "ab"],
    "training covers at least half of the SoC range": [part("a", 0.7), part("b", 0.7)],
    "tests that are scored stay within the SoC of training": [part("a", 0.4), part("b")],
    "tests that are scored stay within the temperatures of training": [
        part("a"),
        part("b", temperature_c=-10.0),
    ],
    "all tests have a temperature, or none has": [part("a"), part("b", temperature_c=None)],
    "all tests charge to the same voltage": [part("a"), part("b", curve=LFP)],
}


def broken(parts):
    roles = {each: "training" if each.id == "a" else "held-out" for each in parts}
    outcomes = check_training_set(roles, CELL, Suites())
    return [outcome.expectation for outcome in outcomes if not outcome.passed]


def test_there_is_a_fault_here_for_every_expectation():
    assert [rule.claim for rule in Suites().rules("training_set")] == list(FAULTS)


@pytest.mark.parametrize("temperature_c", [25.0, None])
def test_a_sound_split_passes_with_temperatures_or_without(temperature_c):
    assert broken([part(id, temperature_c=temperature_c) for id in "ab"]) == []


def test_a_lone_test_passes_and_so_does_one_without_labels():
    assert broken([part("a")]) == broken([part("a"), part("b", 0.8, soc=0.5)]) == []


@pytest.mark.parametrize("claim", FAULTS)
def test_an_expectation_rejects_the_set_that_breaks_it(claim):
    assert broken(FAULTS[claim]) == [claim]
