from pathlib import Path
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest

from socpipe import open_workspace
from socpipe.flows.fleet import forecast_fleet
from socpipe.flows.server import prefect_server
from socpipe.pipeline import forecast
from socpipe.settings import Settings
from socpipe.storage import Workspace
from tests.ageing.cycling import START_S, cycling_log, noisy
from tests.flows.commands import socpipe

WEEK_S = 7 * 24 * 3600
CAPACITIES_AH = np.linspace(2.0, 1.6, 24)


def health(tmp_path, *arguments):
    return socpipe("health", *arguments, "--capacity-ah", 2, "--workspace", tmp_path / "workspace")


def write_table(path, capacities_ah):
    pl.DataFrame({"capacity": capacities_ah}).with_row_index("cycle", 1).write_csv(path)
    return path


def write_logs(folder):
    folder.mkdir()
    cycling_log(CAPACITIES_AH[:12], untapered=[5]).write_csv(folder / "b.csv")
    cycling_log(CAPACITIES_AH[12:], START_S + WEEK_S).write_csv(folder / "a.csv")
    return folder


def test_raw_logs_become_cycles_a_forecast_a_report_and_artifacts(tmp_path, server):
    logs = write_logs(tmp_path / "raw-cell")
    write_table(logs / "summary.csv", CAPACITIES_AH)
    (logs / "broken.csv").write_bytes(b"PK\x03\x04 cut short")
    flags = ["--last-cycle", 20, "--horizon", 30, "--end-of-life", 0.75, "--json"]
    result = health(tmp_path, logs, *flags).result

    cycles = pl.DataFrame(result["cycles"])
    assert cycles.filter(~pl.col("complete"))["cycle_count"].to_list() == [5]
    measured_ah = cycles.filter("complete")["discharge_capacity_ah"].to_numpy()
    assert measured_ah == pytest.approx(np.delete(CAPACITIES_AH, 4))
    assert [row["cycle_count"] for row in result["forecast"]] == list(range(21, 51))
    # The line falls below 1.5 Ah at cycle 30.
    assert result["remaining_cycles"] == pytest.approx(10, abs=1)
    assert "not counted: broken.csv" in result["warnings"][0]
    assert "summary.csv was not used" in result["warnings"][1]
    assert "charge without its taper" in Path(result["report"]).read_text(encoding="utf-8")
    artifacts = server.artifacts(server.flow_runs(tmp_path / "workspace", "health")[0])
    for kind in ("summary", "fade", "backtest", "excluded"):
        assert artifacts[f"health-raw-cell-{kind}"]
    assert Workspace(tmp_path / "workspace").lake.files() == [], "training could learn from them"


def test_a_forecast_that_fails_leaves_training_neither_logs_nor_facts(tmp_path):
    cycling_log(CAPACITIES_AH[:3]).write_csv(tmp_path / "cell.csv")
    outcome = health(tmp_path, tmp_path / "cell.csv")
    assert (outcome.exit_code, "too few cycles" in outcome.stderr) == (1, True)
    workspace = Workspace.open(tmp_path / "workspace")
    assert (len(workspace.health_lake.files()), workspace.lake.files()) == (1, [])
    assert workspace.settings().capacity_ah is None


def test_a_table_is_forecast_with_sisters_named_in_the_settings(tmp_path):
    workspace = Workspace.create(tmp_path / "workspace")
    write_table(workspace.root / "old.csv", noisy(np.linspace(1.98, 1.2, 90), seed=1))
    workspace.settings_path.write_text('sister = ["old.csv"]')
    outcome = health(tmp_path, write_table(tmp_path / "cell.csv", noisy(np.linspace(2, 1.5, 60))))
    assert outcome.exit_code == 0, outcome.stderr
    assert "past its end of life" in outcome.stdout
    report = Path(outcome.stdout.split("Report:")[1].strip())
    assert "The sisters (old)" in report.read_text(encoding="utf-8")


def test_the_flow_reads_a_named_sister_once(tmp_path, monkeypatch):
    sister = write_table(tmp_path / "old.csv", CAPACITIES_AH)
    read = Mock(wraps=forecast.read_capacity_table)
    monkeypatch.setattr(forecast, "read_capacity_table", read)
    settings = Settings(capacity_ah=2, sister=[sister])
    sisters, _ = forecast.CellReader(Workspace(tmp_path / "workspace"), settings, None).sisters()
    assert ([each.name for each in sisters], read.call_count) == (["old"], 1)


def test_a_fleet_of_tables_and_logs_is_forecast_though_one_cell_is_unusable(tmp_path, server):
    cells, sisters = tmp_path / "lab", tmp_path / "sisters"
    for folder in (cells, sisters):
        folder.mkdir()
    write_logs(cells / "raw.1")
    write_table(cells / "young.csv", noisy(np.linspace(2, 1.8, 20)))
    write_table(cells / "new.csv", [2.0, 1.99])
    for life in (35, 45):
        write_table(sisters / f"{life}.csv", noisy(2 - 0.4 * np.arange(60) / life, seed=life))
    flags = ["--sister", sisters, "--capacity-ah", 2, "--end-of-life", 0.75, "--json"]
    result = socpipe("fleet", cells, *flags, "--workspace", tmp_path / "workspace").result

    assert list(result["cells"]) == ["raw.1", "young"]
    # Their lines fall below 1.5 Ah at cycles 30 and 49.
    left = [cell["remaining_cycles"] for cell in result["cells"].values()]
    assert left == pytest.approx([6, 29], rel=0.2)
    # On a falling line, the median of the last five cycles is the third from the end.
    median_ah = np.linspace(2, 1.8, 20)[-3]
    assert result["cells"]["young"]["soh"] == pytest.approx(median_ah / 2, abs=0.003)
    assert [sister["name"] for sister in result["sisters"]] == ["35", "45"]
    assert "too few cycles" in result["left_out"]["new"]
    assert "new is left out" in Path(result["report"]).read_text(encoding="utf-8")
    ours = {"artifacts": {"key": {"like_": "fleet-lab"}}}
    assert len(server.post("artifacts/filter", **ours)) == 3


@pytest.mark.parametrize(
    ("names", "given", "exit_code", "message"),
    [
        ([], "", 1, "There is no cell in"),
        (["a.csv", "a.txt"], "", 1, "would both be the cell a"),
        (["a.csv"], "a.csv", 2, "is a file"),
        ([], "absent", 2, "no such file"),
    ],
)
def test_a_bad_fleet_is_refused_before_anything_is_written(
    tmp_path, names, given, exit_code, message
):
    for name in names:
        write_table(tmp_path / name, CAPACITIES_AH)
    outcome = socpipe("fleet", tmp_path / given, "--capacity-ah", 2, "--workspace", tmp_path / "w")
    assert (outcome.exit_code, message in outcome.stderr) == (exit_code, True)
    assert not (tmp_path / "w").exists()


def test_the_deployed_fleet_flow_takes_its_folder_from_the_settings(tmp_path, api_url):
    workspace = Workspace.create(tmp_path / "workspace")
    (cells := workspace.root / "on test").mkdir()
    write_table(cells / "a.csv", CAPACITIES_AH)
    with prefect_server(workspace.root):
        assert forecast_fleet(workspace.root) is None
        workspace.settings_path.write_text('capacity_ah = 2.0\nwatch_fleet = "on test"')
        assert list(forecast_fleet(workspace.root).cells) == ["a"]


def test_a_test_of_an_aged_cell_is_relabelled_by_its_capacity_at_that_date(tmp_path):
    workspace = Workspace.create(tmp_path / "workspace")
    workspace.settings_path.write_text('capacity_ah = 2.0\nlabel_capacity = "aged"')
    drive = tmp_path / "drive.csv"
    cycling_log([1.6], START_S + 2 * WEEK_S, cut_short=[1]).write_csv(drive)

    def final_soc():
        return open_workspace(workspace.root).read("drive.csv")["reference_soc"][-1]

    assert socpipe("ingest", drive, "--workspace", workspace.root).exit_code == 0
    assert final_soc() == pytest.approx(1 - 0.8 / 2.0, abs=0.002)
    cycles = write_logs(tmp_path / "cell")
    assert socpipe("ingest", cycles, "--workspace", workspace.root).exit_code == 0
    assert final_soc() == pytest.approx(1 - 0.8 / 1.6, abs=0.002)


def test_a_file_that_is_neither_log_nor_table_is_told_what_a_table_needs(tmp_path):
    (tmp_path / "cell.csv").write_text("n,value\n1,2\n2,1.9\n")
    outcome = health(tmp_path, tmp_path / "cell.csv")
    assert outcome.exit_code == 1
    assert "nor a capacity table with the columns cycle_count and" in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "exit_code", "message"),
    [
        (["a.csv", "b.csv"], 1, "mix several cells"),
        (["a.csv", "--last-cycle", "5"], 1, "too few cycles"),
        (["a.csv", "--sister", "absent.csv"], 2, "absent.csv: no such file"),
        (["a.csv", "--sister", "short.csv"], 1, "short has too few cycles"),
        (["a.csv", "--end-of-life", "80"], 2, "--end-of-life"),
    ],
)
def test_a_bad_call_is_refused_before_anything_is_written(tmp_path, arguments, exit_code, message):
    for name in ("a.csv", "b.csv"):
        write_table(tmp_path / name, CAPACITIES_AH)
    write_table(tmp_path / "short.csv", CAPACITIES_AH[:3])
    outcome = health(tmp_path, *(tmp_path / each if "." in each else each for each in arguments))
    assert (outcome.exit_code, outcome.stdout) == (exit_code, "")
    assert message in outcome.stderr
    assert not (tmp_path / "workspace").exists()
