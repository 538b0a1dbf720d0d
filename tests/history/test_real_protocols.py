"""Labels against the cyclers' own counters and step numbers."""

import numpy as np
import polars as pl
import pytest
from scipy.io import loadmat

from benchmarks.datasets import label_log
from socpipe import columns
from socpipe.history import label_alone
from socpipe.logs import read_log
from socpipe.settings import Settings


def labels(log, capacity_ah, **settings):
    labelled = label_log(log, Settings(capacity_ah=capacity_ah, **settings))
    return labelled[columns.REFERENCE_SOC].to_numpy()


def arbin_sheet(path):
    sheets = pl.read_excel(path.read_bytes(), sheet_id=0, raise_if_empty=False)
    sheet = pl.concat(sheet for name, sheet in sheets.items() if name.startswith("Channel"))
    net_ah = pl.col("Charge_Capacity(Ah)") - pl.col("Discharge_Capacity(Ah)")
    return sheet.with_columns(net_ah=net_ah)


def test_every_lg_drive_cycle_is_within_a_tenth_of_a_point_of_the_counter(real_data):
    paths = list(real_data.glob("lg_hg2/drive_cycles/*/*"))
    assert len(paths) == 53
    for path in paths:
        truth = 1 + pl.read_parquet(path)[columns.NET_CAPACITY].to_numpy() / 3.0
        assert abs(labels(read_log(path).frame, 3.0) - truth).max() < 0.001, path.name


def test_panasonic_cycles_that_begin_under_load_are_within_a_tenth_of_a_point(real_data):
    paths = list(real_data.glob("panasonic_18650pf/drive_cycles/*/*Cycle_[12]*"))
    assert len(paths) == 4
    for path in paths:
        log = read_log(path).frame
        truth = 1 + log[columns.NET_CAPACITY].to_numpy() / 2.9
        assert abs(labels(log, 2.9) - truth).max() < 0.001, path.name


def test_a_panasonic_log_that_begins_at_rest_ends_where_the_authors_own_struct_says(real_data):
    [path] = real_data.glob("panasonic_18650pf/drive_cycles/0degC/*US06*")
    truth = 1 + loadmat(path)["meas"]["Ah"][0, 0].ravel() / 2.9
    assert labels(read_log(path).frame, 2.9)[-1] == pytest.approx(truth[-1], abs=0.001)


def test_without_its_counter_an_lg_log_is_integrated_up_to_its_gap(real_data):
    log = pl.read_parquet(real_data / "lg_hg2/drive_cycles/n10degC/602_Mixed4.bdf.parquet")
    gap = log[columns.TIME].diff().arg_max()
    soc = labels(log.drop(columns.NET_CAPACITY), 3.0)
    assert abs(soc - 1 - log[columns.NET_CAPACITY].to_numpy() / 3.0)[:gap].max() < 0.002
    assert np.isnan(soc[gap:]).all()


@pytest.mark.parametrize("start", [0.96, 0.9, 0.6])
def test_a_drive_cycle_that_is_cut_to_begin_part_full_is_not_taken_for_full(real_data, start):
    for path in real_data.glob("lg_hg2/drive_cycles/*/*US06*"):
        log = pl.read_parquet(path)
        first = (1 + log[columns.NET_CAPACITY] / 3.0 < start).arg_max()
        assert np.isnan(labels(log[first:], 3.0)).all(), path.name


@pytest.mark.parametrize("name", ["0C/*DST*", "25C/*FUDS*", "45C/*US06*"])
def test_calce_20r_is_counted_from_its_charge_and_drives_from_about_80_percent(real_data, name):
    [path] = real_data.glob(f"calce_20r/{name}")
    sheet = arbin_sheet(path)
    net_ah, step = sheet["net_ah"].to_numpy(), sheet["Step_Index"].to_numpy()
    full = int(np.argmax(net_ah))
    soc = labels(read_log(path).frame, 2.0)
    assert soc == pytest.approx(1 + (net_ah - net_ah[full]) / 2.0, abs=0.001)
    assert soc[np.argmax(step == np.bincount(step).argmax())] == pytest.approx(0.8, abs=0.025)


def test_calce_a123_is_recognised_as_full_lfp_and_integrated(real_data):
    paths = list(real_data.glob("calce_a123/*/*"))
    assert len(paths) == 14
    for path in paths:
        raw, cell = read_log(path), Settings(capacity_ah=1.1)
        log = label_log(raw.frame, cell)
        charge_ah = np.trapezoid(log[columns.CURRENT], log[columns.TIME]) / 3600
        assert label_alone(raw.batches, cell).labels.limits.max_v == 3.6
        assert log[columns.REFERENCE_SOC][-1] == pytest.approx(1 + charge_ah / 1.1, abs=0.005)
        assert 0 < log[columns.REFERENCE_SOC][-1] < 0.17


@pytest.mark.parametrize("files", ["plett_a123/*_s1*", "about_energy/lfp/*"])
def test_lfp_that_begins_rested_and_full_is_labelled_from_minus_25_to_45_degrees(real_data, files):
    paths = list(real_data.glob(files))
    assert len(paths) >= 5
    for path in paths:
        log = read_log(path).frame
        assert abs(labels(log, 2.0)[-1]) < 0.06, path.name
        third = log[: len(log) // 3]
        assert labels(third, 2.0)[0] == 1, path.name


def test_the_lower_half_of_an_nmc_discharge_is_not_taken_for_full_lfp(real_data):
    steady = read_log(real_data / "about_energy/nmc/NMC_25degC_2C.csv").frame
    drive = pl.read_parquet(real_data / "lg_hg2/drive_cycles/25degC/552_Mixed3.bdf.parquet")
    for log, capacity_ah in (steady, 12.5), (drive, 3.0):
        for first in np.linspace(0.5, 0.9, 25) * len(log):
            assert np.isnan(labels(log.slice(int(first), len(log) // 3), capacity_ah)).all()


def test_a_charge_begins_where_the_drive_before_it_stopped(real_data):
    folder = real_data / "lg_hg2"
    drive = pl.read_parquet(folder / "drive_cycles/25degC/551_US06.bdf.parquet")
    charge = read_log(folder / "between_drives/25degC/551_Charge6.csv").frame
    stopped = 1 + drive[columns.NET_CAPACITY][-1] / 3.0
    assert labels(charge, 3.0)[0] == pytest.approx(stopped, abs=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "starts_at_4_23_volts.csv",
        "slow_charge_without_hold.csv",
        "lfp_from_full.csv",
        "capacity_stated_too_small.csv",
    ],
)
def test_awkward_starts_and_charges_end_at_the_simulated_truth(real_data, name):
    cases = real_data.parent / "cases"
    if not cases.exists():
        pytest.skip(f"There are no cases in {cases}.")
    case = pl.read_csv(cases / "expected.csv").row(by_predicate=pl.col("file") == name, named=True)
    log, cell = read_log(cases / name), Settings(capacity_ah=case["capacity_ah"])
    soc = label_log(log.frame, cell)[columns.REFERENCE_SOC]
    assert soc.null_count() == 0
    assert soc[-1] == pytest.approx(case["last_reference_soc"], abs=0.002)
    warnings = label_alone(log.batches, cell).warnings
    assert ["2.85 times" in each for each in warnings] == [True] * ("too_small" in name)


def test_an_aged_cell_empties_to_zero_in_every_cycle_only_by_its_measured_capacity(real_data):
    path = real_data / "calce_cs2/CS2_37/CS2_37_11_24_10.xlsx"
    sheet, log = arbin_sheet(path), read_log(path).frame
    discharged = pl.col("Discharge_Capacity(Ah)")
    cycles = (
        sheet.with_columns(rated=labels(log, 1.1), own=labels(log, 1.1, label_capacity="measured"))
        .fill_nan(None)
        .group_by("Cycle_Index")
        .agg(
            pl.col("rated", "own", "Voltage(V)").get(pl.col("Voltage(V)").arg_min()),
            ah=discharged.max() - discharged.min(),
        )
        .filter(pl.col("Voltage(V)") < 2.71)
    )
    assert len(cycles) > 10
    # Alone, its best cycles pass for a young cell's, and the others are on their scale.
    assert cycles["rated"].to_numpy() == pytest.approx(1 - cycles["ah"].max() / 1.1, abs=0.015)
    assert cycles["rated"].min() > 0.15
    assert cycles["own"].abs().max() < 0.001


def test_a_start_under_load_is_not_full_if_the_cell_soon_rests_far_below_that(real_data):
    """The pulses before it are in another file, and took 4% out."""
    path = next(real_data.glob("panasonic_18650pf/between_drives/25degC/*3390_dis5_10p*"))
    assert np.isnan(labels(read_log(path).frame, 2.9)[0])
