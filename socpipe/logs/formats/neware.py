"""Neware BTSDA, flat or in layers, in English or Chinese. Its `Time` restarts at each step."""

from socpipe import columns as c
from socpipe.logs import signals as s
from socpipe.logs.formats.format import Format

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
        s.STEP_TIME: ["Step Time", "Time", "Relative Time", "时间", "相对时间"],
        c.UNIX_TIME: ["unix_time_s", "Date", "Realtime", "Absolute Time", "绝对时间"],
        c.CYCLE: ["Cycle Index", "循环号", "循环"],
        c.STEP_ID: ["Step Index", "Steps", "工步号", "步次"],
        s.STATE: ["Step Type", "工步类型"],
        s.CHARGED: ["Chg. Cap.", "Capacitance_Chg (unit)", "充电容量"],
        s.DISCHARGED: ["DChg. Cap.", "Capacitance_DChg (unit)", "放电容量"],
        c.SURFACE_TEMPERATURE: ["T1", "Temperature", "Aux*Temp*", "Aux*T (unit)"],
    },
)
