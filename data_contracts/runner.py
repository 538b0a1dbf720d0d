"""The door to Great Expectations: a table and rules go in, and what broke each rule comes out."""

import logging
import textwrap
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from socpipe.arrays import Rows
from socpipe.data_contracts.suites import Rule
from socpipe.errors import UsageError

LISTED_ROWS = 3


class Finding(NamedTuple):
    passed: bool
    rows: Sequence[int] | Rows = ()
    """Rows that broke the rule, counted from 0."""
    broken: int = 0
    judged: int = 0
    """Both are 0 for a rule about a whole column or table, which has a `remark` instead."""
    remark: str = ""


class Runner:
    """It lists the first few rows that break a rule, or `every_row`."""

    def __init__(self, every_row: bool = False) -> None:
        self._format = {
            "result_format": "COMPLETE" if every_row else "SUMMARY",
            "partial_unexpected_count": LISTED_ROWS,
            "return_unexpected_index_query": False,
        }

    @cached_property
    def _batches(self) -> Any:
        import great_expectations as gx
        from great_expectations.data_context.types import base

        logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
        quiet = base.DataContextConfig(
            analytics_enabled=False,
            progress_bars=base.ProgressBarsConfig(globally=False),
            store_backend_defaults=base.InMemoryStoreBackendDefaults(),
        )
        context = gx.get_context(mode="ephemeral", project_config=quiet)
        asset = context.data_sources.add_pandas("socpipe").add_dataframe_asset("table")
        return asset.add_batch_definition_whole_dataframe("whole")

    def validate(self, table: pl.DataFrame, rules: list[Rule]) -> dict[Rule, Finding]:
        if not rules:
            return {}
        import great_expectations as gx

        batch = self._batches.get_batch({"dataframe": table.to_pandas()})
        suite = gx.ExpectationSuite(name="socpipe")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Built one by one: a suite made from a list would drop all but one of two equal rules.
            suite.expectations = [_expectation(rule, n) for n, rule in enumerate(rules)]
            results = batch.validate(suite, result_format=self._format).results
        by_place = {result.expectation_config.meta["place"]: result for result in results}
        return {rule: _finding(rule, by_place[n], table.columns) for n, rule in enumerate(rules)}


def _expectation(rule: Rule, place: int) -> Any:
    from great_expectations.exceptions.exceptions import GreatExpectationsError
    from great_expectations.expectations.registry import get_expectation_impl

    try:
        kind = get_expectation_impl(rule.type)
        return kind(**rule.kwargs.model_dump(exclude_unset=True), meta={"place": place})
    except (GreatExpectationsError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise UsageError(f'{rule.path}, "{rule.claim}": {cause}. Correct it.') from None


def _finding(rule: Rule, result: Any, present: list[str]) -> Finding:
    found, passed = result.result or {}, bool(result.success)
    named = filter(None, [rule.kwargs.column, *rule.columns])
    if absent := [name for name in named if name not in present]:
        return Finding(False, remark=f"there is no column {absent[0]}")
    # Rules on a set of distinct values count unexpected values too, but no rows.
    if "unexpected_count" in found and "element_count" in found:
        rows = found.get("unexpected_index_list") or found.get("partial_unexpected_index_list")
        judged = found["element_count"] - (found.get("missing_count") or 0)
        return Finding(passed, rows or (), found["unexpected_count"], judged)
    raised = [each for each in result.exception_info.values() if hasattr(each, "get")]
    causes = [each.get("exception_message") for each in [result.exception_info, *raised]]
    cause = str(next(filter(None, causes), "")).rstrip(".")
    return Finding(passed, remark=cause or _observed(found))


def _observed(found: dict[str, Any]) -> str:
    for key, words in ("partial_unexpected_list", "found"), ("partial_missing_list", "lacks"):
        if found.get(key):
            return f"{words} {', '.join(map(str, found[key]))}"
    observed = np.asarray(found.get("observed_value", "otherwise")).tolist()
    return textwrap.shorten(f"found {observed}", 200)
