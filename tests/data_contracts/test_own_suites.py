"""A lab's own suites, and the helper that runs the contracts in its pytest suite."""

import json

import polars as pl
import pytest

from socpipe import columns
from socpipe.data_contracts.testing import assert_logs_pass
from socpipe.errors import SocpipeError, UsageError
from socpipe.simulation import simulate

LOG = simulate("aggressive", 25, seed=1, duration_s=900).drop(columns.REFERENCE_SOC)


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    LOG.write_csv(tmp_path / "logs/drive.csv")
    return tmp_path / "logs"


@pytest.fixture
def workspace(tmp_path):
    (tmp_path / "workspace/contracts").mkdir(parents=True)
    (tmp_path / "workspace/socpipe.toml").write_text("capacity_ah = 3")
    return tmp_path / "workspace"


def write_suite(workspace, name, kind, severity="critical", **kwargs):
    expectation = {"type": kind, "description": "ours", "severity": severity, "kwargs": kwargs}
    suite = {"name": name, "expectations": [expectation]}
    (workspace / f"contracts/{name}.json").write_text(json.dumps(suite))


def test_the_helper_passes_sound_logs_and_stores_nothing(logs, workspace, tmp_path):
    before = set(tmp_path.rglob("*"))
    assert_logs_pass(logs, workspace=workspace, strict=True)
    assert set(tmp_path.rglob("*")) == before


def test_the_helper_names_the_file_and_the_expectation(logs):
    with pytest.raises(AssertionError, match=r'drive\.csv: Breaks "C-rate is possible'):
        assert_logs_pass(logs, capacity_ah=3, max_c_rate=0.5)


def test_the_helper_warns_of_a_mistyped_workspace(logs, tmp_path):
    with pytest.warns(UserWarning, match=r"no folder .*worksapce, so only the built-in suites"):
        assert_logs_pass(logs, workspace=tmp_path / "worksapce", capacity_ah=3)


def test_the_helper_does_not_pass_an_empty_folder(tmp_path):
    with pytest.raises(SocpipeError, match="no log"):
        assert_logs_pass(tmp_path, capacity_ah=3)


@pytest.mark.parametrize(
    ("kind", "kwargs", "detail"),
    [
        ("expect_column_values_to_be_between", {"column": "c_rate", "max_value": 1}, "first at"),
        ("expect_column_values_to_be_null", {"column": "c_rate", "mostly": "0.9"}, "first at"),
        ("expect_column_mean_to_be_between", {"column": "voltage_volt", "max_value": 3}, "found"),
        ("expect_table_row_count_to_be_between", {"min_value": 1000}, "found 901"),
        ("expect_column_to_exist", {"column": "cycle_count"}, ""),
        ("expect_column_values_to_not_be_null", {"column": "voltgae"}, "voltgae"),
    ],
)
def test_an_added_expectation_of_any_kind_is_enforced(logs, workspace, kind, kwargs, detail):
    write_suite(workspace, "read_log.lab", kind, **kwargs)
    with pytest.raises(AssertionError, match=f'Breaks "ours": .*{detail}'):
        assert_logs_pass(logs, workspace=workspace)


def test_a_warning_fails_only_a_strict_check(logs, workspace):
    kind = "expect_column_values_to_be_between"
    write_suite(workspace, "labelled_log.lab", kind, "warning", column="reference_soc", min_value=1)
    assert_logs_pass(logs, workspace=workspace)
    with pytest.raises(AssertionError, match="ours"):
        assert_logs_pass(logs, workspace=workspace, strict=True)


def test_a_suite_of_the_same_name_replaces_the_built_in_one(logs, workspace):
    write_suite(workspace, "read_log", "expect_column_to_exist", column="voltage_volt")
    assert_logs_pass(logs, workspace=workspace, max_c_rate=0.5)


def test_a_suite_that_great_expectations_wrote_is_read(logs, workspace):
    import great_expectations as gx

    warm = gx.expectations.ExpectColumnValuesToBeBetween(
        column=columns.SURFACE_TEMPERATURE, max_value={"$PARAMETER": "temperature_max_c"}
    )
    suite = gx.ExpectationSuite(name="lab", expectations=[warm])
    (workspace / "contracts/read_log.json").write_text(json.dumps(suite.to_json_dict()))
    LOG.with_columns(pl.col(columns.SURFACE_TEMPERATURE) + 20).write_csv(logs / "hot.csv")
    with pytest.raises(AssertionError, match=r"^hot\.csv: .* must be at most 40"):
        assert_logs_pass(logs, workspace=workspace, temperature_max_c=40)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("mine", '{"expectations": []}', "would never run"),
        ("read_log.lab", "{", "line 1"),
        ("read_log.lab", "[]", "A suite has a list"),
        ("read_log.lab", '{"expectations": [{"type": "expect_luck"}]}', "expect_luck"),
    ],
)
def test_a_faulty_suite_is_refused_by_name(logs, workspace, name, content, message):
    (workspace / f"contracts/{name}.json").write_text(content)
    with pytest.raises(UsageError, match=f"{name}.json.*{message}"):
        assert_logs_pass(logs, workspace=workspace)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"meta": "Ask the lab."}, "1, meta: .* object"),
        ({"description": 5}, "description: .* string"),
        ({"kwargs": {"column": ["c_rate", "voltage_volt"]}}, "kwargs, column: .* string"),
        (
            {"kwargs": {"column": "c_rate", "mostly": {"$PARAMETER": "capacity_ah"}}},
            "mostly: .* number",
        ),
        ({"kwargs": {"column": "c_rate", "max_value": {"$PARAMETER": []}}}, "no parameter"),
    ],
)
def test_a_part_of_the_wrong_kind_is_refused_by_name(logs, workspace, part, message):
    suite = {"expectations": [{"type": "expect_column_values_to_be_between", **part}]}
    (workspace / "contracts/read_log.json").write_text(json.dumps(suite))
    with pytest.raises(UsageError, match=f"read_log.json.*{message}"):
        assert_logs_pass(logs, workspace=workspace)
