"""Time `socpipe plot` beside `socpipe convert`, each as a whole process, on the same log."""

import argparse
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple
from multiprocessing import get_context
from pathlib import Path

from convert import CAPACITY_AH, SOCPIPE, measure, write_arbin_csv


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()

    calls = {"convert": ["log.csv", "out.parquet"], "plot": ["log.csv", "--out", "out.html"]}
    costs = {command: [] for command in calls}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child starts with its parent's peak memory on record, so this process must stay small.
        with ProcessPoolExecutor(1, get_context("spawn")) as writer:
            writer.submit(write_arbin_csv, folder / "log.csv", options.rows).result()
        for _ in range(options.runs):
            for command, arguments in calls.items():
                call = [*SOCPIPE, command, *arguments, f"--capacity-ah={CAPACITY_AH}"]
                costs[command].append(measure(call, folder))
        page_mb = (folder / "out.html").stat().st_size / 1e6

    print(f"{options.rows:,} rows; median of {options.runs}; the page has {page_mb:.1f} MB\n")
    print(
        "| Command | Time (s) | Times convert's | CPU (s) | Peak memory (MB) |\n" + "|---" * 5 + "|"
    )
    convert_s = statistics.median(cost.wall_s for cost in costs["convert"])
    for command, runs in costs.items():
        wall_s, cpu_s, peak_mb = map(statistics.median, zip(*map(astuple, runs), strict=True))
        ratio = wall_s / convert_s
        print(f"| {command} | {wall_s:.2f} | {ratio:.2f} | {cpu_s:.2f} | {peak_mb:,.0f} |")


if __name__ == "__main__":
    main()
