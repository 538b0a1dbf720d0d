"""Every expectation rejects a log that breaks it, with the real Great Expectations."""

import json
import re
from functools import partial

import numpy as np
import polars as pl
import pytest

from socpipe import columns
from socpipe.data_contracts import LabelledLog, Suites, check_logs
from socpipe.history import label_alone
from socpipe.settings import Settings
from socpipe.simulation import simulate

TIME, VOLTAGE, CURRENT = (pl.col(name) for name in columns.REQUIRED)
SURFACE, AMBIENT = pl.col(columns.SURFACE_TEMPERATURE), pl.col(columns.AMBIENT_TEMPERATURE)
COUNTER, SOC = pl.col(columns.NET_CAPACITY), pl.col(columns.REFERENCE_SOC)
ROW = pl.int_range(pl.len())
CELL = Settings(capacity_ah=3.0, voltage_min_v=2.5, voltage_max_v=4.2)
SOUND = simulate("aggressive", 25, seed=1)
LIMITS = label_alone(lambda: [SOUND], CELL).labels.limits


def within(column, first, last, value):
    """`value` on rows `first` to `last`, counted from 1."""
    spoiled = pl.when(ROW.is_between(first - 1, last - 1)).then(value).otherwise(column)
    return spoiled.alias(column.meta.output_name())


def stuck(column, first):
    return within(column, first, 10**9, column.get(first - 1))


FAULTS = {
    "every row has a time": within(TIME, 50, 50, None),
    "every row has a voltage": within(VOLTAGE, 50, 50, np.nan),
    "every row has a current": within(CURRENT, 50, 50, None),
    "time never falls": within(TIME, 500, 10**9, TIME - 100),
    "voltage is possible for this cell": within(VOLTAGE, 101, 105, 4.9),
    "voltage keeps to the cell's limits": within(VOLTAGE, 5, 5, 4.4),
    "C-rate is possible for this cell": within(CURRENT, 50, 50, -100.0),
    "surface temperature is possible": SURFACE + 273.15,
    "ambient temperature is possible": within(AMBIENT, 50, 50, -999.0),
    "the surface sensor reads throughout": within(SURFACE, 600, 10**9, None),
    "voltage moves as the cell discharges": stuck(VOLTAGE, 600),
    "voltage answers steps in current": stuck(VOLTAGE, 600),
    "voltage does not jump by itself": within(VOLTAGE, 10, 12, 3.0),
    "current moves when voltage swings": stuck(CURRENT, 600),
    "surface temperature moves under load": stuck(SURFACE, 100),
    "positive current raises the voltage": -CURRENT,
    "the counter is the integral of the current": COUNTER * 0.5,
    "the counter follows the current closely": COUNTER * 0.92,
    "SoC is not far outside 0 to 1": SOC + 0.3,
    "SoC stays close to 0 to 1": SOC + 0.15,
    "the count meets each full charge": within(SOC, 1, 10, 0.8),
    "a cell that rests at an empty voltage is not labelled full": within(VOLTAGE, 1, 10, 3.0),
    "voltage stays near that of a full charge": within(VOLTAGE, 5, 5, 4.6),
}


def check(logs, suites=None, batch_rows=10**6):
    batches = [partial(log.iter_slices, batch_rows) for log in logs]
    return check_logs(
        [LabelledLog(rows(), rows, LIMITS, CELL) for rows in batches], CELL, suites or Suites()
    )


def failures(outcomes):
    return {outcome.expectation: outcome.detail for outcome in outcomes if not outcome.passed}


@pytest.fixture(scope="module")
def found():
    outcomes = check([SOUND.with_columns(fault) for fault in FAULTS.values()])
    return dict(zip(FAULTS, map(failures, outcomes), strict=True))


def test_there_is_a_fault_here_for_every_expectation():
    assert sorted(rule.claim for rule in Suites().rules_for_logs()) == sorted(FAULTS)


@pytest.mark.parametrize("claim", FAULTS)
def test_an_expectation_rejects_the_log_that_breaks_it(found, claim):
    assert re.match(r"[\d,]+ of [\d,]+ rows, first at rows? \d", found[claim][claim])


def test_a_failure_names_the_count_the_first_rows_the_bounds_and_a_remedy(found):
    claim = "voltage is possible for this cell"
    assert found[claim][claim].startswith(
        f"5 of {len(SOUND):,} rows, first at rows 101 (4.9), 102 (4.9), 103 (4.9); "
        "voltage_volt must be 1.98 to 4.536. Check the sense leads"
    )


def test_a_sound_log_passes_every_expectation_that_its_columns_allow():
    whole, bare = check([SOUND, SOUND.select(*columns.REQUIRED, SOC)])
    assert len(whole) == len(FAULTS)
    assert len(bare) == len(FAULTS) - 6
    assert not failures(whole + bare)


@pytest.mark.parametrize("name", columns.REQUIRED)
def test_infinity_does_not_pass(name):
    [outcomes] = check([SOUND.with_columns(within(pl.col(name), 50, 50, np.inf))])
    assert any(not each.passed and each.severity == "error" for each in outcomes)


def test_a_fault_between_two_batches_is_found_at_its_row():
    [outcomes] = check([SOUND.with_columns(within(TIME, 1001, 10**9, TIME - 100))], None, 1000)
    assert "first at row 1,001 (-99)" in failures(outcomes)["time never falls"]


def test_among_a_hundred_logs_exactly_the_faulty_ones_fail():
    logs = [SOUND.head(100)] * 100
    logs[3] = logs[98] = logs[0].with_columns(AMBIENT + 200)
    assert [index for index, each in enumerate(check(logs)) if failures(each)] == [3, 98]


def test_hundreds_of_broken_extremes_put_no_sound_log_in_doubt(monkeypatch):
    doubted = []
    monkeypatch.setattr(
        "socpipe.data_contracts.logs._breaches", lambda _, rules, __: doubted.append(rules) or {}
    )
    sound = SOUND.head(100)
    check([sound.with_columns(AMBIENT + 200), sound] * 70)
    assert (
        sum(columns.AMBIENT_TEMPERATURE in {r.kwargs.column for r in own} for own in doubted) == 70
    )


@pytest.mark.parametrize("stage", ["read_log", "labelled_log", "training_set"])
def test_a_suite_opens_in_great_expectations_itself(stage):
    import great_expectations as gx

    rules = Suites().rules(stage)
    suite = gx.ExpectationSuite(**json.loads(rules[0].path.read_text()))
    assert [each.description for each in suite.expectations] == [rule.claim for rule in rules]
