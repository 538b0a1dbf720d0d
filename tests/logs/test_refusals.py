import gzip
import io
import re
import struct
import sys
import tomllib
import zipfile

import polars as pl
import pytest
import xlsxwriter
from scipy.io import savemat

from socpipe.errors import LogError, UsageError
from socpipe.logs import NotALogError, limits, read_log
from socpipe.settings import Settings
from tests.logs.exports import EXPORTS
from tests.logs.known import BASIC, assert_reads_as, date, said, table, text

col = pl.col


def refusal(folder, content, kind=LogError, **facts):
    with pytest.raises(kind) as caught:
        folder.read(content, **facts)
    return str(caught.value)


@pytest.mark.parametrize(
    "content",
    [b"", "Notes\nThe voltage, current and time looked fine.\n", b"\x89PNG" + bytes(range(256))],
)
def test_a_stray_file_is_no_log(folder, content):
    assert "/log" in refusal(folder, content, NotALogError).replace("\\", "/").split(": ")[0]


def test_a_log_that_lacks_a_column_is_a_bad_log_and_no_stray(folder, known):
    with pytest.raises(LogError, match="no column is recognised as current") as caught:
        folder.read(text(known, {"Time (s)": "seconds", "Voltage (V)": "volts"}))
    assert not isinstance(caught.value, NotALogError)


def test_the_lines_that_a_refusal_offers_make_the_file_readable(folder, known):
    path = folder.write(text(known, {"k1": "seconds", "k2": "volts", "k3": col("amps") * 1000}))
    with pytest.raises(LogError, match='Its columns are "k1", "k2", "k3"') as caught:
        read_log(path)
    lines = str(caught.value).split("\n\n")[1]
    for header in ("k1", "k2", "k3"):
        lines = lines.replace("HEADER", header, 1)
    log = read_log(path, Settings(**tomllib.loads(lines)).facts_about(path.name))
    assert_reads_as(log, known)
    assert not said(log, "warning")


def test_a_large_file_in_a_code_page_is_refused_for_its_headers(folder):
    content = "k1,k2,k3 °C\n" + "1.5,2.5,3.5\n" * 200_000
    assert 'Its columns are "k1", "k2", "k3 °C"' in refusal(folder, content.encode("cp1252"))


def test_columns_with_no_headers_are_named_by_number(folder, known):
    content = text(known, BASIC).split("\n", 1)[1]
    assert "have no headers" in refusal(folder, content)
    columns = {"test_time_second": 1, "voltage_volt": 2, "current_ampere": 3}
    assert_reads_as(folder.read(content, columns=columns), known)


def test_a_stated_header_that_is_not_there_is_named(folder, known):
    content, absent = text(known, BASIC), '"U9", which is not there'
    assert absent in refusal(folder, content, columns={"voltage_volt": "U9"})
    assert absent in said(folder.read(content, columns={"step_id": "U9"}), "warning")


@pytest.mark.parametrize("column", ["net_capacity_ah", "unix_time_second"])
@pytest.mark.parametrize("vendor", ["biologic", "digatron", "arbin, newer", "maccor, minutes"])
def test_an_empty_name_leaves_a_column_out(folder, known, vendor, column):
    log = folder.read(EXPORTS[vendor].text(known), columns={column: ""})
    assert column not in log.frame.columns
    assert_reads_as(log, known)


def test_a_stated_unit_of_the_wrong_kind_is_a_wrong_call(folder, known):
    message = refusal(folder, text(known, BASIC), UsageError, units={"voltage_volt": "mA"})
    assert "no unit of voltage" in message


def test_a_current_density_is_not_taken_for_a_current(folder, known):
    columns = {"Time (s)": "seconds", "Voltage (V)": "volts", "Current (mA/cm2)": "amps"}
    assert "recognised as current" in refusal(folder, text(known, columns))


def test_a_header_with_no_rows_is_refused(folder):
    assert "no number follows" in refusal(folder, "Time (s),Voltage (V),Current (A)\n")


def test_commas_as_both_separator_and_decimal_mark_are_refused(folder, known):
    assert "6 cells under 3 headers" in refusal(folder, text(known, BASIC).replace(".", ","))


def test_two_lines_that_ran_together_are_left_out_and_reported(folder, known):
    lines = text(known, BASIC).splitlines(keepends=True)
    lines[20] = lines[20][:9]
    log = folder.read("".join(lines))
    assert_reads_as(log, pl.concat([known[:19], known[21:]]))
    assert "the first is line 21" in said(log, "repair")


def test_a_stray_quote_swallows_no_rows(folder, known):
    remark = pl.when(col("record").is_in([120, 130])).then(pl.lit("INCH")).otherwise(pl.lit("ok"))
    content = text(known, {"Remark": remark, **BASIC}).replace("INCH", '"5')
    assert_reads_as(folder.read(content), known)


def test_a_row_of_totals_is_no_sample(folder, known):
    content = text(known, {"Date": date(), "Step": "step", **BASIC}) + "Total,,98700,560.1,-48\n"
    assert_reads_as(folder.read(content), known)


def test_a_last_number_that_lacks_digits_is_cut_short(folder):
    rows = "".join(f"{n},-1.000,3.{700 - n}\n" for n in range(10))
    assert folder.read(f"t (s),I (A),U (V)\n{rows}10,-1.000,3.6").rows == 10
    assert folder.read(f"t (s),I (A),U (V)\n{rows}10,-1.000,3.690").rows == 11


@pytest.mark.parametrize(
    ("start", "library"),
    [
        (b"NEWARE2024\0", "fastnda"),
        (b"BIO-LOGIC MODULAR FILE\x1a", "galvani"),
        (b"MDF     4.10", "asammdf"),
    ],
)
def test_a_missing_extra_names_its_install_command(folder, monkeypatch, start, library):
    monkeypatch.setitem(sys.modules, library, None)
    assert f"pip install {library}" in refusal(folder, start)


def test_too_many_columns_are_refused(folder):
    assert "limit is 2,000" in refusal(folder, ("1," * 2500 + "\n") * 3)


def test_an_endless_line_is_refused(folder, known, monkeypatch):
    monkeypatch.setattr("socpipe.logs.containers.text.PIECE_BYTES", 10_000)
    assert "line of over" in refusal(folder, text(known, BASIC) + "7" * 1_300_000)


def test_a_file_past_the_size_limit_is_refused(folder, known, monkeypatch):
    monkeypatch.setattr(limits.STREAMED_BYTES, "most", 1000)
    content = text(known, BASIC).encode()
    assert "it takes" in refusal(folder, content)
    assert "unpacked, it takes" in refusal(folder, gzip.compress(content))


def test_a_file_that_unpacks_out_of_all_proportion_is_refused(folder):
    assert "times its size, and the limit is 300" in refusal(
        folder, gzip.compress(b"0\n" * 2_000_000) * 30
    )


@pytest.mark.parametrize("dimension", [rb"\g<0>", b"", b'<dimension ref="A1"/>'])
def test_a_stray_cell_in_a_workbooks_far_corner_is_refused(folder, dimension):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "Voltage")
        sheet.write("XFD20000", 1)
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(path := folder.path(), "w") as edited:
        for name in source.namelist():
            edited.writestr(name, re.sub(rb"<dimension [^>]*>", dimension, source.read(name)))
    with pytest.raises(LogError, match="reaches to XFD20000"):
        read_log(path)


def test_far_cells_that_are_only_formatted_do_not_count(folder, known):
    with xlsxwriter.Workbook(path := folder.path()) as book:
        table(known, BASIC).write_excel(book, "log")
        book.get_worksheet_by_name("log").write_blank(
            "XFD90000", None, book.add_format({"bold": 1})
        )
    assert_reads_as(read_log(path), known)


@pytest.mark.parametrize("limit", ["WORKBOOK_CELLS", "WORKBOOK_BYTES"])
def test_a_workbook_past_a_limit_is_refused_before_it_is_loaded(folder, known, monkeypatch, limit):
    table(known, BASIC).write_excel(file := io.BytesIO())
    monkeypatch.setattr(getattr(limits, limit), "most", 400)
    monkeypatch.setattr("fastexcel.read_excel", None)
    assert "the limit" in refusal(folder, file.getvalue())


def test_an_escape_code_in_a_header_or_a_name_reaches_no_message(tmp_path, known):
    (path := tmp_path / "a\x1b[2J.csv").write_text(text(known, {"k\x1b]0;x": "volts", "t": "ah"}))
    with pytest.raises(LogError) as refused:
        read_log(path)
    assert "\x1b" not in str(refused.value)


def test_a_matlab_file_with_a_damaged_type_is_refused_before_it_can_crash_scipy(folder):
    savemat(file := io.BytesIO(), {"t": [0.0, 1.0], "V": [4.1, 4.0], "I": [0.0, -1.0]})
    doubles = struct.pack("<II", 9, 16)
    assert folder.read(file.getvalue()).rows == 2
    assert "damaged" in refusal(
        folder, file.getvalue().replace(doubles, struct.pack("<II", 99, 16))
    )


def test_a_neware_record_with_a_garbled_number_is_damage_and_a_skipped_number_is_not(
    folder, known, monkeypatch
):
    fastnda, content = pytest.importorskip("fastnda"), b"NEWARE2024\0"

    def numbered(index):
        records = table(known, {"index": index, **BASIC})
        monkeypatch.setattr(fastnda, "read", lambda *_, **__: records)

    numbered(col("record") + 5 * (col("record") > 40))
    assert_reads_as(folder.read(content), known)
    numbered(col("record").replace(40, 1_291_847))
    assert "damaged or cut short (record 1,291,847" in refusal(folder, content)
