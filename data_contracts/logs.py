"""The contracts of a read log and of a labelled one, on every row of any number of logs."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.data_contracts.physics import with_physics
from socpipe.data_contracts.runner import LISTED_ROWS, Finding, Runner, outcome
from socpipe.data_contracts.suites import Rule, Suites, parameters
from socpipe.data_contracts.witnesses import find_witnesses, is_witnessed, rules_cleared
from socpipe.evaluation.record import ContractOutcome
from socpipe.labels import Batches, VoltageLimits
from socpipe.settings.cell import CellSettings

_MAY_BE_ABSENT = {*columns.OPTIONAL, "counter_drift", "throughput_at_one_temperature"}


def check_logs(
    logs: Sequence[tuple[Batches, VoltageLimits]], cell: CellSettings, suites: Suites
) -> list[list[ContractOutcome]]:
    """The outcomes for each labelled log. A rule about a column that it may lack is left out."""
    if not logs:
        return []
    runner = Runner(parameters(cell))
    rules = suites.rules_for_logs()
    tables = [partial(tables_with_physics, batches, cell, each) for batches, each in logs]
    witnesses = [find_witnesses(table(), rules) for table in tables]
    all_cleared = rules_cleared(runner, rules, witnesses)

    outcomes = []
    for table, present, cleared in zip(tables, witnesses, all_cleared, strict=True):
        own = [rule for rule in rules if rule.column in present or not may_be_skipped(rule)]
        in_doubt = [rule for rule in own if rule not in cleared]
        outcomes.append(_outcomes(own, _problems(runner, in_doubt, table()) if in_doubt else {}))
    return outcomes


def tables_with_physics(
    batches: Batches, cell: CellSettings, limits: VoltageLimits
) -> Iterator[pl.DataFrame]:
    """The log with its physics, for which each batch is given the last rows before it."""
    before = None
    for batch in batches():
        if cell.cells_in_series > 1:
            batch = batch.with_columns(pl.col(columns.VOLTAGE) / cell.cells_in_series)
        joined = batch if before is None else pl.concat([before, batch], rechunk=True)
        yield with_physics(joined, cell.rated_capacity_ah(), limits).tail(len(batch))
        before = batch.tail(2)


def may_be_skipped(rule: Rule) -> bool:
    return rule.column in _MAY_BE_ABSENT and rule.kind != "expect_column_to_exist"


def _outcomes(rules: list[Rule], problems: dict[Rule, str]) -> list[ContractOutcome]:
    """Where a column breaks an error's wide bounds, its warning has nothing to add."""
    condemned = {rule.column for rule in problems if rule.severity == "error" and rule.column}
    repeats = {rule for rule in problems if rule.severity == "warning" and rule.column in condemned}
    return [outcome(rule, problems.get(rule, "")) for rule in rules if rule not in repeats]


def _problems(
    runner: Runner, rules: list[Rule], batches: Iterable[pl.DataFrame]
) -> dict[Rule, str]:
    found: dict[Rule, list[tuple[int, Finding]]] = {rule: [] for rule in rules}
    needed = {columns.TIME, *(rule.column for rule in rules)}
    first_row = 1
    for batch in batches:
        if all(map(is_witnessed, rules)):
            batch = batch.select(name for name in batch.columns if name in needed)
        for rule, finding in zip(rules, runner.validate(batch, rules), strict=True):
            found[rule].append((first_row, finding))
        first_row += len(batch)
    described = {
        rule: _describe(rule, parts, runner.allowed(rule)) for rule, parts in found.items()
    }
    return {rule: problem for rule, problem in described.items() if problem}


def _describe(rule: Rule, parts: list[tuple[int, Finding]], allowed: str) -> str:
    """What is wrong over all batches; empty if nothing is."""
    failed = [finding for _, finding in parts if not finding.passed]
    if failed and failed[0].remark:
        return failed[0].remark
    broken = sum(finding.broken for _, finding in parts)
    judged = sum(finding.judged for _, finding in parts)
    if not failed or (judged - broken) / judged >= float(rule.kwargs.get("mostly", 1)):
        return ""
    examples = [
        f"{first_row + row:,}" + _shown(value)
        for first_row, finding in parts
        for row, value in zip(finding.rows, finding.values or [None] * LISTED_ROWS, strict=False)
    ]
    rows = f"row{'s' * (len(examples) > 1)} {', '.join(examples[:LISTED_ROWS])}"
    return f"{broken:,} of {judged:,} rows, first at {rows}{allowed}"


def _shown(value: Any) -> str:
    return f" ({value:.4g})" if isinstance(value, int | float) and not np.isnan(value) else ""
