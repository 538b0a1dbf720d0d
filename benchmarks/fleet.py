"""How well a cell's life is forecast from its sisters, leaving one cell out within each family.

    python -m benchmarks.fleet            accuracy, beside the sisters' median and a tree model
    python -m benchmarks.fleet --scarce   accuracy with few, unfinished or no sisters
    python -m benchmarks.fleet --speed    `socpipe fleet` on a hundred tables

Each family is scored with a prior that is fitted without its laboratory, which takes some minutes.
Data, in SOCPIPE_DATA/fade: Ma et al. 2022 (hust), Severson et al. 2019, Zhu et al. 2022 (tju) and
Wang et al. 2024 (xjtu), as prepared by Wang et al. 2024.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.datasets import located
from benchmarks.fade_prior import prior_without, read_cells
from socpipe.ageing.curve import FadeCurve
from socpipe.ageing.forecast import Forecast
from socpipe.ageing.trend import Fade

# Family -> rated capacity in Ah, and the share of it at which life ends.
FAMILIES = {
    "hust": (1.1, 0.82),
    "severson_2017-05-12": (1.1, 0.86),
    "severson_2017-06-30": (1.1, 0.86),
    "severson_2018-04-12": (1.1, 0.86),
    "tju_nca_45c": (3.5, 0.78),
    "tju_ncm_45c": (3.5, 0.78),
    "xjtu_2c": (2.0, 0.82),
}
ORIGINS = ("cycle 100", "half the life")
# A forecast or a bound beyond so many lives counts as that many.
MOST_LIVES = 10

Sisters = Callable[[list[Fade], int], list[Fade]]


def until(cell: Fade, cycle: float) -> Fade:
    return Fade(cell.curve[cell.curve.cycles <= cycle], cell.rated_ah)


def stopped(sisters: list[Fade], share: float) -> list[Fade]:
    cycle = share * np.median([each.ages[-1] for each in sisters])
    return [until(each, cycle) for each in sisters]


SCARCE: dict[str, Sisters] = {
    "Three": lambda sisters, _: sisters[:3],
    "One": lambda sisters, _: sisters[:1],
    "All, stopped at 95% of the median record": lambda sisters, _: stopped(sisters, 0.95),
    "All, stopped at 70% of it": lambda sisters, _: stopped(sisters, 0.7),
    "All, no older than the cell": lambda sisters, origin: [until(s, origin) for s in sisters],
    "None": lambda sisters, _: [],
}


def life_scores(forecast: Forecast, origin: int, life: int) -> dict[str, object]:
    left = forecast.remaining_life(origin, MOST_LIVES * life - origin)
    median, lower, upper = (
        (origin + (cycles or left.horizon)) / life
        for cycles in (left.median, left.lower, left.upper)
    )
    return {"error": abs(median - 1), "covered": lower <= 1 <= upper, "width": upper - lower}


def cases(chosen: Sisters | None = None) -> Iterator[dict[str, object]]:
    for family, (rated_ah, end_of_life) in FAMILIES.items():
        cells, threshold_ah = read_cells(f"fade/{family}/*", rated_ah), rated_ah * end_of_life
        lives = {cell: life for cell in cells if (life := cell.curve.passed_at(threshold_ah))}
        for cell, life in lives.items():
            place = cells.index(cell)
            others = cells[place + 1 :] + cells[:place]
            ended = [(each.curve, lives[each]) for each in others if each in lives]
            for name, origin in zip(ORIGINS, (100, life // 2), strict=True):
                if origin >= life:
                    continue
                past, sisters = until(cell, origin), chosen(others, origin) if chosen else others
                with prior_without(family):
                    scores = life_scores(Forecast(past, sisters, threshold_ah), origin, life)
                yield scores | {
                    "family": family,
                    "origin": name,
                    "median": abs(np.median([each for _, each in ended]) / life - 1),
                    "trees": 0.0 if chosen else abs(trees(past.curve, ended) / life - 1),
                }


def trees(past: FadeCurve, ended: list[tuple[FadeCurve, int]]) -> float:
    """The life by extremely randomised trees, trained on the sisters at ages near the cell's."""

    def features(curve: FadeCurve) -> list[float]:
        cycles, levels_ah = curve.cycles, curve.levels_ah()
        parts = (slice(-max(len(curve) // share, 5), None) for share in (1, 2, 4, 10))
        slopes = [np.polyfit(cycles[part], levels_ah[part], 1)[0] for part in parts]
        bend = np.polyfit(cycles, levels_ah, 2)[0]
        return [
            cycles[-1],
            levels_ah[0],
            levels_ah[-1],
            levels_ah.max() - levels_ah[-1],
            bend,
            *slopes,
        ]

    origin = past.cycles[-1]
    ages = origin * np.array([0.5, 0.8, 1, 1.25])
    rows = [(c[c.cycles <= age], life - age) for c, life in ended for age in ages if age < life]
    model = ExtraTreesRegressor(50, min_samples_leaf=2, random_state=0)
    model.fit([features(curve) for curve, _ in rows], np.log([left for _, left in rows]))
    return origin + float(np.exp(model.predict([features(past)])[0]))


def print_table(parts: dict[str, pl.DataFrame], heading: str, baselines: bool) -> None:
    lines = []
    for origin in ORIGINS:
        for name, part in parts.items():
            part = part.filter(origin=origin)
            mean = part.mean().row(0, named=True)
            line = {"From": origin, heading: name, "Cells": str(len(part))}
            line["Error"] = f"{mean['error']:.1%}"
            if baselines:
                line |= {
                    "Sisters' median": f"{mean['median']:.1%}",
                    "Trees": f"{mean['trees']:.1%}",
                }
            line |= {
                "Interval covers": f"{mean['covered']:.0%}",
                "Its width": f"{mean['width']:.2f}",
            }
            lines.append(line)
    print_lines(lines)


def print_lines(lines: list[dict[str, str]]) -> None:
    for cells in (lines[0], ["---"] * len(lines[0]), *(line.values() for line in lines)):
        print("|", " | ".join(cells), "|")


def time_a_hundred_tables() -> None:
    """Half of them are cut short, as cells still on test are. The workspace is new."""
    tables = sorted(located("fade").glob("*/*.csv"))
    with tempfile.TemporaryDirectory() as scratch:
        (cells := Path(scratch, "cells")).mkdir()
        for place, path in enumerate(tables[:100]):
            table = pl.read_csv(path)
            table.head(len(table) // (1 + place % 2)).write_csv(cells / path.name)
        command = [
            Path(sys.executable).with_name("socpipe"),
            "fleet",
            cells,
            "--capacity-ah",
            "1.1",
        ]
        command += ["--end-of-life", "0.86", "--workspace", Path(scratch, "workspace")]
        started_s = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        print(f"100 tables: {time.perf_counter() - started_s:.0f} s, Prefect's start included")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scarce", action="store_true")
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    if arguments.speed:
        time_a_hundred_tables()
    elif arguments.scarce:
        parts = {name: pl.DataFrame(cases(chosen)) for name, chosen in SCARCE.items()}
        print_table(parts, "Sisters", baselines=False)
    else:
        results = pl.DataFrame(cases())
        parts = {"all": results} | {family: results.filter(family=family) for family in FAMILIES}
        print_table(parts, "Family", baselines=True)


if __name__ == "__main__":
    main()
