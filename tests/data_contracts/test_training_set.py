from dataclasses import replace

import pytest

from socpipe import columns
from socpipe.data_contracts import Suites, check_training_set
from socpipe.data_contracts.intake import ingest_here
from socpipe.history.labels import VoltageLimits
from socpipe.pipeline.catalogue import usable_tests
from socpipe.settings import Settings
from socpipe.simulation import simulate
from socpipe.storage import Workspace

CELL = Settings(capacity_ah=3.0)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    logs, lake = tmp_path_factory.mktemp("logs"), Workspace(tmp_path_factory.mktemp("lake")).lake
    for seed in range(2):
        log = simulate("aggressive", 25, seed=seed).drop(columns.REFERENCE_SOC)
        log.write_parquet(logs / f"drive{seed}.parquet")
    ingest_here(lake, [logs], CELL, Suites())
    return usable_tests(lake)


def with_log(test, **changes):
    return replace(test, logs=(test.logs[0].model_copy(update=changes),))


def without_labels(test):
    return with_log(test, summary=test.logs[0].summary.model_copy(update={"labelled_rows": 0}))


# From the test to learn from and the one to hold out, to a set that breaks the expectation.
FAULTS = {
    "each test appears once": lambda one, other: [one, other, other],
    "there are tests to learn from and to hold out": lambda one, other: [one],
    "no test shares rows with another side of the split": lambda one, other: [
        one,
        replace(other, related_ids=(other.id, one.id)),
    ],
    "every test has labels": lambda one, other: [one, without_labels(other)],
    "training covers at least half of the SoC range": lambda one, other: [
        replace(test, soc_range=(0.7, 1.0)) for test in (one, other)
    ],
    "tests that are scored stay within the SoC of training": lambda one, other: [
        replace(one, soc_range=(0.4, 1.0)),
        other,
    ],
    "tests that are scored stay within the temperatures of training": lambda one, other: [
        one,
        replace(other, temperature_c=-10.0),
    ],
    "all tests have a temperature, or none has": lambda one, other: [
        one,
        replace(other, temperature_c=None),
    ],
    "all tests charge to the same voltage": lambda one, other: [
        one,
        with_log(other, limits=VoltageLimits(2.0, 3.6, "stated")),
    ],
}


def broken(tests, pair):
    outcomes = check_training_set(tests, {pair[0].id: "training", pair[1].id: "held-out"}, CELL)
    return [outcome.expectation for outcome in outcomes if not outcome.passed]


def test_there_is_a_fault_here_for_every_expectation():
    assert [rule.claim for rule in Suites().rules("training_set")] == list(FAULTS)


def test_a_sound_split_passes_with_temperatures_or_without(pair):
    assert broken(pair, pair) == []
    assert broken([replace(test, temperature_c=None) for test in pair], pair) == []


@pytest.mark.parametrize("claim", FAULTS)
def test_an_expectation_rejects_the_set_that_breaks_it(pair, claim):
    assert broken(FAULTS[claim](*pair), pair) == [claim]
