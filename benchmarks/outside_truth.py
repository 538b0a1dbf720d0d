"""`fused` and a textbook dual Kalman filter on a cell that PyBaMM simulates.

python -m benchmarks.outside_truth [--models FOLDER]    # needs `pip install pybamm`

Both learn from the young cell's lab tests, labelled by counting. Both are scored against the
simulation's own SoC and capacity.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import socpipe
from benchmarks import dual_filter, pybamm_cell
from benchmarks.cases import fitted
from benchmarks.datasets import as_test
from benchmarks.left_out import left_out
from benchmarks.pybamm_cell import CAPACITY_AH, Log
from socpipe import columns
from socpipe.evaluation.metrics import Run
from socpipe.history import TrainingData
from socpipe.settings import Settings
from socpipe.signals import time_weights_s

HEADER = ["Run", "Estimator", "RMSE", "First third", "Last third", "Covers, %", "Capacity error, %"]


def frame_of(log: Log) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(columns.REQUIRED, log[:3], strict=True)))


def figures(log: Log, found: pl.DataFrame) -> list[str]:
    weights_s = time_weights_s(log.time_s)
    estimate = found.select("soc", "soc_lower", "soc_upper").to_numpy().T
    run = Run(log.time_s, log.soc, *estimate, weights_s, fits=weights_s >= 0)
    third = 3 * np.arange(len(weights_s)) // len(weights_s)
    whole, first, last = (run.only(rows).metrics for rows in (third < 3, third == 0, third == 2))
    error = found["capacity_ah"].to_numpy() / log.capacity_ah - 1
    capacity_pct = 100 * np.sqrt(np.average(error**2, weights=weights_s))
    rmses = [f"{each.rmse_pct:.2f}" for each in (whole, first, last)]
    return [*rmses, f"{100 * whole.coverage:.0f}", f"{capacity_pct:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="Keep the network here, and reuse it.")
    arguments = parser.parse_args()
    tests = [
        as_test(f"lab {k}", socpipe.label(frame_of(log), CAPACITY_AH), CAPACITY_AH)
        for k, log in enumerate(pybamm_cell.lab_tests())
    ]
    data = TrainingData(tests[:6], tests[6:], CAPACITY_AH)
    with TemporaryDirectory() as scratch, left_out("lg_m50"):
        kept = arguments.models or Path(scratch)
        fused = fitted("fused", data, Settings(), kept, "pybamm")["fused"]
    circuit = dual_filter.identify(tests)

    month = pybamm_cell.month(seed=11)
    runs = {
        "30 days, 0.01C offset": month._replace(current_a=month.current_a + 0.01 * CAPACITY_AH),
        "A life, to 81%": pybamm_cell.life(seed=12),
    }
    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|")
    for title, log in runs.items():
        # The baseline gets its best noise for each run, which flatters it.
        baselines = (dual_filter.run(circuit, noise, *log[:3]) for noise in dual_filter.NOISES)
        rows = {
            "`fused`": figures(log, fused.estimate(frame_of(log), health=True)),
            "Dual EKF": min((figures(log, each) for each in baselines), key=lambda f: float(f[0])),
        }
        for name, row in rows.items():
            print("| " + " | ".join([title, name, *row]) + " |", flush=True)


if __name__ == "__main__":
    main()
