"""One measurement must never be two tests, or it could reach both sides of a split."""

import shutil
from datetime import datetime

import polars as pl
import pytest

from socpipe import columns
from socpipe.history.fingerprint import Fingerprinter, overlap
from socpipe.logs import read_log
from socpipe.simulation import demo, simulate
from tests.workspace.lake.lab import drive

TIME, VOLTAGE = pl.col(columns.TIME), pl.col(columns.VOLTAGE)


def strung_together(*logs):
    """A day apart, with the charges between them not logged."""
    days = [log.with_columns(TIME + 86_400 * day) for day, log in enumerate(logs)]
    return pl.concat(days).drop(columns.NET_CAPACITY)


def test_copies_in_any_format_precision_or_rate_are_one_test(lab):
    log = simulate("highway", 25, seed=0)
    shutil.copy(lab.write("a.csv", log), lab.logs / "a - Copy.csv")
    lab.write("parquet.parquet", log)
    lab.write("millivolts.csv", log.with_columns(VOLTAGE.round(3)))
    lab.write("other_clock.csv", log.with_columns(TIME + 1234.5).select(columns.REQUIRED))
    lab.write("first_half.csv", log.head(len(log) // 2))
    lab.write("thinned.csv", log.gather_every(3))
    for name, export in [("struct.mat", demo.matlab_struct), ("raw.csv", demo.digatron_csv)]:
        (lab.logs / name).write_bytes(export(log, datetime(2025, 1, 1)))
    result = lab.ingest()
    assert list(lab.tests()) == ["a.csv"]
    assert [log.reason for log in result.ingested].count("It repeats rows of a.csv.") == 8


def test_repeats_of_one_protocol_are_different_tests(lab):
    current_a = drive(0)[columns.CURRENT].to_numpy()
    for seed in range(3):
        lab.write(f"repeat{seed}.csv", simulate(current_a, 25, seed=seed))
    assert lab.ingest().tests == 3


def test_a_glob_that_names_only_the_copy_holds_the_test_out(lab):
    lab.write("a.csv", drive(0))
    lab.write("final_exam.parquet", drive(0))
    lab.write("b.csv", drive(1))
    lab.ingest()
    assert lab.split("*exam*") == {"a.csv": "held-out", "b.csv": "training"}


@pytest.mark.parametrize("copies", [1, 10])
def test_tests_are_preferred_to_a_file_that_strings_them_together(lab, copies):
    lab.write("a.csv", drive(0))
    lab.write("b.csv", drive(1))
    for number in range(copies):
        lab.write(f"both{number}.csv", strung_together(drive(0), drive(1)))
    lab.ingest()
    assert lab.split("a*") == {"a.csv": "held-out", "b.csv": "training"}


def test_a_longer_file_that_arrives_later_inherits_the_role_of_the_test_inside_it(lab):
    lab.write("a.csv", drive(0))
    lab.write("b.csv", drive(1))
    lab.ingest()
    lab.split("a*")
    lab.write("week.csv", strung_together(drive(2), drive(0), drive(3)))
    lab.ingest()
    assert lab.split() == {"week.csv": "held-out", "b.csv": "training"}


def test_a_thinned_copy_of_a_test_inside_a_longer_file_is_no_test_of_its_own(lab):
    log = simulate("highway", 25, seed=0)
    lab.write("week.csv", strung_together(drive(2), log, drive(3)))
    lab.write("a.csv", log)
    lab.write("thinned.csv", log.gather_every(3))
    lab.ingest()
    assert list(lab.tests()) == ["week.csv"]


def test_a_raw_digatron_log_and_its_twin_rounded_to_millivolts_are_one_test(lab, real_data):
    twin = pl.read_parquet(real_data / "lg_hg2/drive_cycles/n20degC/610_US06.bdf.parquet")
    lab.write("twin.csv", twin.head(20_000).with_columns(VOLTAGE.round(3)))
    lab.ingest(lab.logs, real_data / "lg_hg2/digatron/n20degC/610_US06.csv")
    assert list(lab.tests()) == ["610_US06.csv"]


def test_the_panasonic_file_that_repeats_two_others_adds_no_test(lab, real_data):
    folder = real_data / "panasonic_18650pf"
    parts = sorted(folder.glob("drive_cycles/0degC/06-01-17_10.36*"))
    result = lab.ingest(*parts, *folder.glob("other/*LA92_NN*"), capacity_ah=2.9)
    assert result.quarantined == []
    assert list(lab.tests()) == [path.name for path in parts]


@pytest.mark.parametrize("days", [("8_18", "8_19"), ("11_01", "11_24")])
def test_like_cycles_of_one_real_cell_are_different_tests(lab, real_data, days):
    paths = [real_data / f"calce_cs2/CS2_37/CS2_37_{day}_10.xlsx" for day in days]
    assert lab.ingest(*paths, capacity_ah=1.1).tests == 2


def test_two_sister_cells_on_the_same_steady_discharge_are_not_copies(real_data):
    fingerprints = []
    for path in sorted(real_data.glob("dmegc_18650/*.mat")):
        log = read_log(path, part="Rt_cx2_data").frame
        fingerprinter = Fingerprinter((log[columns.TIME][0], log[columns.TIME][-1]))
        fingerprinter.add(log)
        fingerprints.append(fingerprinter.result())
    first, second = fingerprints
    assert set(first.hashes) & set(second.hashes)
    assert (overlap(first, second), overlap(first, first)) == (False, True)


def test_two_thinly_logged_charges_of_one_day_are_not_copies(lab, real_data):
    charges = [real_data / f"lg_hg2/between_drives/10degC/571_Charge{n}.csv" for n in (11, 12)]
    assert [log.reason for log in lab.ingest(*charges).ingested] == ["", ""]
