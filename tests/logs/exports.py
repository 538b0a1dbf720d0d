"""The known log under each vendor's real headers. A new reader adds its lines here."""

from dataclasses import dataclass

import polars as pl

from tests.logs.known import clock, date, state, text

col = pl.col
US_DATE = date("%m/%d/%Y %H:%M:%S")
MILLIAMPS = col("amps") * 1000
STEP_IN = col("step_ah") * (col("amps") > 0)
STEP_OUT = col("step_ah") * (col("amps") < 0)


@dataclass(frozen=True)
class Export:
    format: str
    headers: str
    """Parted by `|`."""
    values: list
    separator: str = ","
    preamble: str = ""
    units_row: str = ""
    has: str = "net_capacity_ah step_id unix_time_second"

    def text(self, log, more=None):
        columns = dict(zip(self.headers.split("|"), self.values, strict=True)) | (more or {})
        header, rows = text(log, columns, self.separator).split("\n", 1)
        return f"{self.preamble}{header}\n{self.units_row}{rows}"


# fmt: off
EXPORTS = {
    "arbin, older": Export(
        "arbin",
        "Data_Point|Test_Time|DateTime|Step_Time|Step_Index|Cycle_Index|Current|Voltage|"
        "Charge_Capacity|Discharge_Capacity|Temperature",
        ["record", "seconds", col("date").dt.epoch("s"), "step_s", "step", "cycle", "amps", "volts",
         "ah_in", "ah_out", "celsius"],
    ),
    "arbin, newer": Export(
        "arbin",
        "Data Point|Date Time|Test Time (s)|Cycle Index|Step Index|Current (A)|Voltage (V)|"
        "Charge Capacity (Ah)|Discharge Capacity (Ah)|Aux_dT/dt_1 (C/s)|Aux_Temperature_1 (C)",
        ["record", date("\t%m/%d/%Y %H:%M:%S%.3f"), "seconds", "cycle", "step", "amps", "volts",
         "ah_in", "ah_out", "amps", "celsius"],
    ),
    "basytec": Export(
        "basytec",
        "~Time[h]|DataSet|t-Step[h]|Line|Command|U[V]|I[A]|Ah[Ah]|Ah-Step|T1[°C]|Cyc-Count|State",
        [col("seconds") / 3600, "record", col("step_s") / 3600, "step",
         state("Charge", "Discharge", "Pause"), "volts", "amps", "ah", "step_ah", "celsius",
         "cycle", "step"],
        separator="\t",
        preamble="~Resultfile from Basytec Battery Test System\n~\n~Battery: cell\n~\n",
        has="net_capacity_ah step_id surface_temperature_celsius",
    ),
    "bdf, machine names": Export(
        "bdf",
        "test_time_second|voltage_volt|current_ampere|unix_time_second|step_id|net_capacity_ah|"
        "temperature_t1_celsius",
        ["seconds", "volts", "amps", col("date").dt.epoch("s"), "step", "ah", "celsius"],
    ),
    "bdf, labels": Export(
        "bdf",
        "Test Time / s|Voltage / V|Current / A|Unix Time / s|Cycle Count / 1|Step ID|"
        "Charging Capacity / Ah|Discharging Capacity / Ah|Surface Temperature / degC",
        ["seconds", "volts", "amps", col("date").dt.epoch("s"), "cycle", "step", "ah_in", "ah_out",
         "celsius"],
    ),
    "biologic": Export(
        "biologic",
        "mode|ox/red|Ns changes|Ns|time/s|control/V/mA|Ewe/V|dq/mA.h|I Range|(Q-Qo)/mA.h|<I>/mA|"
        "cycle number",
        ["step", "step", "cycle", "step", "seconds", "amps", "volts", "flow", "step",
         col("ah") * 1000, MILLIAMPS, "cycle"],
        separator="\t",
        preamble="EC-Lab ASCII FILE\nNb header lines : 7\n\nEwe ctrl range : min = 0,00 V\n"
        "Acquisition started on : 05/17/2024 23:40:00.000\n\n",
    ),
    "bitrode": Export(
        "bitrode",
        "Exclude|Time(s)|Cycle|Loop|Step|StepTime(s)|Current(A)|Voltage(V)|Capacity(Ah)|Mode",
        [pl.lit("No"), "seconds", "cycle", "cycle", "step", "step_s", "amps", "volts",
         col("flow").cum_sum().over("visit"), state("CHRG", "DCHG", "REST")],
        has="net_capacity_ah step_id",
    ),
    "digatron": Export(
        "digatron",
        "Time Stamp|Step|Status|Prog Time|Step Time|Cycle|Voltage|Current|Temperature|Capacity",
        [date("%-m/%-d/%Y %-I:%M:%S %p"), "step", state("CHA", "DCH", "PAU"), clock("seconds"),
         clock("step_s"), "cycle", "volts", "amps", "celsius", "ah"],
        preamble="\nMeasurement ID,551\nNominal Voltage, 3.7\nNominal Current, 3\n\n\0\n",
        units_row=",,,,,,[V],[A],[C],[Ah]\n",
    ),
    "digatron, newer": Export(
        "digatron",
        "Step|Status|Timestamp|Program Duration#s|Voltage#V|Current#A|AhAccu#Ah|T1#°C",
        ["step", state("CHA", "DCH", "PAU"), date("%Y-%m-%d %H:%M:%S+00:00"), "seconds", "volts",
         "amps", "ah", "celsius"],
    ),
    "digatron, german": Export(
        "digatron",
        "Schritt|Zustand|Zeit|Programmdauer|Schrittdauer|Spannung|Strom|AhAkku|AhLad|AhEla|Temp13",
        ["step", state("CHA", "DCH", "PAU"), col("date").dt.epoch("s"), col("seconds") * 1000,
         col("step_s") * 1000, "volts", "amps", "ah", "ah_in", "ah_out", "celsius"],
    ),
    "gamry": Export(
        "gamry",
        "|Pt|T|Vf|Im|Vu|Sig|Ach|Temp|IERange|Over",
        [pl.lit(None), "record", "seconds", "volts", "amps", pl.lit(0.0), "amps", pl.lit(0.001),
         "celsius", "step", pl.lit("..........a")],
        separator="\t",
        preamble="EXPLAIN\nTAG\tPWR800_CYCLICCHARGEDISCHARGE\nCURVE\tTABLE\t140\n",
        units_row="\t#\ts\tV vs. Ref.\tA\tV\tV\tV\tdeg C\t#\tbits\n",
        has="surface_temperature_celsius",
    ),
    "landt": Export(
        "landt",
        "channel_index|cycle_index|step_index|date_time_iso_string|test_time_s|current_A|"
        "voltage_V|discharge_capacity_Ah|charge_capacity_Ah|temperature_1_C|step_name",
        ["record", "cycle", "step", US_DATE, "seconds", "amps", "volts", STEP_OUT, STEP_IN,
         "celsius", state("charge CC", "discharge CC", "rest")],
        preamble="cell model:,,,\ncell id: ,,,\n",
    ),
    "landt, text": Export(
        "landt",
        "Rec#|Cyc#|Step|Test(Sec)|Amp-hr|Amps|Volts|State|DPt-Time",
        ["record", "cycle", "step", "seconds", "step_ah", "amps", "volts", state("C", "D", "R"),
         date()],
        separator="\t",
    ),
    "maccor, minutes": Export(
        "maccor",
        "Rec#|Cyc#|Step|Test (Min)|Step (Min)|Amp-hr|Amps|Volts|State|DPt Time",
        ["record", "cycle", "step", col("seconds") / 60, col("step_s") / 60, "step_ah",
         col("amps").abs(), "volts", state("C", "D", "R"), US_DATE],
        separator="\t",
        preamble="Today's Date 04/04/2016  Date of Test:\t03/31/2016\t Filename:\tC:\\a, b.001\n",
    ),
    "maccor, day counts": Export(
        "maccor",
        "Rec|Cycle P|Cycle C|Step|TestTime|Cap. [Ah]|Current [mA]|Voltage [V]|Md|DPT Time",
        ["record", "step", "cycle", "step", clock("seconds", "  {d}d {hd:02}:{m:02}:{s:02}.00"),
         "step_ah", MILLIAMPS.abs(), "volts", state("C", "D", "R"), date("%d-%b-%y %-I:%M:%S %p")],
        separator="\t",
        preamble="Name:\tcell.081\nCh. max. V\t6,00 V\n\n",
    ),
    "neware": Export(
        "neware",
        "DataPoint|Cycle Index|Step Index|Step Type|Time|Cumulative Time|Current(µA)|Voltage(mV)|"
        "Chg. Cap.(mAs)|DChg. Spec. Cap.(mAh/g)|DChg. Cap.(mAs)|Date|T1(?)",
        ["record", "cycle", "step", state("CC Chg", "CC DChg", "Rest"), clock("step_s"),
         clock("seconds"), col("amps") * 1e6, col("volts") * 1000, STEP_IN * 3.6e6, "ah",
         STEP_OUT * 3.6e6, date(), "celsius"],
    ),
    "neware, older": Export(
        "neware",
        "Cycle ID|Step ID|Record ID|Time(H:M:S:ms)|Vol(mV)|Cur(mA)|Cap(mAh)|Realtime",
        ["cycle", "step", "record", clock("step_s", "{h}:{m:02}:{s:02}:{ms:03}"),
         col("volts") * 1000, MILLIAMPS, col("step_ah") * 1000, date()],
    ),
    "neware, chinese": Export(
        "neware",
        "数据序号|循环号|工步号|工步类型|时间|总时间|电流(A)|电压(V)|容量(Ah)|绝对时间",
        ["record", "cycle", "step", state("恒流充电", "恒流放电", "搁置"), clock("step_s"),
         clock("seconds"), col("amps").abs(), "volts", "step_ah", date("%Y/%m/%d %H:%M:%S")],
    ),
    "novonix": Export(
        "novonix",
        "Date and Time|Cycle Number|Step Type|Run Time (h)|Current (A)|Potential (V)|"
        "Capacity (Ah)|Circuit Temperature (°C)|Temperature (°C)|Step Number",
        [date(), "cycle", "cycle", col("seconds") / 3600, "amps", "volts", "ah", "volts",
         "celsius", "step"],
        preamble='[Summary]\nCapacity (Ah): 5\n[End Summary]\n[Protocol]\n{"Version":"2","A":[]}\n'
        "[End Protocol]\n[Data]\n",
    ),
    "ardupilot": Export(
        "ardupilot",
        "TimeUS|Inst|Volt|VoltR|Curr|CurrTot|EnrgTot|Temp|Res|RemPct",
        [col("seconds") * 1e6, pl.lit(0), "volts", col("volts") - 0.04 * col("amps"), -col("amps"),
         col("ah") * -1000, "record", pl.lit(0), pl.lit(0.04), (90 + 50 * col("ah")).round()],
        has="net_capacity_ah logged_soc",
    ),
    "px4": Export(
        "px4",
        "timestamp|voltage_v|voltage_filtered_v|current_a|current_filtered_a|discharged_mah|"
        "remaining|temperature|voltage_cell_v[0]",
        [(col("seconds") * 1e6).cast(int), "volts", col("volts").ewm_mean(span=9), -col("amps"),
         -col("amps").ewm_mean(span=9), col("ah") * -1000, 0.9 + col("ah") / 2, "celsius", "volts"],
        has="net_capacity_ah logged_soc surface_temperature_celsius",
    ),
    "mavlink": Export(
        "mavlink",
        "time_boot_ms|load|voltage_battery|current_battery|battery_remaining",
        [col("seconds") * 1000, "record", col("volts") * 1000, (col("amps") * -100).cast(int),
         (90 + 50 * col("ah")).round()],
        has="logged_soc",
    ),
    "edgetx": Export(
        "edgetx",
        # A radio writes a date and a time of day, but the known log does not begin at 0 s.
        "Time(s)|RQly(%)|TxBat(V)|RxBt(V)|Curr(A)|Capa(mAh)",
        ["seconds", pl.lit(100), pl.lit(7.9), "volts", -col("amps"), col("ah") * -1000],
        has="net_capacity_ah",
    ),
    "table, from PEC": Export(
        "table",
        "Test|Cell|Rack|Cell ID|Step|Cycle|Total Time (Seconds)|Load On Time (Seconds)|"
        "Step Time (Seconds)|Real Time|Position Start Time|Voltage (mV)|Current (mA)|"
        "Charge Capacity (mAh)|Discharge Capacity (mAh)|Charge Capacity (mWh)|"
        "Open Circuit Voltage 1 (V)|Ambient temperature (°C)|Cell surface temperature (°C)",
        [pl.lit(187), pl.lit(1), pl.lit("SBT0550"), pl.lit(None), "step", "cycle", "seconds",
         "step_s", "step_s", US_DATE, pl.lit("05/17/2024 23:39:00"), col("volts") * 1000,
         MILLIAMPS, col("ah_in") * 1000, col("ah_out") * 1000, "record", pl.lit(0), pl.lit(25.8),
         "celsius"],
        preamble="Request Year:,2024\n#RESULTS CHECK\nReqYear,Test,CellNr,Type,Value,Reason,\n"
        "2024,187,1,1,3272,3,\n#END RESULTS CHECK\n",
        has="net_capacity_ah step_id unix_time_second surface_temperature_celsius",
    ),
    "table": Export(
        "table",
        "Time [min]|Voltage [mV]|I (A)|Cell temp (°F)",
        [col("seconds") / 60, col("volts") * 1000, "amps", col("celsius") * 1.8 + 32],
        has="surface_temperature_celsius",
    ),
}
# fmt: on
