"""Size an estimator's interval by its errors on whole validation tests."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from socpipe.errors import SocpipeError
from socpipe.estimators.card import ValidRange
from socpipe.estimators.interval import Interval, half_widths, range_table
from socpipe.estimators.seam import Core, Job, run_core
from socpipe.features import LabelledTest, faults
from socpipe.features.episodes import random_starts, to_episodes
from socpipe.features.signals import Array

COVERAGE = 0.95


class _Residuals(NamedTuple):
    """One run over a validation test, on its labelled steps."""

    steps: Array
    error: Array
    deviation: Array


def calibrated_interval(core: Core, job: Job[Any], valid_range: ValidRange) -> Interval:
    tests, runs = job.data.validation, []
    for test in _variants(tests, job.random()):
        episodes = to_episodes([test], job.sampling)
        soc, deviation = run_core(core, episodes.steps)
        if (labelled := episodes.labelled).any():
            error = np.minimum(soc, 1) - episodes.soc
            runs.append(_Residuals(episodes.steps[labelled], error[labelled], deviation[labelled]))
    if not runs or not all(np.isfinite(run.error + run.deviation).all() for run in runs):
        raise SocpipeError(
            "The fitted model gives no finite estimate on the validation tests. "
            "Check that they are longer than step_s, or lower the learning rate."
        )
    lowest_label = min(float(np.nanmin(test.reference_soc)) for test in job.data.training)
    sizes = _scale_and_cold_start(runs, len(tests), range_table(valid_range))
    return Interval(*sizes, lowest_soc=min(lowest_label, 0.0))


def _variants(tests: Sequence[LabelledTest], random: np.random.Generator) -> Iterator[LabelledTest]:
    """Each test whole, from a random start, and as another day might have gone, either way.

    Validation tests share their cell, cycler and kind of drive with the training tests, and the
    next test will not. Calibrated on them alone, intervals are much too narrow for it.
    """
    yield from tests
    yield from random_starts(tests, len(tests), np.inf, random)
    for test in tests:
        for sign in (1, -1):
            yield faults.with_sensor_errors(
                faults.with_true_capacity(test, 1 + 0.02 * sign),
                voltage_offset_v=0.004 * sign,
                temperature_offset_c=1.0 * sign,
            )


def _scale_and_cold_start(
    runs: Sequence[_Residuals], tests: int, ranges: Array
) -> tuple[float, float]:
    """The `scale` and `cold_start` that give the narrowest interval at the wanted coverage.

    Errors last for minutes, so a run counts as one draw however long it is, and the quantile is
    raised as conformal prediction does for a small sample: a test is taken as ten draws.
    """
    steps, error, deviation = (np.concatenate(part) for part in zip(*runs, strict=True))
    weight = np.concatenate([np.full(len(run.error), 1 / len(run.error)) for run in runs])
    weight /= weight.sum()
    level = min(COVERAGE * (1 + 1 / (10 * tests)), 0.99)

    def scored(cold_start: float) -> tuple[float, float, float]:
        unit = np.maximum(half_widths(1.0, cold_start, ranges, steps, deviation), 1e-9)
        ratio = np.abs(error) / unit
        scale = max(float(np.quantile(ratio, level, weights=weight, method="inverted_cdf")), 1e-3)
        missed = np.maximum(np.abs(error) - scale * unit, 0)
        # The interval score of Gneiting and Raftery (2007): width, plus a price for each miss.
        return float(weight @ (scale * unit + missed / (1 - COVERAGE))), scale, cold_start

    typical = float(np.median(deviation))
    _, scale, cold_start = min(scored(typical * size) for size in (0.5, 1, 2, 4, 8))
    return scale, cold_start
