"""Any table whose headers say what they hold. Every vendor falls back on these names."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


_COLUMNS = {
    c.VOLTAGE: """voltage, cell voltage, battery voltage, terminal voltage, voltage measured,
        measured voltage, voltage cell, potential, volts, volt, vol, u, v, e (unit), ecell, ucell,
        vcell, ubat, vbat, ubatt, vbatt, vt, mv, mvolts, we1 potential, spannung, tension, tensión,
        tensione, tensão, voltaje, 电压, 電壓, 電圧, 总电压, 电池电压, 전압, напряжение""",
    c.CURRENT: """current, cell current, battery current, current measured, measured current,
        current cell, amps, amp, amperes, cur, curr, i, icell, ibat, ibatt, a, ma, mamps,
        we1 current, amperage, strom, courant, corriente, corrente, 电流, 電流, 总电流, 电池电流,
        전류, ток""",
    s.CHARGE_CURRENT: "charge current, charging current, chg current, current charge, 充电电流",
    s.DISCHARGE_CURRENT: """discharge current, discharging current, dchg current, dsg current,
        current discharge, 放电电流""",
    s.FREQUENCY: "freq, frequency, freq hz, frequency hz",
    c.CYCLE: """cycle count, cycle index, cycle number, cycle no, cycle id, cycle, cyc, zyklus,
        循环, 循環, 循环号""",
    c.STEP_ID: "step id, step index, step, step no, step number, schritt, 工步, 工步号",
    c.STEP_COUNT: "step count",
    s.STATE: """state, status, step type, step name, step mode, step state, mode, direction,
        command, zustand, 状态, 狀態, 工步状态, 工步種類""",
    s.CHANNEL: """channel, channel id, channel index, channel number, channel no, cell id, cell,
        battery id, test id""",
    c.UNIX_TIME: """unix time second, unix time s, unix time, date time, date and time, timestamp,
        absolute time, real time, system time, wall time, wall clock, epoch, epoch time,
        date stamp, date, datum, zeitstempel, fecha, 日期, unix, utc, time utc, datenum""",
    c.TIME: """test time, total time, elapsed time, time elapsed, elapsed, run time, time,
        relative time, timestamp, t, seconds, secs, minutes, hours, duration, zeit, testzeit,
        gesamtzeit, uhrzeit, temps, tiempo, tempo, 时间, 時間, 测试时间, 測試時間, 執行時間, 总时间,
        経過時間, 시간, время""",
    s.STEP_TIME: """step time, step duration, time in step, schrittzeit, schrittdauer, 工步时间,
        工步時間, 工步執行時間""",
    c.AMBIENT_TEMPERATURE: """*ambient*temp*, *temp*ambient*, *chamber*temp*, *temp*chamber*,
        environment*temp*, air temp*, room temp*, amb temp*, tamb*, ambient, tchamber, temp*amb,
        env temp*, temp*env*, outside*temp*, tenv, tair, umgebung*temp*, 环境温度, 環境溫度,
        oat, tf""",
    c.SURFACE_TEMPERATURE: """surface temp*, cell temp*, cell surface temp*, batt*temp*,
        temperature, temp, temperature*, temp*, aux*temp*, *temperature, tcell, tsurf*, tbat*, t1,
        t, aux*t (unit), *cell*temp*, *batt*temp*, *pack*temp*, *temp*, *温度*, *溫度*, 온도,
        температура, thermocouple*, thermistor*""",
    c.NET_CAPACITY: "net capacity, net charge, ah, mah",
    s.CHARGED: "charge capacity, charging capacity, chg capacity, chg cap, q charge, chg ah",
    s.DISCHARGED: """discharge capacity, discharging capacity, dchg capacity, dchg cap,
        q discharge, dis ah""",
    s.CAPACITY: "capacity, cap, charge (unit), q, amphr, mamphr, amphours, 容量, 電量, 电量 (unit)",
    c.LOGGED_SOC: """logged soc, true soc, real soc, actual soc, soc true, soc real, soc actual,
        soc, state of charge, bms soc, soc bms, battery soc, batt soc, pack soc, cell soc, hv soc,
        reference soc, soc ref, bcell soc, ladezustand""",
}

PLAIN = Format(
    name="table",
    columns={signal: _names(names) for signal, names in _COLUMNS.items()},
    not_columns=_names("circuit temperature, cpu temperature, set temperature, temperature set"),
    is_cycler=False,
)
