"""Any table whose headers say what they hold. Every vendor falls back on these names."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


_COLUMNS = {
    c.VOLTAGE: """voltage, cell voltage, battery voltage, terminal voltage, voltage measured,
        measured voltage, voltage cell, potential, volts, volt, vol, u, v, e (unit), ecell, ucell,
        vcell, ubat, vbat, ubatt, vbatt, vt, mv, mvolts, spannung, tension, 电压""",
    c.CURRENT: """current, cell current, battery current, current measured, measured current,
        current cell, amps, amp, amperes, cur, curr, i, icell, ibat, ibatt, a, ma, mamps, strom,
        courant, 电流""",
    c.CYCLE: "cycle count, cycle index, cycle number, cycle no, cycle id, cycle, cyc, zyklus",
    c.STEP_ID: "step id, step index, step, step no, step number, schritt",
    c.STEP_COUNT: "step count",
    s.STATE: "state, status, step type, step name, step mode, mode, direction, command, 状态",
    s.CHANNEL: """channel, channel id, channel index, channel number, channel no, cell id, cell,
        battery id, test id""",
    c.UNIX_TIME: """unix time second, unix time s, unix time, date time, date and time, timestamp,
        absolute time, real time, system time, wall time, wall clock, epoch, epoch time,
        date stamp, date, datum, zeitstempel, 日期""",
    c.TIME: """test time, total time, elapsed time, time elapsed, elapsed, run time, time,
        relative time, timestamp, t, seconds, secs, minutes, hours, duration, zeit, temps, 时间""",
    s.STEP_TIME: "step time, step duration, time in step",
    c.AMBIENT_TEMPERATURE: """*ambient*temp*, *temp*ambient*, *chamber*temp*, *temp*chamber*,
        environment*temp*, air temp*, room temp*, amb temp*, tamb*, ambient, tchamber""",
    c.SURFACE_TEMPERATURE: """surface temp*, cell temp*, batt*temp*, temperature, temp,
        temperature*, temp*, aux*temp*, *temperature, tcell, tsurf*, tbat*, t1, t,
        aux*t (unit), 温度""",
    c.NET_CAPACITY: "net capacity, net charge, ah, mah",
    s.CHARGED: "charge capacity, charging capacity, chg capacity, chg cap, q charge, chg ah",
    s.DISCHARGED: """discharge capacity, discharging capacity, dchg capacity, dchg cap,
        q discharge, dis ah""",
    s.CAPACITY: "capacity, cap, charge (unit), q, amphr, mamphr, amphours, 容量",
    c.LOGGED_SOC: """logged soc, true soc, real soc, actual soc, soc true, soc real, soc actual,
        soc, state of charge, bms soc, soc bms, battery soc, batt soc, pack soc, cell soc, hv soc,
        reference soc, soc ref, ladezustand""",
}

PLAIN = Format(
    name="table",
    columns={signal: _names(names) for signal, names in _COLUMNS.items()},
    not_columns=_names("circuit temperature, cpu temperature, set temperature, temperature set"),
    is_cycler=False,
)
