"""Sparing Great Expectations, which is slow per row, the rows that cannot change its verdict.

A column lies in a range exactly if its least and greatest values do, and has no null exactly if
none is found. So it is first shown three such witnesses of each log, all logs at once, and then
whole columns only where a witness fails. Expectations of any other kind always see every row.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from socpipe.data_contracts.runner import Runner
from socpipe.data_contracts.suites import Rule

Witnesses = dict[str, tuple[float, float, float]]
"""By column: its least value, its greatest, and NaN if it has a hole (else the least again)."""

_WITNESSED_KINDS = {"expect_column_values_to_be_between", "expect_column_values_to_not_be_null"}
_ABSENT = (np.nan, np.nan, np.nan)
# Great Expectations lists no more than 200 broken rows.
_LOGS_AT_ONCE = 64


def is_witnessed(rule: Rule) -> bool:
    return rule.kind in _WITNESSED_KINDS and "row_condition" not in rule.kwargs


def find_witnesses(batches: Iterable[pl.DataFrame], rules: list[Rule]) -> Witnesses:
    names = {rule.column for rule in rules}
    found: Witnesses = {}
    holed = set()
    for batch in batches:
        for name in (name for name in batch.columns if name in names):
            values = batch[name].cast(pl.Float64).to_numpy()
            least, greatest, _ = found.get(name, _ABSENT)
            least = np.fmin.reduce(values, initial=least)
            greatest = np.fmax.reduce(values, initial=greatest)
            if np.isnan(values).any():
                holed.add(name)
            found[name] = least, greatest, np.nan if name in holed else least
    return found


def rules_cleared(runner: Runner, rules: list[Rule], logs: list[Witnesses]) -> list[set[Rule]]:
    """For each log, the rules that hold on every row because they hold on its witnesses."""
    cleared: list[set[Rule]] = []
    for start in range(0, len(logs), _LOGS_AT_ONCE):
        cleared += _cleared(runner, rules, logs[start : start + _LOGS_AT_ONCE])
    return cleared


def _cleared(runner: Runner, rules: list[Rule], logs: list[Witnesses]) -> list[set[Rule]]:
    names = {name for log in logs for name in log}
    table = pl.DataFrame({n: np.ravel([log.get(n, _ABSENT) for log in logs]) for n in names})
    asked = [rule for rule in rules if is_witnessed(rule) and rule.column in names]
    cleared = [{rule for rule in asked if rule.column in log} for log in logs]
    for rule, finding in zip(asked, runner.validate(table, asked, listed=len(table)), strict=True):
        all_listed = not finding.remark and len(finding.rows) == finding.broken
        for row in finding.rows if all_listed else range(len(table)):
            cleared[row // len(_ABSENT)].discard(rule)
    return cleared
