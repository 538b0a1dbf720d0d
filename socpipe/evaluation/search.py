"""Search an estimator's settings, each judged by K-fold cross-validation on whole tests.

A method yields batches of points that need not wait for one another. It is resumed once `scores`
has them all, infinity standing for a failure. The first point of all is the present settings.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Literal

import numpy as np

from socpipe.errors import SocpipeError
from socpipe.evaluation.results import Result
from socpipe.evaluation.scoring import evaluate
from socpipe.evaluation.search_space import Choice, Point, Space, are_numbers
from socpipe.history import LabelledTest, TrainingData
from socpipe.history.split import Candidate, split_tests
from socpipe.settings import Settings
from socpipe.settings.operations import Method, SearchSettings
from socpipe.training.fitting import fit_estimator

_BAYESIAN_TRIALS, _RANDOM_TRIALS = 30, 8

Ending = Literal["complete", "trials", "minutes"]


class FoldScore(Result):
    """Means over the tests of one fold."""

    tests: int
    score_pct: float
    """What the gate goes by: clean, stressed and long-run RMSE, in equal parts."""
    rmse_pct: float
    coverage: float


def deal_folds(temperatures_c: Sequence[float | None], folds: int, seed: int) -> list[list[int]]:
    """The positions of each fold's tests. With fewer tests than folds, each is a fold.

    They are dealt like cards, a temperature at a time, so that no fold takes all of one.
    """
    if len(temperatures_c) < 2:
        raise SocpipeError(
            f"Cross-validation needs two training tests, and there is {len(temperatures_c)}. "
            "Add logs that reach or begin at full charge."
        )
    shuffled = np.random.default_rng(seed).permutation(len(temperatures_c)).tolist()
    deck = sorted(shuffled, key=lambda i: (temperatures_c[i] is None, temperatures_c[i] or 0))
    return [sorted(deck[fold::folds]) for fold in range(min(folds, len(deck)))]


def score_fold(
    name: str, settings: Settings, tests: Sequence[LabelledTest], fold: Sequence[int]
) -> FoldScore:
    """Fit on the tests outside `fold`, and score on those in it."""
    estimator = fit_estimator(name, _outside(tests, fold), settings)
    evaluation = evaluate(estimator, [tests[position] for position in fold])
    return FoldScore(
        tests=len(evaluation.tests),
        score_pct=evaluation.selection_score_pct,
        rmse_pct=evaluation.overall.rmse_pct,
        coverage=evaluation.overall.coverage,
    )


def _outside(tests: Sequence[LabelledTest], fold: Sequence[int]) -> TrainingData:
    """Split as a run would with the fold held out: early stopping and calibration never see it."""
    candidates = [
        Candidate(str(position), ("in" if position in fold else "out",), test.temperature_c)
        for position, test in enumerate(tests)
    ]
    roles = split_tests(candidates, holdout=["in"]).roles
    training, validation = (
        [test for position, test in enumerate(tests) if roles[str(position)] == role]
        for role in ("training", "validation")
    )
    if not validation:
        return TrainingData.with_validation_blocks(training, tests[0].capacity_ah)
    return TrainingData(training, validation, tests[0].capacity_ah)


class Trial(Result):
    """Its figures are means over all tests, each scored by the fold that left it out."""

    number: int
    """Trial 1 has the present settings."""
    settings: Choice
    folds: Sequence[FoldScore] = ()
    score_pct: float | None = None
    rmse_pct: float | None = None
    coverage: float | None = None
    failure: str | None = None

    @classmethod
    def of(cls, number: int, settings: Choice, folds: list[FoldScore]) -> "Trial":
        tests = [fold.tests for fold in folds]
        means = {
            figure: float(np.average([getattr(fold, figure) for fold in folds], weights=tests))
            for figure in ("score_pct", "rmse_pct", "coverage")
        }
        return cls.model_validate({"number": number, "settings": settings, "folds": folds, **means})

    @property
    def rank_by(self) -> float:
        return math.inf if self.score_pct is None else self.score_pct


class SearchResult(Result):
    method: Method
    trials: list[Trial]
    """The best first."""
    ended_by: Ending
    toml: str
    """The table for `socpipe.toml` that gives the best trial's estimator."""

    def verdict(self) -> str:
        best, present = self.trials[0], min(self.trials, key=lambda trial: trial.number)
        if best is present:
            return f"Nothing beat the present settings, which score {best.score_pct:.2f}."
        if present.failure:
            return f"Trial {best.number} scores {best.score_pct:.2f}; the present settings failed."
        pairs = zip(best.folds, present.folds, strict=True)
        wins = sum(new.score_pct < old.score_pct for new, old in pairs)
        return (
            f"Trial {best.number} scores {best.score_pct:.2f} against {present.score_pct:.2f} for "
            f"the present settings, and is better in {wins} of {len(best.folds)} folds."
        )


def run_search(
    space: Space,
    budget: SearchSettings,
    seed: int,
    run_trials: Callable[[Mapping[int, Choice]], Iterable[Trial]],
    clock_s: Callable[[], float] = time.monotonic,
    at_once: int = 1,
) -> SearchResult:
    """`run_trials` takes a round's choices by trial number, and returns their trials in order.

    The rounds depend on the scores alone, so a search that is run again takes the same path.
    `at_once` lets a round hold more trials where that changes nothing of the path.
    """
    most = budget.trials or (_BAYESIAN_TRIALS if space.method == "bayesian" else math.inf)
    deadline_s = clock_s() + 60 * (budget.minutes or math.inf)
    scores: dict[Point, float] = {}
    trials: list[Trial] = []
    ended_by: Ending = "complete"
    for points in _rounds(space, scores, seed, budget.parallel_trials, at_once):
        if len(trials) >= most or (trials and clock_s() >= deadline_s):
            ended_by = "trials" if len(trials) >= most else "minutes"
            break
        numbered = {n: point for n, point in enumerate(points, len(trials) + 1) if n <= most}
        done = run_trials({number: space.choice(point) for number, point in numbered.items()})
        for point, trial in zip(numbered.values(), done, strict=True):
            scores[point] = trial.rank_by
            trials.append(trial)
        if len(numbered) < len(points):
            ended_by = "trials"
            break

    ranked = sorted(trials, key=lambda trial: trial.rank_by)
    if ranked[0].failure:
        raise SocpipeError(f"Every trial failed. The first: {trials[0].failure}")
    toml = space.toml(ranked[0].settings)
    return SearchResult(method=space.method, trials=ranked, ended_by=ended_by, toml=toml)


def _rounds(
    space: Space, scores: Mapping[Point, float], seed: int, batch_size: int, at_once: int
) -> Iterator[list[Point]]:
    size = max(batch_size, at_once)
    batches = {
        "grid": _grid(space),
        "sweep": _sweep(space, scores),
        "bayesian": _bayesian(space, scores, seed, batch_size),
    }
    for batch in batches[space.method]:
        new = [point for point in dict.fromkeys(batch) if point not in scores]
        yield from (new[first : first + size] for first in range(0, len(new), size))


def _grid(space: Space) -> Iterator[list[Point]]:
    """Every combination (Aryal et al.)."""
    yield [space.start, *product(*map(range, space.shape))]


def _sweep(space: Space, scores: Mapping[Point, float]) -> Iterator[list[Point]]:
    """One setting at a time, each from the best so far (Yang et al. 2019)."""
    for axis, count in enumerate(space.shape):
        best = min(scores, key=scores.__getitem__, default=space.start)
        yield [best, *(_moved(best, axis, position) for position in range(count))]


def _bayesian(
    space: Space, scores: Mapping[Point, float], seed: int, batch_size: int
) -> Iterator[list[Point]]:
    """Optuna's tree-structured Parzen estimator, which learns where low scores lie."""
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

    axes: dict[str, BaseDistribution] = {
        key: IntDistribution(0, len(values) - 1)
        if are_numbers(values)
        else CategoricalDistribution(range(len(values)))
        for key, values in space.values.items()
    }
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
    study, random = optuna.create_study(sampler=sampler), np.random.default_rng(seed)

    # The first trials are drawn at random, so they wait for no score.
    batch, size = [space.start], 1 + math.ceil((_RANDOM_TRIALS - 1) / batch_size) * batch_size
    while untried := math.prod(space.shape) - len(scores):
        while len(batch) < min(size, untried):
            asked = study.ask(axes)
            # Withdrawn, because what is tried in the end may be a neighbour of it.
            study.tell(asked, state=optuna.trial.TrialState.FAIL)
            point = tuple(asked.params[key] for key in axes)
            while point in scores or point in batch:
                axis = int(random.integers(len(point)))
                point = _moved(point, axis, int(random.integers(space.shape[axis])))
            batch.append(point)
        yield batch
        for point in batch:
            params = dict(zip(axes, point, strict=True))
            study.add_trial(
                optuna.create_trial(params=params, distributions=axes, value=scores[point])
            )
        batch, size = [], batch_size


def _moved(point: Point, axis: int, position: int) -> Point:
    return (*point[:axis], position, *point[axis + 1 :])
