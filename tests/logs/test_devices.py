"""Logs in the shapes that cars, drones, solar kits, phones, BMS apps and rigs write them."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from socpipe.errors import LogError
from socpipe.logs import read_logs
from socpipe.settings.cell import CellSettings
from tests.logs.known import date, said, state, text

col, lit = pl.col, pl.lit
V, A, SOC, SECONDS = col("volts"), col("amps"), col("soc"), col("seconds")
ROWS = 900
NMC, LFP = [3.0, 3.45, 3.65, 3.9, 4.18], [2.9, 3.2, 3.29, 3.33, 3.4]


def battery(c_rate, capacity_ah, cells, pace_s, ocv=NMC, soc=0.9, ohm_ah=0.07, late=0.0):
    """One RC pair. `late` is the share of a row by which the voltage is read after the current."""
    rng, amps = np.random.default_rng(1), c_rate * capacity_ah
    socs = soc + np.cumsum(c_rate) * pace_s / 3600
    kept = np.exp(-pace_s / 60)
    seen = np.where(rng.random(len(amps)) < late, np.roll(c_rate, -1), c_rate)
    drop_v = ohm_ah * (seen + lfilter([0.6 * (1 - kept)], [1, -kept], c_rate))
    cell_v = np.interp(socs, [0, 0.1, 0.4, 0.75, 1], ocv) + drop_v + rng.normal(0, 1e-3, len(amps))
    seconds = pace_s * np.arange(len(amps))
    log = pl.DataFrame({"seconds": seconds, "volts": cells * cell_v, "amps": amps, "soc": socs})
    start = lit(datetime(2024, 5, 17, 8))
    noise = rng.normal(size=len(amps))
    return log.with_columns(date=start + pl.duration(milliseconds=SECONDS * 1e3), noise=noise)


def varying(mean, spread, rows_alike=5, seed=0):
    noise = lfilter([1], [1, 1 / rows_alike - 1], np.random.default_rng(seed).normal(size=ROWS))
    return mean + spread * noise / noise.std()


SUN = np.sin(np.arange(ROWS) * 2 * np.pi / 288)
CAR = battery(varying(-0.4, 0.7, 2), 60, 96, 5, late=0.4)
DRONE = battery(np.append(np.full(60, -0.05), varying(-7, 1.2)[60:]), 5, 4, 0.2, ohm_ah=0.02)
SOLAR = battery(0.07 * SUN + varying(0, 0.015), 200, 16, 300, LFP, soc=0.35, ohm_ah=0.2)
PHONE = battery(-np.abs(varying(0.1, 0.05, 2)), 4, 1, 20, ohm_ah=0.3, late=0.8)
LAPTOP = battery(np.where(np.arange(ROWS) < 600, varying(-0.3, 0.05), 0.5), 4.4, 3, 10)
BIKE = battery(np.minimum(varying(-0.6, 0.5, 8), 0), 14, 13, 2)
RIG = battery(varying(-0.5, 0.002), 2.5, 1, 5)
MILLIS = col("date").dt.epoch("ms")
PERCENT, CELSIUS = (100 * SOC).round(), (28 - 4 * SOC).round(1)

# fmt: off
DEVICES = {
    "LeafSpy": (CAR, {
        "Date/Time": date("%m/%d/%Y %T"), "Speed": col("noise"), "SOC": (SOC * 1e6).round(),
        "AHr": lit(601234), "Pack Volts": V, "Pack Amps": -A, "Max CP mV": V / 0.095,
        "Avg CP mV": V / 0.096, "Pack T1 F": CELSIUS * 1.8 + 32, "Pack T1 C": CELSIUS,
        "12v Bat Amps": col("noise"), "12v Bat Volts": 13 + col("noise") / 9,
        "Charge Mode": lit(0)}),
    "Torque": (CAR, {
        "GPS Time": date("%a %b %d %T GMT+02:00 %Y"), " Device Time": date("%d-%b-%Y %T%.3f"),
        "Voltage (OBD Adapter)(V)": 14 + col("noise") / 9, "000_Battery DC Voltage(V)": V,
        "000_Auxillary Battery Voltage(V)": lit(14.2), "000_Battery Current(A)": -A,
        "000_State of Charge BMS(%)": PERCENT, "000_State of Charge Display(%)": PERCENT + 3,
        "000_Battery Max Temperature(°C)": CELSIUS}),
    "a fleet's table": (CAR, {
        "VehId": lit(10), "Timestamp(ms)": SECONDS * 1000, "OAT[DegC]": lit(5.0),
        "HV Battery Current[A]": A, "HV Battery SOC[%]": PERCENT, "HV Battery Voltage[V]": V}),
    "EdgeTX": (DRONE, {
        "Date": date("%F"), "Time": date("%T%.3f"), "RQly(%)": lit(100), "RxBt(V)": V.round(1),
        "Curr(A)": -A, "Bat%(%)": PERCENT, "TxBat(V)": lit(7.9)}),
    "Betaflight": (DRONE, {
        "loopIteration": SECONDS, " time (us)": SECONDS * 1e6 + 4e7, " vbatLatest (V)": V,
        " amperageLatest (A)": -A, " motor[0]": col("noise")}),
    "DJI": (DRONE, {
        "time(millisecond)": SECONDS * 1000, "datetime(utc)": date(), "voltage(v)": V,
        "battery_percent": PERCENT, "voltageCell1": V / 4, "voltageCell2": V / 4,
        "current(A)": -A, "battery_temperature(f)": CELSIUS * 1.8 + 32}),
    "microseconds as large as Unix time": (DRONE, {
        "timestamp": (SECONDS * 1e6 + 1.2e9).round(), "voltage": V, "current": -A}),
    "a solar monitor": (SOLAR, {
        "Time": date(), "PV Voltage (V)": 90 + A, "PV Current (A)": A.clip(0),
        "Battery Voltage (V)": V.round(2), "Battery Current (A)": A, "Load Current (A)": -A / 3,
        "Grid Voltage (V)": 230 + col("noise"), "SOC (%)": PERCENT, "Time to go (h)": 9 * SOC}),
    "VE.Direct": (SOLAR, {
        "ts": MILLIS // 1000, "V": (V * 1000).round(), "VS": lit(12800), "I": (A * 1000).round(),
        "P": V * A, "SOC": (SOC * 1000).round(), "TTG": lit(-1)}),
    "an inverter": (SOLAR, {
        "Time": date(), "AC output voltage": 230 + col("noise"), "Battery voltage": V.round(1),
        "Battery charging current": A.clip(0), "Battery discharge current": (-A).clip(0)}),
    "JK": (SOLAR, {
        "Time": date(), "Total Voltage": V, "Current": A, "Balance Current": col("noise") / 9,
        "Average Cell Voltage": V / 16, "Delta Cell Voltage": lit(0.004), "MOS Temp": lit(41),
        "Battery T1": CELSIUS, "Cell Voltage 1": V / 16, "Cell Voltage 2": V / 16}),
    "JBD": (BIKE, {
        "Date Time": date(), "PackVoltage": V.round(2).cast(str) + "V",
        "current": A.round(2).cast(str) + "A", "RSOC": PERCENT.cast(str) + "%",
        "Remain cap": 14_000 * SOC, "temp1": CELSIUS}),
    "VESC": (BIKE, {
        "ms_today": SECONDS * 1000 + 3e7, "input_voltage": V, "temp_mos_max": lit(50),
        "current_motor": -2 * A + col("noise"), "current_in": -A, "ms_today_imu": lit(-1),
        "q_axis_current": -2 * A, "current_in_setup": -A}),
    "Android": (PHONE, {
        "timestamp": MILLIS, "level": PERCENT, "voltage": (V * 1000).round(),
        "current": (A * -1e6).round(), "temperature": (CELSIUS * 10).round()}),
    "Android, in mA": (PHONE, {
        "time": date(), "battery_level": PERCENT, "voltage": (V * 1000).round(),
        "current": (A * 1e3).round()}),
    "Android, in microamperes under mA": (PHONE[:100], {
        "time": date(), "Voltage (V)": V, "Current (mA)": (A * 1e6).round()}),
    "Linux": (LAPTOP, {
        "time": MILLIS // 1000, "status": state("Charging", "Discharging", "Full"),
        "capacity": PERCENT, "voltage_now": (V * 1e3).round() * 1e3,
        "current_now": (A.abs() * 1e3).round() * 1e3, "voltage_min_design": lit(11_100_000)}),
    "a UPS": (LAPTOP, {"Date": date(), "Runtime": (90 * SOC).round(), "Vbat": V, "Ibat": A}),
    "INA219": (RIG, {
        "Time": SECONDS * 1007, "BusVoltage_V": V, "ShuntVoltage_mV": -100 * A,
        "Current_mA": -1000 * A, "Power_mW": -1000 * V * A}),
    "Android, in microvolts and milliamperes": (PHONE, {
        "time": MILLIS, "voltage_now": (V * 1e3).round() * 1e3, "current_now": (A * 1e3).round()}),
    "a dashboard": (LAPTOP.with_columns(A * 0.7), {
        "Time": date(), "Battery Voltage": V.cast(str) + " V",
        "Battery Current": pl.when(A.abs() < 1).then((A * 1e3).round().cast(str) + " mA")
        .otherwise(A.round(3).cast(str) + " A")}),
    "Orion": (CAR, {
        "Time": date(), "Pack Current (A)": -A, "Avg Pack Current (A)": -A.ewm_mean(alpha=0.2),
        "Pack Inst. Voltage (V)": V, "Pack Open Voltage (V)": 390 * SOC}),
    "a device's own probes": (BIKE, {
        "Time": date(), "Voltage": V, "Current": A, "Int. Temp": lit(41), "system_temp": lit(42),
        "die_temp": lit(43), "BMS temp": lit(44), "NTC1": CELSIUS}),
    "Arduino": (RIG, {"millis": SECONDS * 1000, "voltage": V, "current": -1000 * A}),
}
# fmt: on


def assert_is(log, known):
    assert log.rows == len(known)
    assert_allclose(log.frame["test_time_second"].diff()[1:], known["seconds"][1], rtol=0.01)
    assert_allclose(log.frame["voltage_volt"], known["volts"], rtol=0.005)
    assert_allclose(log.frame["current_ampere"], known["amps"], atol=0.006)
    if "logged_soc" in log.columns:
        assert_allclose(log.frame["logged_soc"], known["soc"], atol=0.006)
    if "surface_temperature_celsius" in log.columns:
        assert_allclose(log.frame["surface_temperature_celsius"], 28 - 4 * known["soc"], atol=0.1)
    assert not said(log, "warning")


@pytest.mark.parametrize("device", DEVICES)
def test_a_devices_log_is_read_with_no_setting_and_no_warning(folder, device):
    known, columns = DEVICES[device]
    assert_is(folder.read(text(known, columns)), known)


def test_ardupilots_microseconds_are_known_in_any_letter_case(folder):
    columns = {"TIMEUS": (SECONDS * 1.003e6).round(), "VOLT": V, "CURR": -A}
    assert_is(folder.read(text(DRONE[:60], columns)), DRONE[:60])


def test_victrons_columns_are_told_apart_by_the_device_above_them(folder):
    head = """timestamp,Solar Charger [279],,Battery Monitor [512],,,,VE.Bus System [276],
Europe/Berlin (+02:00),Voltage,Current,Voltage,Current,Starter voltage,SOC,Voltage,Current
,V,A,V,A,V,%,V,A
"""
    values = [date(), V + 0.1, A.clip(0) + 2, V, A, lit(12.6), PERCENT, V, A.clip(None, 0) - 2]
    rows = text(SOLAR, dict(zip("abcdefghi", values, strict=True))).partition("\n")[2]
    assert_is(folder.read(head + rows), SOLAR)


def test_ardupilots_text_log_gives_each_of_its_batteries(folder):
    lines = ["FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns"]
    lines += ["FMT, 133, 40, BAT, QBfff, TimeUS,Inst,Volt,VoltR,Curr"]
    lines += [f"PARM, 9000, PARAMETER_{n}, 0" for n in range(1200)]
    for seconds, volts, amps in DRONE.select("seconds", "volts", "amps").rows():
        lines += [f"BAT, {seconds * 1e6:.0f}, {n}, {volts}, 16, {-amps}" for n in (0, 1)]
        lines += [f"ATT, {seconds * 1e6:.0f}, 1, 2, 3, 4, 5, 6, 7, 8"]
    first, second = read_logs(folder.write("\n".join([*lines, ""])))
    assert_is(first, DRONE)
    assert_is(second, DRONE)


def test_a_history_with_a_row_for_each_sensors_state_is_read(folder):
    sensors = {"sensor.battery_current": A, "sensor.battery_voltage": V, "sensor.pv_current": A + 9}
    sensors["sensor.shed_voltage"] = 230 + col("noise")
    long = SOLAR.select(last_changed=date("%FT%T.000Z"), **sensors)
    long = long.unpivot(index="last_changed", variable_name="entity_id", value_name="state")
    assert_is(folder.read(long.select("entity_id", "state", "last_changed").write_csv()), SOLAR)


def test_rows_that_only_another_device_fills_are_no_bad_samples(folder):
    others = SOLAR.filter(col("noise") > 0.5).with_columns(SECONDS + 7, volts=None, amps=None)
    both = pl.concat([SOLAR, others], how="vertical_relaxed").sort("seconds")
    log = folder.read(text(both, {"Time (s)": SECONDS, "U (V)": V, "I (A)": A, "Relay": "noise"}))
    assert_is(log, SOLAR)
    assert not log.notes


def test_the_rows_before_a_battery_is_plugged_in_are_left_out(folder):
    unplugged = DRONE[:200].with_columns(SECONDS - 40, volts=0.02 + col("noise") / 500, amps=0.0)
    columns = {"Time (s)": SECONDS, "Volt": V, "Curr": -A}
    assert_is(folder.read(text(pl.concat([unplugged, DRONE]), columns)), DRONE)


@pytest.mark.parametrize(
    "currents",
    [
        {"Wind_A": 180 + 40 * col("noise")},
        {"ShuntVoltage": A / 2},
        {"AWA (A)": 180 + 40 * col("noise")},
        {"PV Current (A)": A.clip(0), "Load Current (A)": (-A).clip(0)},
        {"Charge Current (A)": A.clip(0) + 1, "Load Current (A)": lit(1)},
        {"Input Current": A.clip(0), "Load Current": (-A).clip(0), "Winding Current": 2 * A},
        {"Output Voltage": 12 + A / 100, "Output Current": 4 * A},
        {"vbus": 5 + A / 100, "ibus": 10 * A},
    ],
)
def test_what_is_not_the_batterys_current_is_neither_taken_nor_suggested(folder, currents):
    with pytest.raises(LogError, match=r'recognised as current(?s:.*)current_ampere = "HEADER"'):
        folder.read(text(SOLAR, {"Time": date(), "Battery Voltage (V)": V, **currents}))


@pytest.mark.parametrize(("header", "per_a"), [("Battery Current (A)", 1), ("I", 1000)])
def test_what_a_solar_controller_delivers_does_not_pass_for_the_batterys_current(
    folder, header, per_a
):
    day, load_a = SOLAR[:140], 6
    columns = {"Time": date(), "V (V)": V, "PV voltage": 90 + A, header: (A + load_a) * per_a}
    content = text(day, columns | {"IL": lit(load_a * per_a)})
    with pytest.raises(LogError, match=r"(?s)never negative.*charging_current_ampere = "):
        folder.read(content)
    pair = {"charging_current_ampere": header, "discharging_current_ampere": "IL"}
    assert_is(folder.read(content, columns=pair), day)


@pytest.mark.parametrize(("header", "stated"), [("is_charging", {}), ("Charging", {"state": 4})])
def test_a_flag_gives_the_current_a_direction_that_the_voltage_does_not_show(
    folder, header, stated
):
    columns = {"Time (s)": SECONDS, "U (V)": lit(11.5), "I (A)": A.abs(), header: A > 0}
    assert_allclose(
        folder.read(text(LAPTOP, columns), columns=stated).frame["current_ampere"], LAPTOP["amps"]
    )


def test_rows_in_which_the_telemetry_link_is_lost_do_not_hide_the_battery(folder):
    hover = battery(varying(-7, 1, 30), 5, 4, 0.2, ohm_ah=0.02)
    has_link = ~(SECONDS.is_between(100, 103) | (SECONDS < 2.5) | (SECONDS > 175))
    columns = {"Time (s)": SECONDS, "RxBt(V)": V.round(1) * has_link, "Curr(A)": -A * has_link}
    log = folder.read(text(hover, columns))
    assert_allclose(log.frame["current_ampere"], hover.filter(has_link)["amps"])


@pytest.mark.parametrize("mark", ",.")
def test_a_mark_that_groups_the_thousands_of_milliamperes_is_no_decimal_mark(folder, mark):
    def grouped(milli):
        return (
            (1e3 * milli).round().cast(int).map_elements("{:_}".format).str.replace_all("_", mark)
        )

    columns = {"Time (s)": SECONDS.cast(int), "U (mV)": grouped(V), "I (mA)": grouped(A * 0.7)}
    with pytest.raises(LogError, match="may group its thousands"):
        folder.read(text(LAPTOP, columns, ";"))
    in_volts = {"Time (s)": SECONDS, "U (mV)": V, "I (mA)": 1e3 * A}
    assert_is(folder.read(text(LAPTOP, in_volts), units={"voltage_volt": "V"}), LAPTOP)


def test_a_capacity_in_whole_percent_is_no_counter(folder):
    columns = {"Time (s)": SECONDS, "capacity": PERCENT, "U (V)": V, "I (A)": A}
    assert "net_capacity_ah" not in folder.read(text(PHONE[:200], columns)).columns


def test_a_registers_counts_are_refused_until_each_unit_is_stated(folder):
    small = battery(varying(-0.3, 0.3), 20, 4, 5, LFP)
    content = text(
        small, {"Time": date(), "volts": (V * 100).round(), "current": (A * 100).round()}
    )
    with pytest.raises(LogError, match=r'units.voltage_volt = "10 mV"  # about 13'):
        folder.read(content.replace("volts", "voltage"))
    with pytest.raises(LogError, match=r'units.current_ampere = "10 mA"'):
        folder.read(content, units={"voltage_volt": "10 mV"})
    units = {"voltage_volt": "10 mV", "current_ampere": "10 mA"}
    assert_is(folder.read(content, units=units), small)


@pytest.mark.parametrize(
    ("cells", "header", "unit", "counts"),
    [
        (1, "vbat", "10 mV", 100),
        (6, "vbatLatest", "10 mV", 100),
        (10, "Pack Voltage", "10 mV", 100),
        (10, "voltage", "10 mV", 100),
        (3, "voltage", "0.1 V", 10),
        (13, "voltage", "0.1 V", 10),
        (96, "voltage", "0.1 V", 10),
        (1, "voltage", "0.1 mV", 10_000),
    ],
)
def test_a_count_of_volts_does_not_pass_for_another_battery(folder, cells, header, unit, counts):
    pack = battery(varying(-0.3, 0.3), 5, cells, 5)
    content = text(pack, {"Time": date(), header: (V * counts).round(), "I (A)": A})
    with pytest.raises(LogError, match=f'units.voltage_volt = "{unit}"'):
        folder.read(content)
    assert_is(folder.read(content, units={"voltage_volt": unit}), pack)


def test_the_number_of_cells_tells_a_pack_in_hundredths_from_a_cell_in_millivolts(folder):
    pack = battery(varying(-0.3, 0.3), 14, 10, 5)
    content = text(pack, {"Time": date(), "voltage": (V * 100).round(), "I (A)": A})
    assert_is(folder.read(content, CellSettings(cells_in_series=10)), pack)


def assert_is_or_is_offered(folder, known, unit, unit_s, cell=None, current=("I (A)", A)):
    columns = {"time": (SECONDS / unit_s).round(6), "U (V)": V, current[0]: current[1]}
    try:
        log = folder.read(text(known, columns), cell)
    except LogError as refusal:
        assert f'units.test_time_second = "{unit}"' in str(refusal)
    else:
        assert_is(log, known)


@pytest.mark.parametrize("seed", range(60))
def test_no_log_in_whole_minutes_is_read_as_seconds(folder, seed):
    rng = np.random.default_rng(seed)
    rows, pace_s = rng.choice([20, 80, 300, 900, 3000]), rng.choice([30, 60, 120, 300])
    c_rate = min(rng.choice([0.05, 0.2, 1]), 2800 / rows / pace_s)
    load = -c_rate * (np.arange(rows) % rng.choice([8, rows]) >= rng.choice([0, 4]))
    cells, ocv = rng.choice([1, 4]), [NMC, LFP][seed % 2]
    known = battery(load, rng.choice([2, 50]), cells, pace_s, ocv)
    assert_is_or_is_offered(folder, known, "min", 60)


@pytest.mark.parametrize("capacity_ah", [0.5, 3])
@pytest.mark.parametrize("hours", [10, 50, 250])
@pytest.mark.parametrize("ocv", [NMC, LFP])
def test_bare_minutes_and_milliamperes_are_no_seconds_and_amperes(folder, capacity_ah, hours, ocv):
    known = battery(np.full(40 * hours, -1 / hours), capacity_ah, 1, 60, ocv)
    assert_is_or_is_offered(folder, known, "min", 60, current=("current", (1e3 * A).round(1)))


def test_long_leads_do_not_make_a_small_cell_cycled_fast_of_a_large_one(folder):
    load = np.tile(np.repeat([-1 / 15, 1 / 15], 445), 6)
    known = battery(load, 33, 1, 120, soc=1, ohm_ah=0.02)
    assert_is_or_is_offered(folder, known.with_columns(V + 0.115 * A), "min", 60)


@pytest.mark.parametrize("capacity_ah", [0.04, 0.15])
def test_a_coin_cells_seconds_do_not_pass_for_a_larger_cells_minutes(folder, capacity_ah):
    assert_is_or_is_offered(folder, battery(np.full(3000, -0.9), capacity_ah, 1, 1), "s", 1)


@pytest.mark.parametrize("known", [RIG, BIKE, CAR, PHONE])
def test_an_arduinos_bare_milliseconds_are_read(folder, known):
    assert_is(folder.read(text(known, {"time": SECONDS * 1000, "U (V)": V, "I (A)": A})), known)


@pytest.mark.parametrize(("unit", "unit_s"), [("min", 60), ("h", 3600)])
def test_a_test_of_many_cycles_shows_its_capacity_and_so_its_unit_of_time(folder, unit, unit_s):
    known = battery(np.tile(np.repeat([-0.8, 0.8], 60), 48), 2, 1, 60)
    columns = {"time": (SECONDS / unit_s).round(6), "U (V)": V, "I (A)": A}
    assert_is(folder.read(text(known, columns)), known)


@pytest.mark.parametrize("cell", [None, CellSettings(capacity_ah=2)])
def test_the_knee_of_a_nearly_empty_cell_does_not_make_minutes_of_seconds(folder, cell):
    knee = [2.0, 3.2, 3.6, 3.9, 4.18]
    known = battery(np.full(100, -0.5), 2, 1, 1, knee, soc=0.015)
    assert_is_or_is_offered(folder, known.with_columns(V + 30 * SOC), "s", 1, cell)


def test_readings_that_rise_together_as_the_logger_starts_do_not_settle_the_sign(folder):
    settled = pl.int_range(pl.len()).clip(0, 3) / 3
    volts = V - 0.5 * (1 - settled)
    columns = {"Time (s)": SECONDS, "U (V)": volts, "I (A)": (col("noise") / 99 - A) * settled}
    with pytest.raises(LogError, match='positive_current = "discharge"'):
        folder.read(text(RIG[:60], columns))


def test_seconds_since_1970_are_taken_before_dates_that_stop_at_the_minute(folder):
    clocks = {"Date/Time": date("%d/%m/%Y %H:%M"), "epoch time": MILLIS // 1000}
    log = folder.read(text(CAR, {**clocks, "Pack Volts": V, "Pack Amps": A}))
    assert_is(log, CAR)
    assert not log.notes


def test_a_current_that_was_never_logged_is_named_as_the_fault(folder):
    with pytest.raises(LogError, match=r'no reading under "电池电流HAL\(mA\)"'):
        folder.read(text(PHONE, {"时间": date(), "电池电流HAL(mA)": lit(None), "端电压(V)": V}))


def test_the_stated_capacity_tells_a_large_cell_from_a_small_one(folder):
    large = battery(varying(-0.5, 0.3), 150, 1, 5)
    content = text(large, {"Time (s)": SECONDS, "voltage": V, "current": A})
    with pytest.raises(LogError, match=r'(?s)current_ampere = "m?A".*current_ampere = "m?A"'):
        folder.read(content)
    assert_is(folder.read(content, CellSettings(capacity_ah=150)), large)
    assert_is(folder.read(content, CellSettings(capacity_ah=0.15)), large.with_columns(A / 1000))


def test_a_wrong_capacity_draws_a_warning_and_overrules_no_header(folder):
    content = text(BIKE, {"Time (s)": SECONDS, "U (V)": V, "I (mA)": A, "SOC": PERCENT})
    log = folder.read(content, CellSettings(capacity_ah=14))
    assert_allclose(log.frame["current_ampere"], BIKE["amps"] / 1000)
    assert 'units.current_ampere = "1 A"' in said(log, "warning")


def test_batteries_that_take_turns_under_an_unknown_column_are_refused(folder):
    both = pl.concat([BIKE.with_columns(k=1), BIKE.with_columns(V - 2, k=2)]).sort("seconds", "k")
    content = text(both, {"Time (s)": SECONDS, "k": "k", "U (V)": V, "I (A)": A})
    with pytest.raises(LogError, match=r"several batteries.*columns\.channel"):
        folder.read(content)


def test_a_sign_on_which_steps_and_trend_conflict_is_left_to_the_soc_or_the_user(folder):
    columns = {"Time (s)": SECONDS, "U (V)": V - 0.15 * A, "I (A)": A}
    with pytest.raises(LogError, match=r'(?s)positive_current = "\w+".*positive_current = "\w+"'):
        folder.read(text(BIKE, columns))
    log = folder.read(text(BIKE, columns | {"SOC": PERCENT}))
    assert_allclose(log.frame["current_ampere"], BIKE["amps"])


def test_a_flight_mode_that_sounds_like_a_discharge_gives_no_direction(folder):
    mode = pl.when(SECONDS < 12).then(lit("Disarmed")).otherwise(lit("Loiter"))
    columns = {"Time (s)": SECONDS, "Mode": mode, "U (V)": V, "I (A)": -A}
    assert_is(folder.read(text(DRONE, columns)), DRONE)


def test_a_positive_load_that_nothing_answers_is_not_taken_for_a_charge(folder):
    columns = {"Time (s)": SECONDS, "U (V)": lit(3.9), "I (A)": -A}
    with pytest.raises(LogError, match="positive_current"):
        folder.read(text(PHONE, columns))


def carelessly_logged(seed):
    """A sound log of any battery, by a logger that is slow, coarse, late or noisy."""
    rng = np.random.default_rng(seed)
    pace_s = rng.choice([0.1, 1, 5, 60])
    c_rate = min(3600 / (ROWS * pace_s) * rng.uniform(0.1, 0.6), 6)
    load = c_rate * varying(-1, rng.choice([0.02, 0.3, 1]), rng.choice([1, 3, 30]), seed)
    load = np.minimum(load, 0) if rng.random() < 0.6 else load
    cells, ocv = rng.choice([1, 4, 14, 96]), [NMC, LFP][rng.integers(2)]
    capacity_ah, ohm_ah = 2 * cells**0.7, min(0.08, 0.3 / np.abs(load).max())
    log = battery(load, capacity_ah, cells, pace_s, ocv, 0.9, ohm_ah, rng.choice([0, 0.5]))
    rows, digit_v = rng.choice([1, 1, 5]), cells * rng.choice([0.001, 0.01])
    volts = (V.shift(rng.choice([0, 1])).backward_fill() / digit_v).round() * digit_v
    amps = A + np.abs(load).max() * capacity_ah * rng.choice([0, 0.01]) * col("noise")
    return log.with_columns(
        volts=volts.gather(pl.int_range(ROWS) // rows * rows), amps=amps.round(3)
    )


def test_no_careless_but_sound_log_is_misread_and_few_are_refused(folder):
    refused = 0
    for seed in range(40):
        known, sign = carelessly_logged(seed), (-1) ** seed
        try:
            log = folder.read(text(known, {"time": SECONDS, "voltage": V, "current": sign * A}))
        except LogError:
            refused += 1
        else:
            assert_is(log, known)
    assert refused <= 11  # A steady load on a flat voltage may as well be a slow test in minutes.


def test_cells_that_hold_their_unit_may_follow_a_space(folder):
    padded = {"Voltage": " " + V.cast(str) + " V", "Current": " " + A.cast(str) + " A"}
    assert_is(folder.read(text(LAPTOP, {"Time (s)": SECONDS, **padded})), LAPTOP)


def stamped(known, lines):
    """As Arduino's serial monitor shows them. The first is printed as the sketch starts."""
    stamps = ["07:59:58.120", *known["date"].dt.strftime("%T%.3f")]
    return "".join(f"{at} -> {line}\r\n" for at, line in zip(stamps, lines, strict=True))


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("own_clock", [{}, {"time": SECONDS / 60}])
def test_a_serial_monitors_stamps_are_the_clock(folder, separator, own_clock):
    table = text(RIG, {**own_clock, "Voltage": V, "Current_mA": 1000 * A}, separator)
    assert_is(folder.read("07:59:58.120 -> Hello!\r\n" + stamped(RIG, table.splitlines())), RIG)


def test_a_serial_monitors_columns_are_named_by_number_if_the_sketch_prints_no_headers(folder):
    content = stamped(RIG, ["Hello!", *(f"{v}, {a}" for v, a in RIG["volts", "amps"].rows())])
    with pytest.raises(LogError, match=r"1: 08:00:00.000, 2: 4.03\d+, 3: -1.2"):
        folder.read(content)
    columns = {"test_time_second": 1, "voltage_volt": 2, "current_ampere": 3}
    assert_is(folder.read(content, columns=columns), RIG)


def test_a_serial_monitors_labelled_readings_are_refused_for_being_no_table(folder):
    lines = (f"Voltage: {v} V | Current: {a} A" for v, a in RIG["volts", "amps"].rows())
    with pytest.raises(LogError, match="a line of headers, then a line of numbers"):
        folder.read(stamped(RIG, ["Hello!", *lines]))


def test_a_history_whose_polls_take_milliseconds_and_whose_sensor_drops_out_is_read(folder):
    sensors = {"sensor.jk_bms_current": A, "sensor.jk_bms_total_voltage": V}
    sensors["sensor.jk_bms_power_tube_temperature"] = CELSIUS + 9
    lines = ["entity_id,state,last_changed"]
    for place, (name, values) in enumerate(sensors.items()):
        rows = SOLAR.select(values, date(f"%FT%T.00{4 * place}Z")).rows()
        lines += [f"{name},{value},{when}" for value, when in rows]
    lines.insert(1401, "sensor.jk_bms_total_voltage,unavailable,2024-05-19T01:37:00.000Z")
    assert_is(folder.read("\n".join([*lines, ""])), SOLAR)


@pytest.mark.parametrize(
    "columns",
    [
        {"voltage_v": V, "current_a": lit(-1.0), "discharged_mah": lit(0), "remaining": SOC},
        {"voltage_battery": V * 1e3 // 1, "current_battery": lit(-1), "battery_remaining": PERCENT},
    ],
)
def test_a_flight_controllers_code_for_no_current_sensor_is_no_load(folder, columns):
    with pytest.raises(LogError, match='no reading under "current_'):
        folder.read(text(DRONE, {"timestamp": (SECONDS * 1e6).round(), **columns}))


def test_hundredths_under_the_name_of_the_unit_do_not_pass_for_millivolts(folder):
    content = text(DRONE, {"Time (s)": SECONDS, "Volt": (V * 100).round(), "I (A)": A})
    with pytest.raises(LogError, match=r'units.voltage_volt = "10 mV"'):
        folder.read(content)


@pytest.mark.parametrize(
    ("clock", "rows"),
    [
        ((MILLIS / 1e7).round() * 1e7, ROWS),
        ((MILLIS / 1e7).round() * 1e7, 12),
        (date("%F"), ROWS),
    ],
)
def test_a_clock_that_a_spreadsheet_rounded_to_hours_or_days_is_refused(folder, clock, rows):
    known = SOLAR if rows == ROWS else CAR.head(rows)
    with pytest.raises(LogError, match='"timestamp", stands still'):
        folder.read(text(known, {"timestamp": clock, "U (V)": V, "I (A)": A}))


def test_rows_between_the_ticks_of_a_clock_in_hundredths_of_an_hour_are_spread(folder):
    log = folder.read(text(RIG, {"Time (h)": SECONDS // 36 / 100, "U (V)": V, "I (A)": A}))
    assert_allclose(log.frame["test_time_second"], RIG["seconds"], atol=5)
    assert not said(log, "warning")


@pytest.mark.parametrize("pattern", ["%F_%H-%M-%S", "%F-%H-%M-%S", "%Y%m%d_%H%M%S", "%F %H.%M.%S"])
def test_a_date_and_time_may_be_spelled_as_in_a_file_name(folder, pattern):
    log = folder.read(text(RIG, {"time": date(pattern), "U (V)": V, "I (A)": A}))
    assert_is(log, RIG)
    assert_allclose(log.frame["unix_time_second"], RIG["date"].dt.epoch("s"), rtol=0)


def test_swapped_voltage_leads_do_not_turn_a_discharge_into_a_charge(folder):
    log = folder.read(text(BIKE, {"Time (s)": SECONDS, "U (V)": -V, "I (A)": A}))
    assert_is(log, BIKE)
    assert "swapped leads" in said(log, "repair")


HOVER = battery(varying(-3.1, 0.01)[:40], 20, 12, 0.2, soc=1, ohm_ah=0.001)
PX4_HOVER = {
    "timestamp": (SECONDS * 1e6 + 4e7).round(),
    "voltage_v": V,
    "current_a": -A,
    "discharged_mah": (1 - SOC) * 20_000,
}


def test_a_hover_at_62_amperes_is_no_count_that_wrapped_round(folder):
    # The sensors share a reference, so their noise is alike and passes for a resistance.
    known = HOVER.with_columns(A - 0.6 * col("noise")).with_columns(volts=-0.75 * A)
    assert_is(folder.read(text(known, PX4_HOVER)), known)


@pytest.mark.parametrize(("header", "soc"), [("SoC", 1), ("SoC (%)", 0.01)])
def test_a_soc_that_stays_at_1_is_full_unless_it_is_said_to_be_in_percent(folder, header, soc):
    log = folder.read(text(HOVER, PX4_HOVER | {header: lit(1.0)}))
    assert_allclose(log.frame["logged_soc"], soc)


def test_a_radios_telemetry_is_read_though_its_coarse_voltage_answers_nothing(folder):
    known = HOVER.with_columns(volts=lit(8.1), amps=A / 30)
    columns = {"Date": date("%F"), "Time": date("%T%.3f"), "RxBt(V)": V, "Curr(A)": -A}
    assert_is(folder.read(text(known, columns | {"Capa(mAh)": lit(74)})), known)


@pytest.mark.parametrize("capacity_ah", [0.0003, 0.003, 0.04])
@pytest.mark.parametrize(
    ("ocv", "more"), [([0.05, 0.09, 0.12, 0.2, 0.9], {}), (NMC, {"Specific (mAh/g)": 170 * SOC})]
)
def test_a_lab_coin_cells_bare_milliamperes_are_no_amperes(folder, capacity_ah, ocv, more):
    known = battery(np.tile(np.repeat([-0.2, 0.2], 220), 2), capacity_ah, 1, 60, ocv)
    content = text(known, {"time/s": SECONDS, "voltage": V, "current": 1e3 * A, **more})
    with pytest.raises(LogError, match=r'units\.current_ampere = "mA"'):
        folder.read(content)
    log = folder.read(content, CellSettings(capacity_ah=capacity_ah))
    assert_allclose(log.frame["current_ampere"], known["amps"])


def test_a_table_of_mostly_words_is_refused_for_the_column_that_it_lacks(folder):
    words = {"AC Status": lit("ON_BATTERY"), "Charging Status": lit("DISCHARGING")}
    with pytest.raises(LogError, match="no column is recognised as current"):
        folder.read(text(RIG, {"Timestamp": date(), "SOC (%)": PERCENT, "U (V)": V, **words}))


def test_a_negative_current_is_not_presumed_a_discharge_while_the_soc_creeps_up(folder):
    known = battery(np.full(12, 0.25), 60, 96, 4, soc=0.35)
    known = known.with_columns(volts=371.7 + SECONDS // 12 / 10)
    with pytest.raises(LogError, match='positive_current = "discharge"'):
        folder.read(text(known, {"Time (s)": SECONDS, "U (V)": V, "I (A)": -A, "SoC": SOC}))
