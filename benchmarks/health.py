"""How well capacity fade is forecast on six public cells, against a straight line.

    python benchmarks/health.py            origins at 40, 60 and 80% of each cell's recorded life
    python benchmarks/health.py --dense    origins at every 5% from 20 to 85%

Data: CALCE (CS2) and Saha and Goebel, NASA Ames (B000x), in SOCPIPE_DATA/capacity_tables.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from socpipe.ageing import Cycles, HealthRecord, assess_health, read_capacity_table
from socpipe.settings import Settings

DATA = Path(os.environ.get("SOCPIPE_DATA", Path(__file__).parents[2] / "shared" / "data"))
# Family -> rated capacity in Ah, cycles ahead, and cells. A cell's sisters are the rest of these.
FAMILIES = {
    "CALCE": (1.1, 100, ("CS2_33", "CS2_34", "CS2_35", "CS2_37")),
    "NASA": (2.0, 30, ("B0005", "B0006")),
}
LIFE_HORIZON = 2000


def table(cell: str) -> Path:
    return DATA / "capacity_tables" / f"{cell}.csv"


def cases(percents: range) -> Iterator[dict[str, object]]:
    for family, (rated_ah, ahead, cells) in FAMILIES.items():
        whole = {cell: read_capacity_table(table(cell), rated_ah) for cell in cells}
        for cell in cells:
            final = assess_health(whole[cell], Settings(capacity_ah=rated_ah))
            others = [whole[other] for other in cells if other != cell]
            for origin in (percent * final.last_cycle // 100 for percent in percents):
                cycles = read_capacity_table(table(cell), rated_ah, origin)
                settings = Settings(capacity_ah=rated_ah, last_cycle=origin, horizon=LIFE_HORIZON)
                for sisters in ([], others):
                    record = assess_health(cycles, settings, sisters)
                    yield (
                        {"sisters": bool(sisters), "family": family, "cell": cell}
                        | capacity_scores(record, whole[cell], ahead)
                        | life_scores(record, final.remaining_life.passed_at_cycle - origin)
                    )


def capacity_scores(record: HealthRecord, whole: Cycles, ahead: int) -> dict[str, float]:
    curve, origin = whole.curve(), record.last_cycle
    recent = curve[(curve.cycles > origin - 100) & (curve.cycles <= origin)]
    later = curve[(curve.cycles > origin) & (curve.cycles <= origin + ahead)]
    line_ah = np.polyval(np.polyfit(recent.cycles, recent.capacity_ah, 1), later.cycles)
    rows = [record.forecast[int(cycle) - origin - 1] for cycle in later.cycles]
    mean_ah, lower_ah, upper_ah = np.transpose(
        [(r.capacity_ah, r.lower_ah, r.upper_ah) for r in rows]
    )
    return {
        "rmse_ah": np.sqrt(np.mean((mean_ah - later.capacity_ah) ** 2)),
        "line_rmse_ah": np.sqrt(np.mean((line_ah - later.capacity_ah) ** 2)),
        "coverage": np.mean((lower_ah <= later.capacity_ah) & (later.capacity_ah <= upper_ah)),
        "width_ah": np.mean(upper_ah - lower_ah),
    }


def life_scores(record: HealthRecord, left: int) -> dict[str, object]:
    life = record.remaining_life
    if left <= 0 or life.status == "passed":
        return {}
    lower, median, upper = (each or LIFE_HORIZON for each in (life.lower, life.median, life.upper))
    return {"life_error": abs(median - left), "life_covered": lower <= left <= upper}


def line_of(results: pl.DataFrame, cells: str) -> dict[str, str]:
    """Each RMSE is the mean of the origins' own. Life is scored at origins before its end."""
    mean = results.mean().row(0, named=True)
    lives = results.drop_nulls("life_error")
    return {
        "Cells": cells,
        "Sisters": "yes" if mean["sisters"] else "no",
        "RMSE (Ah)": f"{mean['rmse_ah']:.4f}",
        "Line (Ah)": f"{mean['line_rmse_ah']:.4f}",
        "Ratio": f"{mean['rmse_ah'] / mean['line_rmse_ah']:.2f}",
        "Band covers": f"{mean['coverage']:.0%}",
        "Band's width (Ah)": f"{mean['width_ah']:.3f}",
        "Life: median error (cycles)": f"{lives['life_error'].median():.0f}" if len(lives) else "–",
        "Life: interval covers": f"{lives['life_covered'].sum()} of {len(lives)}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dense", action="store_true", help="14 origins a cell instead of 3")
    percents = range(20, 90, 5) if parser.parse_args().dense else range(40, 100, 20)
    if not (DATA / "capacity_tables").is_dir():
        sys.exit(f"No capacity tables in {DATA}. Set SOCPIPE_DATA.")
    results = pl.DataFrame(cases(percents), infer_schema_length=None)
    lines = []
    for part in results.partition_by("sisters"):
        lines += [line_of(part.filter(family=family), family) for family in FAMILIES]
        lines.append(line_of(part, "all six"))
    for cells in (lines[0], ["---"] * len(lines[0]), *(line.values() for line in lines)):
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
