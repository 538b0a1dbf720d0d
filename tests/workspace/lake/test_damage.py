"""What is damaged is found, named and rebuilt; what cannot be rebuilt is never thrown away."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from socpipe import columns
from socpipe.pipeline import ingest_file
from socpipe.storage import DamagedFileError, Workspace, lake
from tests.workspace.lake.lab import Lab, drive, names


@pytest.fixture
def store(lab):
    return lab.workspace.store


@pytest.fixture
def stored(lab):
    lab.write("drive.csv", drive(0))
    lab.ingest()
    return lab.tests()["drive.csv"]


@pytest.fixture
def a_day_later(monkeypatch):
    monkeypatch.setattr(lake, "_KEEP_UNUSED_S", -9)


def flip_a_byte(store, key):
    content = bytearray(store.read(key))
    content[len(content) // 2] ^= 1
    store.write(key, bytes(content))


def remove(store, key):
    store.remove(key)


@pytest.mark.parametrize("damage", [flip_a_byte, remove])
def test_a_damaged_parquet_file_is_named_and_rebuilt_by_any_ingest(lab, store, stored, damage):
    damage(store, stored.logs[0].rows_id)
    with pytest.raises(DamagedFileError, match=r"holds drive\.csv"):
        lab.read("drive.csv")
    (lab.logs / "elsewhere").mkdir()
    [remark] = lab.ingest(lab.logs / "elsewhere").remarks
    assert str(store.root / stored.logs[0].rows_id) in remark
    assert len(lab.read("drive.csv")) == len(drive(0))


def test_damage_with_no_raw_log_left_is_reported_and_mended_when_it_returns(lab, store, stored):
    flip_a_byte(store, stored.logs[0].rows_id)
    (lab.logs / "drive.csv").unlink()
    assert "is gone" in lab.ingest().remarks[0]
    assert lab.tests() == {}
    lab.write("drive.csv", drive(0))
    lab.ingest()
    assert lab.tests()["drive.csv"].id == stored.id


def test_a_damaged_record_is_restored_from_its_spare_or_else_made_anew(lab, store, stored):
    [record], [spare] = store.keys("lake/files"), store.keys("lake/spare")
    store.write(record, store.read(record)[:100])
    assert [test.logs for test in lab.tests().values()] == [stored.logs]
    assert "restored" in lab.ingest().remarks[0]
    assert lab.ingest().remarks == []

    for key in (record, spare):
        store.write(key, b"{")
    assert names(lab.ingest().ingested) == ["drive.csv"]
    assert lab.tests()["drive.csv"].id == stored.id


def test_a_mistyped_capacity_costs_no_rows_though_the_raw_log_is_gone(
    lab, store, stored, a_day_later
):
    (lab.logs / "drive.csv").unlink()
    assert "went into quarantine" in lab.ingest(capacity_ah=0.3).remarks[0]
    assert len(store.keys("lake/logs", "*")) == 1

    lab.ingest()
    soc = lab.read("drive.csv")[columns.REFERENCE_SOC].to_numpy()
    assert soc == pytest.approx(drive(0)[columns.REFERENCE_SOC], abs=1e-6)


def test_a_log_that_never_passed_is_kept_too(lab, a_day_later):
    path = lab.write("drive.csv", drive(0))
    assert names(lab.ingest(capacity_ah=0.3).quarantined) == ["drive.csv"]
    path.unlink()
    lab.ingest()
    assert len(lab.read("drive.csv")) == len(drive(0))


def test_a_setting_that_makes_a_log_unreadable_costs_no_rows(lab, stored, a_day_later):
    wrong = {"*": {"columns": {"voltage_volt": "absent"}}}
    assert (names(lab.ingest(facts=wrong).quarantined), lab.tests()) == (["drive.csv"], {})
    (lab.logs / "drive.csv").unlink()
    assert lab.ingest().remarks == []
    assert len(lab.read("drive.csv")) == len(drive(0))


def test_tests_that_are_exported_in_turn_under_one_name_all_stay(lab, a_day_later):
    for seed in range(3):
        lab.write("export.csv", drive(seed))
        lab.ingest(capacity_ah=2.9 + seed / 20)
    tests = lab.tests()
    assert sorted(len(lab.read(name)) for name in tests) == sorted(len(drive(n)) for n in range(3))
    assert {test.survey.capacity_ah for test in tests.values()} == {3.0}
    unwanted = min(tests)
    assert lab.ingest(facts={unwanted: {"ignore": True}}).tests == 2


def test_an_earlier_export_keeps_the_start_that_was_stated_for_it(lab):
    for seed, row in enumerate([500, 900]):
        lab.write("export.csv", late := drive(seed)[row:])
        lab.ingest(facts={"export.csv": {"start_soc": late[columns.REFERENCE_SOC][0]}})
    starts = [lab.read(name)[columns.REFERENCE_SOC][0] for name in sorted(lab.tests())]
    assert starts == [drive(0)[columns.REFERENCE_SOC][500], drive(1)[columns.REFERENCE_SOC][900]]


def test_a_log_that_is_cut_short_does_not_replace_the_whole_one(lab, stored, a_day_later):
    lab.write("drive.csv", drive(0).head(600))
    assert "repeats rows" in lab.ingest().ingested[0].reason
    [test] = lab.tests().values()
    assert (test.id, len(lab.read(test.name))) == (stored.id, len(drive(0)))


def test_a_reading_setting_that_cannot_reach_a_log_is_named_at_every_ingest(lab, stored):
    (lab.logs / "drive.csv").unlink()
    facts = {"*": {"positive_current": "discharge", "ambient_temperature_celsius": 7}}
    for _ in range(2):
        [remark] = lab.ingest(facts=facts).remarks
        assert "change of positive_current is not applied to drive.csv" in remark
    assert lab.tests()["drive.csv"].temperature_c == 7
    assert lab.ingest().remarks == []


def test_a_listing_that_silently_lacks_the_records_costs_nothing(
    lab, store, stored, a_day_later, monkeypatch
):
    (lab.logs / "drive.csv").unlink()
    member, whole = type(store), type(store).listing

    def without_records(backend, folder):
        found = whole(backend, folder).items()
        return {key: stamp for key, stamp in found if not key.startswith(("lake/f", "lake/sp"))}

    with monkeypatch.context() as patch:
        patch.setattr(member, "listing", without_records)
        assert lab.ingest().tests == 0
    assert len(lab.read("drive.csv")) == len(drive(0))


def test_a_raw_log_that_the_disk_fails_to_give_keeps_its_rows_and_is_tried_again(
    lab, stored, a_day_later, monkeypatch
):
    def bad_sector(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    os.utime(lab.write("new.csv", drive(1)), (1e9, 1e9))
    with monkeypatch.context() as patch:
        patch.setattr(ingest_file, "read_logs", bad_sector)
        result = lab.ingest(capacity_ah=3.1)
    assert names(result.quarantined) == ["drive.csv", "new.csv"]
    assert "The next ingest tries again" in result.quarantined[0].reason
    assert lab.tests()["drive.csv"].survey.capacity_ah == 3.1

    assert names(lab.ingest(capacity_ah=3.1).ingested) == ["drive.csv", "new.csv"]
    assert lab.tests()["drive.csv"].id == stored.id


def test_dead_links_and_unreadable_folders_are_listed_and_stop_nothing(tmp_path, monkeypatch):
    lab, scandir = Lab(tmp_path), os.scandir
    lab.write("locked/drive.csv", drive(1))
    lab.ingest()
    lab.write("drive.csv", drive(0))
    (lab.logs / "loop").symlink_to("loop")
    (lab.logs / "broken.csv").symlink_to("nowhere.csv")

    def denying(path):
        if not isinstance(path, int) and Path(path).name == "locked":
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", denying)
    result = lab.ingest()
    assert names(result.skipped) == ["broken.csv", "locked", "loop"]
    assert "locked was passed over" in result.remarks[0]
    assert sorted(lab.tests()) == ["drive.csv", "locked/drive.csv"]


def test_a_copy_of_the_workspace_needs_nothing_done_again(tmp_path):
    lab = Lab(tmp_path)
    lab.write("drive.csv", drive(0))
    lab.ingest()
    lab.workspace = Workspace(shutil.copytree(lab.workspace.root, tmp_path / "copy"))
    lab.lake = lab.workspace.lake
    result = lab.ingest()
    assert (names(result.unchanged), result.remarks) == (["drive.csv"], [])


def test_with_nothing_new_no_request_is_made_for_any_log(bucket, tmp_path, monkeypatch):
    from socpipe.storage.bucket import Bucket

    lab, inbox = Lab(tmp_path, bucket), Workspace(bucket / "inbox").store
    for seed in range(2):
        inbox.write(f"25°C/drive {seed}.csv", lab.write("drive.csv", drive(seed)).read_bytes())
    for name in ("empty.csv", ".DS_Store"):
        inbox.write(name, b"\n")
    first = lab.ingest(inbox.root)
    assert (len(first.ingested), names(first.quarantined)) == (2, ["empty.csv"])

    asked, asking = [], Bucket._asking
    monkeypatch.setattr(Bucket, "_asking", lambda b, key: asked.append(key) or asking(b, key))
    again = lab.ingest(inbox.root)
    assert (again.paths, again.new_tests, again.quarantined[0].new) == (first.paths, [], False)
    assert [key for key in asked if "contracts" not in key] == ["", "lake", "last-ingest.json"]

    inbox.write("moved.csv", inbox.read("25°C/drive 0.csv"))
    inbox.remove("25°C/drive 0.csv")
    assert names(lab.ingest(inbox.root).unchanged) == ["25°C/drive 1.csv", "moved.csv"]
