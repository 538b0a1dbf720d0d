"""Score one estimator on whole tests: overall, by test, temperature, phase and SoC, stressed."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.errors import SocpipeError
from socpipe.evaluation import metrics
from socpipe.evaluation.conditions import load_of
from socpipe.evaluation.results import (
    LONG_RUN,
    SCORING_METHOD,
    SOC_BANDS,
    CalibrationPoint,
    Evaluation,
    Metrics,
    PhaseScore,
    ScoredTest,
    SocBandScore,
    StressScore,
    TemperatureScore,
    Trace,
    extreme_rows,
)
from socpipe.evaluation.stress import (
    FIELD_FAULTS,
    LONG_RUNS,
    STRESS_CASES,
    StressCase,
    error_budget,
)
from socpipe.history import LabelledTest
from socpipe.runtime.chain import Runtime
from socpipe.runtime.estimator import Estimator, outside_training_range, spec_of
from socpipe.signals import PHASES, phase_rows, time_weights_s
from socpipe.training.threads import one_thread

_TRACE_POINTS = (200, 2000)
_ALL_TRACES_POINTS = 20_000
_FIRST_MINUTE_S = 60.0
_WRONG_SOC = 0.03
_FIELD_TESTS = 2
_NOMINAL_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class _Run(NamedTuple):
    """An estimator's output on the labelled rows of one test."""

    time_s: Array
    reference: Array
    soc: Array
    lower: Array
    upper: Array
    weights_s: Array
    fits: NDArray[np.bool_]

    @property
    def metrics(self) -> Metrics:
        found = metrics.score(self.reference, self.soc, self.lower, self.upper, self.weights_s)
        missed = (self.reference < self.lower) | (self.reference > self.upper)
        is_wrong = missed & (np.abs(self.soc - self.reference) > _WRONG_SOC)
        return found.model_copy(update={"sure_and_wrong": self.share(is_wrong & self.fits)})

    def only(self, rows: NDArray[np.bool_]) -> "_Run":
        return self if rows.all() else _Run._make(values[rows] for values in self)

    def share(self, rows: NDArray[np.bool_]) -> float:
        return float(np.average(rows, weights=self.weights_s))


@one_thread()
def evaluate(
    estimator: Estimator,
    tests: Iterable[LabelledTest],
    stress: bool = True,
    *,
    sample: Sequence[LabelledTest] | None = None,
    days: Iterable[LabelledTest] = (),
    field: bool = False,
) -> Evaluation:
    """With a `sample` for the stress cases, only one of `tests` is in memory at a time.

    `days` are those of the tests that were measured one after another, joined. `field` adds
    the product's error budget and the faults of the field.
    """
    if sample is None:
        tests = sample = list(tests)
    scored, band_squares, covered, phases = [], [], [], []
    for test in filter(_has_labels, tests):
        run = _run(estimator, test)
        phases += _phase_scores(test, run)
        outside = outside_training_range(estimator, test.signals)[:, test.labelled].max(axis=0)
        band_squares.append(_mean_square_by_band(run))
        covered.append([_coverage_at(run, level) for level in _NOMINAL_LEVELS])
        settled = np.abs(run.soc - run.reference)[run.time_s >= _FIRST_MINUTE_S]
        c_rate = test.signals.current_a / test.capacity_ah
        scored.append(
            ScoredTest(
                name=test.name,
                temperature_c=test.temperature_c,
                metrics=run.metrics,
                outside_training_range=run.share(outside),
                trace=_trace(np.array(run[:5]), _TRACE_POINTS[1]),
                settled_error_pct=100 * settled.max(initial=0),
                load=load_of(test),
                c_rate=(round(np.nanmin(c_rate), 2), round(np.nanmax(c_rate), 2)),
            )
        )
    if not scored:
        raise SocpipeError("There is no labelled test to score. Hold out at least one.")
    sample = list(filter(_has_labels, sample))
    return Evaluation(
        overall=metrics.mean_of([test.metrics for test in scored]),
        tests=_with_thinner_traces(scored),
        by_temperature=_by_temperature(scored),
        by_soc=_by_soc(np.array(band_squares)),
        calibration=[
            CalibrationPoint(nominal=nominal, observed=observed)
            for nominal, observed in zip(_NOMINAL_LEVELS, np.mean(covered, axis=0), strict=True)
        ],
        stress=_stress(estimator, sample, days) if stress else [],
        field=_field(estimator, sample) if field else [],
        by_phase=_by_phase(phases),
        method=SCORING_METHOD,
    )


def score_test(estimator: Estimator, test: LabelledTest) -> Metrics:
    """One run from a cold start, scored on the labelled rows and weighed by time."""
    return _run(estimator, test).metrics


def _run(estimator: Estimator, test: LabelledTest) -> _Run:
    found = Runtime(spec_of(estimator)).run(test.signals)
    soc, lower, upper = found["soc"], found["soc_lower"], found["soc_upper"]
    fits = found.get("model_fits", np.ones(len(soc))) > 0.5
    time_s = test.signals.time_s - test.signals.time_s[0]
    run = _Run(time_s, test.reference_soc, soc, lower, upper, time_weights_s(time_s), fits)
    run = run.only(test.labelled)
    return run if run.weights_s.any() else run._replace(weights_s=np.ones_like(run.weights_s))


def _has_labels(test: LabelledTest) -> bool:
    return bool(test.labelled.any())


def _scores(
    estimator: Estimator, tests: Sequence[LabelledTest], cases: Iterable[StressCase]
) -> Iterator[StressScore]:
    for case in cases:
        stressed = (case.apply(test) for test in tests)
        each = [score_test(estimator, test) for test in stressed if test and test.labelled.any()]
        if each:
            yield StressScore(case=case.name, family=case.family, metrics=metrics.mean_of(each))


def _field(estimator: Estimator, tests: Sequence[LabelledTest]) -> list[StressScore]:
    """A stated error counts with its worse sign. For speed, faults meet only a few drives."""
    card = estimator.card
    budgets = (error_budget(card.sensors, card.cells_in_series, sign) for sign in (1, -1))
    either_way = zip(*(_scores(estimator, tests, cases) for cases in budgets), strict=True)
    drives = sorted(
        tests, key=lambda t: (load_of(t) != "varying loads", np.nanmin(t.reference_soc))
    )
    return [
        *(max(both, key=lambda score: score.metrics.rmse_pct) for both in either_way),
        *_scores(estimator, drives[:_FIELD_TESTS], FIELD_FAULTS),
    ]


def _stress(
    estimator: Estimator, tests: Sequence[LabelledTest], days: Iterable[LabelledTest]
) -> list[StressScore]:
    scores = list(_scores(estimator, tests, STRESS_CASES))
    for name, make in LONG_RUNS.items():
        if (long_run := make(tests)).labelled.any():
            found = score_test(estimator, long_run)
            scores.append(StressScore(case=name, family=LONG_RUN, metrics=found))
    if each := [score_test(estimator, day) for day in filter(_has_labels, days)]:
        mean = metrics.mean_of(each)
        scores.append(StressScore(case="the days as measured", family=LONG_RUN, metrics=mean))
    return scores


def _phase_scores(test: LabelledTest, run: _Run) -> list[PhaseScore]:
    signals = test.signals
    phases = phase_rows(signals.current_a / test.capacity_ah, time_weights_s(signals.time_s))
    parts = {phase: run.only(rows[test.labelled]) for phase, rows in phases.items()}
    return [
        PhaseScore(phase=phase, duration_s=part.weights_s.sum(), metrics=part.metrics)
        for phase, part in parts.items()
        if part.weights_s.any()
    ]


def _by_phase(of_tests: Sequence[PhaseScore]) -> list[PhaseScore]:
    scores = []
    for phase in PHASES:
        if parts := [score for score in of_tests if score.phase == phase]:
            durations_s = [part.duration_s for part in parts]
            mean = metrics.mean_of([part.metrics for part in parts], durations_s)
            scores.append(PhaseScore(phase=phase, duration_s=sum(durations_s), metrics=mean))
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
    band = (run.reference * SOC_BANDS).astype(int).clip(0, SOC_BANDS - 1)
    band_s = np.bincount(band, run.weights_s, minlength=SOC_BANDS)
    squares = np.bincount(band, run.weights_s * (run.soc - run.reference) ** 2, SOC_BANDS)
    return squares / np.where(band_s > 0, band_s, np.nan)


def _by_soc(band_squares: Array) -> list[SocBandScore]:
    return [
        SocBandScore(
            soc_from=band / SOC_BANDS,
            soc_to=(band + 1) / SOC_BANDS,
            rmse_pct=100 * float(np.nanmean(np.sqrt(squares))),
        )
        for band, squares in enumerate(band_squares.T)
        if np.isfinite(squares).any()
    ]


def _coverage_at(run: _Run, level: float) -> float:
    """The coverage of the 95% interval, rescaled to `level` as for a normal distribution."""
    ratio = NormalDist().inv_cdf((1 + level) / 2) / NormalDist().inv_cdf(0.975)
    half_width = np.maximum(run.upper - run.soc, run.soc - run.lower)
    return run.share(np.abs(run.soc - run.reference) <= ratio * half_width)


def _trace(columns: Array, most_points: int) -> Trace:
    """`columns` are a trace's, in order. The rows that are kept hold the extremes of the error."""
    time_s, reference, soc, *_ = columns
    rows = extreme_rows(time_s, np.nan_to_num(soc - reference), most_points)
    return Trace(**dict(zip(Trace.model_fields, columns[:, rows].round(5).tolist(), strict=True)))


def _with_thinner_traces(tests: Sequence[ScoredTest]) -> list[ScoredTest]:
    """Many tests share one budget, so that the record and the report stay small."""
    most = max(_ALL_TRACES_POINTS // len(tests), _TRACE_POINTS[0])
    return [
        test.model_copy(update={"trace": _trace(np.array([v for _, v in test.trace]), most)})
        for test in tests
    ]
