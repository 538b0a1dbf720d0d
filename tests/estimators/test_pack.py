"""Each cell's SoC in a simulated series pack."""

import numpy as np
import polars as pl
import pytest

from benchmarks.gauge import simulated_pack
from socpipe import SocpipeError, columns
from tests.estimators.simulated import log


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


def test_a_log_without_cell_voltages_is_refused(fitted):
    with pytest.raises(SocpipeError, match="cell_1_voltage_volt"):
        fitted("fused").estimate(log(), pack=True)
