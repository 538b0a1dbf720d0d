"""The contract of a split: a table with one row for each test."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from socpipe.data_contracts.runner import Runner, outcome
from socpipe.data_contracts.suites import Suites, parameters
from socpipe.evaluation.record import ContractOutcome
from socpipe.pipeline.campaign import Part
from socpipe.settings.cell import CellSettings
from socpipe.storage.lake import StoredTest


def check_training_set(
    tests: Sequence[StoredTest],
    roles: Mapping[str, str],
    cell: CellSettings,
    folder: Path | None = None,
) -> list[ContractOutcome]:
    """`roles` has each test's by its id, and `folder` a workspace's own suites."""
    rules = Suites(folder).rules("training_set")
    runner = Runner(parameters(cell))
    outcomes = []
    for rule, found in zip(rules, runner.validate(_table(tests, roles), rules), strict=True):
        names = ", ".join(tests[row].name for row in found.rows)
        problem = found.remark or f"{found.broken} of {found.judged} tests, first {names}"
        outcomes.append(outcome(rule, "" if found.passed else problem + runner.allowed(rule)))
    return outcomes


def _table(tests: Sequence[StoredTest], roles: Mapping[str, str]) -> pl.DataFrame:
    sides = defaultdict(set)
    for test in tests:
        # The parts of a long test hold different rows of the same logs.
        is_whole = test.rows == sum(log.summary.rows for log in test.logs)
        for key in [test.content_id, test.id, *(log.id for log in test.logs if is_whole)]:
            sides[key].add(roles[test.id])
    limits_v = [test.limits.max_v for test in tests]
    table = pl.DataFrame(
        {
            "id": [test.id for test in tests],
            "name": [test.name for test in tests],
            "role": [roles[test.id] for test in tests],
            "rows": [test.rows for test in tests],
            "labelled_rows": [_labelled_rows(test) for test in tests],
            "duration_s": [test.duration_s for test in tests],
            "temperature_c": pl.Series([test.temperature_c for test in tests], dtype=pl.Float64),
            "soc_min": [test.soc_range[0] for test in tests],
            "soc_max": [test.soc_range[1] for test in tests],
            "charge_limit_v": limits_v,
            "twins_on_other_sides": [
                sum(bool(sides[key] - {roles[t.id]}) for key in [t.content_id, *t.related_ids])
                for t in tests
            ],
        }
    )
    training = pl.col("role") == "training"
    temperature_c = pl.col("temperature_c")
    usual_limit_v = Counter(limits_v).most_common(1)[0][0] if tests else 0.0
    return table.with_columns(
        training_soc_span=pl.col("soc_max").filter(training).max()
        - pl.col("soc_min").filter(training).min(),
        soc_beyond_training=_beyond(pl.col("soc_min"), pl.col("soc_max"), training),
        degrees_beyond_training=_beyond(temperature_c, temperature_c, training),
        lacks_temperature=(temperature_c.is_null() & temperature_c.is_not_null().any()).cast(int),
        charge_limit_off_v=(pl.col("charge_limit_v") - usual_limit_v).abs(),
    )


def _labelled_rows(test: StoredTest) -> int:
    if isinstance(test, Part):
        return sum(cycle.labelled_rows for cycle in test.cycles)
    return sum(log.summary.labelled_rows for log in test.logs)


def _beyond(low: pl.Expr, high: pl.Expr, training: pl.Expr) -> pl.Expr:
    return pl.max_horizontal(
        low.filter(training).min() - low, high - high.filter(training).max(), 0
    )
