"""How well one cell's capacity is forecast, against a straight line.

    python -m benchmarks.health             origins at every 5% from 20 to 85% of each record
    python -m benchmarks.health --sparse    origins at 40, 60 and 80%

Each laboratory is scored with a prior that is fitted without it, which takes some minutes. Data:
those of benchmarks/fleet.py; CALCE (CS2); Saha and Goebel, NASA Ames (B000x).
"""

import argparse
from collections.abc import Iterator

import numpy as np
import polars as pl

from benchmarks.fade_prior import prior_without, read_cells
from benchmarks.fleet import life_scores, print_lines, until
from socpipe.ageing.forecast import Forecast

# Laboratory -> its tables, their rating in Ah, the share of it that ends a life, cycles ahead.
LABORATORIES = {
    "hust": ("fade/hust/*", 1.1, 0.82, 100),
    "severson": ("fade/severson*/*", 1.1, 0.86, 100),
    "tju": ("fade/tju*/*", 3.5, 0.78, 100),
    "xjtu": ("fade/xjtu*/*", 2.0, 0.82, 100),
    "CALCE": ("capacity_tables/CS2*", 1.1, 0.8, 100),
    "NASA": ("capacity_tables/B00*", 2.0, 0.8, 30),
}


def cases(name: str, percents: range, with_sisters: bool) -> Iterator[dict[str, object]]:
    tables, rated_ah, end_of_life, ahead = LABORATORIES[name]
    cells = read_cells(tables, rated_ah)
    for cell in cells:
        curve, life = cell.curve, cell.curve.passed_at(rated_ah * end_of_life)
        sisters = [each for each in cells if each is not cell and with_sisters]
        for origin in (int(percent * curve.cycles[-1]) // 100 for percent in percents):
            forecast = Forecast(until(cell, origin), sisters, rated_ah * end_of_life)
            later = curve[(curve.cycles > origin) & (curve.cycles <= origin + ahead)]
            median_ah, lower_ah, upper_ah = forecast.capacity_ah(later.cycles)
            line_ah, true_ah = forecast.cell.curve.straight_line(later.cycles), later.capacity_ah
            yield {
                "rmse_ah": np.sqrt(np.mean((median_ah - true_ah) ** 2)),
                "line_rmse_ah": np.sqrt(np.mean((line_ah - true_ah) ** 2)),
                "coverage": np.mean((lower_ah <= true_ah) & (true_ah <= upper_ah)),
                "width_ah": np.mean(upper_ah - lower_ah),
                **(life_scores(forecast, origin, life) if life and origin < 0.7 * life else {}),
            }


def line_of(name: str, percents: range, with_sisters: bool) -> dict[str, str]:
    """Each RMSE is the mean of the origins' own."""
    with prior_without(name):
        results = pl.DataFrame(cases(name, percents, with_sisters), infer_schema_length=None)
    mean = results.mean().row(0, named=True)
    return {
        "Cells": name + (", with sisters" if with_sisters else ""),
        "RMSE (mAh)": f"{1000 * mean['rmse_ah']:.1f}",
        "Over the line's": f"{mean['rmse_ah'] / mean['line_rmse_ah']:.2f}",
        "Band covers": f"{mean['coverage']:.0%}",
        "Its width (mAh)": f"{1000 * mean['width_ah']:.0f}",
        "Error of the life": f"{mean['error']:.0%}" if "error" in mean else "–",
        "Interval covers": f"{mean['covered']:.0%}" if "error" in mean else "–",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sparse", action="store_true", help="3 origins a cell instead of 14")
    percents = range(40, 100, 20) if parser.parse_args().sparse else range(20, 90, 5)
    rows = [*((name, False) for name in LABORATORIES), ("CALCE", True), ("NASA", True)]
    print_lines([line_of(name, percents, with_sisters) for name, with_sisters in rows])


if __name__ == "__main__":
    main()
