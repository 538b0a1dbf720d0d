"""Labels against the cyclers' own counters and step numbers."""

import numpy as np
import polars as pl
import pytest
from scipy.io import loadmat

from socpipe import columns
from socpipe.labels import label_log
from socpipe.logs import read_log
from socpipe.settings import Settings


def labels(log, capacity_ah, **settings):
    labelled = label_log(log, Settings(capacity_ah=capacity_ah, **settings))
    return labelled.frame[columns.REFERENCE_SOC].to_numpy()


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
    assert np.isnan(soc[: full - 1]).all()
    assert soc[full:] == pytest.approx(1 + (net_ah[full:] - net_ah[full]) / 2.0, abs=0.001)
    assert soc[np.argmax(step == np.bincount(step).argmax())] == pytest.approx(0.8, abs=0.025)


def test_calce_a123_is_recognised_as_full_lfp_and_integrated(real_data):
    paths = list(real_data.glob("calce_a123/*/*"))
    assert len(paths) == 14
    for path in paths:
        labelled = label_log(read_log(path).frame, Settings(capacity_ah=1.1))
        log = labelled.frame
        charge_ah = np.trapezoid(log[columns.CURRENT], log[columns.TIME]) / 3600
        assert labelled.limits.max_v == 3.6
        assert log[columns.REFERENCE_SOC][-1] == pytest.approx(1 + charge_ah / 1.1, abs=0.005)
        assert 0 < log[columns.REFERENCE_SOC][-1] < 0.17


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
    assert cycles["rated"].to_numpy() == pytest.approx(1 - cycles["ah"].to_numpy() / 1.1, abs=0.002)
    assert cycles["rated"].min() > 0.15
    assert cycles["own"].abs().max() < 0.001
