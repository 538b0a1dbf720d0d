"""Ozcan et al. 2016: kernels of an exact GP, on the two parts of one short log."""

import numpy as np

from benchmarks.datasets import as_test, label_log, located
from benchmarks.papers.runs import Experiment, Outcome, run_default, run_recipe
from benchmarks.papers.table import Row
from socpipe import columns
from socpipe.history import LabelledTest, TrainingData
from socpipe.logs import read_log
from socpipe.settings import Settings
from socpipe.simulation import SimulatedCell, simulate
from socpipe.simulation.bench import drive

# RMSE / maximum error, from its tables II and III.
SIMULATED = {
    "squared_exponential": "0.38 / 1.82",
    "rational_quadratic": "0.39 / 1.75",
    "matern32": "0.50 / 2.04",
}
REAL = {
    "squared_exponential": "1.54 / 4.85",
    "rational_quadratic": "1.18 / 3.76",
    "quasi_periodic": "1.06 / 2.77",
}
REAL_FILTER = "1.20 / 2.16"
IMPORTANCE = "voltage, temperature, current"

CS2_CAPACITY_AH, CS2_SAMPLE_S = 1.1, 30.0
# Its voltage follows from the present state alone, as a GP with no memory assumes.
_LAGLESS_CELL = SimulatedCell(branches=())


def rows(effort: float) -> list[Row]:
    return [
        *_simulated_rows(SimulatedCell(), "simulated", list(SIMULATED), effort),
        *_simulated_rows(_LAGLESS_CELL, "simulated, no RC pairs", ["squared_exponential"], effort),
        *_real_rows(effort),
    ]


def _simulated_rows(cell: SimulatedCell, data: str, kernels: list[str], effort: float) -> list[Row]:
    experiment = _cut(_simulated_log(cell), 2000, 1600, effort)
    recipes = {kernel: run_recipe(experiment, "ozcan2016", kernel=kernel) for kernel in kernels}
    default = run_default(experiment)
    remark = default.as_default
    found = [
        Row(f"`{kernel}`", data, SIMULATED[kernel], _errors(recipe), _errors(default), remark)
        for kernel, recipe in recipes.items()
    ]
    first, remark = recipes[kernels[0]], f"`{kernels[0]}`"
    intervals = _interval(first), _interval(default)
    return [
        *found,
        Row("Inputs by importance", data, IMPORTANCE, _importance(first), "", remark),
        Row("95% interval: coverage, width", data, "plotted only", *intervals, remark),
    ]


def _real_rows(effort: float) -> list[Row]:
    experiment, data = _cut(_real_log(), 1050, 950, effort), "CALCE CS2"
    default, remark = run_default(experiment), "the paper's cell is private"
    found = []
    for kernel, published in REAL.items():
        recipe = run_recipe(experiment, "ozcan2016", kernel=kernel, step_s=CS2_SAMPLE_S)
        figures = (published, _errors(recipe), _errors(default))
        found.append(Row(f"`{kernel}`", data, *figures, f"{remark}; {default.as_default}"))
    recipe, ekf = run_recipe(experiment, "ozcan2016-iekf"), run_default(experiment, "ekf")
    figures = (REAL_FILTER, _errors(recipe), _errors(ekf))
    return [*found, Row("Iterated EKF", data, *figures, f"{remark}; default: `ekf`")]


def _simulated_log(cell: SimulatedCell) -> LabelledTest:
    """From half full at 10 °C, a dynamic load that turns from discharge to charge every 800 s."""
    seconds = np.arange(3600)
    load_a = cell.capacity_ah * drive("aggressive", len(seconds), np.random.default_rng(0))
    direction = (-1) ** ((seconds + 400) // 800)
    log = simulate(direction * load_a, 10.0, cell=cell, start_soc=0.5)
    return as_test("simulated", log, cell.capacity_ah)


def _real_log() -> LabelledTest:
    """Consecutive constant-current cycles of a fresh cell, from its first full charge on."""
    log = read_log(located("calce_cs2/CS2_37/CS2_37_8_30_10.xlsx")).frame
    log = label_log(log, Settings(capacity_ah=CS2_CAPACITY_AH))
    first = log[columns.REFERENCE_SOC].is_not_null().arg_max()
    return as_test("CS2_37", log[first:], CS2_CAPACITY_AH)


def _cut(log: LabelledTest, training_rows: int, test_rows: int, effort: float) -> Experiment:
    data = TrainingData.with_validation_blocks([log[:training_rows]], log.capacity_ah)
    cases = {"test": [log[training_rows : training_rows + test_rows]]}
    return Experiment(data, cases, effort, "calce_cs2")


def _errors(outcome: Outcome) -> str:
    return f"{outcome.figures('rmse_pct')} / {outcome.figures('max_error_pct')}"


def _importance(outcome: Outcome) -> str:
    ranked = sorted(outcome.card.input_importance.items(), key=lambda item: -item[1])
    return ", ".join(f"{name} {share:.0%}" for name, share in ranked)


def _interval(outcome: Outcome) -> str:
    return f"{outcome.by_case['test'].coverage:.0%}, {outcome.figures('interval_width_pct')}"
