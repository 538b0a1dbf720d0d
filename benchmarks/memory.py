"""Retraining's peak memory on a lake of some tests, and on one of ten times as many.

python benchmarks/memory.py                  30 and 300 simulated drives of about 100,000 rows
python benchmarks/memory.py --model ekf      the cheapest run, where the data's share is largest
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from convert import SOCPIPE, measure
from ingest import in_own_process

from socpipe import columns
from socpipe.simulation import SimulatedCell, simulate

TEMPERATURES_C = (0, 10, 25, 40)
ROWS_A_LOG = 100_000


def write_logs(folder: Path, count: int) -> None:
    """The simulated second is filled in, as a faster logger would."""
    folder.mkdir(exist_ok=True)
    for seed in range(count):
        log = simulate("mixed", TEMPERATURES_C[seed % len(TEMPERATURES_C)], seed=seed)
        names = [*columns.REQUIRED, columns.SURFACE_TEMPERATURE, columns.AMBIENT_TEMPERATURE]
        time_s = np.linspace(0, log[columns.TIME][-1], ROWS_A_LOG)
        fast = {name: np.interp(time_s, log[columns.TIME], log[name]) for name in names}
        pl.DataFrame(fast).write_parquet(folder / f"{seed}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=30)
    parser.add_argument("--model", action="append", default=[])
    parser.add_argument("--effort", default="1")
    asked = parser.parse_args()
    capacity = ["--capacity-ah", str(SimulatedCell().capacity_ah)]
    options = [*capacity, "--effort", asked.effort, *(f"--model={name}" for name in asked.model)]

    print("| Tests | Rows | Time (s) | Peak memory (MB) | Ratio |\n|---|---|---|---|---|")
    least_mb = None
    for tests in asked.tests, 10 * asked.tests:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            in_own_process(write_logs, folder / "logs", tests)
            measure([*SOCPIPE, "ingest", folder / "logs", *capacity], folder)
            cost = measure([*SOCPIPE, "run", *options], folder)
        least_mb = least_mb or cost.peak_mb
        print(
            f"| {tests} | {tests * ROWS_A_LOG:,} | {cost.wall_s:.0f} | {cost.peak_mb:.0f} | "
            f"{cost.peak_mb / least_mb:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
