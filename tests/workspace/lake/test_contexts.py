"""Labels that need more than their own file: a test in several, and a cell that has aged."""

import numpy as np
import polars as pl
import pytest

from socpipe import columns
from tests.history.cycler import Cycler
from tests.workspace.lake.lab import drive

TIME, SOC = pl.col(columns.TIME), columns.REFERENCE_SOC


def dated(log, unix_time_s=1.7e9):
    return log.with_columns((TIME + unix_time_s).alias(columns.UNIX_TIME))


def restarted(piece):
    """As a cycler writes a new file: its clock and counter begin at zero."""
    counted = pl.col(columns.TIME, columns.NET_CAPACITY)
    return piece.with_columns(counted - counted.first())


def assert_is_whole(stored, log):
    assert stored[columns.TIME].to_numpy() == pytest.approx(log[columns.TIME])
    assert stored[SOC].to_numpy() == pytest.approx(log[SOC], abs=0.001)


def test_files_whose_clock_runs_on_are_one_test_whatever_their_names(lab):
    log = drive(0)
    for name, piece in {"z.csv": log[:600], "a.csv": log[600:1200], "m.csv": log[1200:]}.items():
        lab.write(name, piece)
    lab.write("other.csv", drive(1))
    lab.ingest()
    assert_is_whole(lab.read("z.csv"), log)
    assert lab.split("m.csv") == {"z.csv": "held-out", "other.csv": "training"}


def test_files_whose_clock_restarts_are_joined_by_their_dates_in_any_order_of_arrival(lab):
    log = dated(drive(0))
    lab.write("second.csv", restarted(log[800:]))
    assert lab.ingest().ingested[0].labelled_rows == 0
    lab.write("first.csv", log[:800])
    lab.ingest()
    assert_is_whole(lab.read("first.csv"), log)
    assert lab.ingest().ingested == []


def test_a_second_file_that_looks_full_is_still_counted_from_the_first(lab):
    cycler = Cycler(capacity_ah=3.0).rest(60).current(-3.0, 70).rest(60)
    cut = cycler.rows - 3
    log = cycler.current(-3.0, 1800).log().with_columns(reference_soc=cycler.true_soc)
    lab.write("1.csv", log[:cut])
    lab.write("2.csv", log[cut:])
    lab.ingest()
    assert_is_whole(lab.read("1.csv"), log)


def test_a_file_is_not_joined_over_a_missing_one(lab):
    lab.write("1.csv", drive(0)[:600])
    lab.write("3.csv", drive(0)[900:])
    assert [log.labelled_rows for log in lab.ingest().ingested] == [600, 0]


def test_channels_that_are_cut_at_the_same_moment_are_not_crossed(lab):
    logs = {"ch1": drive(0), "ch2": drive(0, 27)}
    for channel, log in logs.items():
        lab.write(f"{channel}_a.csv", log[:800])
        lab.write(f"{channel}_b.csv", log[800:])
    lab.ingest()
    for channel, log in logs.items():
        assert lab.read(f"{channel}_a.csv")[columns.AMBIENT_TEMPERATURE].n_unique() == 1
        assert_is_whole(lab.read(f"{channel}_a.csv"), log)


def test_a_test_in_pieces_and_the_same_test_whole_are_one(lab):
    lab.write("part1.csv", drive(0)[:800])
    lab.write("part2.csv", drive(0)[800:])
    lab.write("whole.parquet", drive(0))
    assert lab.ingest().tests == 1


def test_aged_labels_follow_the_capacity_that_the_cycles_show(lab):
    cycler = Cycler(capacity_ah=3.0, interval_s=20).rest(60)
    for cycle in range(40):
        cycler.capacity_ah = 2.8 - 0.01 * cycle
        cycler.discharge_to(2.7, amperes=-1.5).rest(100).charge(amperes=1.5).rest(100)
    lab.write("cycling.csv", dated(cycler.log()))
    [log] = lab.ingest(label_capacity="aged").ingested
    assert log.capacity_ah == pytest.approx(2.6, abs=0.05)
    assert lab.read("cycling.csv")[SOC].to_numpy() == pytest.approx(cycler.true_soc, abs=0.03)


def test_aged_labels_take_each_cells_table_by_date_and_else_say_so(lab):
    for cell, first_ah in ("a", 2.0), ("b", 1.9):
        days = np.arange(1, 22)
        table = {"cycle": days, "capacity_ah": first_ah - 0.01 * (days - 1)}
        text = pl.DataFrame(table | {columns.UNIX_TIME: 1.7e9 + days * 86_400}).write_csv()
        lab.workspace.store.write(f"{cell}.csv", text.encode())
    expected_ah = {"a/0": 1.99, "a/11.5": 1.895, "a/400": 1.81, "b/11": 1.8, "c/11": 2.0}
    for seed, name in enumerate(expected_ah):
        log = Cycler().rest(60).current(-1 - seed / 10, 1800).log()
        (lab.logs / name[0]).mkdir(exist_ok=True)
        lab.write(f"{name}.csv", dated(log, 1.7e9 + float(name[2:]) * 86_400))
    facts = {f"{cell}/*": {"cell": cell, "capacity_table": f"{cell}.csv"} for cell in "ab"}
    result = lab.ingest(capacity_ah=2.0, label_capacity="aged", facts=facts)
    found_ah = {log.file.removesuffix(".csv"): log.capacity_ah for log in result.ingested}
    assert found_ah == pytest.approx(expected_ah, abs=0.001)
    assert "so c/11.csv counts against the rated 2 Ah" in result.remarks[0]
