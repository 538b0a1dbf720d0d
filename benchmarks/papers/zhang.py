"""Zhang, Zhang and Tian: capacity fade of two CALCE cells, over their first 650 cycles."""

import os
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.papers.zhang_gp import score_split, split
from socpipe.ageing.assess import assess_health
from socpipe.ageing.curve import CurveFit, FadeCurve, fit_curves, fit_family
from socpipe.ageing.tables import read_capacity_table
from socpipe.settings import Settings

DATA = Path(os.environ.get("SOCPIPE_DATA", Path(__file__).parents[3] / "shared" / "data"))
RATED_AH = 1.1
LAST_CYCLE = 650

# RMSE in Ah, from the paper's tables I to IV.
PUBLISHED_FITS = {
    "CS2_34": {"polynomial": 0.01138, "exponential": 0.01014, "trigonometric": 0.01043},
    "CS2_37": {"polynomial": 0.01094, "exponential": 0.007948, "trigonometric": 0.007901},
}
PUBLISHED_FORECASTS = {
    "CS2_34": {"Matérn": 0.01494, "Matérn + periodic": 0.01488},
    "CS2_37": {"Matérn": 0.01071, "Matérn + periodic": 0.00896},
}
ORDERS = {
    "polynomial": "cubic",
    "exponential": "three Gaussian terms, as the paper's SSE and RMSE imply nine parameters",
    "trigonometric": "three harmonics",
}


def rows() -> list[dict[str, str]]:
    return [row for cell in PUBLISHED_FITS for row in _rows_of(cell)]


def _fit_gaussians(curve: FadeCurve) -> CurveFit:
    age = curve.age(curve.cycles)

    def basis(shape: np.ndarray) -> np.ndarray:
        return np.exp(-(((age[:, None] - shape[:3]) * shape[3:]) ** 2))

    starts = [(*centres, 2, 2, 2) for centres in combinations((-0.3, 0, 0.3, 0.6, 0.9), 3)]
    fits = (fit_family("exponential", basis, [start], curve.capacity_ah) for start in starts)
    return min(fits, key=lambda fit: fit.sse)


def _rows_of(cell: str) -> list[dict[str, str]]:
    cycles = read_capacity_table(DATA / "capacity_tables" / f"{cell}.csv", RATED_AH)
    curve = cycles.curve(LAST_CYCLE)
    origin = int(split(curve)[0].cycles[-1])
    settings = Settings(capacity_ah=RATED_AH, last_cycle=origin, horizon=LAST_CYCLE - origin)
    default = f"{assess_health(cycles, settings).hindsight.rmse_ah:.4f} Ah"

    def row(experiment: str, published: float, ours: float, default: str, remark: str):
        return {
            "paper": "Zhang et al.",
            "experiment": experiment,
            "data": f"{cell}, first {LAST_CYCLE} cycles",
            "published": f"{published:.4f} Ah",
            "recipe": f"{ours:.4f} Ah",
            "default": default,
            "remark": remark,
        }

    found = []
    polynomial, _, trigonometric = fit_curves(curve)
    for fit in (polynomial, _fit_gaussians(curve), trigonometric):
        remark = f"SSE {fit.sse:.4f}, R² {fit.r2:.4f}; {ORDERS[fit.family]}"
        published = PUBLISHED_FITS[cell][fit.family]
        found.append(row(f"{fit.family} fit, RMSE", published, fit.rmse_ah, "", remark))
    for kernel, published in PUBLISHED_FORECASTS[cell].items():
        score = score_split(curve, periodic="periodic" in kernel)
        remark = f"MAE {score.mae_ah:.4f} Ah; the paper gives no orders: cubic mean, Matérn 3/2"
        found.append(row(f"{kernel} GP, 80/20, RMSE", published, score.rmse_ah, default, remark))
    return found


if __name__ == "__main__":
    for each in rows():
        print(" | ".join(each.values()))
