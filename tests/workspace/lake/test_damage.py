"""What is damaged is found, named and rebuilt; what cannot be rebuilt is never thrown away."""

import os
import shutil

import pytest

from socpipe import columns
from socpipe.pipeline.catalogue import usable_tests
from socpipe.storage import DamagedFileError, Workspace
from tests.workspace.lake.lab import drive, names


@pytest.fixture
def stored(lab):
    lab.write("drive.csv", drive(0))
    lab.ingest()
    return lab.tests()["drive.csv"]


def blob_path(lab, test):
    return lab.workspace.root / test.logs[0].blob


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_byte, os.remove])
def test_a_damaged_parquet_file_is_named_and_rebuilt_by_any_ingest(lab, stored, damage, tmp_path):
    damage(blob_path(lab, stored))
    with pytest.raises(DamagedFileError, match=r"holds drive\.csv"):
        lab.lake.read(stored)
    (tmp_path / "elsewhere").mkdir()
    [remark] = lab.ingest(tmp_path / "elsewhere").remarks
    assert str(blob_path(lab, stored)) in remark
    assert len(lab.lake.read(stored)) == len(drive(0))


def test_damage_with_no_raw_log_left_is_reported_and_mended_when_the_log_returns(lab, stored):
    flip_a_byte(blob_path(lab, stored))
    (lab.logs / "drive.csv").unlink()
    assert "is gone" in lab.ingest().remarks[0]
    assert lab.tests() == {}
    lab.write("drive.csv", drive(0))
    lab.ingest()
    assert lab.tests()["drive.csv"].id == stored.id


def test_a_damaged_record_is_restored_from_its_spare(lab, stored):
    [record] = lab.workspace.root.glob("lake/files/*")
    record.write_bytes(record.read_bytes()[:100])
    assert usable_tests(lab.lake) == [stored]
    assert "restored" in lab.ingest().remarks[0]
    assert lab.ingest().remarks == []


def test_a_record_that_is_lost_with_its_spare_is_made_anew(lab, stored):
    for record in lab.workspace.root.glob("lake/*/*.json"):
        record.write_text("{")
    assert names(lab.ingest().ingested) == ["drive.csv"]
    assert lab.tests()["drive.csv"].id == stored.id


def test_a_mistyped_capacity_costs_no_rows_though_the_raw_log_is_gone(lab, stored):
    (lab.logs / "drive.csv").unlink()
    assert "went into quarantine" in lab.ingest(capacity_ah=0.3).remarks[0]
    for blob in lab.workspace.root.glob("lake/[lu]*/*"):
        os.utime(blob, (0, 0))
    assert lab.ingest(capacity_ah=0.3).tests == 0
    assert len(list(lab.workspace.root.glob("lake/logs/*"))) == 1

    lab.ingest()
    soc = lab.read("drive.csv")[columns.REFERENCE_SOC].to_numpy()
    assert soc == pytest.approx(drive(0)[columns.REFERENCE_SOC], abs=1e-6)


def test_a_copy_of_the_workspace_needs_nothing_done_again(lab, stored, tmp_path):
    lab.workspace = Workspace(shutil.copytree(lab.workspace.root, tmp_path / "copy"))
    lab.lake = lab.workspace.lake
    result = lab.ingest()
    assert (names(result.unchanged), result.remarks) == (["drive.csv"], [])
