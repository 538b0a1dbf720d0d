"""Where in a log each contract is broken, for its picture.

A verdict needs only the first few broken rows, and a picture needs them all. So ranges and holes
are found here, without Great Expectations, which takes longer to load than a log takes to draw.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array, Mask
from socpipe.data_contracts.logs import applies, extremes_decide, repeating, tables_with_physics
from socpipe.data_contracts.runner import MOST_LISTED, Runner
from socpipe.data_contracts.suites import Rule, Suites, parameters
from socpipe.history.counting import floats, with_holes
from socpipe.history.limits import VoltageLimits
from socpipe.report.log import FlaggedRows
from socpipe.settings.cell import CellSettings
from socpipe.signals import Runs


def broken_places(
    batches: Iterable[pl.DataFrame], limits: VoltageLimits, cell: CellSettings, suites: Suites
) -> list[FlaggedRows]:
    rules, known = suites.rules_for_logs(), parameters(cell)
    stretches_s: dict[Rule, list[Array]] = defaultdict(list)
    broken, judged = Counter[Rule](), Counter[Rule]()
    for table in tables_with_physics(lambda: batches, cell, limits):
        for rule, rows, count in _judge(table, rules, known):
            judged[rule] += count
            if rows.any():
                ends = np.column_stack(Runs.of(rows)) - np.arange(2)
                stretches_s[rule].append(floats(table, columns.TIME)[ends])
                broken[rule] += int(rows.sum())
    failed = [
        rule
        for rule in stretches_s
        if 1 - broken[rule] / judged[rule] < float(rule.kwargs.get("mostly", 1))
    ]
    return [
        FlaggedRows(
            rule.severity,
            f"It breaks “{rule.claim}”",
            start_s=np.vstack(stretches_s[rule])[:, 0],
            end_s=np.vstack(stretches_s[rule])[:, 1],
            detail=f"{broken[rule]:,} of {judged[rule]:,} rows. {rule.remedy}".strip(),
        )
        for rule in failed
        if rule not in repeating(failed)
    ]


def _judge(
    table: pl.DataFrame, rules: list[Rule], known: dict[str, float]
) -> Iterator[tuple[Rule, Mask, int]]:
    """Each rule with the rows that break it, and the number of rows that it judged."""
    others, names = [], set(table.columns)
    for rule in (rule for rule in rules if applies(rule, names)):
        low, high = (_bound(rule, key, known) for key in ("min_value", "max_value"))
        if not extremes_decide(rule) or rule.column not in names or low is None or high is None:
            others.append(rule)
            continue
        values = with_holes(table, str(rule.column))
        holes = np.isnan(values)
        if rule.kind.endswith("not_be_null"):
            yield rule, holes, len(values)
        else:
            below = values <= low if rule.kwargs.get("strict_min") else values < low
            above = values >= high if rule.kwargs.get("strict_max") else values > high
            yield rule, below | above, len(values) - int(np.count_nonzero(holes))
    findings = Runner(known).validate(table, others, MOST_LISTED) if others else []
    for rule, finding in zip(others, findings, strict=True):
        rows = np.zeros(len(table), bool)
        if not finding.passed:
            # A rule about a whole column is broken everywhere.
            rows[finding.rows or slice(None)] = True
        yield rule, rows, int(rows.sum()) if "mostly" in rule.kwargs else len(table)


def _bound(rule: Rule, key: str, known: dict[str, float]) -> float | None:
    """None if it is no number that we know, which leaves the rule to Great Expectations."""
    bound = rule.kwargs.get(key)
    if bound is None:
        return -np.inf if key == "min_value" else np.inf
    if isinstance(bound, dict):
        return known.get(str(bound.get("$PARAMETER")))
    return bound if isinstance(bound, int | float) else None
