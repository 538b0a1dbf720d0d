import gzip

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from socpipe.ageing.curve import find_outliers
from socpipe.ageing.tables import is_capacity_table, read_capacity_table
from socpipe.errors import SocpipeError
from tests.ageing.cycling import cycling_log, noisy

ROWS = [(1, 1.125), (2, 1.1), (3, 0.95)]


def read(tmp_path, content, last_cycle=None):
    path = tmp_path / "cell.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_capacity_table(path, 1.1, last_cycle)


def rows(cycles):
    return cycles.frame.select("cycle_count", pl.col("discharge_capacity_ah").round(9)).rows()


def as_text(capacities_ah):
    return "cycle,capacity\n" + "".join(f"{n},{ah}\n" for n, ah in enumerate(capacities_ah, 1))


@pytest.mark.parametrize(
    "content",
    [
        "cycle_count,discharge_capacity_ah\n1,1.125\n2,1.1\n3,0.95\n",
        "Cell 7, 25 °C\r\n\r\nCycle No.;Capacity [Ah]\r\n1;1,125\r\n2;1,1\r\n3;0,95\r\n",
        "Cycle\tQ discharge (mAh)\n1\t1125\n2\t1100\n3\t950".encode("utf-16"),
        "Cycle,Capacity (%),Capacity (Ah)\n1,100,1.125\n2,98,1.1\n3,84,0.95\n",
        "Cycle,Capacity\n-,mAh\n1,1125\n2,1100\n3,950\n",
        "cycle_count,discharge_capacity_ah\n-,-\n1,1.125\n2,1.1\n3,0.95\n",
        "Cycle;Capacity;Remark\n[#];[mA h];text\n1;1125;\n2;1100;\n3;950;\n",
        "Cycle No.,Q_d\ncount,\n1,1.125\n2,1.1\n3,0.95\n",
        "```\ncycle,capacity\n1,1.125\ncycle,capacity\n2,1.1\n3,0.95\n```\n",
        "Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)\n3,1,-0.95\n1,1.2,-1.125\n2,1.2,-1.1\n",
        gzip.compress(b"cycle,capacity\n1,1.125\n2,1.1\n2,1.1\n# a remark\n3,0.95\n", mtime=0),
    ],
)
def test_a_table_is_read_however_it_is_written(tmp_path, content):
    assert rows(read(tmp_path, content)) == ROWS


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_excel])
def test_a_table_may_be_parquet_or_a_workbook(tmp_path, write):
    write(pl.DataFrame(ROWS, ["Cycle", "Capacity (Ah)"], orient="row"), tmp_path / "cell.xlsx")
    assert rows(read_capacity_table(tmp_path / "cell.xlsx", 1.1)) == ROWS


def test_a_workbook_may_have_a_row_of_units(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "cell.xlsx") as book:
        sheet = book.add_worksheet()
        rows_mah = [(cycle, 1000 * ah) for cycle, ah in ROWS]
        for n, row in enumerate([("Cycle", "Capacity"), ("No.", "mAh"), *rows_mah]):
            sheet.write_row(n, 0, row)
    assert rows(read_capacity_table(tmp_path / "cell.xlsx", 1.1)) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cycle,capacity\n1,1.1\n2,about 1\n", "row 3: capacity 'about 1' is not a number"),
        ("cycle,capacity\n1,1.1\n2.5,1.0\n", "row 3: cycle '2.5' is no cycle number"),
        ("cycle,capacity\n1,1.1\n2,1.0\n1,1.05\n", "row 4: cycle '1' comes twice.*several cells"),
        ("cell,cycle,capacity\nA,1,1.1\nB,2,1.0\n", r"mixes several cells \(A, B\)"),
        ("cycle,capacity\n1,1100\n2,1090\n", "rated 1.1 Ah.*mAh"),
        ("cycle,capacity [%]\n1,100\n2,99\n", "is a percentage"),
        ("cycle,capacity\n1,1,05\n2,1,04\n", "row 2.*more cells than the header"),
        ("cycle,capacity,complete\n1,1.1,maybe\n", "row 2: complete 'maybe' is no verdict"),
        ("n,value\n1,1.1\n", "needs the columns cycle_count and discharge_capacity_ah"),
    ],
)
def test_a_bad_table_is_refused_with_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(SocpipeError, match=f"cell.csv.*{message}"):
        read(tmp_path, content)


def test_the_tables_own_verdicts_and_empty_cells_exclude_cycles(tmp_path):
    cycles = read(tmp_path, "cycle,capacity,complete\n1,1.1,true\n2,1.1,FALSE\n3,,true\n4,1,1\n")
    assert cycles.frame["complete"].to_list() == [True, False, False, True]


def test_a_table_in_which_the_cell_becomes_new_again_is_warned_of(tmp_path):
    cycles = read(tmp_path, as_text(np.tile(np.linspace(1.1, 0.8, 50), 2)))
    assert "at cycle 51" in cycles.notes[0]
    assert "several cells" in cycles.notes[0]


def test_dips_are_outliers_but_a_recovery_and_a_step_are_not():
    capacity_ah = noisy(np.linspace(1.1, 1.0, 100))
    capacity_ah[[0, 20, 21, 99]] -= 0.1
    capacity_ah[40:45] += [0.05, 0.04, 0.03, 0.02, 0.01]
    capacity_ah[70:] -= 0.08
    assert np.flatnonzero(find_outliers(capacity_ah)).tolist() == [0, 20, 21, 99]


def test_cycles_after_the_last_have_no_say_in_which_before_it_are_outliers(tmp_path):
    capacity_ah = np.r_[np.full(30, 1.1), np.full(30, 0.9)]
    whole = read(tmp_path, as_text(capacity_ah), last_cycle=31)
    assert whole.frame[:31].equals(read(tmp_path, as_text(capacity_ah[:31])).frame)


def test_outliers_alone_find_the_incomplete_cycles_of_cs2_37(tmp_path, real_data):
    table = pl.read_csv(real_data / "capacity_tables" / "CS2_37.csv")
    bare = read(tmp_path, table["cycle_count", "discharge_capacity_ah"].write_csv())
    assert bare.frame["complete"].to_list() == table["complete"].to_list()


def test_a_raw_log_that_names_cycle_and_capacity_is_no_table(tmp_path):
    cycling_log([2.0, 1.9]).rename({"net_capacity_ah": "capacity"}).write_csv(tmp_path / "log.csv")
    assert not is_capacity_table(tmp_path / "log.csv")


def test_no_export_of_neware_or_arbin_is_taken_for_a_table(real_data):
    exports = [
        path for name in ("neware", "arbin") for path in (real_data / "vendors" / name).iterdir()
    ]
    assert exports
    assert not list(filter(is_capacity_table, exports))


@pytest.mark.parametrize("stray", [20240105, 240105])
def test_a_date_among_the_cycle_numbers_is_refused_by_name(tmp_path, stray):
    with pytest.raises(SocpipeError, match=f"cycle numbered {stray}"):
        read(tmp_path, as_text([1.1] * 60) + f"{stray},1.1\n")
