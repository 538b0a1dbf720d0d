"""The vendors. Each declares how to recognise its header, and what its columns mean."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import partial

from socpipe import columns as c
from socpipe.logs import quantities as q
from socpipe.logs.headers import Header, key

Names = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Format:
    """Encodings, dialects, units, clocks and signs are solved beneath it."""

    name: str
    marks: Sequence[set[str]] = ()
    """Sets of headers. A file that has all of any one set is of this format."""
    spellings: Set[str] = frozenset()
    """Like a set of marks, for a format that only its punctuation tells from a plain table."""
    columns: Names = field(default_factory=dict)
    """Quantity -> its headers, best first, where they differ from a plain table's."""
    not_columns: Sequence[str] = ()
    """Headers that do not mean here what they would in a plain table."""
    is_cycler: bool = True
    """Its bare headers are in volts and amperes."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Of whole numbers under headers that give none."""
    positive_current: str | None = "charge"
    date_order: str | None = None
    """Set only if the software ignores the computer's locale."""
    counter_is_exact: bool = False
    """Its net count is never reset and has digits enough to give a current that is missing."""
    cycle_counts_loops: bool = False
    """Its cycle number is the counter of a loop in the schedule, which starts again with each."""
    start_label: str | None = None
    """What stands before the date of time zero, in the lines above the header."""
    rest_only_mark: str | None = None
    """A header that, with no current beside it, marks a technique that draws none."""

    @property
    def is_plain(self) -> bool:
        """It declares nothing, so the rows must show how to read it."""
        return not self.marks

    def recognises(self, headers: Sequence[Header]) -> bool:
        if self.spellings and self.spellings <= {header.text for header in headers}:
            return True
        names = {header.name for header in headers} | {key(header.text) for header in headers}
        return any({key(mark) for mark in marks} <= names for marks in self.marks)


# Arbin MITS Pro: `Test_Time(s)` in older exports, `Test Time (s)` in newer ones.
ARBIN = Format(
    name="arbin",
    marks=[
        {"Data_Point", "Test_Time"},
        {"Test_Time", "Step_Time", "Step_Index", "Date_Time"},
        {"Test_Time", "Cycle_Index", "Step_Index", "Charge_Capacity", "Discharge_Capacity"},
    ],
    date_order="month-first",
)

# Basytec result files, whose header begins with a tilde.
BASYTEC = Format(
    name="basytec",
    marks=[{"DataSet", "U", "I"}, {"Line", "Command", "U", "I"}],
    columns={
        q.STEP_TIME: ["t-Step"],
        c.STEP_ID: ["Line"],
        c.CYCLE: ["Cyc-Count"],
        q.STATE: ["Command"],
    },
    cycle_counts_loops=True,
)

# The Battery Data Format, under its machine names or its labels (`Test Time / s`).
BDF = Format(
    name="bdf",
    marks=[{"voltage_volt", "current_ampere"}],
    spellings={"Test Time / s", "Voltage / V", "Current / A"},
    is_cycler=False,
)

# BioLogic EC-Lab and BT-Lab. `<I>` is the mean current since the row before.
BIOLOGIC = Format(
    name="biologic",
    marks=[{"Ewe"}, {"Ewe-Ece"}, {"Ecell", "Ns"}, {"Ecell", "ox/red"}, {"Ecell", "Q-Qo"}],
    columns={
        c.VOLTAGE: ["Ecell", "Ewe-Ece", "Ewe"],
        q.COUNTER_ELECTRODE: ["Ece"],
        q.CHARGE_STEP: ["dq"],
        c.STEP_ID: ["Ns"],
        c.NET_CAPACITY: ["Q-Qo"],
    },
    not_columns=["mode"],
    date_order="month-first",
    start_label="Acquisition started on",
    counter_is_exact=True,
    rest_only_mark="mode",
)

# Bitrode VisuaLCN. Its counter restarts at each step.
BITRODE = Format(
    name="bitrode",
    marks=[{"Exclude", "Loop", "Mode"}, {"Loop Counter #1", "Total Time"}],
    columns={c.NET_CAPACITY: ["Amp-Hours", "Capacity"]},
    date_order="month-first",
    cycle_counts_loops=True,
)

# Digatron Battery Manager: units in a row of their own, or after a `#`.
DIGATRON = Format(
    name="digatron",
    marks=[
        {"Prog Time"},
        {"Program Duration"},
        {"Program Time", "Status"},
        {"Progr. Zeit"},
        {"Programmdauer"},
    ],
    columns={
        c.TIME: ["Prog Time", "Program Duration", "Program Time", "Progr. Zeit", "Programmdauer"],
        c.UNIX_TIME: ["Zeitstempel", "Zeit"],
        c.STEP_ID: ["Schritt Nr."],
        c.NET_CAPACITY: ["Capacity", "AhAccu", "AhAkku", "AhBal"],
        q.CHARGED: ["AhCha", "AhLad"],
        q.DISCHARGED: ["AhDch", "AhEla"],
    },
    cycle_counts_loops=True,
)

# Gamry Framework `.DTA`: tagged settings, then a table with its units in a row of their own.
GAMRY = Format(
    name="gamry",
    marks=[{"Pt", "T", "Vf"}],
    columns={c.TIME: ["T"], c.VOLTAGE: ["Vf"], c.CURRENT: ["Im"]},
    not_columns=["Vu", "Vm", "Sig", "Ach"],
)

# Landt (LANHE) LAND and LANDdt.
LANDT = Format(
    name="landt",
    marks=[
        {"channel_index", "test_time_s"},
        {"date_time_iso_string"},
        {"Record", "TestTime"},
        {"Index", "TestTime", "State"},
        {"SysTime", "TestTime"},
    ],
    not_columns=["channel_index"],
    date_order="month-first",
    spellings={"DPt-Time"},
    columns={
        c.TIME: ["Test Time", "Test (unit)"],
        c.UNIX_TIME: ["date_time_iso_string", "SysTime", "DPt-Time"],
        q.STATE: ["step_name", "Step-State", "WorkMode"],
    },
)

# Maccor text exports. `TestTime` is a count of days and h:m:s, or a number with no unit.
MACCOR = Format(
    name="maccor",
    marks=[{"DPt Time"}, {"Rec", "Cyc"}, {"Rec", "Cycle C"}, {"Cyc", "Amps", "Volts"}],
    columns={
        c.TIME: ["Test Time", "Test (unit)"],
        q.STEP_TIME: ["Step Time", "Step (unit)"],
        c.UNIX_TIME: ["DPt Time"],
        c.CYCLE: ["Cyc#", "Cycle C", "Cycle P"],
        q.STATE: ["State", "Md"],
        c.SURFACE_TEMPERATURE: ["Temp 1", "Aux*(unit)"],
        c.AMBIENT_TEMPERATURE: ["EV Temp"],
    },
)

# Neware BTSDA, flat or in layers, in English or Chinese. Its `Time` restarts at each step.
NEWARE = Format(
    name="neware",
    marks=[
        {"DataPoint", "Time"},
        {"Total Time", "Time"},
        {"Cumulative Time", "Time"},
        {"Record ID"},
        {"Realtime", "Time"},
        {"Relative Time", "Absolute Time"},
        {"Relative Time", "Record Index"},
        {"Relative Time", "Record number"},
        {"记录序号"},
        {"数据序号"},
        {"total_time", "step_type", "index"},
    ],
    columns={
        c.TIME: ["Total Time", "Cumulative Time", "Test Time", "总时间", "测试时间"],
        q.STEP_TIME: ["Step Time", "Time", "Relative Time", "时间", "相对时间"],
        c.UNIX_TIME: ["unix_time_s", "Date", "Realtime", "Absolute Time", "绝对时间"],
        c.STEP_ID: ["Step Index", "Steps", "工步号", "步次"],
        q.STATE: ["Step Type", "工步类型"],
        q.CHARGED: ["Chg. Cap.", "Capacitance_Chg (unit)", "充电容量"],
        q.DISCHARGED: ["DChg. Cap.", "Capacitance_DChg (unit)", "放电容量"],
        c.SURFACE_TEMPERATURE: ["T1", "Temperature", "Aux*Temp*", "Aux*T (unit)"],
    },
)

# Novonix UHPC: `[Summary]`, `[Protocol]`, then the table under `[Data]`.
NOVONIX = Format(
    name="novonix",
    marks=[{"Run Time", "Potential"}, {"Run Time", "Date and Time", "Cycle Number"}],
    columns={c.STEP_ID: ["Step Number"], c.NET_CAPACITY: ["Capacity"]},
    not_columns=["Step Type"],
)

# Flight controllers: ArduPilot's BAT messages, PX4's battery_status, and MAVLink's SYS_STATUS.
_FlightController = partial(Format, is_cycler=False, positive_current="discharge")
ARDUPILOT = _FlightController(
    name="ardupilot",
    marks=[{"TimeUS", "Volt", "Curr"}],
    columns={c.TIME: ["TimeUS"], q.CAPACITY: ["CurrTot"], c.LOGGED_SOC: ["RemPct"]},
    units={c.TIME: "us"},
)
PX4 = _FlightController(
    name="px4",
    marks=[{"timestamp", "voltage_v", "current_a", "discharged_mah"}],
    columns={c.TIME: ["timestamp"], q.CAPACITY: ["discharged"], c.LOGGED_SOC: ["remaining"]},
    units={c.TIME: "us"},
)
MAVLINK = _FlightController(
    name="mavlink",
    marks=[{"voltage_battery", "current_battery", "battery_remaining"}],
    units={c.VOLTAGE: "mV", c.CURRENT: "10 mA"},
)
# EdgeTX and OpenTX radios. Over Crossfire, which alone sends `Capa`, `RxBt` is the flight battery.
EDGETX = _FlightController(
    name="edgetx", marks=[{"RxBt", "Curr", "Capa"}], columns={c.VOLTAGE: ["RxBt"]}
)

# The first that recognises a header has it.
FORMATS = (
    *(BDF, BIOLOGIC, BASYTEC, BITRODE, DIGATRON, GAMRY, LANDT, MACCOR, NOVONIX, ARBIN, NEWARE),
    *(ARDUPILOT, PX4, MAVLINK, EDGETX),
)

_PLAIN_NAMES = {
    c.VOLTAGE: """voltage, cell voltage, battery voltage, terminal voltage, voltage measured,
        measured voltage, voltage cell, potential, volts, volt, vol, u, v, e (unit), ecell, ucell,
        vcell, ubat, vbat, ubatt, vbatt, vt, mv, mvolts, we1 potential, spannung, tension, tensión,
        tensione, tensão, voltaje, 电压, 電壓, 電圧, 总电压, 电池电压, 전압, напряжение""",
    c.CURRENT: """current, cell current, battery current, current measured, measured current,
        current cell, amps, amp, amperes, cur, curr, i, icell, ibat, ibatt, a, ma, mamps,
        we1 current, amperage, strom, courant, corriente, corrente, 电流, 電流, 总电流, 电池电流,
        전류, ток""",
    q.CHARGE_CURRENT: """charge current, charging current, chg current, current charge, 充电电流,
        battery charge current, battery charging current""",
    q.DISCHARGE_CURRENT: """discharge current, discharging current, dchg current, dsg current,
        current discharge, 放电电流, battery discharge current, battery discharging current""",
    q.FREQUENCY: "freq, frequency, freq hz, frequency hz",
    c.CYCLE: """cycle count, cycle index, cycle number, cycle no, cycle id, cycle, cyc, zyklus,
        循环, 循環, 循环号""",
    c.STEP_ID: "step id, step index, step, step no, step number, schritt, 工步, 工步号",
    c.STEP_COUNT: "step count",
    q.STATE: """state, status, step type, step name, step mode, step state, mode, direction,
        command, zustand, 状态, 狀態, 工步状态, 工步種類, battery status, battery state,
        charging status, charge status, is charging""",
    q.CHANNEL: """channel, channel id, channel index, channel number, channel no, cell id, cell,
        battery id, test id, instance, inst, pack id, bms id, device id, vehicle id, veh id,
        battery number, battery no, battery name, serial number""",
    c.UNIX_TIME: """unix time second, unix time s, unix time, epoch time, date time, date and time,
        timestamp, absolute time, real time, system time, wall time, wall clock, epoch,
        date stamp, date, datum, zeitstempel, fecha, 日期, unix, utc, time utc, datenum,
        device time""",
    c.TIME: """test time, total time, elapsed time, time elapsed, elapsed, run time, time,
        relative time, timestamp, t, seconds, secs, minutes, hours, duration, zeit, testzeit,
        gesamtzeit, uhrzeit, temps, tiempo, tempo, 时间, 時間, 测试时间, 測試時間, 執行時間, 总时间,
        経過時間, 시간, время""",
    q.STEP_TIME: """step time, step duration, time in step, schrittzeit, schrittdauer, 工步时间,
        工步時間, 工步執行時間""",
    c.AMBIENT_TEMPERATURE: """*ambient*temp*, *temp*ambient*, *chamber*temp*, *temp*chamber*,
        environment*temp*, air temp*, room temp*, amb temp*, tamb*, ambient, tchamber, temp*amb,
        env temp*, temp*env*, outside*temp*, tenv, tair, umgebung*temp*, 环境温度, 環境溫度,
        oat, tf""",
    c.SURFACE_TEMPERATURE: """surface temp*, cell temp*, cell surface temp*, batt*temp*,
        temperature, temp, temperature*, temp*, aux*temp*, *temperature, tcell, tsurf*, tbat*,
        aux*t (unit), *cell*temp*, *batt*temp*, *pack*temp*, ntc*, *bms*temp*, t1, t, *temp*,
        *温度*, *溫度*, 온도, температура, thermocouple*, thermistor*""",
    c.NET_CAPACITY: "net capacity, net charge, ah, mah",
    q.CHARGED: "charge capacity, charging capacity, chg capacity, chg cap, q charge, chg ah",
    q.DISCHARGED: """discharge capacity, discharging capacity, dchg capacity, dchg cap,
        q discharge, dis ah""",
    q.CAPACITY: """capacity, cap, capa, charge (unit), q, amphr, mamphr, amphours, 容量, 電量,
        电量 (unit)""",
    c.LOGGED_SOC: """logged soc, true soc, real soc, actual soc, soc true, soc real, soc actual,
        soc, state of charge, bms soc, soc bms, battery soc, batt soc, pack soc, cell soc, hv soc,
        reference soc, soc ref, bcell soc, ladezustand, battery level, battery percent,
        battery percentage, battery charge level, battery remaining,
        capacity (unit), bat (unit), battery (unit)""",
}

# Any table whose headers say what they hold. Every vendor falls back on these names.
PLAIN = Format(
    name="table",
    columns={quantity: names.split(",") for quantity, names in _PLAIN_NAMES.items()},
    is_cycler=False,
    positive_current=None,
)


def _phrases(firsts: str, seconds: str) -> list[str]:
    return [f"{first} {second}" for first in firsts.split(",") for second in seconds.split(",")]


_OUT, _IN = "discharge, discharging, dischg, dchg", "charge, charging, chg"
# A table with a row for each cycle, in which a bare capacity is the discharge's.
CAPACITY_TABLE = Format(
    name="capacity table",
    columns={
        c.CYCLE: _phrases("cycle, cycles, cyc", "count, index, idx, number, num, no, nr, id, n,"),
        q.DISCHARGED: [
            *_phrases(_OUT, "capacity, cap,"),
            *_phrases("q, capacity, cap", f"{_OUT}, dis, d"),
            *("capacity", "cap", "q"),
        ],
        q.CHARGED: [*_phrases(_IN, "capacity, cap,"), *_phrases("q", f"{_IN}, c")],
        q.COMPLETE: ["complete"],
        q.CHANNEL: _phrases("cell, battery", "id, name,"),
    },
    not_columns=_phrases("channel, test", "id, index, number, no,"),
)
