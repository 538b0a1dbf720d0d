"""Sparing Great Expectations, which is slow per row, the rows that cannot change its verdict.

A column lies in a range exactly if its least and greatest values do, and has no null exactly if
none is found. So it is first shown those three values of each log, all logs at once, and then
whole columns only where one of them fails. Expectations of any other kind always see every row.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from socpipe.data_contracts.runner import Runner
from socpipe.data_contracts.suites import Rule

_DECIDED_KINDS = {"expect_column_values_to_be_between", "expect_column_values_to_not_be_null"}
_ABSENT = (np.nan, np.nan, np.nan)
# Great Expectations lists no more than 200 broken rows.
_LOGS_AT_ONCE = 64


@dataclass(frozen=True)
class Extremes:
    """Of one log."""

    columns: list[str]
    """All that it has."""
    values: dict[str, tuple[float, float, float]]
    """By column: its least value, its greatest, and NaN if it has a null (else the least again)."""


def extremes_decide(rule: Rule) -> bool:
    return rule.kind in _DECIDED_KINDS and not rule.kwargs.get("row_condition")


def find_extremes(batches: Iterable[pl.DataFrame], rules: list[Rule]) -> Extremes:
    names = {rule.column for rule in rules if extremes_decide(rule)}
    found: dict[str, tuple[float, float, float]] = {}
    columns, with_null = [], set()
    for batch in batches:
        columns = batch.columns
        for name in (name for name in columns if name in names):
            values = batch[name].cast(pl.Float64).to_numpy()
            least, greatest, _ = found.get(name, _ABSENT)
            least = np.fmin.reduce(values, initial=least)
            greatest = np.fmax.reduce(values, initial=greatest)
            if np.isnan(values).any():
                with_null.add(name)
            found[name] = least, greatest, np.nan if name in with_null else least
    return Extremes(columns, found)


def rules_cleared(runner: Runner, rules: list[Rule], logs: list[Extremes]) -> list[set[Rule]]:
    """For each log, the rules that hold on every row because they hold on its extremes."""
    cleared: list[set[Rule]] = []
    for start in range(0, len(logs), _LOGS_AT_ONCE):
        cleared += _cleared(runner, rules, logs[start : start + _LOGS_AT_ONCE])
    return cleared


def _cleared(runner: Runner, rules: list[Rule], logs: list[Extremes]) -> list[set[Rule]]:
    names = {name for log in logs for name in log.values}
    table = pl.DataFrame({n: np.ravel([log.values.get(n, _ABSENT) for log in logs]) for n in names})
    asked = [rule for rule in rules if extremes_decide(rule) and rule.column in names]
    cleared = [{rule for rule in asked if rule.column in log.values} for log in logs]
    for rule, finding in zip(asked, runner.validate(table, asked, listed=len(table)), strict=True):
        all_listed = not finding.remark and len(finding.rows) == finding.broken
        for row in finding.rows if all_listed else range(len(table)):
            cleared[row // len(_ABSENT)].discard(rule)
    return cleared
