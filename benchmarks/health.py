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

from socpipe.health import Cycles, HealthRecord, assess_health, read_capacity_table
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


def cases(shares: list[float]) -> Iterator[dict[str, object]]:
    for family, (rated_ah, ahead, cells) in FAMILIES.items():
        whole = {cell: read_capacity_table(table(cell), rated_ah) for cell in cells}
        for cell in cells:
            final = assess_health(whole[cell], Settings(capacity_ah=rated_ah))
            others = [whole[other] for other in cells if other != cell]
            for origin in (int(share * final.last_cycle) for share in shares):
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
    }


def life_scores(record: HealthRecord, left: int) -> dict[str, object]:
    life = record.remaining_life
    if left <= 0 or life.status == "passed":
        return {}
    lower, median, upper = (each or LIFE_HORIZON for each in (life.lower, life.median, life.upper))
    return {"life_error": abs(median - left), "life_covered": lower <= left <= upper}


def summary(results: pl.DataFrame, by: pl.Expr) -> pl.DataFrame:
    """Each RMSE is the mean of the origins' own. Life is scored at origins before its end."""
    rmse, line = pl.mean("rmse_ah"), pl.mean("line_rmse_ah")
    return results.group_by("sisters", by.alias("cells"), maintain_order=True).agg(
        origins=pl.len(),
        rmse_ah=rmse,
        line_rmse_ah=line,
        ratio=rmse / line,
        coverage=pl.mean("coverage"),
        lives=pl.count("life_error"),
        median_life_error=pl.median("life_error"),
        life_coverage=pl.mean("life_covered"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dense", action="store_true", help="14 origins a cell instead of 3")
    shares = list(np.arange(20, 90, 5) / 100) if parser.parse_args().dense else [0.4, 0.6, 0.8]
    if not (DATA / "capacity_tables").is_dir():
        sys.exit(f"No capacity tables in {DATA}. Set SOCPIPE_DATA.")
    results = pl.DataFrame(cases(shares), infer_schema_length=None)
    groups = (pl.col("cell"), pl.col("family"), pl.lit("all"))
    summaries = pl.concat(summary(results, by) for by in groups)
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160, float_precision=4):
        pl.Config.set_tbl_formatting("MARKDOWN")
        pl.Config.set_tbl_hide_column_data_types().set_tbl_hide_dataframe_shape()
        print(summaries.sort("sisters", maintain_order=True))


if __name__ == "__main__":
    main()
