"""Judge a circuit on logs without labels: by its voltage, and by whether its counts close.

The count gives the SoC of an unbroken stretch, but for one number: where it began. That number is
fitted to the voltage. Fitted to the first and to the last third alone, it should come out the same.
"""

from collections.abc import Iterable

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.results import Consistency
from socpipe.history import LabelledTest
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.resample import CURRENT, ELAPSED, VOLTAGE, Sampling
from socpipe.training.episodes import Episodes, to_episodes
from socpipe.training.replay import replay

_FULLEST = np.linspace(0, 1.02, 205)
_LEAST_SPAN, _TELLING_V, _WIDEST_DOUBT = 0.05, 0.005, 0.05


def placed(ecm: Ecm, sampling: Sampling, test: LabelledTest) -> tuple[Episodes, list[float]]:
    """With the fitted SoC for a label. And by how much each stretch's count misses, if it shows."""
    stretches, misses = [], []
    for steps in (each.steps for each in to_episodes([test], sampling).each()):
        count = np.cumsum(steps[:, CURRENT] * steps[:, ELAPSED]) / (3600 * test.capacity_ah)
        count -= count.max()
        trials = (Episodes(steps, fullest + count) for fullest in _FULLEST)
        thirds = (np.array_split(_errors_v(ecm, trial) ** 2, 3) for trial in trials)
        means = np.array([[each.sum() for each in own] for own in thirds]) * 3 / len(steps)
        stretches.append(Episodes(steps, _FULLEST[means.sum(axis=1).argmin()] + count))
        # On a plateau many starts fit alike, and the voltage cannot check the count.
        alike = (means - means.min(axis=0) < _TELLING_V**2)[:, ::2].sum(axis=0).max() * _FULLEST[1]
        if np.ptp(count) >= _LEAST_SPAN and alike <= _WIDEST_DOUBT:
            first, _, last = _FULLEST[means.argmin(axis=0)]
            misses.append(last - first)
    return Episodes.joined(stretches), misses


def consistency(ecm: Ecm, sampling: Sampling, tests: Iterable[LabelledTest]) -> Consistency | None:
    if not (found := [placed(ecm, sampling, test) for test in tests]):
        return None
    errors_v = _errors_v(ecm, Episodes.joined(stretches for stretches, _ in found))
    misses = np.concatenate([misses for _, misses in found])
    return Consistency(
        tests=len(found),
        voltage_rmse_mv=1000 * np.sqrt(np.mean(errors_v**2)),
        count_miss_pct=100 * np.sqrt(np.mean(misses**2)) if len(misses) else None,
    )


def _errors_v(ecm: Ecm, episodes: Episodes) -> Array:
    return np.asarray(replay(ecm, episodes)[0] - episodes.steps[:, VOLTAGE])
