import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import as_test
from socpipe.errors import SocpipeError
from socpipe.evaluation import search
from socpipe.evaluation.search import deal_folds, score_fold
from socpipe.settings import Settings
from socpipe.simulation import simulate
from socpipe.training.fitting import fit_estimator

TEMPERATURES = st.lists(st.sampled_from([None, -10.0, 0.0, 25.0]), min_size=2, max_size=40)


def drives(count):
    logs = (simulate("aggressive", seed=seed, duration_s=600) for seed in range(count))
    return [as_test(f"drive{n}", log, 3.0, 25.0) for n, log in enumerate(logs)]


@given(TEMPERATURES, st.integers(2, 9), st.integers(0, 99))
def test_each_test_is_in_one_fold_and_each_temperature_is_spread_evenly(temperatures, k, seed):
    dealt = deal_folds(temperatures, k, seed)
    assert len(dealt) == min(k, len(temperatures))
    assert sorted(position for fold in dealt for position in fold) == list(range(len(temperatures)))
    assert np.ptp([len(fold) for fold in dealt]) <= 1
    for celsius in set(temperatures):
        assert np.ptp([sum(temperatures[p] == celsius for p in fold) for fold in dealt]) <= 1


def test_the_seed_decides_the_folds():
    first, again, other = (deal_folds([25.0] * 12, 3, seed) for seed in (0, 0, 1))
    assert first == again != other


def test_one_test_cannot_be_cross_validated():
    with pytest.raises(SocpipeError, match="needs two training tests"):
        deal_folds([25.0], 5, 0)


@pytest.mark.parametrize(("count", "on_blocks"), [(4, True), (11, False)])
def test_a_fit_neither_trains_nor_validates_on_its_own_fold(monkeypatch, count, on_blocks):
    given_to_fit = []

    def spy(name, data, settings):
        given_to_fit.append(data)
        return fit_estimator(name, data, settings)

    monkeypatch.setattr(search, "fit_estimator", spy)
    tests = drives(count)
    score_fold("coulomb", Settings(), tests, [1, 3])
    (data,) = given_to_fit
    seen = {test.name for test in [*data.training, *data.validation]}
    assert seen == {test.name for test in tests} - {"drive1", "drive3"}
    assert (data.validation[0].name in {test.name for test in data.training}) == on_blocks


def test_a_counter_that_starts_ten_points_low_scores_ten():
    score = score_fold("coulomb", Settings(coulomb={"start_soc": 0.9}), drives(3), [0, 2])
    assert score.tests == 2
    assert score.rmse_pct == pytest.approx(10, abs=0.05)
