"""The filter on every public cell type, from each kind of test that the type has.

    python -m benchmarks.scoreboard [--sealed]

Each type is left out of the prior that it starts from. The filter has no network here. Beside it
runs a textbook EKF on the same circuit, with the best of three process noises for each row.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from benchmarks import priors
from benchmarks.cell_types import TYPES, CellType
from socpipe.cell.learning import DataSheet, learn
from socpipe.cell.observations import observe
from socpipe.cell.tables import to_ecm
from socpipe.history import LabelledTest
from socpipe.runtime.belief import Fused
from socpipe.runtime.chain import run_stages
from socpipe.runtime.ecm import Circuit, Ecm
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC
from socpipe.runtime.textbook import Ekf, Tuning
from socpipe.training import faults
from socpipe.training.episodes import to_episodes

PRIOR_ALONE = "the prior alone"
FROM_FULL, UNKNOWN = "as tested", "unknown"


@dataclass(frozen=True)
class Runs:
    """Tests as one table of steps, each test from a cold start."""

    steps: np.ndarray
    soc: np.ndarray
    weight: np.ndarray
    """(tests, steps): what makes a mean over each test's labelled steps."""

    @classmethod
    def of(cls, cell: CellType, tests: Sequence[LabelledTest]) -> "Runs":
        each = [to_episodes([test], cell.sampling) for test in tests]
        soc = np.concatenate([one.soc for one in each])
        test = np.repeat(np.arange(len(each)), [len(one.soc) for one in each])
        weight = (test == np.unique(test[np.isfinite(soc)])[:, None]) & np.isfinite(soc)
        steps = np.vstack([one.steps for one in each])
        return cls(steps, np.nan_to_num(soc), weight / weight.sum(axis=1, keepdims=True))

    def figures(self, stage: Any) -> np.ndarray:
        """RMSE, coverage, width and the interval score, as means over the tests."""
        outputs = run_stages((stage,), self.steps)
        error = 100 * np.abs(outputs[:, OUT_SOC].clip(max=1) - self.soc.clip(max=1))
        half = 196 * outputs[:, OUT_DEVIATION]
        score = 2 * half + 40 * np.maximum(error - half, 0)
        means = self.weight @ np.c_[error**2, 100 * (error <= half), 2 * half, score]
        return np.c_[np.sqrt(means[:, 0]), means[:, 1:]].mean(axis=0)


def identified(cell: CellType, tests: Sequence[LabelledTest]) -> Ecm:
    circuit, fitted = Circuit(cell.capacity_ah), _priors_without(cell.left_out_as)
    sheet = DataSheet(None if tests else cell.chemistry, *cell.voltage_v)
    seen = observe(tests, cell.sampling, circuit)
    return to_ecm(learn(sheet, circuit, seen, fitted), seen)


_priors_without = cache(priors.fitted)


def unknown_starts(
    tests: Sequence[LabelledTest], socs: Sequence[float] = (0.9, 0.6, 0.3)
) -> list[LabelledTest]:
    return [start for test in tests for soc in socs if (start := faults.starting_at(test, soc))]


def cases(cell: CellType) -> Iterator[tuple[str, str, Ecm, Runs]]:
    """What it learns from, how the scored tests start, the circuit, and the runs."""
    scored = cell.tests(cell.scored)
    starts = {FROM_FULL: scored, UNKNOWN: unknown_starts(scored)}
    runs = {start: Runs.of(cell, tests) for start, tests in starts.items() if tests}
    for regime, globs in {PRIOR_ALONE: (), **cell.learns_from}.items():
        ecm = identified(cell, cell.tests(globs))
        yield from ((regime, start, ecm, each) for start, each in runs.items())


def textbook_figures(ecm: Ecm, runs: Runs) -> np.ndarray:
    tunings = (Tuning(per_s, 600.0, 1.0, 0.5, 0.0, False, 0.0) for per_s in (3e-10, 3e-9, 3e-8))
    return min((runs.figures(Ekf(ecm, tuning, 3)) for tuning in tunings), key=lambda f: f[0])


def print_row(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sealed", action="store_true", help="Also the types kept for last.")
    header = ("RMSE", "Covers, %", "Width", "Score", "EKF's RMSE", "EKF covers, %")
    print_row("Cell", "Learns from", "Start", *header)
    groups, wants_sealed = defaultdict(list), parser.parse_args().sealed
    for title, cell in TYPES.items():
        for regime, start, ecm, runs in cases(cell) if wants_sealed or not cell.sealed else ():
            figures = np.r_[runs.figures(Fused(ecm)), textbook_figures(ecm, runs)[:2]]
            print_row(title, regime, start, *figures)
            role = "sealed" if cell.sealed else "tuned" if cell.tunes else "left out"
            groups[role, regime, start].append(figures)
    print_row("\nCell types", "Learns from", "Start", "Types", *header)
    for group, rows in sorted(groups.items()):
        print_row(*group, len(rows), *np.mean(rows, axis=0))


if __name__ == "__main__":
    main()
