"""The contracts of a read log and of a labelled one, on every row of any number of logs.

Great Expectations is slow to start and slow per row. But a column lies in a range exactly if its
least and greatest values do, and has no null exactly if none is found. So it is first shown three
such witnesses of each log, all logs at once, and then whole columns only where a witness fails.
Expectations of any other kind always see every row.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.data_contracts.physics import with_physics
from socpipe.data_contracts.runner import Finding, Runner, outcome
from socpipe.data_contracts.suites import Rule, Suites, parameters
from socpipe.labels import VoltageLimits
from socpipe.report.record import ContractOutcome
from socpipe.settings.cell import CellSettings

Batches = Callable[[], Iterable[pl.DataFrame]]

_WITNESSED_KINDS = {"expect_column_values_to_be_between", "expect_column_values_to_not_be_null"}
_WITNESSES = 3
_LISTED_ROWS = 3
_MAY_BE_ABSENT = {*columns.OPTIONAL, "counter_drift", "throughput_at_one_temperature"}


def check_logs(
    logs: Sequence[tuple[Batches, VoltageLimits]], cell: CellSettings, suites: Suites
) -> list[list[ContractOutcome]]:
    """The outcomes for each labelled log. A rule about a column that it may lack is left out."""
    if not logs:
        return []
    runner = Runner(parameters(cell))
    rules = suites.rules("read_log") + suites.rules("labelled_log")
    tables = [_table(batches, cell, limits) for batches, limits in logs]
    witnesses = [_witnesses(table(), {rule.column for rule in rules}) for table in tables]
    suspects = _suspects(runner, rules, witnesses)

    outcomes = []
    for index, (table, witness) in enumerate(zip(tables, witnesses, strict=True)):
        own = [rule for rule in rules if rule.column in witness or not _needs_optional(rule)]
        in_doubt = [
            rule
            for rule in own
            if rule not in suspects or index in suspects[rule] or rule.column not in witness
        ]
        problems = _problems(runner, in_doubt, table()) if in_doubt else {}
        # Where a column breaks an error's wide bounds, its warning has nothing to add.
        condemned = {rule.column for rule in problems if rule.severity == "error"} - {None}
        outcomes.append(
            [
                outcome(rule, problems.get(rule, ""))
                for rule in own
                if not (
                    rule in problems and rule.severity == "warning" and rule.column in condemned
                )
            ]
        )
    return outcomes


def _table(batches: Batches, cell: CellSettings, limits: VoltageLimits) -> Batches:
    """The log with its physics. Each batch but the first starts with the last row before it."""

    def table() -> Iterator[pl.DataFrame]:
        before = None
        for batch in batches():
            joined = batch if before is None else pl.concat([before, batch])
            yield with_physics(joined, cell.rated_capacity_ah(), limits)[len(joined) - len(batch) :]
            before = batch.tail(1)

    return table


def _is_witnessed(rule: Rule) -> bool:
    return rule.configuration["type"] in _WITNESSED_KINDS and "row_condition" not in rule.kwargs


def _needs_optional(rule: Rule) -> bool:
    about_values = rule.configuration["type"] != "expect_column_to_exist"
    return about_values and rule.column in _MAY_BE_ABSENT


def _witnesses(batches: Iterable[pl.DataFrame], names: set[str | None]) -> dict[str, list[float]]:
    """Each column's least value, its greatest, and NaN if it has a hole (else the least again)."""
    found: dict[str, list[float]] = {}
    holed = set()
    for batch in batches:
        for name in names & set(batch.columns):
            assert name
            values = batch[name].cast(pl.Float64).to_numpy()
            least, greatest = found.get(name, [np.nan, np.nan])
            found[name] = [
                np.fmin.reduce(values, initial=least),
                np.fmax.reduce(values, initial=greatest),
            ]
            if np.isnan(values).any():
                holed.add(name)
    return {name: [*ends, np.nan if name in holed else ends[0]] for name, ends in found.items()}


def _suspects(
    runner: Runner, rules: list[Rule], witnesses: list[dict[str, list[float]]]
) -> dict[Rule, set[int]]:
    """For each rule that witnesses can settle, the logs with a witness that breaks it."""
    names = {name for witness in witnesses for name in witness}
    absent = [np.nan] * _WITNESSES
    table = pl.DataFrame({n: np.ravel([w.get(n, absent) for w in witnesses]) for n in names})
    settled = [rule for rule in rules if _is_witnessed(rule) and rule.column in names]
    findings = runner.validate(table, settled, listed=len(table))
    return {
        rule: {row // _WITNESSES for row in finding.rows}
        for rule, finding in zip(settled, findings, strict=True)
        if not finding.remark
    }


def _problems(
    runner: Runner, rules: list[Rule], batches: Iterable[pl.DataFrame]
) -> dict[Rule, str]:
    found: dict[Rule, list[tuple[int, Finding]]] = {rule: [] for rule in rules}
    first_row = 1
    for batch in batches:
        if all(map(_is_witnessed, rules)):
            batch = batch.select(
                n for n in batch.columns if n in {r.column for r in rules} or n == columns.TIME
            )
        for rule, finding in zip(rules, runner.validate(batch, rules, _LISTED_ROWS), strict=True):
            found[rule].append((first_row, finding))
        first_row += len(batch)
    described = {rule: _describe(rule, parts, runner.bounds(rule)) for rule, parts in found.items()}
    return {rule: problem for rule, problem in described.items() if problem}


def _describe(rule: Rule, parts: list[tuple[int, Finding]], bounds: str) -> str:
    """What is wrong over all batches; empty if nothing is."""
    failed = [finding for _, finding in parts if not finding.passed]
    if failed and failed[0].remark:
        return failed[0].remark
    broken = sum(finding.broken for _, finding in parts)
    judged = sum(finding.judged for _, finding in parts)
    if not failed or (judged - broken) / judged >= rule.kwargs.get("mostly", 1):
        return ""
    examples = [
        f"{first_row + row:,}" + _shown(value)
        for first_row, finding in parts
        for row, value in zip(finding.rows, finding.values or [None] * _LISTED_ROWS, strict=False)
    ]
    allowed = f"; {rule.column} must be {bounds}" if bounds else ""
    rows = f"row{'s' * (len(examples) > 1)} {', '.join(examples[:_LISTED_ROWS])}"
    return f"{broken:,} of {judged:,} rows, first at {rows}{allowed}"


def _shown(value: Any) -> str:
    return f" ({value:.4g})" if isinstance(value, int | float) and not np.isnan(value) else ""
