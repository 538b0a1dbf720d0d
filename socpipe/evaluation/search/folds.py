"""K-fold cross-validation by whole test. Nothing that is fitted in a fold sees its own tests."""

from collections.abc import Sequence

import numpy as np

from socpipe.errors import SocpipeError
from socpipe.evaluation.results import Result
from socpipe.evaluation.scoring import evaluate
from socpipe.history import LabelledTest, TrainingData
from socpipe.history.split import Candidate, split_tests
from socpipe.settings.training import TrainingSettings
from socpipe.training import fit_estimator


class FoldScore(Result):
    """Means over the tests of one fold."""

    tests: int
    score_pct: float
    """What the gate goes by: clean RMSE and mean stressed RMSE, in equal parts."""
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
    name: str, settings: TrainingSettings, tests: Sequence[LabelledTest], fold: Sequence[int]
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
    split = split_tests(candidates, holdout=["in"])
    training, validation = (
        [test for position, test in enumerate(tests) if split.roles[str(position)] == role]
        for role in ("training", "validation")
    )
    if split.validated_on_blocks:
        return TrainingData.with_validation_blocks(training, tests[0].capacity_ah)
    return TrainingData(training, validation, tests[0].capacity_ah)
