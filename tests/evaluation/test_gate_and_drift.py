from statistics import mean

import pytest

from socpipe.evaluation.results import (
    LONG_RUN,
    UNKNOWN_START,
    Evaluation,
    Metrics,
    ScoredTest,
    StressScore,
    TemperatureScore,
    Trace,
)
from socpipe.evaluation.verdicts import (
    best_of,
    challenge,
    shown_for,
    signs_of_drift,
    unfit_because,
    verdict_of,
)
from socpipe.settings.operations import ShipSettings


def metrics(rmse_pct, coverage=0.95):
    return Metrics.model_construct(rmse_pct=rmse_pct, coverage=coverage, interval_width_pct=2)


def evaluation(cold_pct, warm_pct, stressed_pct=None):
    groups = [(0, cold_pct), (25, warm_pct)]
    stress = (
        [StressScore.model_construct(family="", metrics=metrics(stressed_pct))]
        if stressed_pct
        else []
    )
    return Evaluation.model_construct(
        overall=metrics(mean([cold_pct, warm_pct])),
        by_temperature=[
            TemperatureScore.model_construct(temperature_c=c, metrics=metrics(pct))
            for c, pct in groups
        ],
        stress=stress,
        tests=[scored()],
    )


def scored(load="varying loads", lowest_soc=0.1, **changes):
    trace = Trace.model_construct(reference_soc=[1, lowest_soc])
    facts = {"name": "a.csv", "temperature_c": 25, "metrics": metrics(1), "trace": trace}
    return ScoredTest.model_construct(load=load, **facts | changes)


def verdict(*contenders, champion=(2.0, 1.0)):
    named = {f"new{n}": evaluation(*pcts) for n, pcts in enumerate(contenders)}
    return challenge("old", named | {"old": evaluation(*champion)}, margin=0.05, tolerance=0.25)


def test_the_first_champion_is_chosen_on_stressed_scores_as_well_as_clean():
    brittle = evaluation(0.5, 0.5, stressed_pct=9)
    assert best_of({"brittle": brittle, "sturdy": evaluation(1, 1, 2)}).winner_id == "sturdy"


def test_a_model_that_goes_astray_over_long_runs_is_not_chosen():
    astray = evaluation(0.5, 0.5, stressed_pct=1)
    astray.stress.append(StressScore.model_construct(family=LONG_RUN, metrics=metrics(6)))
    assert astray.selection_score_pct == 2.5
    contenders = {"astray": astray, "steady": evaluation(1, 1, 2)}
    assert best_of(contenders).winner_id == "steady"


@pytest.mark.parametrize(
    ("scores", "coverage", "reason"),
    [
        ((2, 1, 4), 0.9, None),
        ((4, 4, 4), 0.9, "4.00 points on the held-out tests; ship.max_rmse_pct allows 3."),
        ((5.5, 0.3, 4), 0.9, "5.50 points at 0 °C"),
        ((2, 1, 12), 0.9, "12.00 points under stress"),
        ((2, 1, float("nan")), 0.9, "nan points under stress"),
        ((2, 1, 4), 0.6, "covers 60.0%"),
        ((0.2, 0.1, 4), 0.6, None),
    ],
)
def test_a_model_is_unfit_for_each_limit_that_it_breaks(scores, coverage, reason):
    found = evaluation(*scores)
    found = found.model_copy(update={"overall": metrics(found.overall.rmse_pct, coverage)})
    reasons = unfit_because(found, ShipSettings())
    assert [reason in each for each in reasons] == ([True] if reason else [])


@pytest.mark.parametrize(
    ("change", "verdict", "reason"),
    [
        ({"tests": [scored("steady or pulsed discharges")]}, "not validated", "a varying load"),
        ({"tests": [scored(lowest_soc=0.95)]}, "not validated", "below 90% SoC"),
        ({"tests": [scored(load=None)]}, "not validated", "an earlier socpipe"),
        ({"tests": [scored(settled_error_pct=18)]}, "not fit to ship", "18.0 points on a.csv"),
        ({"tests": [scored(metrics=metrics(6))]}, "not fit to ship", "under varying loads"),
        (
            {"overall": metrics(1).model_copy(update={"interval_width_pct": 13})},
            "not fit to ship",
            "13.0 points wide",
        ),
        (
            {"stress": [StressScore.model_construct(family=UNKNOWN_START, metrics=metrics(6))]},
            "not fit to ship",
            "6.00 points from an unknown start",
        ),
    ],
)
def test_a_low_rmse_alone_does_not_make_a_model_fit_to_ship(change, verdict, reason):
    [said] = unfit_because(evaluation(1, 1).model_copy(update=change), ShipSettings())
    assert (verdict_of([said]), reason in said) == (verdict, True)


def test_a_steady_test_does_not_widen_the_range_that_was_shown():
    steady = scored("steady or pulsed discharges", 0, temperature_c=-20, c_rate=(-5, 0))
    tests = [scored(lowest_soc=0.4, c_rate=(-2, 1)), steady]
    shown = shown_for(evaluation(1, 1).model_copy(update={"tests": tests}), "log")
    assert (shown.temperatures_c, shown.soc, shown.c_rate) == ([25], (0.4, 1), (-2, 1))
    assert "own SoC column" in shown.reference
    for c_rate, words in ((-2, 1), "-2C to +1C"), ((-2, 0), "-2C to rest"), ((-1, -1), "-1C"):
        assert f", {words}, at 25 °C" in str(shown.model_copy(update={"c_rate": c_rate}))


def test_a_model_that_is_better_by_the_margin_wins():
    assert verdict((1.8, 1.0)).winner_id == "new0"


def test_a_model_that_is_better_by_less_than_the_margin_loses():
    lost = verdict((1.9, 1.0))
    assert lost.winner_id is None
    assert "1.45 points against 1.50 for old, which is not 5% better" in lost.reasons[0]


def test_a_model_that_is_much_worse_at_one_temperature_loses_to_the_runner_up():
    decided = verdict((0.5, 1.3), (1.5, 1.0))
    assert decided.winner_id == "new1"
    assert "1.30 against 1.00 at 25 °C" in decided.reasons[0]


def test_a_negligible_loss_at_one_temperature_does_not_block_a_better_model():
    assert verdict((1.0, 0.15), champion=(2.0, 0.1)).winner_id == "new0"


@pytest.mark.parametrize(
    ("temperature_c", "rmse_pct", "coverage", "outside", "sign"),
    [
        (25, 2.9, 0.9, 0.0, None),
        (25, 3.1, 0.9, 0.0, "RMSE is 3.10 points, against 1.50"),
        (-5, 3.9, 0.9, 0.0, None),
        (-5, 4.1, 0.9, 0.0, "against 2.00"),
        (None, 1.0, 0.3, 0.0, "covers 30%"),
        (25, 1.0, 0.9, 0.5, "50% of the time is outside"),
    ],
)
def test_drift_is_error_coverage_or_range_beyond_what_validation_promised(
    temperature_c, rmse_pct, coverage, outside, sign
):
    test = ScoredTest.model_construct(
        temperature_c=temperature_c,
        metrics=metrics(rmse_pct, coverage),
        outside_training_range=outside,
    )
    signs = signs_of_drift(test, evaluation(2.0, 1.0), factor=2)
    assert [sign in found for found in signs] == ([True] if sign else [])
    assert len(signs_of_drift(test, None, factor=2)) == (coverage < 0.6)
