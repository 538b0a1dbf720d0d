"""Searches over a made-up score, whose best settings are known."""

import json
import math
from statistics import mean

import pytest

from socpipe.errors import SocpipeError
from socpipe.evaluation.search import FoldScore, Trial, run_search
from socpipe.evaluation.search_space import space_of
from socpipe.settings import Settings

VALUES = {"units": list(range(1, 21)), "patience": list(range(1, 21))}
BEST = {"units": 15, "patience": 6}


def bowl(choice):
    return 1 + math.dist([choice[key] for key in BEST], BEST.values())


def fold(score_pct, tests=1):
    return FoldScore(tests=tests, score_pct=score_pct, rmse_pct=score_pct / 2, coverage=0.95)


def search(method, score=bowl, values=VALUES, seed=0, at_once=1, **budget):
    """The result, and the rounds. Each trial takes a minute, and fails if it has no score."""
    table = {"method": method, "values": {"fnn": values}, **budget}
    settings = Settings(fnn={"units": 2, "patience": 19}, search=table)
    rounds = []

    def run_trials(choices):
        rounds.append(list(choices.values()))
        for number, choice in choices.items():
            if score(choice) is None:
                yield Trial(number=number, settings=choice, failure="It diverged.")
            else:
                yield Trial.of(number, choice, [fold(score(choice))] * 2)

    def clock_s():
        return 60 * sum(map(len, rounds))

    space = space_of("fnn", settings)
    return run_search(space, settings.search, seed, run_trials, clock_s, at_once), rounds


def distinct(result):
    return {json.dumps(trial.settings) for trial in result.trials}


def test_a_grid_tries_every_combination_once():
    result, _ = search("grid")
    assert len(result.trials) == len(distinct(result)) == 400
    assert (result.trials[0].settings, result.ended_by) == (BEST, "complete")


def test_a_sweep_carries_each_settings_best_value_into_the_next():
    result, rounds = search("sweep", parallel_trials=100)
    (present, *units), patience = rounds
    assert present == {"units": 2, "patience": 19}
    assert {choice["patience"] for choice in units} == {19}
    assert {choice["units"] for choice in patience} == {15}
    assert (len(result.trials), result.trials[0].settings) == (39, BEST)


def test_bayesian_search_tries_more_near_the_best_than_chance_would():
    trials = [trial for seed in range(4) for trial in search("bayesian", seed=seed)[0].trials]
    assert len(trials) == 4 * 30
    # Of the 400 combinations 49 lie within 4 of the best, so chance gives 12%.
    assert mean(trial.score_pct <= 5 for trial in trials if trial.number > 15) > 0.4


@pytest.mark.parametrize("at_once", [1, 4])
def test_bayesian_search_repeats_no_trial_and_ends_with_its_space(at_once):
    values = {"units": [1, 2, 3, 4, 5], "patience": [1, 19], "optimiser": ["adam", "soap"]}
    result, _ = search("bayesian", values=values, parallel_trials=at_once)
    assert len(result.trials) == len(distinct(result)) == 20
    assert result.ended_by == "complete"


@pytest.mark.parametrize("method", ["bayesian", "sweep", "grid"])
def test_more_workers_get_fuller_rounds_of_the_same_trials(method):
    (alone, _), (shared, rounds) = (search(method, trials=25, at_once=n) for n in (1, 4))
    assert shared == alone
    assert list(map(len, rounds[:2])) == [4, 4]


def test_a_longer_search_with_the_same_seed_begins_with_the_same_trials():
    short, longer, other = (
        search("bayesian", seed=seed, trials=trials)[1]
        for seed, trials in ((0, 12), (0, 16), (1, 12))
    )
    assert short == longer[:12] != other


@pytest.mark.parametrize("method", ["bayesian", "sweep", "grid"])
@pytest.mark.parametrize(
    ("budget", "trials", "ended_by"),
    [
        ({"trials": 6, "parallel_trials": 4}, 6, "trials"),
        ({"minutes": 2.5}, 3, "minutes"),
        ({"minutes": 1e-9}, 1, "minutes"),
    ],
)
def test_a_search_keeps_to_its_budget(method, budget, trials, ended_by):
    result, _ = search(method, **budget)
    assert (len(result.trials), result.ended_by) == (trials, ended_by)


@pytest.mark.parametrize("method", ["bayesian", "sweep"])
def test_failed_trials_rank_last_and_the_search_goes_on(method):
    result, _ = search(method, lambda choice: bowl(choice) if choice["units"] > 8 else None)
    failed = [trial.failure is not None for trial in result.trials]
    assert failed == sorted(failed)
    assert result.trials[0].score_pct < 4
    assert result.verdict().endswith("the present settings failed.")


def test_a_search_whose_trials_all_fail_gives_the_cause():
    with pytest.raises(SocpipeError, match=r"Every trial failed.*It diverged"):
        search("sweep", lambda choice: None)


def test_a_tie_keeps_the_present_settings():
    result, _ = search("sweep", lambda choice: 1.0)
    assert result.verdict() == "Nothing beat the present settings, which score 1.00."
    assert result.toml == "[fnn]\npatience = 19\nunits = 2"


def test_every_test_counts_alike_in_a_trials_score():
    assert Trial.of(1, {}, [fold(1.0, tests=3), fold(5.0, tests=1)]).score_pct == 2.0
