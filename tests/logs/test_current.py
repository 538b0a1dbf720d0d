"""The sign and the unit of current, the unit of voltage, and temperature probes."""

import polars as pl
import pytest

from socpipe.errors import LogError
from tests.logs.known import BASIC, LOOP, assert_reads_as, date, known_log, said, state, text

col = pl.col
PAIR = {"Charge Capacity (Ah)": "ah_in", "Discharge Capacity (Ah)": "ah_out"}
SURFACE = "surface_temperature_celsius"


def test_a_sound_log_gets_no_note(folder, known):
    columns = {**BASIC, **PAIR, "Date": date(), "Step": "step", "Temperature (C)": "celsius"}
    assert folder.read(text(known, columns)).notes == ()


@pytest.mark.parametrize(
    "evidence",
    [
        {"State": state("C", "D", "R")},
        {"Mode": state("CCCV_Chg", "CC_DChg", "Rest")},
        {"Status": state("Charging", "Discharging", "Idle")},
        PAIR,
    ],
)
def test_a_magnitude_takes_its_direction_from_a_state_or_the_counters(folder, known, evidence):
    log = folder.read(text(known, {**BASIC, "Current (A)": col("amps").abs(), **evidence}))
    assert_reads_as(log, known)
    assert "positive in discharge too" in said(log)
    assert not log.notes


@pytest.mark.parametrize(
    "loop",
    [
        LOOP,
        [(1, 0.0, 5), (2, -2.0, 30), (3, 1.0, 20), (4, -0.5, 20), (5, 0.0, 5)],
        [(1, -1.0, 500), (2, 1.0, 500)],
        [(1, 0.0, 5), *[(2, -2.0, 9), (3, 0.0, 9)] * 12, (4, 0.3, 90), (5, 0.0, 5)],
    ],
    ids=["with rests", "with none between", "one current both ways", "one small charge"],
)
def test_a_magnitude_with_no_other_evidence_takes_the_direction_of_the_voltage(folder, loop):
    known = known_log(loop)
    log = folder.read(text(known, {**BASIC, "Current (A)": col("amps").abs()}))
    assert_reads_as(log, known)
    assert "the voltage shows" in said(log, "repair")


def test_a_magnitude_that_the_voltage_cannot_settle_is_refused(folder):
    known = known_log([(1, -1.0, 500), (2, 1.0, 500)]).with_columns(volts=4.1 + col("ah") / 2)
    with pytest.raises(LogError, match=r"(?s)never negative.*columns\.state"):
        folder.read(text(known, {**BASIC, "Current (A)": col("amps").abs()}))


def test_a_discharge_that_is_logged_as_positive_stays_one_discharge(folder):
    known = known_log([(1, 0.0, 5), (2, -3.0, 30), (3, -0.1, 60), (4, -1.0, 20), (5, 0.0, 5)])
    assert_reads_as(folder.read(text(known, {**BASIC, "Current (A)": -col("amps")})), known)


@pytest.mark.parametrize("digit_a", [0.01, 0.001, 1 / 32])
def test_a_signed_count_that_was_logged_as_unsigned_is_unwrapped(folder, digit_a):
    known = known_log([(1, 0.0, 5), (2, -3.0, 9), (3, -1.0, 9), (4, 1.5, 9), (5, 0.5, 9)], cycles=4)
    wrapped = (col("amps") / digit_a).round() % 65536 * digit_a
    assert_reads_as(folder.read(text(known, {**BASIC, "Current (A)": wrapped})), known)


def test_a_wrap_that_nothing_confirms_is_refused_until_it_is_stated(folder):
    known = known_log([(1, 0.0, 10), (2, -1.0, 60), (3, 0.0, 10)], cycles=1)
    content = text(known, {**BASIC, "Current (A)": col("amps") % 655.36})
    with pytest.raises(LogError, match=r"current_wraps_at_a = 655\.36"):
        folder.read(content)
    assert_reads_as(folder.read(content, current_wraps_at_a=655.36), known)


def test_a_load_that_happens_to_lie_below_a_power_of_two_is_left_alone(folder):
    known = known_log([(1, 0.0, 5), (2, -6.0, 4), (3, -5.0, 4), (4, -1.0, 9)], cycles=4)
    assert_reads_as(folder.read(text(known, {**BASIC, "Current (A)": -col("amps")})), known)


@pytest.mark.parametrize(
    "extra", [{}, PAIR, {"Ah": "ah"}, {"Ah": -col("ah")}, {"State": state("C", "D", "R")}]
)
def test_the_voltage_response_tells_the_opposite_sign_convention(folder, known, extra):
    log = folder.read(text(known, {**BASIC, "Current (A)": -col("amps"), **extra}))
    assert_reads_as(log, known)
    assert "sign was turned" in said(log, "repair")


@pytest.mark.parametrize("current_a", [-2.0, 0.7])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_one_constant_current_follows_from_the_trend(folder, current_a, sign):
    known = known_log([(1, current_a, 100)], cycles=1)
    assert_reads_as(folder.read(text(known, {**BASIC, "Current (A)": sign * col("amps")})), known)


def test_a_sensors_offset_during_a_relaxing_rest_turns_nothing(folder, known):
    rest = known.with_columns(
        volts=3.4 - 0.2 * (-col("seconds") / 400).exp(), amps=-0.0002 - col("record") % 3 * 1e-4
    )
    assert_reads_as(folder.read(text(rest, BASIC)), rest)


def test_a_stated_sign_wins_over_the_voltage_but_is_questioned(folder, known):
    content = text(known, {**BASIC, "Current (A)": -col("amps")})
    assert_reads_as(folder.read(content, positive_current="discharge"), known)
    log = folder.read(content, positive_current="charge")
    assert log.frame["current_ampere"].max() == 2
    assert "against what socpipe.toml states" in said(log, "warning")


@pytest.mark.parametrize(
    ("wrong", "unit"),
    [
        ({"Voltage (V)": col("volts") * 1000}, "millivolts"),
        ({"Current (A)": col("amps") * 1000}, "milliamperes"),
        ({"Current (A)": col("amps") * 1000, **PAIR}, "milliamperes"),
        ({"Current (A)": col("amps") * 1000, "Capacity (Ah)": col("ah") * 1000}, "milliamperes"),
        ({"Capacity (Ah)": col("ah") * 1000}, "another unit"),
        ({"Capacity (mAh)": "ah"}, "another unit"),
        ({"Temperature": col("celsius") + 273.15}, "kelvin"),
    ],
)
def test_values_under_the_wrong_header_are_converted(folder, known, wrong, unit):
    log = folder.read(text(known, {**BASIC, **wrong}))
    assert_reads_as(log, known)
    assert unit in said(log, "repair")


def test_volts_and_amperes_under_milli_headers_are_converted(folder, known):
    columns = {"Time (s)": "seconds", "U (mV)": "volts", "I (mA)": "amps", "Capacity (Ah)": "ah"}
    assert_reads_as(folder.read(text(known, columns)), known, "net_capacity_ah")


def test_a_large_cell_and_a_pack_keep_their_units(folder, known):
    large = known.with_columns(col("amps") * 140)
    pack = known.with_columns(col("amps") * 300, col("volts") * 190)
    for each in (large, pack):
        assert_reads_as(folder.read(text(each, BASIC)), each)


def test_a_stated_unit_wins_over_the_header(folder, known):
    content = text(known, {**BASIC, "Voltage (V)": col("volts") * 1e4})
    assert_reads_as(folder.read(content, units={"voltage_volt": "0.1 mV"}), known)


@pytest.mark.parametrize("reading", [0.0, -273.15, -999.0, 3276.7])
def test_a_probe_that_dies_midway_is_blank_from_there(folder, known, reading):
    dying = pl.when(col("record") > 60).then(reading).otherwise("celsius")
    log = folder.read(text(known, {**BASIC, "Temperature (C)": dying}))
    assert log.frame[SURFACE].to_list() == [*known["celsius"][:60], *[None] * 80]
    assert "row 61" in said(log, "repair")


def test_a_cell_that_cools_to_zero_keeps_its_temperature(folder, known):
    cooling = (10 - col("record") / 5).clip(lower_bound=0)
    log = folder.read(text(known, {**BASIC, "Temperature (C)": cooling}))
    assert log.frame[SURFACE].null_count() == 0


def test_an_empty_temperature_column_gives_way_to_a_filled_one(folder, known):
    columns = {**BASIC, "Temperature (C)": pl.lit(None), "T1 (C)": "celsius"}
    assert_reads_as(folder.read(text(known, columns)), known, SURFACE)


def test_a_stated_ambient_temperature_fills_its_column(folder, known):
    frame = folder.read(text(known, BASIC), ambient_temperature_celsius=0).frame
    assert frame["ambient_temperature_celsius"].to_list() == [0] * len(known)


@pytest.mark.parametrize("stated", [{}, {"ambient_temperature_celsius": ""}])
def test_a_spare_probe_of_the_chamber_is_not_taken_for_the_cells(folder, known, stated):
    probes = {"Ambient Temperature (C)": "celsius", "Chamber Temperature (C)": "celsius"}
    assert SURFACE not in folder.read(text(known, BASIC | probes), columns=stated).frame.columns


@pytest.mark.parametrize(
    ("header", "factor"), [("SoC [%]", 100), ("SOC", 100), ("soc", 1), ("State of Charge (%)", 1)]
)
def test_the_logs_own_soc_becomes_a_fraction(folder, known, header, factor):
    soc = 0.9 + col("ah") / 2
    columns = {**BASIC, "displayed SoC [%]": pl.lit(100), header: soc * factor}
    logged = folder.read(text(known, columns)).frame["logged_soc"]
    assert logged.to_list() == pytest.approx(known.select(soc).to_series().to_list())


def test_a_displayed_soc_is_not_the_logs_own(folder, known):
    columns = {**BASIC, "displayed SoC [%]": col("ah") + 90, "max. SoC [%]": pl.lit(90)}
    assert "logged_soc" not in folder.read(text(known, columns)).frame.columns


@pytest.mark.parametrize("factor", [1000, 3600])
def test_a_bare_counter_may_be_in_mah_or_ampere_seconds(folder, known, factor):
    log = folder.read(text(known, {**BASIC, "Q": col("ah") * factor}))
    assert_reads_as(log, known, "net_capacity_ah")


@pytest.mark.parametrize("header", ["Cell Voltage A{}", "cell_{}_mV", "Vcell{:02}", "V{} (V)"])
def test_a_pack_keeps_the_voltages_of_the_cells_that_are_wired(folder, known, header):
    scale = 1000 if "mV" in header else 1
    taps = {4: col("volts") + 0.01, 1: col("volts") - 0.01, 2: pl.lit(0.0), 3: col("volts")}
    columns = {header.format(n): volts * scale for n, volts in taps.items()}
    frame = folder.read(text(known, {**BASIC, "Voltage (V)": col("volts") * 3, **columns})).frame
    cells = frame.select("^cell_.*$")
    assert cells.columns == [f"cell_{n}_voltage_volt" for n in (1, 2, 3)]
    assert cells.row(0) == pytest.approx((4.09, 4.1, 4.11))


def test_spare_voltage_probes_on_one_cell_are_no_cells(folder, known):
    probes = {"Aux_Voltage_1 (V)": "volts", "Aux_Voltage_2 (V)": "volts"}
    assert folder.read(text(known, BASIC | probes)).frame.width == 3


@pytest.mark.parametrize(
    "written", [col("celsius") * 1.8 + 32, (col("celsius") * 10).round(), col("celsius") * 1000]
)
def test_a_bare_temperature_is_in_the_unit_that_makes_it_a_usual_one(folder, known, written):
    log = folder.read(text(known, {**BASIC, "Temperature": written}))
    assert log.frame[SURFACE].to_list() == pytest.approx(known["celsius"].to_list(), abs=0.06)


def test_a_temperature_that_may_have_an_offset_is_left_out_until_its_unit_is_stated(folder, known):
    content = text(known, {**BASIC, "Temp": col("celsius").round() + 40})
    assert '"C + 40"' in said(log := folder.read(content), "warning")
    assert SURFACE not in log.frame.columns
    assert folder.read(content, units={SURFACE: "C + 40"}).frame[SURFACE][0] == 25


def test_a_probe_that_reads_exactly_zero_throughout_is_left_out(folder, known):
    log = folder.read(text(known, {**BASIC, "T-Batt": pl.lit(0)}))
    assert (SURFACE in log.columns, "no probe" in said(log, "warning")) == (False, True)


def test_a_temperature_that_wraps_round_below_zero_is_unwrapped(folder, known):
    cold = known.with_columns(col("celsius") - 26)
    log = folder.read(text(cold, {**BASIC, "Temp (C)": col("celsius") % 655.36}))
    assert_reads_as(log, cold, SURFACE)


@pytest.mark.parametrize("full", [1000, 10_000, 1_000_000])
def test_a_soc_in_finer_parts_than_percent_becomes_a_fraction(folder, known, full):
    content = text(known, {**BASIC, "SOC": (full * (0.9 + col("ah") / 2)).round()})
    assert folder.read(content).frame["logged_soc"][0] == pytest.approx(0.9)
