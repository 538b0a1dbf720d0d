import csv
from functools import partial

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

from benchmarks.datasets import label_log
from socpipe.errors import LogError
from socpipe.logs import read_log, read_logs
from socpipe.logs.log import overview
from socpipe.settings.cell import CellSettings
from tests.logs.known import said

FIGURES = ["rows", "duration_s", "voltage_min_v", "voltage_max_v", "current_min_a", "current_max_a"]
LIBRARIES = {".nda": "fastnda", ".ndax": "fastnda", ".mpr": "galvani"}


@pytest.mark.parametrize(
    "vendor",
    ["arbin", "basytec", "bdf", "biologic", "digatron", "landt", "maccor", "neware", "novonix"],
)
def test_a_vendors_files_match_a_separate_parse(real_data, vendor):
    listed = csv.DictReader((real_data / "vendors/expected.csv").read_text().splitlines())
    files = [row for row in listed if row["vendor"] == vendor]
    assert files
    for expected in files:
        path = real_data / "vendors" / expected["file"]
        if path.suffix in LIBRARIES:
            pytest.importorskip(LIBRARIES[path.suffix])
        found = overview(read_log(path))
        assert found.format == vendor
        for figure in filter(expected.get, FIGURES):
            assert getattr(found, figure) == pytest.approx(float(expected[figure]), 1e-6), path
        assert found.warnings or "FLAWED" not in expected["notes"]


def test_a_raw_digatron_log_equals_its_parquet_twin(real_data):
    raw = read_log(real_data / "lg_hg2/digatron/n10degC/601_US06.csv")
    twin = pl.read_parquet(real_data / "lg_hg2/drive_cycles/n10degC/601_US06.bdf.parquet")
    frame = raw.frame.with_columns(pl.col("test_time_second") - pl.first("test_time_second"))
    assert_allclose(frame.select(twin.columns), twin, atol=1e-6)
    assert not raw.notes


def test_a_panasonic_struct_keeps_the_cyclers_counter(real_data):
    path = next(real_data.glob("panasonic_18650pf/drive_cycles/0degC/*US06*"))
    counter_ah = loadmat(path, simplify_cells=True)["meas"]["Ah"]
    assert_allclose(read_log(path).frame["net_capacity_ah"], counter_ah, atol=1e-9)


def test_a_calce_workbook_counts_charge_less_discharge(real_data):
    path = next(real_data.glob("calce_20r/0C/*US06*"))
    sheet = pl.read_excel(path.read_bytes(), sheet_id=2, infer_schema_length=None)
    net_ah = sheet["Charge_Capacity(Ah)"] - sheet["Discharge_Capacity(Ah)"]
    log = read_log(path)
    assert_allclose(log.frame["net_capacity_ah"], net_ah, atol=1e-9)
    assert not log.notes


def test_maccors_dates_run_on_through_daylight_saving(real_data):
    log = read_log(next(real_data.glob("vendors/maccor/*tztest*")))
    assert np.ptp((log.frame["unix_time_second"] - log.frame["test_time_second"]).to_numpy()) < 5
    assert "daylight saving" in said(log, "repair")


def test_a_drive_cycle_with_the_opposite_sign_is_turned(real_data, folder):
    sound = read_log(next(real_data.glob("calce_a123/0C/*US06*"))).frame
    log = folder.read(sound.with_columns(-pl.col("current_ampere")).write_csv())
    assert_allclose(log.frame["current_ampere"], sound["current_ampere"])


def test_the_cells_of_a_leaf_module_add_up_to_its_voltage(real_data):
    frame = read_log(next(real_data.glob("nissan_leaf/module123*2_0c*"))).frame
    assert_allclose(frame.select("^cell_.*$").sum_horizontal(), frame["voltage_volt"], rtol=0.02)


def test_the_counters_settle_the_sign_where_a_held_voltage_cannot(real_data):
    log = read_log(real_data / "plett_a123/A123_DYN_10_N25_s2.csv.gz")
    assert log.frame["current_ampere"].min() < -0.7
    assert log.frame["net_capacity_ah"][-1] == pytest.approx(-0.06, abs=0.002)


def test_a_neware_binary_keeps_its_own_cycle_numbers(real_data, monkeypatch):
    fastnda = pytest.importorskip("fastnda")
    path = real_data / "vendors/neware/TestFile.nda"
    raw = fastnda.read(path, cycle_mode="raw")["cycle_count"]
    # This file happens to count as the library does by default, so the default is changed.
    monkeypatch.setattr(fastnda, "read", partial(fastnda.read, cycle_mode="dchg"))
    assert raw.to_list() != fastnda.read(path)["cycle_count"].to_list()
    assert read_log(path).frame["cycle_count"].to_list() == raw.to_list()


@pytest.mark.parametrize("names", [["dq/mA.h"], ["I Range"], ["I Range", "dq/mA.h"]])
def test_an_mpr_file_is_read_around_columns_that_the_library_does_not_know(
    real_data, monkeypatch, names
):
    galvani = pytest.importorskip("galvani.BioLogic")
    path = real_data / "vendors/biologic/mb.issue_95.mpr"
    whole = read_log(path)
    types = galvani.VMPdata_colID_dtype_map
    for number in [number for number, (name, _) in types.items() if name in names]:
        monkeypatch.delitem(types, number)
    log = read_log(path)
    assert_allclose(log.frame[:, :4], whole.frame[:, :4])
    assert "does not know" in said(log)


def test_steps_across_gaps_do_not_turn_the_sign(real_data):
    log = read_log(next(real_data.glob("panasonic_18650pf/between_drives/25degC/*3349_Dis1C_Rp*")))
    assert log.frame["current_ampere"].max() <= 0


@pytest.mark.parametrize(
    "glob",
    [
        "lg_hg2/drive_cycles/0degC/589_UDDS*",
        "lg_hg2/between_drives/40degC/562_Charge11*",
        "panasonic_18650pf/between_drives/0degC/*5pulse_HPPC*",
        "plett_a123/*N25_s1*",
        "plett_a123/*P45_s2*",
        "bmw_i3/TripA03*",
    ],
)
def test_a_cyclers_overshoots_and_held_voltages_are_no_bad_samples(real_data, glob):
    assert not len(read_log(next(real_data.glob(glob))).dropped_times_s)


@pytest.mark.parametrize("name", ["cases", "cases_2", "cases_3"])
def test_the_awkward_cases_read_as_the_logs_that_they_were_made_from(real_data, name):
    folder = real_data.parent / name
    if not folder.is_dir():
        pytest.skip(f"no cases at {folder}")
    for case in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        if case["file"].startswith("gauge_"):
            continue
        if not case["rows"]:
            with pytest.raises(LogError, match=r"impedance sweep|capacity by cycle"):
                read_log(folder / case["file"])
            continue
        cell = CellSettings(capacity_ah=float(case["capacity_ah"]))
        for logs in (read_logs(folder / case["file"], cell=each) for each in (None, cell)):
            found = overview(*logs)
            for figure in FIGURES:
                # A row that is dropped may have held an extreme.
                share = 0.015 if figure == "rows" and "drops" in case["right"] else 0.005
                expected = pytest.approx(float(case[figure]), rel=share, abs=1e-9)
                if case["file"].startswith("unsigned_first") and figure == "current_max_a":
                    expected = -0.6
                assert getattr(found, figure) == expected, (case["file"], figure)
            has_temperature = "surface_temperature_celsius" in found.columns
            assert has_temperature == (case["has_temperature"] == "true"), case["file"]
        if case["last_reference_soc"]:
            soc = label_log(logs[0].frame, cell)["reference_soc"][-1]
            assert soc == pytest.approx(float(case["last_reference_soc"]), abs=0.01), case["file"]


def test_a_fleets_month_is_a_month(real_data):
    found = overview(read_log(real_data / "scut_fleet/bus_lfp.xlsx"))
    assert (
        found.duration_s == (24 * 24 + 20) * 3600 + 54 * 60 + 8
    )  # 05-07 00:29:08 to 05-31 21:23:16
    assert (found.rows, found.current_min_a, found.current_max_a) == (32_244, -354.2, 258.2)
