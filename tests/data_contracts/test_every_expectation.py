"""Each built-in expectation judges a log in batches as it would the whole, or is refused."""

import json

import numpy as np
import polars as pl
import pytest

from socpipe.data_contracts import LabelledLog, Suites, check_logs
from socpipe.data_contracts.physics import physics
from socpipe.errors import UsageError
from socpipe.history.limits import VoltageLimits
from socpipe.settings import Settings

TIME, VOLTS, STEP, CYCLE = "test_time_second", "voltage_volt", "step_id", "cycle_count"
AMBIENT, SURFACE = "ambient_temperature_celsius", "surface_temperature_celsius"
# Two batches of ten rows. Within each, the step is constant and the cycle count rises.
LOG = pl.DataFrame(
    {
        TIME: np.arange(20.0),
        VOLTS: np.repeat([4.0, 3.0], 10),
        "current_ampere": np.repeat([-1.0, -2.0], 10),
        STEP: np.repeat([1, 2], 10),
        CYCLE: np.tile(np.arange(10), 2),
        AMBIENT: [None] * 10 + [25.0] * 10,
    }
)
LIMITS = VoltageLimits(2.5, 4.2, "stated")
HEADER = [*LOG.columns, *physics(LOG, 1.0, LIMITS)]


def between(column, right, wrong):
    return [{"column": column, "min_value": low, "max_value": high} for low, high in (right, wrong)]


def either(key, right, wrong, **common):
    return [{**common, key: value} for value in (right, wrong)]


def partition(*weights):
    return {"values": [1, 2], "weights": weights}


def quartiles(*ranges):
    return {"quantiles": [0.25, 0.75], "value_ranges": ranges}


# Arguments that the whole log meets, and others that it breaks.
CASES = {
    "column_distinct_values_to_be_in_set": either("value_set", [1, 2], [1], column=STEP),
    "column_distinct_values_to_contain_set": either("value_set", [1, 2], [3], column=STEP),
    "column_distinct_values_to_equal_set": either("value_set", [1, 2], [1, 3], column=STEP),
    "column_kl_divergence_to_be_less_than": either(
        "partition_object", partition(0.5, 0.5), partition(0.9, 0.1), column=STEP, threshold=0.01
    ),
    "column_max_to_be_between": between(VOLTS, (4, 5), (0, 3)),
    "column_mean_to_be_between": between(VOLTS, (3.4, 3.6), (3.9, 4)),
    "column_median_to_be_between": between(TIME, (9, 10), (4, 5)),
    "column_min_to_be_between": between(VOLTS, (0, 3), (4, 5)),
    "column_most_common_value_to_be_in_set": either("value_set", [25], [1], column=AMBIENT),
    "column_pair_values_a_to_be_greater_than_b": either("column_B", STEP, TIME, column_A=VOLTS),
    "column_pair_values_to_be_equal": either("column_B", "c_rate", CYCLE, column_A=STEP),
    "column_pair_values_to_be_in_set": either(
        "value_pairs_set", [[1, 4], [2, 3]], [[1, 4]], column_A=STEP, column_B=VOLTS
    ),
    "column_proportion_of_non_null_values_to_be_between": between(AMBIENT, (0.5, 0.5), (1, 1)),
    "column_proportion_of_unique_values_to_be_between": between(CYCLE, (0.5, 0.5), (1, 1)),
    "column_quantile_values_to_be_between": either(
        "quantile_ranges", quartiles([3, 3], [4, 4]), quartiles([4, 4], [4, 4]), column=VOLTS
    ),
    "column_stdev_to_be_between": between(VOLTS, (0.5, 0.6), (0, 0.1)),
    "column_sum_to_be_between": between(STEP, (30, 30), (0, 20)),
    "column_to_exist": either("column", STEP, SURFACE),
    "column_type_to_be": either("type_", "int64", "float64", column=STEP),
    "column_unique_value_count_to_be_between": between(STEP, (2, 2), (1, 1)),
    "column_value_lengths_to_be_between": between(TIME, (3, 4), (3, 3)),
    "column_value_lengths_to_equal": either("value", 1, 2, column=STEP),
    "column_value_z_scores_to_be_less_than": either(
        "threshold", 1.1, 0.9, column=VOLTS, double_sided=True
    ),
    "column_values_to_be_between": between(VOLTS, (3, 4), (3.5, 4)),
    "column_values_to_be_decreasing": either("column", VOLTS, STEP),
    "column_values_to_be_in_set": either("value_set", [1, 2], [1], column=STEP),
    "column_values_to_be_in_type_list": either("type_list", ["int64"], ["float64"], column=STEP),
    "column_values_to_be_increasing": either("column", STEP, CYCLE),
    "column_values_to_be_null": either("mostly", 0.5, 0.6, column=AMBIENT),
    "column_values_to_be_of_type": either("type_", "int64", "float64", column=STEP),
    "column_values_to_be_unique": either("column", TIME, CYCLE),
    "column_values_to_match_regex": either("regex", "[12]", "1", column=STEP),
    "column_values_to_match_regex_list": either("regex_list", ["1", "2"], ["1"], column=STEP),
    "column_values_to_not_be_in_set": either("value_set", [3], [2], column=STEP),
    "column_values_to_not_be_null": either("mostly", 0.5, 0.6, column=AMBIENT),
    "column_values_to_not_be_outliers": either("multiplier", 1.5, 0.1, column=TIME),
    "column_values_to_not_match_regex": either("regex", "3", "2", column=STEP),
    "column_values_to_not_match_regex_list": either("regex_list", ["3"], ["2"], column=STEP),
    "compound_columns_to_be_unique": either(
        "column_list", [STEP, CYCLE], [CYCLE, "sign_agreement"]
    ),
    "multicolumn_sum_to_equal": either("sum_total", 5, 4, column_list=[STEP, VOLTS]),
    "multicolumn_values_to_be_equal": either("column_list", [STEP, "c_rate"], [TIME, CYCLE]),
    "select_column_values_to_be_unique_within_record": either(
        "column_list", [STEP, VOLTS], [TIME, CYCLE]
    ),
    "table_column_count_to_be_between": either("min_value", 6, 60),
    "table_column_count_to_equal": either("value", len(HEADER), 6),
    "table_columns_to_match_ordered_list": either("column_list", HEADER, LOG.columns),
    "table_columns_to_match_set": either("exact_match", False, True, column_set=[TIME, STEP]),
    "table_row_count_to_be_between": either("max_value", 20, 19, min_value=11),
    "table_row_count_to_equal": either("value", 20, 10),
}
REFUSED = [
    "expect_column_values_to_be_dateutil_parseable",
    "expect_column_values_to_be_json_parseable",
    "expect_column_values_to_match_json_schema",
    "expect_column_values_to_match_like_pattern",
    "expect_column_values_to_match_like_pattern_list",
    "expect_column_values_to_match_strftime_format",
    "expect_column_values_to_not_match_like_pattern",
    "expect_column_values_to_not_match_like_pattern_list",
    "expect_query_results_to_match_comparison",
    "expect_table_row_count_to_equal_other_table",
    "unexpected_rows_expectation",
]


def judged(folder, rules):
    """For each (type, kwargs): what is wrong, or "" if nothing is, or None if it was skipped."""
    expectations = [
        {"type": kind, "description": str(place), "kwargs": kwargs}
        for place, (kind, kwargs) in enumerate(rules)
    ]
    (folder / "read_log.json").write_text(json.dumps({"expectations": expectations}))
    (folder / "labelled_log.json").write_text('{"expectations": []}')
    batches, cell = list(LOG.iter_slices(10)), Settings(capacity_ah=1)
    log = LabelledLog(batches, batches.copy, LIMITS, cell)
    [outcomes] = check_logs([log], cell, Suites(folder))
    details = {outcome.expectation: outcome.detail for outcome in outcomes}
    return [details.get(str(place)) for place in range(len(rules))]


def test_every_built_in_expectation_is_tried_or_refused():
    from great_expectations.expectations.registry import list_registered_expectation_implementations

    tried = [f"expect_{name}" for name in CASES]
    assert sorted(tried + REFUSED) == sorted(list_registered_expectation_implementations())


def test_each_passes_and_fails_on_the_whole_log_and_not_on_its_batches(tmp_path):
    rules = [(f"expect_{name}", kwargs) for name, pair in CASES.items() for kwargs in pair]
    details = judged(tmp_path, rules)
    for name, met, broken in zip(CASES, details[::2], details[1::2], strict=True):
        assert met == "", name
        assert any(words in broken for words in ("found", "lacks", "no column", "at row")), name


@pytest.mark.parametrize("kind", REFUSED)
def test_one_that_cannot_run_on_a_log_is_refused_by_name(tmp_path, kind):
    with pytest.raises(UsageError, match=f"read_log.json, expectation 1: {kind} "):
        judged(tmp_path, [(kind, {"column": STEP})])


def conditions(column, value):
    """That it equals the value, in each syntax."""
    comparison = {"column": {"name": column}, "operator": "==", "parameter": value}
    return [
        {"row_condition": f"{column} == {value}", "condition_parser": "pandas"},
        {"row_condition": f'col("{column}") == {value}', "condition_parser": "great_expectations"},
        {"row_condition": {"type": "comparison", **comparison}},
    ]


def test_a_row_condition_picks_rows_across_batches(tmp_path):
    kind, limit = "expect_column_values_to_be_between", {"column": VOLTS, "min_value": 3.5}
    rules = [(kind, limit | each) for step in (1, 2, 3) for each in conditions(STEP, step)]
    details = judged(tmp_path, rules)
    assert details[:3] == details[6:] == [""] * 3
    assert all(each.startswith("10 of 10 rows, first at rows 11 (3)") for each in details[3:6])


def test_a_rule_on_a_column_that_a_log_may_lack_is_skipped_and_a_typo_is_named(tmp_path):
    def rules(column):
        limit = {"column": VOLTS, "min_value": 3.5}
        return [
            ("expect_column_pair_values_to_be_equal", {"column_A": AMBIENT, "column_B": column}),
            ("expect_compound_columns_to_be_unique", {"column_list": [TIME, column]}),
            ("expect_column_mean_to_be_between", {"column": column, "min_value": 0}),
            *(("expect_column_values_to_be_between", limit | c) for c in conditions(column, 1)),
        ]

    details = judged(tmp_path, rules(SURFACE) + rules("cell_2_voltage_volt") + rules("voltgae"))
    assert details[:12] == [None] * 12
    assert all("voltgae" in detail for detail in details[12:])
