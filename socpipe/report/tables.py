"""The run's figures, arranged in rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from socpipe.evaluation.record import (
    ContractOutcome,
    ContractTally,
    LogEntry,
    ModelEntry,
    RunRecord,
)
from socpipe.evaluation.results import Evaluation, Metrics
from socpipe.report.wording import celsius, counted, duration

_DARKEST_RMSE_PCT = 10


@dataclass(frozen=True)
class Case:
    """One row of a table that has a column for each model."""

    name: str
    detail: str
    metrics: list[Metrics | None]


_Scores = Callable[[Evaluation], Iterable[tuple[str, str, Metrics]]]


def by_temperature(models: Sequence[ModelEntry]) -> list[Case]:
    return _cases(
        models,
        lambda found: (
            (celsius(score.temperature_c), counted(score.tests, "test"), score.metrics)
            for score in found.by_temperature
        ),
    )


def by_phase(models: Sequence[ModelEntry]) -> list[Case]:
    return _cases(
        models, lambda found: ((s.phase, duration(s.duration_s), s.metrics) for s in found.by_phase)
    )


def by_test(models: Sequence[ModelEntry]) -> list[Case]:
    def rows(found: Evaluation) -> list[tuple[str, str, Metrics]]:
        tests = sorted(found.tests, key=lambda test: (test.temperature_c or 0, test.name))
        return [(test.name, celsius(test.temperature_c), test.metrics) for test in tests]

    return _cases(models, rows)


def by_stress(models: Sequence[ModelEntry]) -> list[Case]:
    return _cases(models, lambda found: ((s.case, s.family, s.metrics) for s in found.stress))


def shade(rmse_pct: float) -> float:
    """From 0 to 1 on one scale for all tables and runs; an error that is no number is darkest."""
    return round(rmse_pct / _DARKEST_RMSE_PCT, 2) if rmse_pct < _DARKEST_RMSE_PCT else 1


def tally_contracts(outcomes: Iterable[ContractOutcome]) -> list[ContractTally]:
    """How often each expectation held, those that failed somewhere first."""
    results = defaultdict(list)
    for outcome in outcomes:
        results[outcome.suite, outcome.expectation, outcome.severity].append(outcome.passed)
    tallies = [
        ContractTally(
            suite=suite,
            expectation=expectation,
            severity=severity,
            passed=passed.count(True),
            failed=passed.count(False),
        )
        for (suite, expectation, severity), passed in results.items()
    ]
    return sorted(tallies, key=lambda tally: not tally.failed)


def contract_tallies(record: RunRecord) -> list[ContractTally]:
    of_logs = [outcome for log in record.logs for outcome in log.contracts]
    return tally_contracts(of_logs + record.training_set_contracts)


def left_out(logs: Iterable[LogEntry]) -> list[LogEntry]:
    """The quarantined first, since they may need mending."""
    unused = (log for log in logs if not log.used)
    return sorted(unused, key=lambda log: (log.role != "quarantined", log.role))


def log_findings(log: LogEntry) -> list[tuple[str, str]]:
    """What befell a log, as (kind, message)."""
    found: list[tuple[str, str]] = [] if log.used else [(log.role, log.reason)]
    found += [(note.kind, note.message) for note in log.notes]
    for outcome in log.contracts:
        said_already = outcome.expectation in log.reason
        if not outcome.passed and not said_already:
            message = ": ".join(filter(None, (outcome.expectation, outcome.detail)))
            found.append((outcome.severity, message))
    return found


def _cases(models: Sequence[ModelEntry], scores: _Scores) -> list[Case]:
    columns = [
        {(name, detail): metrics for name, detail, metrics in scores(model.held_out)}
        for model in models
    ]
    keys = dict.fromkeys(key for column in columns for key in column)
    return [Case(*key, [column.get(key) for column in columns]) for key in keys]
