"""The door to Great Expectations: a table and rules go in, and what broke each rule comes out."""

import logging
import textwrap
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from socpipe.data_contracts.suites import Rule
from socpipe.errors import UsageError
from socpipe.evaluation.record import ContractOutcome

LISTED_ROWS = 3
MOST_LISTED = 200
"""Great Expectations lists no more broken rows."""


@dataclass(frozen=True)
class Finding:
    passed: bool
    rows: list[int]
    """The first rows that broke the rule, counted from 0."""
    values: list[Any]
    broken: int = 0
    judged: int = 0
    """Both are 0 for a rule about a whole column or table, which has a `remark` instead."""
    remark: str = ""


class Runner:
    def __init__(self, parameters: dict[str, float]) -> None:
        import great_expectations as gx
        from great_expectations.data_context.types import base

        self._parameters = parameters
        quiet = base.DataContextConfig(
            analytics_enabled=False,
            progress_bars=base.ProgressBarsConfig(globally=False),
            store_backend_defaults=base.InMemoryStoreBackendDefaults(),
        )
        context = gx.get_context(mode="ephemeral", project_config=quiet)
        asset = context.data_sources.add_pandas("socpipe").add_dataframe_asset("table")
        self._batches = asset.add_batch_definition_whole_dataframe("whole")

    def validate(
        self, table: pl.DataFrame, rules: list[Rule], listed: int = LISTED_ROWS
    ) -> list[Finding]:
        """One finding for each rule, with at most `listed` of the rows that broke it."""
        import great_expectations as gx

        if not rules:
            return []
        suite = gx.ExpectationSuite(name="socpipe")
        logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Built one by one: a suite made from a list would drop all but one of two equal rules.
            suite.expectations = [self._expectation(rule, n) for n, rule in enumerate(rules)]
            validation = self._batches.get_batch({"dataframe": table.to_pandas()}).validate(
                suite,
                expectation_parameters=self._parameters,
                result_format={"result_format": "SUMMARY", "partial_unexpected_count": listed},
            )
        results: list[Any] = validation.results
        by_place = {result.expectation_config.meta["place"]: result for result in results}
        return [_finding(rule, by_place[n], table.columns) for n, rule in enumerate(rules)]

    def allowed(self, rule: Rule) -> str:
        """What a rule about a range allows, as the end of a sentence; empty for any other."""
        low, high = (self._resolved(rule, rule.kwargs.get(k)) for k in ("min_value", "max_value"))
        if rule.kind != "expect_column_values_to_be_between":
            return ""
        must_be = f"; {rule.column} must be"
        if low is None:
            return "" if high is None else f"{must_be} at most {high}"
        return f"{must_be} at least {low}" if high is None else f"{must_be} {low} to {high}"

    def _resolved(self, rule: Rule, value: Any) -> Any:
        if not (isinstance(value, dict) and "$PARAMETER" in value):
            return value
        if str(value["$PARAMETER"]) not in self._parameters:
            raise UsageError(
                f'{rule.path}, "{rule.claim}": there is no parameter {value["$PARAMETER"]}. '
                f"There are {', '.join(self._parameters)}."
            )
        return self._parameters[value["$PARAMETER"]]

    def _expectation(self, rule: Rule, place: int) -> Any:
        from great_expectations.exceptions.exceptions import GreatExpectationsError
        from great_expectations.expectations.registry import get_expectation_impl

        for value in rule.kwargs.values():
            self._resolved(rule, value)
        try:
            kind = get_expectation_impl(rule.kind)
            return kind(**rule.kwargs, meta={"place": place})
        except (GreatExpectationsError, TypeError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise UsageError(f'{rule.path}, "{rule.claim}": {cause}. Correct it.') from None


def outcome(rule: Rule, problem: str = "") -> ContractOutcome:
    """A pass, unless there is a `problem`."""
    return ContractOutcome(
        suite=rule.path.stem,
        expectation=rule.claim,
        severity=rule.severity,
        passed=not problem,
        detail=f"{problem}. {rule.remedy}".strip() if problem else "",
    )


def _finding(rule: Rule, result: Any, present: list[str]) -> Finding:
    found, passed = result.result or {}, bool(result.success)
    if absent := [name for name in (rule.column, *rule.columns) if name and name not in present]:
        return Finding(False, [], [], remark=f"there is no column {absent[0]}")
    # Rules on a set of distinct values count unexpected values too, but no rows.
    if "unexpected_count" in found and "element_count" in found:
        return Finding(
            passed,
            rows=list(found.get("partial_unexpected_index_list") or []),
            values=list(found.get("partial_unexpected_list") or []),
            broken=found["unexpected_count"],
            judged=found["element_count"] - (found.get("missing_count") or 0),
        )
    raised = [each for each in result.exception_info.values() if hasattr(each, "get")]
    causes = [each.get("exception_message") for each in [result.exception_info, *raised]]
    cause = str(next(filter(None, causes), "")).rstrip(".")
    return Finding(passed, [], [], remark=cause or _observed(found))


def _observed(found: dict[str, Any]) -> str:
    for key, words in ("partial_unexpected_list", "found"), ("partial_missing_list", "lacks"):
        if found.get(key):
            return f"{words} {', '.join(map(str, found[key]))}"
    observed = np.asarray(found.get("observed_value", "otherwise")).tolist()
    return textwrap.shorten(f"found {observed}", 200)
