"""Read a file into logs."""

import gzip
from pathlib import Path

import polars as pl

from socpipe import columns as c
from socpipe.logs.log import Log
from socpipe.logs.refusals import NotALogError
from socpipe.settings.logs import LogFacts

_NAMES = {
    "Prog Time": c.TIME, "Test_Time(s)": c.TIME, "Time": c.TIME,
    "Voltage": c.VOLTAGE, "Voltage(V)": c.VOLTAGE, "Current": c.CURRENT, "Current(A)": c.CURRENT,
    "Temperature": c.SURFACE_TEMPERATURE, "Battery_Temp_degC": c.SURFACE_TEMPERATURE,
    "Temperature (C)_1": c.SURFACE_TEMPERATURE, "Chamber_Temp_degC": c.AMBIENT_TEMPERATURE,
    "Capacity": c.NET_CAPACITY, "Ah": c.NET_CAPACITY, "Cycle_Index": c.CYCLE, "Cycle": c.CYCLE,
    "Step_Index": c.STEP_ID, "Step": c.STEP_ID,
}  # fmt: skip


def read_logs(path: Path | str, facts: LogFacts | None = None) -> list[Log]:
    """One log for each channel or test in the file."""
    return [read_log(path, facts)]


def read_log(path: Path | str, facts: LogFacts | None = None) -> Log:
    """The one log in the file."""
    path = Path(path)
    try:
        name, frame = _table(path.read_bytes())
        frame = frame.rename(_NAMES, strict=False)
        kept = [*c.REQUIRED, *(n for n in c.OPTIONAL if n in frame.columns)]
        frame = frame.select(pl.col(kept).cast(pl.Float64).fill_nan(None))
    except (pl.exceptions.PolarsError, KeyError) as error:
        raise NotALogError(f"{path}: not a cycler log.") from error
    frame = frame.select(s for s in frame if s.null_count() < frame.height)
    frame = frame.cast({n: pl.Int64 for n in (c.CYCLE, c.STEP_ID) if n in frame.columns})
    if facts and facts.ambient_temperature_celsius is not None:
        frame = frame.with_columns(
            pl.lit(facts.ambient_temperature_celsius).alias(c.AMBIENT_TEMPERATURE)
        )
    return Log(path, None, name, (), frame)


def _table(data: bytes) -> tuple[str, pl.DataFrame]:
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    if data.startswith(b"PAR1"):
        return "bdf", pl.read_parquet(data)
    if data.startswith(b"MATLAB"):
        import io

        import scipy.io

        fields = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)["meas"]
        return "mat", pl.DataFrame({k: v for k, v in fields.items() if k in _NAMES})
    if data.startswith(b"PK"):
        import fastexcel

        book = fastexcel.read_excel(data)
        sheets = [book.load_sheet(n).to_polars() for n in book.sheet_names if "Channel" in n]
        return "arbin", pl.concat(sheets, how="vertical_relaxed").with_columns(
            (pl.col("Charge_Capacity(Ah)") - pl.col("Discharge_Capacity(Ah)")).alias("Ah"),
            (pl.col("Date_Time").dt.epoch("ms") / 1e3).alias(c.UNIX_TIME),
        )
    if b"Prog Time" in data[:5000]:
        frame = pl.read_csv(data[data.index(b"Time Stamp") :], skip_rows_after_header=1)
        part = pl.col("Prog Time").str.split(":").cast(pl.List(pl.Float64)).list.get
        return "digatron", frame.with_columns(part(0) * 3600 + part(1) * 60 + part(2))
    frame = pl.read_csv(data, try_parse_dates=True, infer_schema_length=10000)
    if "date" not in frame.columns:
        return "bdf", frame
    wall = pl.col("date").dt.epoch("ms") / 1e3
    return "table", frame.with_columns(wall.alias(c.UNIX_TIME), (wall - wall.min()).alias(c.TIME))
