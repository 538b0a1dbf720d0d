"""The filter on every public cell type, from each kind of test that the type has.

    python -m benchmarks.scoreboard [--sealed]

Each type is left out of the prior that it starts from, and of the tuning of its filter. The filter
has no network here. Beside it runs a textbook EKF on the same circuit, with the best of three
process noises for each row.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks import studies
from benchmarks.cell_types import TYPES
from benchmarks.left_out import left_out, tuned_without
from benchmarks.studies import Study
from socpipe.cell.learning import learn
from socpipe.cell.observations import observe
from socpipe.cell.tables import to_ecm
from socpipe.history import LabelledTest
from socpipe.runtime.belief import Fused, Noise
from socpipe.runtime.chain import run_stages
from socpipe.runtime.cold_start import ColdStart
from socpipe.runtime.ecm import Circuit, Ecm
from socpipe.runtime.resample import UNWATCHED, Sampling
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC
from socpipe.runtime.textbook import Ekf, Tuning
from socpipe.training.episodes import to_episodes

HEADER = ("RMSE", "Covers, %", "Width", "Score", "Within 3, %", "EKF's RMSE", "EKF covers, %")


@dataclass(frozen=True)
class Runs:
    """Tests as one table of steps, each test from a cold start."""

    steps: np.ndarray
    soc: np.ndarray
    test: np.ndarray

    @classmethod
    def of(cls, tests: Sequence[LabelledTest], sampling: Sampling) -> "Runs":
        each = [to_episodes([test], sampling) for test in tests]
        test = np.repeat(np.arange(len(each)), [len(one.soc) for one in each])
        steps = np.vstack([one.steps for one in each])
        return cls(steps, np.concatenate([one.soc for one in each]), test)

    def figures(self, stage: Any) -> np.ndarray:
        """RMSE, coverage, width and the interval score, as means over the tests. Then the share of
        the stretches between gaps that stay within 3 points throughout."""
        rows = np.isfinite(self.soc)
        outputs, soc = run_stages((stage,), self.steps)[rows], self.soc[rows].clip(max=1)
        error = 100 * np.abs(outputs[:, OUT_SOC].clip(max=1) - soc)
        half = (196 * outputs[:, OUT_DEVIATION]).clip(max=50)
        score = 2 * half + 40 * np.maximum(error - half, 0)
        _, starts, counts = np.unique(self.test[rows], return_index=True, return_counts=True)
        each = np.c_[error**2, 100 * (error <= half), 2 * half, score]
        means = np.add.reduceat(each, starts) / counts[:, None]
        stretch = (self.test + np.cumsum(self.steps[:, UNWATCHED]))[rows]
        worst = np.maximum.reduceat(error, np.unique(stretch, return_index=True)[1])
        return np.r_[
            np.sqrt(means[:, 0]).mean(), means[:, 1:].mean(axis=0), 100 * np.mean(worst < 3)
        ]


@dataclass(frozen=True)
class Trial:
    title: str
    regime: str
    scored_on: str
    cell_type: str
    ecm: Ecm
    runs: Runs

    def fused(self, constants: dict[str, float]) -> Fused:
        parts = (
            kind(**{name: constants[name] for name in kind._fields if name in constants})
            for kind in (Noise, ColdStart)
        )
        return Fused(self.ecm, False, *parts)

    def textbook_figures(self) -> np.ndarray:
        tunings = (Tuning(per_s, 600.0, 1.0, 0.5, 0.0, False, 0.0) for per_s in (3e-10, 3e-9, 3e-8))
        found = (self.runs.figures(Ekf(self.ecm, tuning, 3)) for tuning in tunings)
        return min(found, key=lambda figures: figures[0])


def trials(of: Iterable[Study], constants: dict[str, float] | None = None) -> Iterator[Trial]:
    """Identification uses one of the filter's constants, so tuning gives its neutral ones."""
    for study in of:
        circuit, sampling = Circuit(study.cell.capacity_ah), study.cell.sampling
        with left_out(cell_type := study.cell.left_out_as, constants):
            seen = observe(study.learning, sampling, circuit)
            ecm = to_ecm(learn(study.sheet, circuit, seen), seen)
        for name, tests in study.sets.items():
            if tests:
                yield Trial(
                    study.title, study.regime, name, cell_type, ecm, Runs.of(tests, sampling)
                )


def print_row(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def shown(trial: Trial) -> np.ndarray:
    fused = trial.fused(tuned_without(trial.cell_type))
    figures = np.r_[trial.runs.figures(fused), trial.textbook_figures()[:2]]
    print_row(trial.title, trial.regime, trial.scored_on, *figures)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sealed", action="store_true", help="Also the types kept for last.")
    print_row("Cell", "Learns from", "Scored on", *HEADER)
    groups, wants_sealed = defaultdict(list), parser.parse_args().sealed
    for title, cell in TYPES.items():
        for trial in trials(studies.of_type(title)) if wants_sealed or not cell.sealed else ():
            groups["sealed" if cell.sealed else cell.group, trial.regime, trial.scored_on].append(
                shown(trial)
            )
    for trial in trials(studies.of_long_runs()):
        shown(trial)
    print_row("\nCell types", "Learns from", "Scored on", "Types", *HEADER, "Least covered, %")
    for group, rows in sorted(groups.items()):
        print_row(*group, len(rows), *np.mean(rows, axis=0), np.min(rows, axis=0)[1])


if __name__ == "__main__":
    main()
