"""A simulated test as each vendor's software would export it."""

import io
from datetime import UTC, datetime

import polars as pl
from scipy.io import savemat

from socpipe import columns

_TIME = pl.col(columns.TIME)
_VOLTAGE = pl.col(columns.VOLTAGE)
_CURRENT = pl.col(columns.CURRENT)
_TEMPERATURE = pl.col(columns.SURFACE_TEMPERATURE)
_CHARGE = pl.col(columns.NET_CAPACITY)
_CHARGE_STEP = _CHARGE.diff().fill_null(0)
_ENERGY = (_CHARGE_STEP * _VOLTAGE).cum_sum()
_US_CLOCK = "%-m/%-d/%Y %-I:%M:%S %p"
_MAT_BANNER_BYTES = 116


def digatron_csv(test: pl.DataFrame, started: datetime) -> bytes:
    elapsed = pl.format(
        "{}:{}:{}.000",
        *(
            part.cast(pl.Int64).cast(pl.String).str.zfill(2)
            for part in (_TIME // 3600, _TIME // 60 % 60, _TIME % 60)
        ),
    )
    table = test.select(
        _clock(started).dt.strftime(_US_CLOCK).alias("Time Stamp"),
        pl.lit(1).alias("Step"),
        pl.lit("TABLE").alias("Status"),
        elapsed.alias("Prog Time"),
        elapsed.alias("Step Time"),
        pl.lit(0).alias("Cycle"),
        pl.lit(0).alias("Cycle Level"),
        pl.lit("Drive").alias("Procedure"),
        _VOLTAGE.alias("Voltage"),
        _CURRENT.alias("Current"),
        _TEMPERATURE.alias("Temperature"),
        _CHARGE.alias("Capacity"),
        _ENERGY.alias("WhAccu"),
    )
    head = [
        "",
        "",
        "Measurement ID,1",
        "Battery Name,Simulated cell",
        "Battery Type,Li-ion",
        f"Start Time,{table['Time Stamp'][0]}",
        f"End Time,{table['Time Stamp'][-1]}",
        "",
        "\0",
        ",".join(table.columns) + ",",
        ",,,,,,,,[V],[A],[C],[Ah],[Wh],",
        "",
    ]
    rows = table.write_csv(include_header=False, float_precision=5, line_terminator=",\r\n")
    return ("\r\n".join(head) + rows).encode()


def arbin_csv(test: pl.DataFrame, started: datetime) -> bytes:
    table = test.select(
        pl.int_range(1, pl.len() + 1).alias("Data Point"),
        _clock(started).dt.strftime("%m/%d/%Y %H:%M:%S%.3f").alias("Date Time"),
        _TIME.alias("Test Time (s)"),
        _TIME.alias("Step Time (s)"),
        pl.lit(1).alias("Cycle Index"),
        pl.lit(1).alias("Step Index"),
        _CURRENT.alias("Current (A)"),
        _VOLTAGE.alias("Voltage (V)"),
        _CHARGE_STEP.clip(lower_bound=0).cum_sum().alias("Charge Capacity (Ah)"),
        _CHARGE_STEP.clip(upper_bound=0).abs().cum_sum().alias("Discharge Capacity (Ah)"),
        _TEMPERATURE.alias("Aux_Temperature_1 (C)"),
    )
    return table.write_csv(float_precision=6, line_terminator="\r\n").encode("utf-8-sig")


def matlab_struct(test: pl.DataFrame, started: datetime) -> bytes:
    table = test.select(
        Voltage=_VOLTAGE,
        Current=_CURRENT,
        Ah=_CHARGE,
        Wh=_ENERGY,
        Battery_Temp_degC=_TEMPERATURE,
        Time=_TIME,
        Chamber_Temp_degC=pl.col(columns.AMBIENT_TEMPERATURE),
    )
    file = io.BytesIO()
    fields = {column.name: column.round(5).to_numpy() for column in table}
    savemat(file, {"meas": fields}, oned_as="column")  # type: ignore[arg-type]
    # scipy writes the present time into the banner, and the same seed must give the same bytes.
    banner = f"MATLAB 5.0 MAT-file, Created on: {started:%Y-%m-%d %H:%M:%S}".encode()
    return banner.ljust(_MAT_BANNER_BYTES) + file.getvalue()[_MAT_BANNER_BYTES:]


def bdf_csv(test: pl.DataFrame, started: datetime) -> bytes:
    unix_time = _TIME + started.replace(tzinfo=UTC).timestamp()
    table = test.drop(columns.REFERENCE_SOC).with_columns(unix_time.alias(columns.UNIX_TIME))
    return table.write_csv(float_precision=5).encode()


def _clock(started: datetime) -> pl.Expr:
    return pl.lit(started) + pl.duration(seconds=_TIME.cast(pl.Int64))
