"""`socpipe check` and `socpipe ingest` as a user calls them, the flow on a real server."""

import polars as pl
import pytest

from socpipe.columns import VOLTAGE
from tests.flows import lab
from tests.flows.commands import socpipe


@pytest.fixture
def logs(tmp_path):
    lab.write_log(tmp_path / "logs", 0)
    (tmp_path / "logs/empty.csv").touch()
    (tmp_path / "logs/notes.md").write_text("Second batch of cells.\n")
    return tmp_path / "logs"


def files(listed):
    return [item["file"] for item in listed]


def test_check_fails_on_a_bad_log_and_stores_nothing(logs, tmp_path):
    call = ("--capacity-ah", 3, "--workspace", tmp_path / "workspace")
    checked = socpipe("check", logs, *call, "--json")
    assert checked.exit_code == 1
    assert files(checked.json["passed"]) == ["drive0.bdf.csv"]
    assert files(checked.json["failed"]) == ["empty.csv"]
    assert "empty" in checked.json["failed"][0]["reason"]

    sound = socpipe("check", logs / "drive0.bdf.csv", *call)
    assert (sound.exit_code, sound.stderr) == (0, "")
    assert "1 passed, 0 failed" in sound.stdout
    assert "to 4.2 V (inferred" in sound.stdout
    assert not (tmp_path / "workspace").exists()


def test_ingest_quarantines_goes_on_publishes_and_does_nothing_twice(logs, tmp_path, server):
    workspace = tmp_path / "workspace"
    call = ("ingest", logs, "--capacity-ah", 3, "--workspace", workspace, "--json")
    first, again = socpipe(*call).result, socpipe(*call).result
    assert (files(first["ingested"]), first["unchanged"]) == (["drive0.bdf.csv"], [])
    assert (again["ingested"], files(again["unchanged"])) == ([], ["drive0.bdf.csv"])
    assert files(first["quarantined"]) == files(again["quarantined"]) == ["empty.csv"]

    published, nothing = map(server.artifacts, server.flow_runs(workspace, "ingest"))
    assert "1 ingested, 1 quarantined" in published["ingest-summary"]
    assert "time never falls" in published["ingest-contracts"]
    assert "empty.csv" in published["ingest-logs"]
    assert nothing == {}
    [arrival] = lab.eventually(lambda: server.events("socpipe.tests.arrived", workspace))
    [quarantine] = lab.eventually(lambda: server.events("socpipe.log.quarantined", workspace))
    assert (arrival["tests"], quarantine["file"]) == (["drive0.bdf.csv"], "empty.csv")


def test_ingest_fails_only_if_no_log_is_usable(logs, tmp_path):
    call = ("--capacity-ah", 3, "--workspace", tmp_path / "workspace", "--json")
    ingested = socpipe("ingest", logs / "empty.csv", *call)
    assert (ingested.exit_code, files(ingested.json["quarantined"])) == (1, ["empty.csv"])
    assert "Traceback" not in ingested.stderr


@pytest.mark.parametrize("command", ["check", "ingest"])
def test_a_wrong_call_is_refused_before_anything_is_made(command, logs, tmp_path):
    place = ("--workspace", tmp_path / "workspace")
    no_capacity = socpipe(command, logs, *place)
    no_folder = socpipe(command, tmp_path / "lost", "--capacity-ah", 3, *place)
    assert (no_capacity.exit_code, no_folder.exit_code) == (2, 2)
    assert "--capacity-ah" in no_capacity.stderr
    assert "no such file" in no_folder.stderr
    assert not (tmp_path / "workspace").exists()


def test_a_plain_ingest_knows_the_pack_that_a_run_was_told_of(tmp_path):
    def pack_log(seed):
        path = lab.write_log(tmp_path / "logs", seed)
        pl.read_csv(path).with_columns(pl.col(VOLTAGE) * 96).write_csv(path)
        return path

    workspace = ("--workspace", tmp_path / "workspace")
    facts = ("--capacity-ah", 3, "--cells-in-series", 96)
    assert socpipe("run", pack_log(0), *facts, "--model", "ekf", *workspace).exit_code == 0
    later = socpipe("ingest", pack_log(1), *workspace, "--json").result
    assert (later["quarantined"], later["tests"]) == ([], 2)
