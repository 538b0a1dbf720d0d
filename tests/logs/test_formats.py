"""The one test that every reader passes."""

import gzip
import io
import re

import polars as pl
import pytest
import xlsxwriter

from socpipe.errors import LogError
from socpipe.logs import NotALogError, read_log
from socpipe.logs.formats import FORMATS
from tests.logs.exports import EXPORTS, MILLIAMPS
from tests.logs.known import BASIC, assert_reads_as, clock, date, said, state, table, text


def semicolons_and_decimal_commas(content, separator):
    lines = [line.split(separator) for line in content.split("\n")]
    return "\n".join(";".join(map(_with_comma, cells)) for cells in lines)


def _with_comma(cell):
    return cell.replace(".", ",") if cell[-1:].isdigit() else cell


def quoted_lines(content, _):
    lines = content.replace('"', '""').splitlines()
    return "".join(f'"{line}"\r\n' for line in lines)


def workbook(content, separator):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"strings_to_numbers": True, "in_memory": True}) as book:
        sheet = book.add_worksheet()
        for row, line in enumerate(content.replace("\0", "").splitlines()):
            sheet.write_row(row, 0, line.split(separator))
    return file.getvalue()


def legacy_code_page(content, _):
    return content.encode("gbk" if "电" in content else "cp1252")


def blank_rows(content, separator):
    lines = content.split("\n")
    return "\n".join([*lines[:40], "", separator * 3, *lines[40:], "", separator * 5])


SAVED = {
    "as exported": lambda content, _: content,
    "with a byte-order mark": lambda content, _: content.replace("\n", "\r\n").encode("utf-8-sig"),
    "as UTF-16": lambda content, _: content.replace("\n", "\r\n").encode("utf-16"),
    "in a legacy code page": legacy_code_page,
    "with decimal commas": semicolons_and_decimal_commas,
    "under a title": lambda content, _: f"Cell 7, second try\n\n{content}",
    "with blank rows": blank_rows,
    "with trailing separators": lambda content, mark: content.replace("\n", f"{mark}\n"),
    "with whole lines quoted": quoted_lines,
    "gzipped": lambda content, _: gzip.compress(content.encode()),
    "as a workbook": workbook,
}


def test_every_reader_has_an_export_to_be_tested_on():
    assert {each.name for each in FORMATS} <= {export.format for export in EXPORTS.values()}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("vendor", EXPORTS)
def test_an_export_reads_as_the_log_that_it_was_made_from(folder, known, vendor, saved):
    export = EXPORTS[vendor]
    log = folder.read(SAVED[saved](export.text(known), export.separator))
    assert log.format == export.format
    assert_reads_as(log, known, *export.has.split())
    assert not said(log, "warning")


@pytest.mark.parametrize("vendor", EXPORTS)
def test_letter_case_does_not_matter(folder, known, vendor):
    assert_reads_as(folder.read(EXPORTS[vendor].text(known).upper()), known)


@pytest.mark.parametrize("vendor", EXPORTS)
def test_a_last_line_cut_short_is_left_out_and_reported(folder, known, vendor):
    content = EXPORTS[vendor].text(known)
    last = content.splitlines()[-1]
    log = folder.read(content[: -len(last) // 2])
    assert_reads_as(log, known[:-1])
    assert "cut short" in said(log, "repair")


@pytest.mark.parametrize("carries_step", [False, True])
def test_neware_records_take_cycle_step_and_direction_from_the_layers_above(
    folder, known, carries_step
):
    lines = [
        "Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)",
        ",Step Index,Step Number,Step Type,Step Time,Capacity(Ah),Oneset Volt.(V)",
        ",,DataPoint,Time,Total Time,Current(mA),Voltage(V),Capacity(Ah),Date",
    ]
    rows = known.with_columns(
        kind=state("CC Chg", "CC DChg", "Rest"),
        within=clock("step_s"),
        total=clock("seconds"),
        size=MILLIAMPS.abs(),
        day=date(),
    )
    for row in rows.iter_rows(named=True):
        step = ",{step},{visit},{kind},00:05:00,0.5,4.2".format(**row)
        if row["step_s"] == 10 and row["step"] == 1:
            cycle = f"{row['cycle']},0.1,0.2"
            lines += [cycle + step] if carries_step and row["cycle"] == 1 else [cycle, step]
        elif row["step_s"] == 10:
            lines.append(step)
        lines.append(",,{record},{within},{total},{size},{volts},{step_ah},{day}".format(**row))
    log = folder.read("\n".join(lines) + "\n")
    assert_reads_as(log, known, "cycle_count", "step_id", "net_capacity_ah")


@pytest.mark.parametrize(
    "headers",
    [
        "t,V,I",
        "t_s,U_V,I_A",
        "time_s,voltage_v,current_a",
        "Elapsed time in s,Cell Voltage in V,Current in A",
        "Zeit [s],Spannung [V],Strom [A]",
        "Time（s）,Voltage（V）,Current（A）",
        "record_time,pack_voltage (V),charge_current (A)",
        "TimeSec,Volt,Curr",
        "t_data,V_data,I_data",
        "time,hv_voltage,hv_current",
        "Time,AvgCellVolts,Amps",
        "Time,Pack Volts,Pack Amps",
        "log_time,BMS_01::BMS_Spannung,BMS_01::BMS_Strom",
        "timestamps,CAN1.BattState.PackVoltage,CAN1.BattState.PackCurrent",
        "Time (s),WE(1).Potential (V),WE(1).Current (A)",
        "執行時間(秒),電壓(V),電流(A)",
        "時間[s],電圧[V],電流[A]",
        "Tiempo (s),Tensión (V),Corriente (A)",
        "Clock (s),Pack terminal (V),Shunt (A)",
        '"Time\n(s)","Voltage\n(V)","Current\n(A)"',
    ],
)
def test_a_plain_table_is_read_under_any_headers_that_say_what_they_hold(folder, known, headers):
    rows = text(known, BASIC).split("\n", 1)[1]
    assert_reads_as(folder.read(f"{headers}\n{rows}"), known)


def test_set_points_and_limits_are_not_taken_for_measurements(folder, known):
    decoys = {"Voltage limit (V)": pl.lit(2.5), "Set current (A)": pl.lit(9.0)}
    columns = {**decoys, "Time (s)": "seconds", "Terminal (V)": "volts", "Shunt (A)": "amps"}
    assert_reads_as(folder.read(text(known, columns)), known)


def test_an_open_circuit_technique_of_biologic_reads_with_no_current(folder):
    log = folder.read("mode\terror\ttime/s\tEwe/V\n3\t0\t0\t3.61\n3\t0\t1\t3.62\n")
    assert log.frame["current_ampere"].to_list() == [0, 0]
    assert "no current column" in said(log, "repair")


def test_parquet_keeps_its_own_types_of_date_and_duration(folder, known):
    elapsed = pl.duration(seconds=pl.col("seconds").cast(pl.Int64))
    zoned = pl.col("date").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    columns = {**BASIC, "Time (s)": elapsed, "when": zoned, "tags": pl.concat_list("step")}
    table(known, columns).write_parquet(path := folder.path())
    assert_reads_as(read_log(path), known, "unix_time_second")


SECONDS, AMPS = {"time/s": "seconds"}, {"I/mA": MILLIAMPS}
ANODE = 0.1 - pl.col("ah") / 5
CATHODE = pl.col("volts") + ANODE


@pytest.mark.parametrize(
    "columns",
    [
        {"Ewe/V": CATHODE, "Ece/V": ANODE, "Ewe-Ece/V": "volts", **AMPS},
        {"Ewe/V": CATHODE, "Ece/V": ANODE, **AMPS},
        {"Ewe/V": pl.lit(0), "Ewe-Ece/V": "volts", **AMPS},
        {"Ewe/V": "volts", "Ewe-Ece/V": pl.lit(0), **AMPS},
        {"Ewe/V": "volts", "dq/mA.h": pl.col("flow") * 1000},
        {"Ewe/V": "volts", "(Q-Qo)/mA.h": pl.col("ah") * 1000},
        {
            "Voltage (V)": "volts",
            "Charge Current (A)": pl.col("amps").clip(lower_bound=0),
            "Discharge Current (A)": (-pl.col("amps")).clip(lower_bound=0),
        },
        {
            "Bus Voltage (V)": pl.col("volts") + pl.col("amps") / 10,
            "Shunt Voltage (mV)": pl.col("amps") * 100,
            "Load Voltage (V)": "volts",
            **AMPS,
        },
    ],
)
def test_the_cells_voltage_and_current_are_found_among_or_made_of_others(folder, known, columns):
    assert_reads_as(folder.read(text(known, SECONDS | columns)), known)


def test_a_pack_with_no_total_has_the_sum_of_its_cells(folder, known):
    cells = {f"Cell{n}": pl.col("volts") * 1000 for n in range(1, 5)}
    log = folder.read(text(known, SECONDS | AMPS | cells))
    assert_reads_as(log, known.with_columns(pl.col("volts") * 4), "cell_4_voltage_volt")


def test_of_two_voltages_the_one_that_answers_the_current_is_taken(folder, known):
    voltages = {"batt_volts": 12 + pl.col("celsius") / 50, "hv_volts": "volts"}
    assert_reads_as(folder.read(text(known, SECONDS | AMPS | voltages)), known)


def test_two_currents_that_are_as_likely_as_each_other_are_not_guessed_between(folder, known):
    currents = {"pack_amps": "amps", "string_amps": pl.col("amps") / 2, "U (V)": "volts"}
    with pytest.raises(LogError, match=r'= "pack_amps"\n.*columns.current_ampere = "string_amps"'):
        folder.read(text(known, SECONDS | currents))


def test_a_cells_own_voltage_is_taken_before_that_of_its_pack_with_the_leads(folder, known):
    voltages = {"Pack Voltage": pl.col("volts") + pl.col("amps") / 20, "Cell Voltage": "volts"}
    assert_reads_as(folder.read(text(known, SECONDS | AMPS | voltages)), known)


@pytest.mark.parametrize("others", [SECONDS | AMPS | {"<Ewe>/V": "volts"}, {"Phase/deg": "ah"}])
def test_an_impedance_sweep_is_refused_as_one(folder, known, others):
    with pytest.raises(NotALogError, match="impedance sweep"):
        folder.read(text(known, {"freq/Hz": 1e4 / pl.col("seconds"), "Re(Z)/Ohm": "ah", **others}))


def test_a_sweep_within_a_cycling_test_is_part_of_it(folder, known):
    sweep = {"freq/Hz": (pl.col("step") == 1) * 1e3, "Re(Z)/Ohm": "ah", "Ewe/V": "volts"}
    assert_reads_as(folder.read(text(known, SECONDS | AMPS | sweep)), known)


@pytest.mark.parametrize(
    "probes",
    [
        {"Aux T1": "celsius"},
        {"Ts": "celsius"},
        {"NTC2": "celsius"},
        {"MOSFET Temp": "record", "Pack Avg Temp": "celsius"},
        {"Warm Temp(℃)": pl.lit(0), "CDS Temperature1(℃)": pl.lit(-67), "MTV T5(℃)": "celsius"},
        {"Temp 1 (C)": pl.lit(-273), "Temp 2 (C)": pl.lit(0), "Temp 3 (C)": "celsius"},
        {"Aux #1": "volts", "Units": pl.lit("V"), "Aux #2": "celsius", " Units": pl.lit("C")},
        {"Tab (°C)": "celsius"},
        {"T (°F)": pl.col("celsius") * 1.8 + 32},
    ],
)
def test_the_cells_temperature_is_found_under_other_names(folder, known, probes):
    log = folder.read(EXPORTS["maccor, minutes"].text(known, probes))
    assert_reads_as(log, known, "surface_temperature_celsius")


@pytest.mark.parametrize(
    "other",
    [
        {"Ts": "seconds"},
        {"Motor Temp (C)": "celsius"},
        {"Rate (C)": "amps"},
        {"aux_battery_voltage": "celsius"},
    ],
)
def test_other_things_are_not_taken_for_the_cells_temperature(folder, known, other):
    assert folder.read(text(known, BASIC | other)).frame.width == 3


SIGNALS = {"Pack Voltage": "volts", "Speed": "step", "Pack Current": "amps", "Cell Temp": "celsius"}


@pytest.mark.parametrize("order", ["by time", "by signal"])
@pytest.mark.parametrize(
    "headers", [("time", "signal", "value"), ("SECONDS", "PID", "VALUE"), ("t", "Name", "Value")]
)
def test_a_row_for_each_reading_becomes_a_column_for_each_signal(folder, known, headers, order):
    wide = table(known, {"time": "seconds", **SIGNALS})
    long = wide.unpivot(index="time").with_columns(
        # The signals are polled one after another.
        pl.col("time") + (pl.col("variable") == "Pack Voltage") * 0.5,
        pl.when(variable="Pack Current")
        .then(pl.col("value") * 1000)
        .otherwise("value")
        .alias("value"),
        unit=pl.when(variable="Pack Current").then(pl.lit("mA")),
    )
    long = long.sort("time", maintain_order=True) if order == "by time" else long
    long.columns = [*headers, "Units"]
    log = folder.read(long.write_csv(separator=";", quote_style="non_numeric"))
    assert_reads_as(log, known, "surface_temperature_celsius")


def test_a_voltage_that_is_logged_less_often_than_the_current_is_held(folder, known):
    every_third = pl.when(pl.col("record") % 3 == 1).then("volts")
    log = folder.read(text(known, {**BASIC, "Voltage (V)": every_third}))
    assert_reads_as(log, known.with_columns(every_third.forward_fill()))


def test_readings_that_are_no_numbers_count_as_bad_samples(folder, known):
    long = table(known, {"time": "seconds", **SIGNALS}).unpivot(index="time", variable_name="name")
    with pytest.raises(LogError, match="samples are bad"):
        folder.read(long.write_csv().replace("-2.0", "error"))


@pytest.mark.parametrize("written", ["(2.0)", "2.0-", "−2.0"])
def test_a_negative_number_is_read_as_a_spreadsheet_may_write_it(folder, known, written):
    assert_reads_as(folder.read(text(known, BASIC).replace("-2.0", written)), known)


def test_millions_may_be_grouped_by_spaces(folder, known):
    content = text(known, {"t (s)": "seconds", "U (V)": "volts", "I (uA)": pl.col("amps") * 1e6})
    assert_reads_as(folder.read(re.sub(r"(\d)(\d00)000\.0", "\\1\xa0\\2\xa0000", content)), known)


def test_a_row_of_units_is_no_header_when_the_names_above_it_are_unknown(folder, known):
    with pytest.raises(LogError, match=r'recognised as time(?s:.*)"k1", "Im"'):
        folder.read(EXPORTS["gamry"].text(known).replace("T\tVf", "End\tk1"))


@pytest.mark.parametrize(
    ("headers", "encoding"),
    [
        ("時間(秒),電壓(V),電流(A),溫度", "big5"),
        ("時間[s],電圧[V],電流[A],温度", "cp932"),
        ("Время (s),Напряжение (V),Ток (A),Температура", "cp1251"),
        ("Time (s),Voltage (V),Current (A),温度", "gbk"),
        ("시간(s),전압(V),전류(A),온도", "cp949"),
        ("t,U,I,T1(℃)", "big5"),
        ("Time (s),Voltage (V),Current (A),T (°C)", "utf-32"),
    ],
)
def test_headers_are_read_in_the_code_page_of_their_language(folder, known, headers, encoding):
    rows = text(known, {**BASIC, "T": "celsius"}).split("\n", 1)[1]
    log = folder.read(f"{headers}\n{rows}".encode(encoding))
    assert_reads_as(log, known, "surface_temperature_celsius")


def test_a_running_test_may_end_within_a_character(folder, known):
    content = EXPORTS["neware, chinese"].text(known).encode()
    assert_reads_as(folder.read(content[: content.rindex("充".encode()) + 1]), known[:-1])


def test_a_serial_ports_noise_above_the_header_is_passed_over(folder, known):
    noise = bytes([0x81, 0xFF, 0x02, 0x9D, 0xE0, 0x00, 0x8F] * 5) + b"\r\n"
    assert_reads_as(folder.read(noise + text(known, BASIC).encode()), known)


@pytest.mark.parametrize("note", ["\x1b[32mok\x1b[0m", "ok" + "\0" * 30])
def test_colour_codes_and_padding_with_zeros_do_not_make_a_log_binary(folder, known, note):
    content = text(known, {**BASIC, "T (°C)": "celsius", "Note": pl.lit(note)})
    assert_reads_as(folder.read(content.encode("cp1252")), known, "surface_temperature_celsius")


def test_the_zeros_that_a_crash_leaves_cost_only_the_line_that_they_cut(folder, known):
    log = folder.read(text(known, BASIC).encode()[:-9] + bytes(10_000_000))
    assert_reads_as(log, known[:-1])
    assert "cut short" in said(log, "repair")


def test_the_decimal_commas_of_readings_show_that_a_point_in_their_time_groups(folder, known):
    long = table(known, {"time": "seconds", **SIGNALS}).unpivot(index="time", variable_name="name")
    time = pl.col("time").map_elements("{:_.0f}".format).str.replace("_", ".")
    content = long.sort("time").with_columns(time).write_csv(separator=";", decimal_comma=True)
    assert_reads_as(folder.read(content), known)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_accented_remarks_do_not_change_the_code_page_of_a_unit(folder, known, encoding):
    columns = {**BASIC, "T (°F)": pl.col("celsius") * 1.8 + 32, "By": pl.lit("Guën Rämäs-Biçfôvös")}
    log = folder.read(text(known, columns).encode(encoding))
    assert_reads_as(log, known, "surface_temperature_celsius")
