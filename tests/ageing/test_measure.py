from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy.io import loadmat

from socpipe.ageing.cycles import measure_cycles
from socpipe.errors import SocpipeError
from socpipe.history.join import SurveyedLog
from socpipe.logs import read_log
from socpipe.settings import Settings
from tests.ageing.cycling import RATED_AH, START_S, cycling_log

CAPACITIES_AH = np.linspace(2.0, 1.7, 16)
WEEK_S = 7 * 24 * 3600


def measure(logs, rated_ah=RATED_AH, last_cycle=None, batch_rows=100_000):
    cell = Settings(capacity_ah=rated_ah)
    surveyed = [
        SurveyedLog.of(name, partial(log.iter_slices, batch_rows), cell)
        for name, log in logs.items()
    ]
    return measure_cycles("cell", surveyed, last_cycle)


def capacities(cycles):
    return cycles.frame["discharge_capacity_ah"].to_numpy()


def reasons(cycles):
    return dict(cycles.frame.filter(~pl.col("complete"))["cycle_count", "excluded_because"].rows())


@pytest.mark.parametrize(
    "absent",
    [
        [],
        ["cycle_count"],
        ["net_capacity_ah"],
        ["cycle_count", "net_capacity_ah", "step_id", "unix_time_second"],
    ],
)
def test_each_discharge_is_measured_whichever_columns_a_log_lacks(absent):
    cycles = measure({"log": cycling_log(CAPACITIES_AH).drop(absent)})
    assert cycles.frame["cycle_count"].to_list() == list(range(1, 17))
    assert capacities(cycles) == pytest.approx(CAPACITIES_AH, abs=1e-9)
    assert not reasons(cycles)


def test_the_result_does_not_depend_on_where_batches_are_cut():
    logs = {"log": cycling_log(CAPACITIES_AH[:4])}
    assert capacities(measure(logs, batch_rows=37)) == pytest.approx(CAPACITIES_AH[:4], abs=1e-9)


def test_files_are_ordered_by_their_clock_and_cycles_numbered_through():
    early, late = cycling_log(CAPACITIES_AH[:9]), cycling_log(CAPACITIES_AH[9:], START_S + WEEK_S)
    cycles = measure({"a": late, "b": early})
    assert cycles.frame["cycle_count"].to_list() == list(range(1, 17))
    assert capacities(cycles) == pytest.approx(CAPACITIES_AH)


def test_files_without_a_clock_go_by_the_numbers_in_their_names_and_say_so():
    early, late = (
        cycling_log(each).drop("unix_time_second") for each in np.split(CAPACITIES_AH, 2)
    )
    cycles = measure({"part10": late, "part2": early})
    assert capacities(cycles) == pytest.approx(CAPACITIES_AH)
    assert "order of their names" in cycles.notes[0]


@pytest.mark.parametrize("rows", [slice(None), slice(700), slice(400, 1500), slice(1000, None)])
def test_cycles_that_two_files_hold_count_once(rows):
    whole = cycling_log(CAPACITIES_AH)
    first = whole[:1800] if rows.start == 1000 else whole
    cycles = measure({"first": first, "second": whole[rows]})
    assert capacities(cycles) == pytest.approx(CAPACITIES_AH)
    assert "count once" in cycles.notes[0]


def test_a_cycle_that_runs_on_into_the_next_file_is_one_cycle():
    whole = cycling_log(CAPACITIES_AH)
    cut = whole.select(((pl.col("cycle_count") == 8) & (pl.col("step_id") == 3)).arg_max()).item()
    cycles = measure({"first": whole[: cut + 5], "second": whole[cut + 5 :]})
    assert capacities(cycles) == pytest.approx(CAPACITIES_AH)
    assert not reasons(cycles)


def test_cycles_that_are_no_measurement_are_marked_with_the_reason():
    cycles = measure({"log": cycling_log(CAPACITIES_AH, untapered=[4], cut_short=[9])})
    assert reasons(cycles) == {4: "charge without its taper", 9: "discharge cut short"}
    assert len(cycles.curve()) == 14


def test_a_gap_in_a_discharge_without_a_counter_excludes_the_cycle():
    log = cycling_log(CAPACITIES_AH).drop("net_capacity_ah")
    lost = (pl.col("cycle_count") == 5) & (pl.col("step_id") == 4)
    cycles = measure({"log": log.remove(lost & pl.col("voltage_volt").is_between(3.1, 3.8))})
    assert reasons(cycles) == {5: "gap in the discharge"}


def test_pauses_between_charges_and_discharges_exclude_no_cycle(real_data):
    """These records pause for an impedance sweep, and each charge opens with a discharge pulse."""
    # Three discharges were broken off, and two begin well below full after a pause.
    for name, left_out in ("B0029", [1]), ("B0047", [1, 20, 34, 54, 61, 66]):
        path = real_data / "nasa_aged" / f"{name}.mat"
        steps = loadmat(path, simplify_cells=True)[name]["cycle"]
        own_ah = np.array([s["data"]["Capacity"] for s in steps if s["type"] == "discharge"])
        cycles = measure({"log": read_log(path).frame})
        assert list(reasons(cycles)) == left_out
        # The lab counts down to 2.7 V only.
        extra_ah = (capacities(cycles) - own_ah)[cycles.frame["complete"]]
        assert extra_ah == pytest.approx(0.04, abs=0.02)


@pytest.mark.parametrize(("lost_v", "left_out"), [(0.0, []), (0.3, [5])])
def test_a_gap_before_a_discharge_counts_only_if_the_cell_is_no_longer_full(lost_v, left_out):
    log = cycling_log(CAPACITIES_AH).drop("net_capacity_ah")
    cycle, step, volts = pl.col("cycle_count"), pl.col("step_id"), pl.col("voltage_volt")
    late = (cycle > 5) | ((cycle == 5) & (step >= 4))
    log = log.with_columns(
        pl.col("test_time_second", "unix_time_second") + 5000 * late,
        volts + 0.14 * ((step == 4) & (volts > 4)),
    ).remove((cycle == 5) & (step == 4) & (volts > 4.2 - lost_v))
    assert list(reasons(measure({"log": log}))) == left_out


def test_coulombic_efficiency_is_given_only_where_the_charge_began_empty():
    log = cycling_log(CAPACITIES_AH, cut_short=[9], efficiency=0.99)
    efficiency = measure({"log": log}).frame["coulombic_efficiency"]
    assert (efficiency.is_null().arg_true() + 1).to_list() == [1, 9, 10]
    assert efficiency.drop_nulls().to_numpy() == pytest.approx(0.99)


def test_logs_that_ran_at_the_same_time_are_refused_as_several_cells():
    logs = {"a": cycling_log(CAPACITIES_AH), "b": cycling_log(0.97 * CAPACITIES_AH, START_S + 60)}
    with pytest.raises(SocpipeError, match=r"a and b ran at the same time.*several cells"):
        measure(logs)


@pytest.mark.parametrize("final_ah", [1.2, 1.75])
def test_a_new_cell_after_an_aged_one_is_refused_as_several_cells(final_ah):
    life_ah = np.linspace(2.0, final_ah, 40)
    logs = {"a": cycling_log(life_ah), "b": cycling_log(life_ah, START_S + 4 * WEEK_S)}
    with pytest.raises(SocpipeError, match=r"cycle 41, where b begins.*several cells"):
        measure(logs)


def test_what_a_long_rest_gives_back_is_no_second_cell():
    before, after = np.linspace(2.0, 1.6, 40), np.linspace(1.75, 1.6, 10)
    cycles = measure({"a": cycling_log(before), "b": cycling_log(after, START_S + 4 * WEEK_S)})
    assert (len(cycles.curve()), cycles.notes) == (50, ())


def test_a_plunge_between_logs_and_a_log_of_another_routine_are_warned_of():
    logs = {
        "a": cycling_log(CAPACITIES_AH),
        "b": cycling_log([1.7] * 3, START_S + WEEK_S, cut_short=[1, 2, 3]),
        "c": cycling_log([1.1] * 5, START_S + 2 * WEEK_S),
    }
    other_routine, plunge = measure(logs).notes
    assert "No cycle of b" in other_routine
    assert "1.740 Ah in a to 1.100 Ah in c" in plunge


def test_a_capacity_in_mah_is_named_as_the_likely_cause_of_finding_no_cycles():
    with pytest.raises(SocpipeError, match=r"no cycles.*--capacity-ah"):
        measure({"log": cycling_log(CAPACITIES_AH)}, rated_ah=2000)


def test_raw_workbooks_of_cs2_37_give_the_published_table(real_data):
    table = pl.read_csv(real_data / "capacity_tables" / "CS2_37.csv").head(153)
    table = table.filter(pl.col("file") != table["file"][-1])
    folder = real_data / "calce_cs2" / "CS2_37"
    logs = {name: read_log(folder / name).frame for name in sorted(set(table["file"]))}
    cycles = measure(logs, rated_ah=1.1)
    assert len(table) > 100
    assert capacities(cycles) == pytest.approx(table["discharge_capacity_ah"].to_numpy(), abs=1e-5)
    assert cycles.frame["complete"].to_list() == table["complete"].to_list()


def test_a_shortfall_in_voltage_counts_by_the_charge_that_it_stands_for():
    """Each discharge falls to 2.8 V. In one more row, of 0.5% of the charge, most overshoot."""
    log = cycling_log(CAPACITIES_AH, cut_short=[9]).drop("net_capacity_ah")
    ends = log.filter(pl.col("step_id") == 4).group_by("cycle_count", maintain_order=True).last()
    ends = ends.with_columns(
        pl.col("test_time_second", "unix_time_second") + 18,
        voltage_volt=np.tile([2.3, 2.5, 2.4, 2.32], 4),
    )
    log = pl.concat([log, ends.filter(~pl.col("cycle_count").is_in([9, 12]))], how="diagonal")
    cycles = measure({"log": log.sort("test_time_second")})
    assert reasons(cycles) == {9: "discharge cut short", 12: "discharge cut short"}


@pytest.mark.parametrize("is_lfp", [False, True])
@pytest.mark.parametrize(("lost_v", "left_out"), [(0.0, []), (0.4, [5])])
def test_a_logged_rest_does_not_excuse_the_gap_before_it(lost_v, left_out, is_lfp):
    log = cycling_log(CAPACITIES_AH).drop("net_capacity_ah")
    cycle, step, volts = pl.col("cycle_count"), pl.col("step_id"), pl.col("voltage_volt")
    late = (cycle > 5) | ((cycle == 5) & (step >= 3))
    log = log.remove((cycle == 5) & (step == 4) & (volts > 4.2 - lost_v)).with_columns(
        pl.col("test_time_second", "unix_time_second") + 5000 * late,
        volts - lost_v * ((cycle == 5) & (step == 3)),
    )
    if is_lfp:  # It is charged to 3.6 V, and relaxes to 3.4 V.
        lfp_v = np.interp(
            log["voltage_volt"], [2.8, 3.3, 4.05, 4.19, 4.2], [2.5, 3.2, 3.3, 3.4, 3.6]
        )
        log = log.with_columns(voltage_volt=lfp_v)
    assert list(reasons(measure({"log": log}))) == left_out
