"""A small lab's folder of raw logs: four cyclers, four temperatures, and two mishaps."""

import io
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import product
from pathlib import Path

import polars as pl
from scipy.io import savemat

from socpipe import columns
from socpipe.outputs import Outputs
from socpipe.simulation.bench import Profile, simulate

_PROFILES: tuple[Profile, ...] = ("urban", "highway", "aggressive", "mixed")
_FIRST_DAY = datetime(2025, 3, 3, 9)
_TIME = pl.col(columns.TIME)
_VOLTAGE = pl.col(columns.VOLTAGE)
_CURRENT = pl.col(columns.CURRENT)
_TEMPERATURE = pl.col(columns.SURFACE_TEMPERATURE)
_CHARGE = pl.col(columns.NET_CAPACITY)
_CHARGE_STEP = _CHARGE.diff().fill_null(0)
_ENERGY = (_CHARGE_STEP * _VOLTAGE).cum_sum()
_US_CLOCK = "%-m/%-d/%Y %-I:%M:%S %p"
_MAT_BANNER_BYTES = 116


def write_demo_logs(
    folder: Path,
    *,
    temperatures_c: Sequence[float] = (0, 10, 25, 40),
    faults: bool = True,
    force: bool = False,
) -> None:
    """Write a test from full for each profile and temperature, such as `25degC_urban.csv`.

    With `faults`, one more log needs a repair and another cannot be used.
    The same arguments give the same bytes.
    """
    files = {}
    plan = list(product(enumerate(temperatures_c), enumerate(_PROFILES)))
    for day, ((row, temperature_c), (column, profile)) in enumerate(plan):
        test = simulate(profile, temperature_c, seed=day)
        suffix, export = _EXPORTS[(row + column) % len(_EXPORTS)]
        name = f"{temperature_c:g}degC_{profile}{suffix}"
        files[name] = export(test, _FIRST_DAY + timedelta(days=day))
    for day, (name, test) in enumerate(_mishaps() if faults else (), start=len(plan)):
        files[name] = bdf_csv(test, _FIRST_DAY + timedelta(days=day))
    Outputs("`socpipe demo`", force).write(folder, files)


def _mishaps() -> Iterator[tuple[str, pl.DataFrame]]:
    pulses = simulate("pulses", 25, seed=998).drop(columns.NET_CAPACITY)
    yield "25degC_pulses_reversed_current.bdf.csv", pulses.with_columns(-_CURRENT)

    mixed = simulate("mixed", 25, seed=999)
    lead_is_on = 0.6 * mixed.height > _TIME
    voltage = _VOLTAGE * pl.when(lead_is_on).then(1.0).otherwise(0.02)
    yield "25degC_mixed_loose_sense_lead.bdf.csv", mixed.with_columns(voltage)


def digatron_csv(test: pl.DataFrame, started: datetime) -> bytes:
    elapsed = _clock(datetime(2000, 1, 1)).dt.strftime("%H:%M:%S.000")  # No test lasts a day.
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
    # scipy writes the present time into the banner, and the demo must always give the same bytes.
    banner = f"MATLAB 5.0 MAT-file, Created on: {started:%Y-%m-%d %H:%M:%S}".encode()
    return banner.ljust(_MAT_BANNER_BYTES) + file.getvalue()[_MAT_BANNER_BYTES:]


def bdf_csv(test: pl.DataFrame, started: datetime) -> bytes:
    unix_time = _TIME + started.replace(tzinfo=UTC).timestamp()
    table = test.drop(columns.REFERENCE_SOC).with_columns(unix_time.alias(columns.UNIX_TIME))
    return table.write_csv(float_precision=5).encode()


def _clock(started: datetime) -> pl.Expr:
    return pl.lit(started) + pl.duration(seconds=_TIME.cast(pl.Int64))


_EXPORTS = (
    (".csv", digatron_csv),
    (".csv", arbin_csv),
    (".mat", matlab_struct),
    (".bdf.csv", bdf_csv),
)
