"""Vinoth Kumar et al. 2024: five kernels at four temperatures, on the LG HG2 cell."""

from benchmarks.datasets import LG_HG2, load, split
from benchmarks.papers.runs import Experiment, run_default, run_recipe
from benchmarks.papers.table import Row

FOLDERS = {-10: "n10degC", 0: "0degC", 10: "10degC", 25: "25degC"}
HOLDOUT = ("*UDDS*", "*US06*")
# RMSE, from its conclusion.
PUBLISHED = {
    "matern52": "under 2.0",
    "squared_exponential": "about 2.5",
    "rational_quadratic": "about 2.5",
    "matern32": "not given",
    "exponential": "not given",
}


def rows(effort: float) -> list[Row]:
    tests = load(LG_HG2, *(f"{folder}/*" for folder in FOLDERS.values()))
    data, held_out = split(tests, *HOLDOUT)
    cases = {f"{c} °C": [test for test in held_out if test.temperature_c == c] for c in FOLDERS}
    experiment = Experiment(data, cases, effort, LG_HG2.cell_type)
    default = run_default(experiment)

    found = []
    for kernel, published in PUBLISHED.items():
        is_preset = kernel == "matern52"
        smaller = {} if is_preset else {"restarts": 0}
        recipe = run_recipe(experiment, "vinoth2024", kernel=kernel, **smaller)
        remark = default.as_default if is_preset else "no restarts"
        figures = (published, recipe.figures("rmse_pct"), default.figures("rmse_pct"))
        found.append(Row(f"`{kernel}`", "LG HG2", *figures, remark))
    return found
