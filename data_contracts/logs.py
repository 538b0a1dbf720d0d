"""The contracts of a read log and of a labelled one, on every row of any number of logs.

Great Expectations is slow per row, so it is spared the rows that cannot change its verdict. A
column lies in a range exactly if its least and greatest values do, and has no null exactly if none
is found. So it is first shown those three values of each log, all logs at once, and then whole
columns only where one of them fails. Expectations of any other kind always see every row.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.data_contracts.physics import with_physics
from socpipe.data_contracts.runner import LISTED_ROWS, MOST_LISTED, Finding, Runner, outcome
from socpipe.data_contracts.suites import (
    Rule,
    Suites,
    is_about_the_header,
    is_row_by_row,
    parameters,
)
from socpipe.evaluation.record import ContractOutcome
from socpipe.history.counting import Batches, with_holes
from socpipe.history.limits import VoltageLimits
from socpipe.settings.cell import CellSettings

_MAY_BE_ABSENT = {
    *columns.OPTIONAL,
    "counter_drift",
    "throughput_at_one_temperature",
}
_CELL_VOLTAGE = re.compile(r"cell_\d+_voltage_volt")
_DECIDED_KINDS = {"expect_column_values_to_be_between", "expect_column_values_to_not_be_null"}
_ABSENT = (np.nan, np.nan, np.nan)

_Extremes = dict[str, tuple[float, float, float]]
"""By column: its least value, its greatest, and NaN if it has a null (else the least again)."""


def check_logs(
    logs: Sequence[tuple[Batches, VoltageLimits]], cell: CellSettings, suites: Suites
) -> list[list[ContractOutcome]]:
    """The outcomes for each labelled log. A rule about a column that it may lack is left out."""
    if not (logs and (rules := suites.rules_for_logs())):
        return [[] for _ in logs]
    runner = Runner(parameters(cell))
    tables = [partial(tables_with_physics, batches, cell, each) for batches, each in logs]
    extremes = [_extremes(table()) for table in tables]
    all_cleared = _cleared(runner, rules, extremes)

    outcomes = []
    for table, found, cleared in zip(tables, extremes, all_cleared, strict=True):
        own = [rule for rule in rules if applies(rule, found)]
        in_doubt = [rule for rule in own if rule not in cleared]
        problems = _problems(runner, in_doubt, table()) if in_doubt else {}
        silent = repeating(problems)
        outcomes.append([outcome(r, problems.get(r, "")) for r in own if r not in silent])
    return outcomes


def tables_with_physics(
    batches: Batches, cell: CellSettings, limits: VoltageLimits
) -> Iterator[pl.DataFrame]:
    """The log with its physics, for which each batch is given the last rows before it."""

    def table(before: pl.DataFrame | None, batch: pl.DataFrame) -> pl.DataFrame:
        joined = batch if before is None else pl.concat([before, batch], rechunk=True)
        return with_physics(joined, cell.rated_capacity_ah(), limits).tail(len(batch))

    before, ahead = None, []
    with ThreadPoolExecutor(2) as threads:
        for batch in batches():
            if cell.cells_in_series > 1:
                batch = batch.with_columns(pl.col(columns.VOLTAGE) / cell.cells_in_series)
            ahead.append(threads.submit(table, before, batch))
            before = batch.tail(2)
            if len(ahead) == 2:
                yield ahead.pop(0).result()
        yield from (each.result() for each in ahead)


def applies(rule: Rule, present: Collection[str]) -> bool:
    """Not if it names a column that logs may lack, and this one does."""
    absent = {*rule.columns, *rule.condition_words}.difference(present)
    return not (absent & _MAY_BE_ABSENT or any(map(_CELL_VOLTAGE.fullmatch, absent)))


def repeating(broken: Collection[Rule]) -> set[Rule]:
    """Where a column breaks an error's wide bounds, its warning has nothing to add."""
    condemned = {rule.column for rule in broken if rule.severity == "error" and rule.column}
    return {rule for rule in broken if rule.severity == "warning" and rule.column in condemned}


def _problems(
    runner: Runner, rules: list[Rule], batches: Iterable[pl.DataFrame]
) -> dict[Rule, str]:
    """Rules that compare rows see their columns whole. The others see a batch at a time."""
    found: dict[Rule, list[tuple[int, Finding]]] = {rule: [] for rule in rules}
    on_header = [rule for rule in rules if is_about_the_header(rule.kind)]
    by_row = [rule for rule in rules if is_row_by_row(rule.kind)]
    on_whole = [rule for rule in rules if rule not in on_header + by_row]

    def judge(table: pl.DataFrame, own: list[Rule], first_row: int = 1) -> None:
        for rule, finding in zip(own, runner.validate(table, own), strict=True):
            found[rule].append((first_row, finding))

    first_row, gathered = 1, []
    for batch in batches:
        if first_row == 1:
            judge(batch.head(1), on_header)
        judge(_columns_for(by_row, batch), by_row, first_row)
        if on_whole:
            gathered.append(_columns_for(on_whole, batch))
        first_row += len(batch)
    if on_whole:
        judge(pl.concat(gathered), on_whole)
    described = {
        rule: _describe(rule, parts, runner.allowed(rule)) for rule, parts in found.items()
    }
    return {rule: problem for rule, problem in described.items() if problem}


def _columns_for(rules: list[Rule], batch: pl.DataFrame) -> pl.DataFrame:
    named = {name for rule in rules for name in (*rule.columns, *rule.condition_words)}
    return batch.select(name for name in batch.columns if name in named or name == columns.TIME)


def _describe(rule: Rule, parts: list[tuple[int, Finding]], allowed: str) -> str:
    """What is wrong over all batches; empty if nothing is."""
    failed = [finding for _, finding in parts if not finding.passed]
    if remarks := [finding.remark for finding in failed if finding.remark]:
        return remarks[0]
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


def extremes_decide(rule: Rule) -> bool:
    return rule.kind in _DECIDED_KINDS and not rule.kwargs.get("row_condition")


def _extremes(batches: Iterable[pl.DataFrame]) -> _Extremes:
    found: _Extremes = {}
    for batch in batches:
        for name in batch.columns:
            values = with_holes(batch, name)
            least, greatest, null = found.get(name, (np.nan, np.nan, np.inf))
            least = np.fmin.reduce(values, initial=least)
            found[name] = least, np.fmax.reduce(values, initial=greatest), values.min(initial=null)
    return found


def _cleared(runner: Runner, rules: list[Rule], logs: list[_Extremes]) -> list[set[Rule]]:
    """For each log, the rules that hold on every row because they hold on its extremes."""
    names = {name for log in logs for name in log}
    table = pl.DataFrame({n: np.ravel([log.get(n, _ABSENT) for log in logs]) for n in names})
    asked = [rule for rule in rules if extremes_decide(rule) and rule.column in names]
    findings = runner.validate(table, asked, MOST_LISTED)
    if len(table) > MOST_LISTED and any(len(each.rows) < each.broken for each in findings):
        half = len(logs) // 2
        return _cleared(runner, rules, logs[:half]) + _cleared(runner, rules, logs[half:])
    cleared = [{rule for rule in asked if rule.column in log} for log in logs]
    for rule, finding in zip(asked, findings, strict=True):
        all_listed = not finding.remark and len(finding.rows) == finding.broken
        for row in finding.rows if all_listed else range(len(table)):
            cleared[row // len(_ABSENT)].discard(rule)
    return cleared
