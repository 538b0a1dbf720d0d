"""Each cell's SoC in a simulated series pack."""

import numpy as np
import polars as pl
import pytest

from benchmarks.gauge import simulated_pack
from socpipe import SocpipeError, columns
from tests.estimators.simulated import constant_load, log


@pytest.fixture(scope="module")
def pack():
    return simulated_pack(24, "mixed", 25, seed=5)


def cells(found):
    return found.select("^cell_.*$").to_numpy()


def test_each_cell_is_found_and_the_pack_ends_with_its_weakest(fitted, pack):
    frame, true_soc = pack
    found = fitted("fused").estimate(frame, pack=True)
    assert np.ptp(true_soc[-1]) > 0.1
    assert np.abs(cells(found) - true_soc)[300:].max() < 0.02
    # In ampere-hours, over the charge that the simulator drew from each cell.
    drawn_ah = -np.trapezoid(frame[columns.CURRENT]) / 3600
    capacity_ah = drawn_ah / (true_soc[0] - true_soc[-1])
    give, take = (true_soc[-1] * capacity_ah).min(), ((1 - true_soc[-1]) * capacity_ah).min()
    _, soc, lower, upper = found.row(-1)[:4]
    assert soc == pytest.approx(give / (give + take), abs=0.015)
    assert lower < give / (give + take) < upper


def test_a_cell_whose_wire_breaks_goes_on_by_counted_charge_and_spoils_no_other(fitted, pack):
    frame, true_soc = pack
    name = columns.cell_voltage(int(true_soc[0].argmin()) + 1)
    broken = frame.with_columns(pl.when(pl.row_index() < frame.height // 2).then(name).otherwise(0))
    assert np.abs(cells(fitted("fused").estimate(broken, pack=True)) - true_soc)[-1].max() < 0.02


def test_like_cells_all_get_the_estimate_of_one(fitted):
    frame = log().with_columns(**dict.fromkeys(map(columns.cell_voltage, (1, 2)), columns.VOLTAGE))
    found, alone = fitted("fused").estimate(frame, pack=True), fitted("fused").estimate(frame)
    for name in ("soc", "cell_1_soc", "cell_2_soc"):
        np.testing.assert_allclose(found[name], alone["soc"], atol=2e-3)


def test_the_gauge_of_a_pack_is_that_of_its_weakest_cell(fitted):
    strong, weak = (constant_load(-3.0, start_soc=soc) for soc in (0.9, 0.75))
    rows = (weak[columns.VOLTAGE] <= 3.2).arg_max() + 1
    voltages_v = [one[columns.VOLTAGE][:rows] for one in (strong, weak, strong, strong)]
    frame = weak[:rows].with_columns(
        **{columns.cell_voltage(k + 1): voltages_v[k] for k in range(4)}
    )
    gauge = {"gauge": True, "voltage_limits_v": (3.2, 4.2)}
    found, half = fitted("fused").estimate(frame, pack=True, **gauge), rows // 2
    assert found["time_to_empty_second"][half] == pytest.approx(rows - half, rel=0.07)
    assert found["displayed_soc"][-1] == 0 < found["displayed_soc"][-200]
    for name, limiting in ("discharge_limit_watt", weak), ("charge_limit_watt", strong):
        alone_w = fitted("fused").estimate(limiting, **gauge)[name][half]
        assert found[name][half] == pytest.approx(4 * alone_w, rel=0.1)


@pytest.mark.parametrize("scale", [1000, 0.001])
def test_cell_voltages_in_another_unit_are_refused(fitted, pack, scale):
    with pytest.raises(SocpipeError, match="Scale cell_N_voltage_volt"):
        fitted("fused").estimate(pack[0].with_columns(pl.col("^cell_.*$") * scale), pack=True)


def test_cells_are_followed_by_samples_that_are_ten_minutes_apart(fitted):
    logs = [constant_load(-0.3, start_soc=soc)[25:22_000:600] for soc in (0.9, 0.8)]
    frame = logs[0].with_columns(
        **{columns.cell_voltage(k + 1): logs[k][columns.VOLTAGE] for k in (0, 1)}
    )
    true_soc = np.column_stack([one[columns.REFERENCE_SOC] for one in logs])
    assert np.abs(cells(fitted("fused").estimate(frame, pack=True)) - true_soc)[10:].max() < 0.02


def test_a_log_without_cell_voltages_is_refused(fitted):
    with pytest.raises(SocpipeError, match="cell_1_voltage_volt"):
        fitted("fused").estimate(log(), pack=True)
