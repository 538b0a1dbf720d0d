"""Files of several sheets, tests or channels; and logs too long for memory."""

import bz2
import zipfile

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from socpipe.errors import LogError
from socpipe.logs import read_log, read_logs
from socpipe.settings import LogFacts
from tests.logs.exports import EXPORTS
from tests.logs.known import BASIC, assert_reads_as, known_log, said, table, text

col = pl.col
ARBIN = {
    "Data_Point": "record",
    "Test_Time(s)": "seconds",
    "Date_Time": "date",
    "Current(A)": "amps",
    "Voltage(V)": "volts",
    "Charge_Capacity(Ah)": "ah_in",
    "Discharge_Capacity(Ah)": "ah_out",
}


@pytest.fixture(scope="module")
def other():
    return known_log([(1, 0.0, 10), (2, -1.0, 130)], cycles=1)


def workbook(folder, sheets):
    with xlsxwriter.Workbook(path := folder.path()) as book:
        for name, frame in sheets.items():
            frame.write_excel(book, name)
    return path


def test_an_arbin_workbook_joins_the_sheets_of_each_channel(folder, known, other):
    sheets = {
        "Info": pl.DataFrame({"TEST REPORT": ["cell"]}),
        "Channel_1-006": table(known[:90], ARBIN),
        "Channel_1-006_1": table(known[90:], ARBIN),
        "Statistics_1-006": table(known[[69, 139]], ARBIN),
        "Channel_1-007": table(other, ARBIN),
    }
    first, second = read_logs(workbook(folder, sheets))
    assert (first.part, second.part) == ("Channel_1-006", "Channel_1-007")
    assert_reads_as(first, known, "net_capacity_ah", "unix_time_second")
    assert_reads_as(second, other)


def test_temperatures_on_a_sheet_of_their_own_join_the_log_if_the_rows_match(folder, known):
    probes = table(known, {"DataPoint": "record", "Date": "date", "T1": "celsius"})
    log = read_log(workbook(folder, {"record": table(known, BASIC), "auxTemp": probes}))
    assert_reads_as(log, known, "surface_temperature_celsius")
    log = read_log(workbook(folder, {"record": table(known, BASIC), "auxTemp": probes[1:]}))
    assert "surface_temperature_celsius" not in log.frame.columns
    assert "is not used" in said(log, "warning")


def test_a_stated_unit_holds_for_a_sheet_of_temperatures(folder, known):
    probes = table(known, {"DataPoint": "record", "Date": "date", "T1": col("celsius") * 10})
    path = workbook(folder, {"record": table(known, BASIC), "auxTemp": probes})
    log = read_log(path, LogFacts(units={"surface_temperature_celsius": "0.1 C"}))
    assert_reads_as(log, known, "surface_temperature_celsius")


@pytest.mark.parametrize("in_one_column", [False, True])
def test_sheets_named_for_cycles_are_read_if_they_have_the_logs_headers(
    folder, known, in_one_column
):
    def sheet(rows):
        header, *lines = text(rows, BASIC).splitlines()
        return pl.DataFrame({header: lines}) if in_one_column else table(rows, BASIC)

    sheets = {"Rest": sheet(known[:8]), "Cycle1": sheet(known[8:70]), "Cycle2": sheet(known[70:])}
    sheets["Cycles"] = table(known[[69, 139]], {"Cycle": "cycle", **BASIC})
    assert_reads_as(read_log(workbook(folder, sheets)), known)


def test_a_spreadsheets_durations_run_on_past_a_day_and_past_february(folder):
    known = known_log([(1, -1e-5, 100)], cycles=1, pace_s=60_000.0)
    with xlsxwriter.Workbook(path := folder.path()) as book:
        sheet, hours = book.add_worksheet(), book.add_format({"num_format": "[h]:mm:ss"})
        sheet.write_row(0, 0, ["Total Time", "Voltage(V)", "Current(A)"])
        rows = known.filter((col("seconds") // 86400).is_in([59.0, 60.0]).not_())
        for n, (seconds, *values) in enumerate(table(rows, BASIC).rows(), 1):
            sheet.write(n, 0, seconds / 86400, hours)
            sheet.write_row(n, 1, values)
    assert_reads_as(read_log(path), rows)


def test_a_csv_file_that_was_saved_in_one_column_of_a_workbook_is_read(folder, known):
    header, *rows = text(known, BASIC).splitlines()
    assert_reads_as(read_log(workbook(folder, {"Sheet1": pl.DataFrame({header: rows})})), known)


@pytest.mark.parametrize("repeats_header", [False, True])
def test_two_tests_in_one_file_are_two_logs(folder, known, other, repeats_header):
    later = text(known, BASIC)
    path = folder.write(text(other, BASIC) + (later if repeats_header else later.split("\n", 1)[1]))
    first, second = read_logs(path)
    assert_reads_as(first, other)
    assert_reads_as(second, known)
    assert_reads_as(read_log(path, part="test 2"), known)
    with pytest.raises(LogError, match=r"holds 2 tests or channels.*--part"):
        read_log(path)


def test_a_header_that_changes_part_way_is_refused(folder, known):
    swapped = {"Time (s)": "seconds", "Current (A)": "amps", "Voltage (V)": "volts"}
    with pytest.raises(LogError, match="header changes part-way"):
        folder.read(text(known[:70], BASIC) + text(known[70:], swapped))


def test_interleaved_channels_are_parted(folder, known, other):
    both = [known.with_columns(cell=pl.lit("A")), other.with_columns(cell=pl.lit("B"))]
    rows = pl.concat(both).sort("seconds", maintain_order=True)
    first, second = read_logs(folder.write(text(rows, {"Channel": "cell", **BASIC})))
    assert (first.part, second.part) == ("channel A", "channel B")
    assert_reads_as(first, known)
    assert_reads_as(second, other)


@pytest.mark.parametrize("later_s", [0, 1500], ids=["at once", "one after the other"])
def test_a_channel_goes_on_only_with_its_own_rows_of_the_next_sheet(folder, known, other, later_s):
    other = other.with_columns(col("seconds") + later_s)
    both = [known.with_columns(cell=pl.lit("A")), other.with_columns(cell=pl.lit("B"))]
    rows = table(pl.concat(both).sort("seconds", maintain_order=True), {"Cell": "cell", **BASIC})
    first, second = read_logs(workbook(folder, {"one": rows[:100], "two": rows[100:]}))
    assert_reads_as(first, known)
    assert_reads_as(second, other)


@pytest.mark.parametrize(
    "headers",
    [
        "Time (s),Voltage_1 (V),Current_1 (A),Voltage_2 (V),Current_2 (A)",
        "Time (s),CH1 Voltage (V),CH1 Current (A),CH2 Voltage (V),CH2 Current (A)",
        "Time (s),Voltage (V),Current (A),Voltage (V),Current (A)",
    ],
)
def test_channels_side_by_side_are_parted(folder, known, other, headers):
    wide = table(known, BASIC).with_columns(other["volts"], other["amps"])
    first, second = read_logs(folder.write(f"{headers}\n{wide.write_csv(include_header=False)}"))
    assert_reads_as(first, known)
    assert_reads_as(second, other)


def test_a_zip_of_one_log_is_read(folder, known):
    with zipfile.ZipFile(path := folder.path(), "w") as archive:
        archive.writestr("cell.csv", text(known, BASIC))
    assert_reads_as(read_log(path), known)


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2_of_any_level_is_read(folder, known, level):
    assert_reads_as(folder.read(bz2.compress(text(known, BASIC).encode(), level)), known)


def test_columns_lined_up_with_spaces_are_read(folder, known):
    rows = [f"{t:8.1f} {v:8.4f} {a:8.3f}" for t, v, a in table(known, BASIC).rows()]
    assert_reads_as(folder.read("\n".join(["Time (s)  U (V)  I (A)", *rows, ""])), known)


@pytest.mark.parametrize("vendor", ["maccor, day counts", "neware, older", "arbin, newer"])
def test_a_log_reads_the_same_in_small_pieces_spilled_to_disk(folder, monkeypatch, vendor):
    known = known_log(cycles=8)
    path = folder.write(EXPORTS[vendor].text(known).encode("utf-16"))
    whole = read_log(path)
    monkeypatch.setattr("socpipe.logs.containers.text.PIECE_BYTES", 6_002)
    monkeypatch.setattr("socpipe.logs.containers.text.END_BYTES", 500)
    monkeypatch.setattr("socpipe.logs.blocks.ROWS_IN_MEMORY", 100)
    pieces = read_log(path)
    path.unlink()
    assert len(list(pieces.batches())) > 3
    assert_frame_equal(pl.concat(pieces.batches()), whole.frame)
    assert said(pieces) == said(whole)
