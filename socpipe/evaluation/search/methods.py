"""Three ways through a space.

Each yields batches of points that need not wait for one another. It is resumed once `scores` has
them all, infinity standing for a failure. The first point of all is the present settings.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from socpipe.evaluation.search.spaces import Point, Space, are_numbers

_RANDOM_TRIALS = 8


def grid(space: Space) -> Iterator[list[Point]]:
    """Every combination (Aryal et al.)."""
    yield [space.start, *product(*map(range, space.shape))]


def sweep(space: Space, scores: Mapping[Point, float]) -> Iterator[list[Point]]:
    """One setting at a time, each from the best so far (Yang et al. 2019)."""
    for axis, count in enumerate(space.shape):
        best = min(scores, key=scores.__getitem__, default=space.start)
        yield [best, *(_moved(best, axis, position) for position in range(count))]


def bayesian(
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
