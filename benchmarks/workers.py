"""Time a search on two Dask workers against one core, or a whole run on a large lab.

python benchmarks/workers.py dask [--trials 4]     about ten minutes on one core
python benchmarks/workers.py scale [--logs 1000]   100 million rows; needs 10 GB of temporary disk
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from convert import SOCPIPE, Cost, measure
from ingest import in_own_process, running_server

from socpipe import columns
from socpipe.flows import NO_TELEMETRY
from socpipe.services import environment
from socpipe.simulation import SimulatedCell, simulate
from socpipe.storage import Workspace

ROWS_A_LOG = 100_000
TEMPERATURES_C = (0, 10, 25, 40)
ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def write_logs(folder: Path, logs: int) -> None:
    """Simulated drives as CSV, interpolated to the 10 Hz or so of a real cycler."""
    folder.mkdir()
    for seed in range(logs):
        slow = simulate("mixed", TEMPERATURES_C[seed % len(TEMPERATURES_C)], seed=seed)
        slow = slow.drop(columns.REFERENCE_SOC)
        time_s = np.linspace(0, slow[columns.TIME][-1], ROWS_A_LOG)
        fast = {name: np.interp(time_s, slow[columns.TIME], slow[name]) for name in slow.columns}
        pl.DataFrame(fast).write_csv(folder / f"drive{seed}.csv", float_precision=5)


def new_workspace(folder: Path, settings: str = "") -> Workspace:
    workspace = Workspace.create(folder / "workspace")
    text = f"capacity_ah = {SimulatedCell().capacity_ah}\n{settings}\n"
    workspace.store.write("socpipe.toml", text.encode())
    return workspace


def compare_workers(folder: Path, logs: int, flags: list[str]) -> None:
    in_own_process(write_logs, folder / "logs", logs)

    def search(name: str, settings: str, flags: list[str]) -> tuple[Cost, list[str]]:
        workspace = new_workspace(folder / name, settings)
        measure([*SOCPIPE, "ingest", folder / "logs"], folder / name)
        with environment(ONE_THREAD):
            cost = measure([*SOCPIPE, "search", *flags], folder / name)
        return cost, workspace.store.keys("trials")

    search("compiling", "", [*flags, "--trials", "1", "--effort", "0.01"])
    alone, folds = search("alone", "", flags)
    shared, same_folds = search("shared", "dask = 2", flags)
    print(f"{len(folds)} and {len(same_folds)} folds on {logs} logs, on {os.cpu_count()} cores\n")
    print("| Tasks run on | Time | Speed |\n|---|---:|---:|")
    for name, cost in (("One core", alone), ("Two Dask workers", shared)):
        print(f"| {name} | {cost.wall_s:.0f} s | {alone.wall_s / cost.wall_s:.2f}× |")


def run_at_scale(folder: Path, logs: int, flags: list[str]) -> None:
    in_own_process(write_logs, folder / "logs", logs)
    workspace = new_workspace(folder)
    print(f"{logs * ROWS_A_LOG:,} rows in {logs:,} logs, on {os.cpu_count()} cores\n")
    print("| Step | Time | CPU | Peak memory |\n|---|---:|---:|---:|")
    for name, command in {
        "Ingest": ["ingest", "logs"],
        "Ingest, with nothing new": ["ingest", "logs"],
        "Retraining": ["run", *flags],
        "Retraining, with nothing new": ["run", *flags],
    }.items():
        cost = measure([*SOCPIPE, *command], folder)
        figures = f"{cost.wall_s:,.0f} s | {cost.cpu_s:,.0f} s | {cost.peak_mb:,.0f} MB"
        print(f"| {name} | {figures} |", flush=True)
    for kept in ("lake", "models", "scores", "reports"):
        sizes = (stamp.size for stamp in workspace.store.listing(kept).values())
        print(f"{kept}: {sum(sizes) / 1e6:,.1f} MB")
    if last := workspace.runs.last():
        print(last.logs, {name: round(model.rmse_pct, 2) for name, model in last.models.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["dask", "scale"])
    parser.add_argument("--logs", type=int)
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name, environment(NO_TELEMETRY):
        folder = Path(name)
        with running_server(folder):
            if options.what == "dask":
                compare_workers(folder, options.logs or 12, ["--trials", "4", *flags])
            else:
                run_at_scale(folder, options.logs or 1000, flags)


if __name__ == "__main__":
    main()
