"""Judge a circuit on logs without labels: by its voltage, and by whether its counts close.

The count gives the SoC of an unbroken stretch, but for one number: where it began. That number is
fitted to the voltage. Fitted to the first and to the last third alone, it should come out the same.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.evaluation.cell import respond, state_after
from socpipe.evaluation.results import Consistency
from socpipe.history import LabelledTest
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, VOLTAGE, Sampling, resample

_FULLEST = np.linspace(0, 1.02, 205)
_LEAST_SPAN, _TELLING_V, _WIDEST_DOUBT = 0.05, 0.005, 0.05


class Placed(NamedTuple):
    soc: Array
    """At the end of each step."""
    squares_v: Array
    miss: float
    """NaN if too little charge flows, or the voltage is too flat."""


def placed(ecm: Ecm, steps: Array, capacity_ah: float) -> Placed:
    """`steps` are those of one stretch."""
    rise = steps[:, CURRENT] * steps[:, ELAPSED] / (3600 * capacity_ah)
    count = np.cumsum(rise) - np.cumsum(rise).max()

    def squares_v(fullest: float) -> Array:
        soc = fullest + count - (1 - ecm.circuit.read_at) * rise
        modelled_v = respond(ecm, state_after(ecm, a_charge=False), steps, soc)[0]
        return np.asarray((modelled_v - steps[:, VOLTAGE]) ** 2)

    thirds = (np.array_split(squares_v(at), 3) for at in _FULLEST)
    means = np.array([[each.sum() for each in own] for own in thirds]) * 3 / len(steps)
    best, (first, _, last) = _FULLEST[means.sum(axis=1).argmin()], _FULLEST[means.argmin(axis=0)]
    # On a plateau many starts fit alike, and the voltage cannot check the count.
    alike = (means - means.min(axis=0) < _TELLING_V**2)[:, ::2].sum(axis=0).max() * _FULLEST[1]
    miss = last - first if np.ptp(count) >= _LEAST_SPAN and alike <= _WIDEST_DOUBT else np.nan
    return Placed(best + count, squares_v(best), miss)


def consistency(ecm: Ecm, sampling: Sampling, tests: Iterable[LabelledTest]) -> Consistency | None:
    def stretches(test: LabelledTest) -> Iterator[Placed]:
        steps = resample(test.signals, sampling).steps
        for own in np.split(steps, np.flatnonzero(steps[:, AGE] == 0)[1:]):
            yield placed(ecm, own, test.capacity_ah)

    if not (by_test := [list(stretches(test)) for test in tests]):
        return None
    misses = [each.miss**2 for own in by_test for each in own if np.isfinite(each.miss)]
    squares_v = np.concatenate([each.squares_v for own in by_test for each in own])
    return Consistency(
        tests=len(by_test),
        voltage_rmse_mv=1000 * np.sqrt(squares_v.mean()),
        count_miss_pct=100 * np.sqrt(np.mean(misses)) if misses else None,
    )
