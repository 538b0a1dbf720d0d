"""Try settings until the space or the budget is spent. The caller says how trials are run."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from socpipe.errors import SocpipeError
from socpipe.evaluation.results import Result
from socpipe.evaluation.search import methods
from socpipe.evaluation.search.folds import FoldScore
from socpipe.evaluation.search.spaces import Choice, Point, Space
from socpipe.settings.search import Method, SearchSettings

_BAYESIAN_TRIALS = 30

Ending = Literal["complete", "trials", "minutes"]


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
        "grid": methods.grid(space),
        "sweep": methods.sweep(space, scores),
        "bayesian": methods.bayesian(space, scores, seed, batch_size),
    }
    for batch in batches[space.method]:
        new = [point for point in dict.fromkeys(batch) if point not in scores]
        yield from (new[first : first + size] for first in range(0, len(new), size))
