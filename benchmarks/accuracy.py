"""Accuracy with default settings on four public cells, as the mean over seeds.

Each is left out of the priors and of the filter's tuning.

python -m benchmarks.accuracy [--seeds 3] [--only lg] [--results FOLDER]
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from benchmarks import datasets
from benchmarks.cases import LG_DRIVES, PANASONIC_DRIVES, fitted, read
from benchmarks.left_out import left_out
from socpipe.evaluation.results import Evaluation
from socpipe.evaluation.scoring import evaluate
from socpipe.history import TrainingData
from socpipe.settings import Settings

PROFILES_20R = ("DST", "FUDS", "US06")


@dataclass(frozen=True)
class Case:
    title: str
    cell: datasets.Cell
    holdout: Callable[[int], Sequence[str]]
    """The globs to hold out, by seed."""
    models: Sequence[str] = ("ekf", "gru", "fused")


CASES = {
    "lg": Case("LG HG2", datasets.LG_HG2, lambda seed: ["*UDDS*", "*US06*"], Settings().model),
    "panasonic": Case(
        "Panasonic",
        datasets.PANASONIC,
        lambda seed: ["*UDDS*", "*US06*", "*HWF*", "*LA92*", "*_NN_*"],
    ),
    # Each seed leaves out another profile, so three seeds cover all three.
    "20r": Case("CALCE 20R", datasets.CALCE_20R, lambda seed: [f"*{PROFILES_20R[seed % 3]}*"]),
    "a123": Case("A123 LFP", datasets.CALCE_A123, lambda seed: ["*FUDS*"]),
}


@dataclass(frozen=True)
class Outcome:
    validation: Evaluation
    held_out: Evaluation


def training_data(key: str, seed: int) -> TrainingData:
    if folder := {"lg": LG_DRIVES, "panasonic": PANASONIC_DRIVES}.get(key):
        return read(folder).training_data()
    case = CASES[key]
    return datasets.split(datasets.load(case.cell), *case.holdout(seed))[0]


def run_case(key: str, seed: int, results: Path) -> dict[str, Outcome]:
    """Each model's scores. Those that `results` already holds are not worked out again."""
    case, paths = CASES[key], {}
    for name in case.models:
        paths[name] = [results / f"{key}-{seed}-{name}-{side}.json" for side in ("val", "held")]
    if not all(path.exists() for pair in paths.values() for path in pair):
        data = training_data(key, seed)
        held_out = datasets.load(case.cell, *case.holdout(seed), profile_only=True)
        for name in case.models:
            with left_out(case.cell.cell_type):
                estimator = fitted(name, data, Settings(seed=seed), results, key)[name]
            for path, tests in zip(paths[name], (data.validation, held_out), strict=True):
                path.write_text(evaluate(estimator, tests).model_dump_json())
    return {
        name: Outcome(*(Evaluation.model_validate_json(path.read_bytes()) for path in pair))
        for name, pair in paths.items()
    }


def stressed(evaluation: Evaluation, *words: str) -> float:
    cases = [each for each in evaluation.stress if any(word in each.case for word in words)]
    return mean(case.metrics.rmse_pct for case in cases)


FIGURES: dict[str, Callable[[Evaluation], float]] = {
    "RMSE": lambda e: e.overall.rmse_pct,
    "MAE": lambda e: e.overall.mae_pct,
    "Worst test": lambda e: max(test.metrics.rmse_pct for test in e.tests),
    "At 25 °C": lambda e: mean(t.metrics.rmse_pct for t in e.tests if t.temperature_c == 25),
    "Unknown start": lambda e: stressed(e, "start at"),
    "Offset ±0.1C": lambda e: stressed(e, "0.1C"),
    "Covers, %": lambda e: 100 * e.overall.coverage,
    "Width / RMSE": lambda e: e.overall.interval_width_pct / e.overall.rmse_pct,
}


def rows(key: str, runs: Sequence[dict[str, Outcome]]) -> Iterator[list[str]]:
    winners = [min(run, key=lambda name: run[name].validation.selection_score_pct) for run in runs]
    for name in CASES[key].models:
        figures = [
            f"{mean(figure(run[name].held_out) for run in runs):.{1 if ' %' in title else 2}f}"
            for title, figure in FIGURES.items()
        ]
        yield [CASES[key].title, f"`{name}`", *figures, f"{winners.count(name)} of {len(runs)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", action="append", choices=CASES)
    parser.add_argument("--results", type=Path, help="Keep each run here, and reuse what is kept.")
    arguments = parser.parse_args()
    header = ["Cell", "Model", *FIGURES, "Best on validation"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    with TemporaryDirectory() as scratch:
        results = arguments.results or Path(scratch)
        results.mkdir(parents=True, exist_ok=True)
        for key in arguments.only or CASES:
            runs = [run_case(key, seed, results) for seed in range(arguments.seeds)]
            for row in rows(key, runs):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
