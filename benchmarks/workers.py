"""Time ingest and training without Dask and on one and two workers, and find what a log costs.

python benchmarks/workers.py [--logs 48] [--effort 0.3] [other flags of `socpipe run`]
"""

import argparse
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from convert import SOCPIPE, Cost, measure

from socpipe import columns
from socpipe.flows.own_server import NO_TELEMETRY, own_server
from socpipe.flows.server import environment
from socpipe.pipeline.retraining import Plan
from socpipe.simulation import SimulatedCell, simulate
from socpipe.storage import Workspace

ROWS_A_LOG = 100_000
LARGE_LAB_LOGS = 10_000
TEMPERATURES_C = (0, 10, 25, 40)


@dataclass(frozen=True)
class Trial:
    workspace: Workspace
    ingest: Cost
    retrain: Cost

    @property
    def weights(self) -> dict[str, str]:
        models = self.workspace.models
        return {id: models.lineage(id).files["weights.safetensors"] for id in models.ids()}

    def megabytes(self, folder: str) -> float:
        files = self.workspace.store.path(folder).rglob("*")
        return sum(path.stat().st_size for path in files if path.is_file()) / 1e6


def write_log(path: Path, seed: int) -> None:
    """A simulated drive as CSV, interpolated to the 10 Hz or so of a real cycler."""
    slow = simulate("mixed", TEMPERATURES_C[seed % len(TEMPERATURES_C)], seed=seed)
    slow = slow.drop(columns.REFERENCE_SOC)
    time_s = np.linspace(0, slow[columns.TIME][-1], ROWS_A_LOG)
    fast = {name: np.interp(time_s, slow[columns.TIME], slow[name]) for name in slow.columns}
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(fast).write_csv(path, float_precision=5)


def try_with(folder: Path, logs: Path, flags: list[str], workers: int = 0) -> Trial:
    workspace = Workspace.create(folder / "workspace")
    dask = f"dask = {workers}" if workers else ""
    workspace.settings_path.write_text(f"capacity_ah = {SimulatedCell().capacity_ah}\n{dask}\n")
    ingest = measure([*SOCPIPE, "ingest", logs], folder)
    return Trial(workspace, ingest, measure([*SOCPIPE, "run", *flags], folder))


def print_workers(trials: dict[str, Trial]) -> None:
    alone, one = trials["No Dask"], trials["One worker"]
    print("| Tasks run on | Ingest | Speed | Retraining | Speed | Weights |")
    print("|---|---:|---:|---:|---:|---|")
    for name, trial in trials.items():
        ingest_s, retrain_s = trial.ingest.wall_s, trial.retrain.wall_s
        print(
            f"| {name} | {ingest_s:.0f} s | {one.ingest.wall_s / ingest_s:.2f}× "
            f"| {retrain_s:.0f} s | {one.retrain.wall_s / retrain_s:.2f}× "
            f"| {'identical' if trial.weights == alone.weights else 'DIFFERENT'} |"
        )


def print_costs(few: Trial, many: Trial, further_logs: int) -> None:
    """The difference between two sizes leaves out start-up and the fixed training budgets."""

    def planning_s(trial: Trial) -> float:
        started_s = time.process_time()
        Plan(trial.workspace, trial.workspace.settings())
        return time.process_time() - started_s

    planning_s(few)
    costs = {
        "Ingest, CPU": (lambda t: t.ingest.cpu_s, "s", 60, "min"),
        "Lake on disk": (lambda t: t.megabytes("lake"), "MB", 1e3, "GB"),
        "Reading the catalogue, CPU": (lambda t: 1e3 * planning_s(t), "ms", 1e3, "s"),
        "Retraining, CPU": (lambda t: t.retrain.cpu_s, "s", 3600, "h"),
        "Retraining, peak memory": (lambda t: t.retrain.peak_mb, "MB", 1e3, "GB"),
        "Scores and report on disk": (
            lambda t: 1e3 * (t.megabytes("scores") + t.megabytes("reports")),
            "KB",
            1e3,
            "MB",
        ),
    }
    print(
        f"\n| Cost | Each further log | {LARGE_LAB_LOGS:,} logs, by proportion |\n|---|---:|---:|"
    )
    for name, (of, unit, divisor, large_unit) in costs.items():
        each = (of(many) - of(few)) / further_logs
        print(
            f"| {name} | {each:.3g} {unit} | {each * LARGE_LAB_LOGS / divisor:.3g} {large_unit} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=48)
    parser.add_argument("--effort", default="0.3")
    options, run_flags = parser.parse_known_args()
    flags = ["--effort", options.effort, *run_flags]
    few_logs = options.logs // 4
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        logs = folder / "logs"
        for seed in range(options.logs):
            write_log(logs / ("few" if seed < few_logs else "more") / f"drive{seed}.csv", seed)
        with (
            environment(NO_TELEMETRY),
            own_server(Workspace.create(folder / "server")) as url,
            environment({"PREFECT_API_URL": url}),
        ):
            try_with(folder / "compiling", logs / "few", [*flags, "--effort", "0.01"])
            few = try_with(folder / "few", logs / "few", flags)
            trials = {
                title: try_with(folder / str(workers), logs, flags, workers)
                for workers, title in enumerate(("No Dask", "One worker", "Two workers"))
            }
        print(f"{options.logs} logs of {ROWS_A_LOG:,} rows, on {os.cpu_count()} cores\n")
        print_workers(trials)
        print_costs(few, trials["No Dask"], options.logs - few_logs)


if __name__ == "__main__":
    main()
