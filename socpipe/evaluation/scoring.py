"""Score one estimator on whole tests: overall, by test, temperature, phase and SoC, stressed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from heapq import nlargest
from operator import attrgetter
from statistics import fmean

import numpy as np

from socpipe.arrays import Array, grouped
from socpipe.errors import SocpipeError
from socpipe.evaluation import results
from socpipe.evaluation.conditions import load_of
from socpipe.evaluation.metrics import Run, mean_of
from socpipe.evaluation.results import SOC_BANDS, Metrics, ScoredTest, StressScore, Trace
from socpipe.evaluation.stress import FIELD_FAULTS, LONG_RUNS, STRESS_CASES, error_budget
from socpipe.history import LabelledTest
from socpipe.runtime.chain import Runtime
from socpipe.runtime.estimator import Estimator, outside_training_range, spec_of
from socpipe.signals import PHASES, Phase, phase_rows, time_weights_s
from socpipe.training.faults import as_read_by
from socpipe.training.threads import one_thread

_TRACE_POINTS = (200, 2000)
_ALL_TRACES_POINTS = 20_000
_FIRST_MINUTE_S = 60.0
_FIELD_TESTS = 2
_NOMINAL_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


@one_thread()
def evaluate(
    estimator: Estimator,
    tests: Iterable[LabelledTest],
    stress: bool = True,
    *,
    sample: Sequence[LabelledTest] | None = None,
    days: Iterable[LabelledTest] = (),
    field: bool = False,
) -> results.Evaluation:
    """With a `sample` for the stress cases, only one of `tests` is in memory at a time.

    `days` are those of the tests that were measured one after another, joined. `field` adds
    the product's error budget and the faults of the field.
    """
    if sample is None:
        tests = sample = list(tests)
    scored, covered = [], []
    parts = defaultdict[object, list[tuple[Metrics, float]]](list)
    for test in (test for test in tests if test.labelled.any()):
        run = _run(estimator, test)
        scored.append(_scored(estimator, test, run))
        covered.append([run.coverage_at(level) for level in _NOMINAL_LEVELS])
        for key, part in _by_phase_and_band(test, run):
            parts[key].append((part.metrics, part.weights_s.sum()))
    if not scored:
        raise SocpipeError("There is no labelled test to score. Hold out at least one.")
    sample = [test for test in sample if test.labelled.any()]
    return results.Evaluation(
        overall=mean_of([test.metrics for test in scored]),
        tests=_with_thinner_traces(scored),
        by_temperature=_by_temperature(scored),
        by_phase=[_of_phase(phase, parts[phase]) for phase in PHASES if parts[phase]],
        by_soc=[
            results.SocBandScore(
                soc_from=band / SOC_BANDS,
                soc_to=(band + 1) / SOC_BANDS,
                rmse_pct=fmean(found.rmse_pct for found, _ in parts[band]),
            )
            for band in range(SOC_BANDS)
            if parts[band]
        ],
        calibration=[
            results.CalibrationPoint(nominal=nominal, observed=observed)
            for nominal, observed in zip(_NOMINAL_LEVELS, np.mean(covered, axis=0), strict=True)
        ],
        stress=list(_stress(estimator, sample, days)) if stress else [],
        field=list(_field(estimator, sample)) if field else [],
        method=results.SCORING_METHOD,
    )


def _run(estimator: Estimator, test: LabelledTest) -> Run:
    """From a cold start. Only the labelled rows count, each weighed by its time."""
    found = Runtime(spec_of(estimator)).run(test.signals)
    estimates = found["soc"], found["soc_lower"], found["soc_upper"]
    fits = found.get("model_fits", np.ones(len(test.signals))) > 0.5
    time_s = test.signals.time_s - test.signals.time_s[0]
    run = Run(time_s, test.reference_soc, *estimates, time_weights_s(time_s), fits)
    run = run.only(test.labelled)
    return run if run.weights_s.any() else run._replace(weights_s=np.ones_like(run.weights_s))


def _scored(estimator: Estimator, test: LabelledTest, run: Run) -> ScoredTest:
    outside = outside_training_range(estimator, test.signals)[:, test.labelled].max(axis=0)
    settled = np.abs(run.soc - run.reference)[run.time_s >= _FIRST_MINUTE_S]
    c_rate = test.signals.current_a / test.capacity_ah
    return ScoredTest(
        name=test.name,
        temperature_c=test.temperature_c,
        metrics=run.metrics,
        outside_training_range=run.mean(outside),
        trace=_trace(np.array(run[:5]), _TRACE_POINTS[1]),
        settled_error_pct=100 * settled.max(initial=0),
        load=load_of(test),
        c_rate=(round(np.nanmin(c_rate), 2), round(np.nanmax(c_rate), 2)),
    )


def _by_phase_and_band(test: LabelledTest, run: Run) -> Iterator[tuple[object, Run]]:
    """Its parts that last any time: in each phase, and in each numbered band of SoC."""
    signals, band = test.signals, (run.reference * SOC_BANDS).astype(int).clip(0, SOC_BANDS - 1)
    phases = phase_rows(signals.current_a / test.capacity_ah, time_weights_s(signals.time_s))
    for key in (*PHASES, *range(SOC_BANDS)):
        part = run.only(band == key if isinstance(key, int) else phases[key][test.labelled])
        if part.weights_s.any():
            yield key, part


def _of_phase(phase: Phase, parts: Sequence[tuple[Metrics, float]]) -> results.PhaseScore:
    each, spans_s = zip(*parts, strict=True)
    return results.PhaseScore(phase=phase, duration_s=sum(spans_s), metrics=mean_of(each, spans_s))


def _by_temperature(tests: Sequence[ScoredTest]) -> list[results.TemperatureScore]:
    tests = sorted(tests, key=lambda test: (test.temperature_c is None, test.temperature_c))
    return [
        results.TemperatureScore(
            temperature_c=celsius, tests=len(own), metrics=mean_of([test.metrics for test in own])
        )
        for celsius, own in grouped(tests, attrgetter("temperature_c")).items()
    ]


def _stress(
    estimator: Estimator, tests: Sequence[LabelledTest], days: Iterable[LabelledTest]
) -> Iterator[StressScore]:
    for family, faults in STRESS_CASES.items():
        for name, fault in faults.items():
            yield from _case(estimator, family, name, map(fault, tests))
    for name, join in LONG_RUNS.items():
        yield from _case(estimator, results.LONG_RUN, name, [join(tests)])
    yield from _case(estimator, results.LONG_RUN, "the days as measured", days)


def _field(estimator: Estimator, tests: Sequence[LabelledTest]) -> Iterator[StressScore]:
    """A stated error counts with its worse sign. For speed, faults meet only a few drives."""
    for name, own in error_budget(estimator.card.sensors, estimator.card.cells_in_series).items():
        reads = (map(partial(as_read_by, own=own, sign=sign), tests) for sign in (1, -1))
        both = (one for read in reads for one in _case(estimator, results.OWN_SENSORS, name, read))
        yield from nlargest(1, both, key=attrgetter("metrics.rmse_pct"))
    drives = sorted(
        tests, key=lambda t: (load_of(t) != "varying loads", np.nanmin(t.reference_soc))
    )
    for name, fault in FIELD_FAULTS.items():
        yield from _case(estimator, results.FIELD_FAULT, name, map(fault, drives[:_FIELD_TESTS]))


def _case(
    estimator: Estimator, family: str, name: str, tests: Iterable[LabelledTest | None]
) -> Iterator[StressScore]:
    """One score, or none if the case has left no test with a label."""
    if each := [_run(estimator, test).metrics for test in tests if test and test.labelled.any()]:
        yield StressScore(case=name, family=family, metrics=mean_of(each))


def _trace(columns: Array, most_points: int) -> Trace:
    """`columns` are a trace's, in order. The rows that are kept hold the extremes of the error."""
    time_s, reference, soc, *_ = columns
    rows = results.extreme_rows(time_s, np.nan_to_num(soc - reference), most_points)
    return Trace(**dict(zip(Trace.model_fields, columns[:, rows].round(5).tolist(), strict=True)))


def _with_thinner_traces(tests: Sequence[ScoredTest]) -> list[ScoredTest]:
    """Many tests share one budget, so that the record and the report stay small."""
    most = max(_ALL_TRACES_POINTS // len(tests), _TRACE_POINTS[0])
    return [
        test.model_copy(update={"trace": _trace(np.array([v for _, v in test.trace]), most)})
        for test in tests
    ]
