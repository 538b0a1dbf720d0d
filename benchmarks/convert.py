"""Time `socpipe convert` beside bare polars and its peers, each as a whole process.

python -m venv PEERS && PEERS/bin/pip install PyProBE-Data batterydf
python benchmarks/convert.py --peers PEERS/bin/python
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from datetime import datetime
from multiprocessing import get_context
from pathlib import Path

import polars as pl

SOCPIPE = [sys.executable, "-c", "from socpipe.cli import main; main()"]
POLARS = "import sys, polars; polars.scan_csv(sys.argv[1]).sink_parquet(sys.argv[2])"
PYPROBE = """import sys, pyprobe
pyprobe.process_cycler_data("arbin", sys.argv[1], sys.argv[2], overwrite_existing=True)"""
BATTERYDF = "import sys, bdf; bdf.read(sys.argv[1]).to_parquet(sys.argv[2])"

CAPACITY_AH = 2.0
_STEP_ROWS = 3_000
_PIECE_ROWS = 100 * 4 * _STEP_ROWS


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: float


def write_arbin_csv(path: Path, rows: int) -> None:
    """A 2 Ah cell at 1 Hz, cycled from full: discharge, rest, charge, rest. 110 bytes a row."""
    with path.open("wb") as file:
        for start in range(0, rows, _PIECE_ROWS):
            piece = _arbin_rows(start, min(start + _PIECE_ROWS, rows))
            piece.write_csv(file, include_header=start == 0)


def _arbin_rows(start: int, stop: int) -> pl.DataFrame:
    row = pl.col("row")
    step, step_s = row // _STEP_ROWS % 4, row % _STEP_ROWS + 1.0
    done = step_s / _STEP_ROWS
    current_a = step.replace_strict([0, 1, 2, 3], [-1.8, 0.0, 1.8, 0.0])
    step_ah = 1.8 * _STEP_ROWS / 3600
    discharged_ah = pl.when(step == 0).then(done).otherwise(1.0) * step_ah
    charged_ah = pl.when(step == 2).then(done).otherwise((step == 3).cast(pl.Float64)) * step_ah
    soc = 1 + (charged_ah - discharged_ah) / CAPACITY_AH
    noise = [row.hash(seed) % 1000 / 1000 - 0.5 for seed in range(4)]
    time_s = row + 1 + (noise[0] / 500).round(4)
    moment = pl.lit(datetime(2024, 9, 20)) + pl.duration(
        milliseconds=(time_s * 1000).cast(pl.Int64)
    )
    columns = {
        "Data Point": row + 1,
        "Date Time": moment.dt.strftime("%m/%d/%Y %H:%M:%S%.3f"),
        "Test Time (s)": time_s.round(4),
        "Step Time (s)": (step_s + noise[0] / 500).round(4),
        "Cycle Index": row // (4 * _STEP_ROWS) + 1,
        "Step Index": step + 1,
        "Current (A)": (current_a * (1 + noise[1] / 1000)).round(6) + 0.0,
        "Voltage (V)": (3.2 + 0.98 * soc + 0.01 * current_a + noise[2] / 1000).round(6),
        "Charge Capacity (Ah)": charged_ah.round(6),
        "Discharge Capacity (Ah)": discharged_ah.round(6),
        "Charge Energy (Wh)": (3.8 * charged_ah).round(4),
        "Discharge Energy (Wh)": (3.7 * discharged_ah).round(4),
        "Aux_Temperature_1 (C)": (25 + current_a.abs() * done + noise[3] / 10).round(3),
    }
    return pl.select(row=pl.int_range(start, stop)).select(**columns)


def measure(command: list[str | Path], folder: Path) -> Cost:
    """Run a command to its end. Peak memory needs `wait4`, so this runs on Linux and macOS."""
    # As after an ordinary install, modules are not compiled anew at every start.
    variables = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=variables, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise SystemExit(output.read().decode(errors="replace"))
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_mb)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--peers", type=Path, help="a Python that has PyProBE")
    parser.add_argument("--batterydf", action="store_true", help="also time it, once: it is slow")
    options = parser.parse_args()

    tools = {
        "socpipe convert": [*SOCPIPE, "convert"],
        "bare polars": [sys.executable, "-c", POLARS],
    }
    if options.peers:
        tools["PyProBE"] = [options.peers.absolute(), "-c", PYPROBE]
        if options.batterydf:
            tools["batterydf"] = [options.peers.absolute(), "-c", BATTERYDF]
    costs = {name: [] for name in tools}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log, out = folder / "arbin.csv", folder / "out.parquet"
        # A child starts with its parent's peak memory on record, so this process must stay small.
        with ProcessPoolExecutor(1, get_context("spawn")) as writer:
            writer.submit(write_arbin_csv, log, options.rows).result()
        print(
            f"{options.rows:,} rows, {log.stat().st_size / 1e6:,.0f} MB; median of {options.runs}\n"
        )
        for run in range(options.runs):
            for tool, command in tools.items():
                if tool != "batterydf" or run == 0:
                    costs[tool].append(measure([*command, log, out], folder))
                    if pl.scan_parquet(out).select(pl.len()).collect().item() != options.rows:
                        raise SystemExit(f"{tool} did not write every row.")
                    out.unlink()

    ours_s = statistics.median(cost.wall_s for cost in costs["socpipe convert"])
    print(
        "| Tool | Time (s) | Times socpipe's | CPU (s) | Peak memory (MB) |\n|---|---|---|---|---|"
    )
    for tool, runs in costs.items():
        wall_s, cpu_s, peak_mb = map(statistics.median, zip(*map(astuple, runs), strict=True))
        print(f"| {tool} | {wall_s:.2f} | {wall_s / ours_s:.2f} | {cpu_s:.2f} | {peak_mb:,.0f} |")


if __name__ == "__main__":
    main()
