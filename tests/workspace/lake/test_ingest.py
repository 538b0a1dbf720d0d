"""A folder as labs leave it: good logs, bad ones, stray files, and files that change."""

import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import polars as pl
import pytest

from socpipe import columns
from socpipe.errors import LogError
from socpipe.pipeline import ingest_file
from socpipe.storage.sources import find_files
from tests.workspace.lake.lab import Lab, drive, names

SOC = columns.REFERENCE_SOC


def test_good_logs_are_stored_bad_ones_quarantined_and_strays_skipped(lab):
    lab.write("good.csv", drive(0))
    lab.write(
        "overvoltage.csv",
        drive(1).with_columns(drive(1)[columns.VOLTAGE].clone().scatter(range(70, 270), 9.0)),
    )
    (lab.logs / "empty.csv").touch()
    (lab.logs / "README.md").write_text("Cells from the second batch.\n")
    (lab.logs / "rig.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(256)))
    raw = {path: path.read_bytes() for path in lab.logs.iterdir()}

    result = lab.ingest()
    assert names(result.ingested) == ["good.csv"]
    assert names(result.quarantined) == ["empty.csv", "overvoltage.csv"]
    assert "rows 71 (9)" in result.quarantined[1].reason
    assert names(result.skipped) == ["README.md", "rig.png"]
    assert lab.read("good.csv")[SOC].to_numpy() == pytest.approx(drive(0)[SOC], abs=1e-6)
    assert {path: path.read_bytes() for path in lab.logs.iterdir()} == raw
    assert names(lab.ingest(lab.logs / "README.md").quarantined) == ["README.md"]


def test_several_threads_or_processes_find_and_store_what_one_does(tmp_path, monkeypatch):
    def ingested(folder):
        folder.mkdir()
        lab = Lab(folder)
        for seed in range(3):
            lab.write(f"{seed}.csv", drive(seed).with_columns(pl.col(columns.VOLTAGE) + seed / 2))
        (lab.logs / "empty.csv").touch()
        return lab.ingest().model_dump(), lab.workspace.store.keys("lake/logs", "*")

    alone = ingested(tmp_path / "alone")
    monkeypatch.setattr(ingest_file, "_SHORT_BYTES", 0)
    monkeypatch.setattr("socpipe.storage.lake._SHORT_ROWS", 0)
    assert ingested(tmp_path / "on threads") == alone
    monkeypatch.setattr(ingest_file, "_JOBS_FOR_A_PROCESS", 2)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr(ingest_file, "read_logs", lambda *_: pytest.fail("it was read here"))
    assert ingested(tmp_path / "shared out") == alone
    assert any("Breaks" in log["reason"] for log in alone[0]["quarantined"])


def test_readers_import_nothing_from_the_working_directory_and_end_with_a_killed_ingest(lab):
    for seed in range(2):
        lab.write(f"{seed}.csv", drive(seed))
    (lab.logs / "random.py").write_text("raise SystemExit('a file of the user ran')")
    code = """if True:
        import os, joblib, pathlib, socpipe.data_contracts, socpipe.settings
        from socpipe.pipeline import ingest, ingest_file
        joblib.cpu_count, ingest_file._JOBS_FOR_A_PROCESS = lambda: 2, 1
        ingest_file.check_logs = lambda *_: os._exit(9)
        cell, suites = socpipe.settings.Settings(capacity_ah=3), socpipe.data_contracts.Suites()
        ingest.check_files([pathlib.Path()], cell, suites)"""
    # Its output ends only when the last reader has.
    command = [sys.executable, "-P", "-c", code]
    ran = subprocess.run(command, cwd=lab.logs, capture_output=True, text=True, timeout=50)
    assert ran.returncode == 9, ran.stderr


def test_nothing_is_read_twice_though_it_be_touched_or_moved(lab, monkeypatch):
    path = lab.write("good.csv", drive(0))
    (lab.logs / "empty.csv").touch()
    lab.ingest()
    [before] = lab.tests().values()
    monkeypatch.setattr(ingest_file, "read_logs", lambda *_: pytest.fail("a file was read again"))

    os.utime(path, (1e9, 1e9))
    again = lab.ingest()
    assert (names(again.unchanged), again.new_tests) == (["good.csv"], [])
    assert [(log.file, log.new) for log in again.quarantined] == [("empty.csv", False)]

    path.rename(lab.logs / "renamed.csv")
    assert names(lab.ingest().unchanged) == ["renamed.csv"]
    assert [(test.name, test.id) for test in lab.tests().values()] == [("renamed.csv", before.id)]


def test_the_workspace_itself_may_be_the_folder_of_logs(tmp_path):
    lab = Lab(tmp_path)
    lab.logs = lab.workspace.root
    files = ["drive.csv", "health/a.csv", "lake/b.csv", "models/c.csv", "trials/d.csv"]
    for seed, name in enumerate(files):
        lab.write(name, drive(seed).head(200))
    lab.ingest()
    again = lab.ingest()
    assert (names(again.unchanged), again.ingested, again.skipped) == (files, [], [])


@pytest.mark.parametrize("name", ["format_1.zip", "format_2.zip"])
def test_nothing_that_a_run_stores_is_taken_for_a_log(name, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / name) as archive:
        archive.extractall(tmp_path)
    assert find_files([tmp_path / "workspace"]) == {}


@pytest.mark.parametrize("named_again", [True, False])
def test_a_file_is_read_again_once_its_missing_library_is_installed(lab, monkeypatch, named_again):
    (lab.logs / "cell.nda").write_bytes(b"NEWARE2024\0" + bytes(100))
    other = lab.write("other.csv", drive(1).head(50))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "fastnda", None)
        assert "pip install fastnda" in lab.ingest().quarantined[0].reason
        assert not lab.ingest().quarantined[0].new

    pytest.importorskip("fastnda")
    read_logs, readable = ingest_file.read_logs, lab.logs.with_name("readable.csv")
    drive(0).drop(SOC).write_csv(readable)
    monkeypatch.setattr(ingest_file, "read_logs", lambda _, *known: read_logs(readable, *known))
    assert lab.ingest(lab.logs if named_again else other).new_tests == ["cell.nda"]


def test_each_channel_of_a_file_is_a_test_or_quarantined_on_its_own(lab):
    dead = drive(2).with_columns(pl.col(columns.VOLTAGE) * (pl.col(columns.TIME) < 900))
    logs = [drive(0), drive(1), dead]
    lab.write("rack.csv", pl.concat(log.with_columns(Channel=n) for n, log in enumerate(logs, 1)))
    result = lab.ingest()
    assert [test.survey.rows for test in lab.tests().values()] == [len(drive(0)), len(drive(1))]
    assert [(log.file, "3" in log.part) for log in result.quarantined] == [("rack.csv", True)]


def test_a_change_that_keeps_size_and_date_is_noticed(lab):
    path = lab.write("drive.csv", drive(0))
    os.utime(path, (1e9, 1e9))
    lab.ingest()
    path.write_text(path.read_text().replace(",25.0,", ",26.0,"))
    os.utime(path, (1e9, 1e9))
    assert names(lab.ingest().ingested) == ["drive.csv"]


def test_a_grown_log_replaces_its_earlier_self_and_stays_held_out(lab):
    lab.write("other.csv", drive(1))
    lab.write("drive.csv", drive(0).head(900))
    lab.ingest()
    lab.split("drive*")
    lab.write("drive.csv", drive(0))
    assert lab.ingest().new_tests == ["drive.csv"]
    assert len(lab.read("drive.csv")) == len(drive(0))
    assert len(lab.lake.files()) == 2
    assert lab.split() == {"drive.csv": "held-out", "other.csv": "training"}


def test_another_test_under_an_old_name_is_a_new_test_and_the_old_keeps_its_role(lab):
    lab.write("other.csv", drive(1))
    lab.write("drive.csv", drive(0))
    lab.ingest()
    lab.split("drive*")
    held_out_id = lab.tests()["drive.csv"].id
    lab.write("drive.csv", drive(2))
    lab.write("backup.parquet", drive(0))
    lab.ingest()
    assert held_out_id not in lab.tests()["drive.csv"].related_ids
    assert lab.split()["backup.parquet"] == "held-out"


def test_a_log_that_goes_bad_leaves_its_sound_version_in_use(lab):
    lab.write("drive.csv", drive(0).head(900))
    lab.ingest()
    lead_is_off = pl.col(columns.TIME) > 1000
    lab.write("drive.csv", drive(0).with_columns(pl.col(columns.VOLTAGE) * ~lead_is_off))
    result = lab.ingest()
    [kept] = lab.tests().values()
    assert (names(result.quarantined), kept.survey.rows) == (["drive.csv"], 900)
    assert kept.name in result.remarks[0]
    assert "drive.csv" in kept.names


def test_a_schedule_leaves_a_log_alone_until_it_has_settled(lab):
    path = lab.write("drive.csv", drive(0))
    assert (names(lab.ingest(settle_s=600).waiting), lab.tests()) == (["drive.csv"], {})
    os.utime(path, (time.time() - 601,) * 2)
    assert names(lab.ingest(settle_s=600).ingested) == ["drive.csv"]


def test_a_file_that_fails_while_it_is_being_written_is_not_quarantined(lab, monkeypatch):
    path = lab.write("drive.csv", drive(0).head(900))

    def read_during_a_write(*_):
        lab.write("drive.csv", drive(0))
        raise LogError(f"{path}: cut short.")

    with monkeypatch.context() as patch:
        patch.setattr(ingest_file, "read_logs", read_during_a_write)
        result = lab.ingest()
    assert (names(result.waiting), result.quarantined) == (["drive.csv"], [])
    assert names(lab.ingest().ingested) == ["drive.csv"]


def test_a_log_that_is_cut_in_the_middle_of_a_line_goes_in_up_to_there(lab):
    path = lab.write("drive.csv", drive(0))
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:901]) + lines[901][:9])
    assert [log.rows for log in lab.ingest().ingested] == [900]


def test_an_unforeseen_error_in_one_file_does_not_stop_the_others(lab, monkeypatch):
    lab.write("a.csv", drive(0))
    lab.write("b.csv", drive(1))
    read_logs = ingest_file.read_logs
    monkeypatch.setattr(
        ingest_file,
        "read_logs",
        lambda path, *known: read_logs(path, *known) if path.stem == "b" else 1 / 0,
    )
    result = lab.ingest()
    assert (names(result.quarantined), names(result.ingested)) == (["a.csv"], ["b.csv"])


@pytest.mark.parametrize("dead", [None, -273.15])
def test_a_log_whose_temperature_sensor_dies_is_used_with_a_warning(lab, dead):
    surface = pl.col(columns.SURFACE_TEMPERATURE)
    dying = pl.when(pl.col(columns.TIME) < 900).then(surface).otherwise(dead)
    lab.write("drive.csv", drive(0).with_columns(dying))
    [log] = lab.ingest().ingested
    assert "the surface sensor reads throughout" in log.warnings[0]
    assert lab.read("drive.csv")[columns.SURFACE_TEMPERATURE].count() == 900


def test_a_log_without_temperature_has_none_until_one_is_stated(lab):
    lab.write("cold/drive.csv", drive(0, -10).select(columns.REQUIRED))
    lab.ingest()
    assert lab.tests()["cold/drive.csv"].temperature_c is None
    lab.ingest(facts={"cold/*": {"ambient_temperature_celsius": -10}})
    assert lab.tests()["cold/drive.csv"].temperature_c == -10


def test_tests_with_only_a_surface_sensor_go_by_their_chambers_setting(lab):
    for seed, measured_c in enumerate([-9.1, -10.4, 23.9, 26.0]):
        lab.write(f"{seed}.csv", drive(seed, measured_c).drop(columns.AMBIENT_TEMPERATURE))
    lab.ingest()
    assert [test.temperature_c for test in lab.tests().values()] == [-10, -10, 25, 25]


def test_a_part_full_log_is_kept_with_its_reason_and_labelled_once_its_start_is_stated(lab):
    late = drive(0)[900:]
    lab.write("late.csv", late)
    assert "does not begin full" in lab.ingest().ingested[0].unlabelled_because
    assert lab.read("late.csv")[SOC].null_count() == len(late)
    lab.ingest(facts={"late*": {"start_soc": late[SOC][0]}})
    assert lab.read("late.csv")[SOC].to_numpy() == pytest.approx(late[SOC], abs=1e-6)


def test_an_ignored_log_leaves_the_tests_and_can_come_back_without_its_raw_file(lab):
    path = lab.write("drive.csv", drive(0))
    lab.write("other.csv", drive(1))
    lab.ingest()
    assert names(lab.ingest(facts={"drive*": {"ignore": True}}).skipped) == ["drive.csv"]
    assert list(lab.tests()) == ["other.csv"]
    path.unlink()
    assert lab.ingest().tests == 2
