"""Score one estimator on whole tests: overall, by test, by temperature, by SoC, under stress."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.errors import SocpipeError
from socpipe.evaluation import metrics
from socpipe.evaluation.results import (
    CalibrationPoint,
    Evaluation,
    Metrics,
    ScoredTest,
    SocBandScore,
    StressScore,
    TemperatureScore,
    Trace,
)
from socpipe.evaluation.stress import STRESS_CASES
from socpipe.features import LabelledTest
from socpipe.model.estimator import Estimator
from socpipe.training.threads import one_thread

_TRACE_POINTS = 300
_SOC_BANDS = 10
_NOMINAL_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class _Run(NamedTuple):
    """An estimator's output on the labelled rows of one test."""

    time_s: Array
    reference: Array
    soc: Array
    lower: Array
    upper: Array

    @property
    def metrics(self) -> Metrics:
        return metrics.score(self.reference, self.soc, self.lower, self.upper)


@one_thread()
def evaluate(
    estimator: Estimator, tests: Sequence[LabelledTest], stress: bool = True
) -> Evaluation:
    tests = [test for test in tests if test.labelled.any()]
    if not tests:
        raise SocpipeError("There is no labelled test to score. Hold out at least one.")
    scored, band_squares, covered = [], [], []
    for test in tests:
        run = _run(estimator, test)
        band_squares.append(_mean_square_by_band(run))
        covered.append([_coverage_at(run, level) for level in _NOMINAL_LEVELS])
        scored.append(
            ScoredTest(
                name=test.name,
                temperature_c=test.temperature_c,
                metrics=run.metrics,
                outside_training_range=estimator._outside(test.signals).any(axis=0).mean(),
                trace=_trace(run),
            )
        )
    return Evaluation(
        overall=metrics.mean_of([test.metrics for test in scored]),
        tests=scored,
        by_temperature=_by_temperature(scored),
        by_soc=_by_soc(np.array(band_squares)),
        calibration=[
            CalibrationPoint(nominal=nominal, observed=observed)
            for nominal, observed in zip(_NOMINAL_LEVELS, np.mean(covered, axis=0), strict=True)
        ],
        stress=_stress(estimator, tests) if stress else [],
    )


def _run(estimator: Estimator, test: LabelledTest) -> _Run:
    soc, lower, upper = estimator._estimate(test.signals)
    rows = slice(None) if test.labelled.all() else test.labelled
    time_s = test.signals.time_s - test.signals.time_s[0]
    return _Run(time_s[rows], test.reference_soc[rows], soc[rows], lower[rows], upper[rows])


def _stress(estimator: Estimator, tests: Sequence[LabelledTest]) -> list[StressScore]:
    scores = []
    for case in STRESS_CASES:
        stressed = (case.apply(test) for test in tests)
        each = [_run(estimator, test).metrics for test in stressed if test and test.labelled.any()]
        if each:
            mean = metrics.mean_of(each)
            scores.append(StressScore(case=case.name, family=case.family, metrics=mean))
    return scores


def _by_temperature(tests: Sequence[ScoredTest]) -> list[TemperatureScore]:
    groups: dict[float | None, list[Metrics]] = {}
    for test in sorted(tests, key=lambda test: (test.temperature_c is None, test.temperature_c)):
        groups.setdefault(test.temperature_c, []).append(test.metrics)
    return [
        TemperatureScore(temperature_c=celsius, tests=len(group), metrics=metrics.mean_of(group))
        for celsius, group in groups.items()
    ]


def _mean_square_by_band(run: _Run) -> Array:
    band = (run.reference * _SOC_BANDS).astype(int).clip(0, _SOC_BANDS - 1)
    rows = np.bincount(band, minlength=_SOC_BANDS)
    squares = np.bincount(band, (run.soc - run.reference) ** 2, minlength=_SOC_BANDS)
    return np.where(rows > 0, squares / np.maximum(rows, 1), np.nan)


def _by_soc(band_squares: Array) -> list[SocBandScore]:
    return [
        SocBandScore(
            soc_from=band / _SOC_BANDS,
            soc_to=(band + 1) / _SOC_BANDS,
            rmse_pct=100 * float(np.nanmean(np.sqrt(squares))),
        )
        for band, squares in enumerate(band_squares.T)
        if np.isfinite(squares).any()
    ]


def _coverage_at(run: _Run, level: float) -> float:
    """The coverage of the 95% interval, rescaled to `level` as for a normal distribution."""
    ratio = NormalDist().inv_cdf((1 + level) / 2) / NormalDist().inv_cdf(0.975)
    half_width = np.maximum(run.upper - run.soc, run.soc - run.lower)
    return float(np.mean(np.abs(run.soc - run.reference) <= ratio * half_width))


def _trace(run: _Run) -> Trace:
    evenly_in_time = np.linspace(run.time_s[0], run.time_s[-1], _TRACE_POINTS)
    rows = np.searchsorted(run.time_s, evenly_in_time).clip(max=len(run.time_s) - 1)
    rows = np.union1d(rows, [np.argmax(np.abs(run.soc - run.reference))])
    time_s, reference, soc, lower, upper = (values[rows].round(5).tolist() for values in run)
    return Trace(time_s=time_s, reference_soc=reference, soc=soc, soc_lower=lower, soc_upper=upper)
