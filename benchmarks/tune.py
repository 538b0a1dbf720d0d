"""Find the defaults of `fused`'s noise again, with no test that a benchmark holds out.

python -m benchmarks.tune [--rounds 3] [--models FOLDER]

Each case gives runs from its validation tests: whole, from unknown starts, with a sensor offset,
and pieced together into the days of a faded cell. Some also give the training tests of another
case, which are unlike their own. The loss is the mean over these sets of the logarithms of RMSE
and of the interval score, with a price for covering under 93%.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.optimize

from benchmarks import accuracy
from benchmarks.cases import CASES, fitted
from socpipe.evaluation import long_runs
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.chain import run_stages
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.fused import Noise
from socpipe.runtime.spec import Spec, leaves
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC
from socpipe.settings import Settings
from socpipe.training import faults
from socpipe.training.episodes import to_episodes

KEYS = list(CASES | accuracy.CASES)
MOST_TESTS, MOST_STEPS = 6, 1500
PROBE, DAMPINGS, PULL = 0.3, (0.3, 1.0, 3.0, 10.0), 0.002


@dataclass(frozen=True)
class Runs:
    spec: Spec
    steps: np.ndarray
    soc: np.ndarray
    learned: np.ndarray

    @classmethod
    def of(cls, spec: Spec, tests: Sequence[LabelledTest]) -> "Runs":
        episodes = to_episodes(tests, spec.sampling)
        return cls(spec, episodes.steps, episodes.soc, run_stages(spec.core[:-1], episodes.steps))

    def figures(self, noise: dict[str, float]) -> tuple[float, float, float]:
        """The logarithms of RMSE and of the interval score, and the coverage."""
        outputs = run_stages(self.spec.with_values(noise).core[-1:], self.steps, self.learned)
        rows = np.isfinite(self.soc)
        error = 100 * np.abs(outputs[rows, OUT_SOC].clip(max=1) - self.soc[rows].clip(max=1))
        half_width = 196 * outputs[rows, OUT_DEVIATION]
        score = np.mean(2 * half_width + 40 * np.maximum(error - half_width, 0))
        rmse = np.sqrt(np.mean(error**2))
        return np.log(rmse + 0.2), np.log(score + 1), np.mean(error <= half_width)


def sets_of(data: TrainingData, shifted: Sequence[LabelledTest]) -> Iterator[list[LabelledTest]]:
    def few(tests: Sequence[LabelledTest]) -> list[LabelledTest]:
        ends = (
            np.searchsorted(t.signals.time_s, t.signals.time_s[0] + 10 * MOST_STEPS) for t in tests
        )
        cut = [test[:end] for test, end in zip(tests, ends, strict=True)]
        return [test for test in cut if test.labelled.any()][:: 1 + len(tests) // MOST_TESTS]

    for tests in filter(None, (few(data.validation), few(shifted))):
        yield tests
        yield [start for t in tests for soc in (0.6, 0.3) if (start := faults.starting_at(t, soc))]
    tests = few(data.validation)
    yield [
        faults.with_sensor_errors(test, current_offset_c_rate=0.1 * (-1) ** place)
        for place, test in enumerate(tests)
    ]
    yield [long_runs.faded_day(tests)]


def all_runs(keys: Sequence[str], kept: Path) -> Iterator[Runs]:
    for key in keys:
        data, label = accuracy.training_data(key, seed=0)
        spec = spec_of(fitted("fused", data, Settings(), kept, label)["fused"])
        for tests in sets_of(data, CASES[key].shifted() if key in CASES else []):
            if any(test.labelled.any() for test in tests):
                yield Runs.of(spec, tests)


def loss(figures: np.ndarray, moved: np.ndarray) -> float:
    too_narrow = np.logaddexp(0, 40 * (0.93 - figures[:, 2])) / 40
    return np.mean(figures[:, 0] + figures[:, 1] / 2 + 2 * too_narrow) + PULL * moved @ moved


def tuned(runs: Sequence[Runs], start: dict[str, float], rounds: int) -> dict[str, float]:
    """Damped Gauss-Newton steps in the logarithms, with a pull towards the start."""

    def values(moved: np.ndarray) -> dict[str, float]:
        return dict(zip(start, np.exp(moved) * list(start.values()), strict=True))

    def figures(moved: np.ndarray) -> np.ndarray:
        return np.nan_to_num([each.figures(values(moved)) for each in runs], nan=3.0)

    moved, random = np.zeros(len(start)), np.random.default_rng(0)
    best = figures(moved)
    print(f"Loss at the start: {loss(best, moved):.4f}", flush=True)
    for done in range(rounds):
        here, there = moved, best
        probes = PROBE * random.choice([-1, 1], len(start))
        slopes = [(figures(here + probe) - there) / probe.sum() for probe in np.diag(probes)]
        jacobian = np.stack(slopes, axis=-1).clip(-1.5, 1.5)
        stiffness = 0.002 + 0.15 * np.sqrt(np.square(jacobian).sum(axis=1).mean(axis=0))

        def foreseen(step, damping, here=here, there=there, slope=jacobian, stiff=stiffness):
            return loss(there + slope @ step, here + step) + damping * stiff @ step**2

        for damping in DAMPINGS:
            bounds = [(-1, 1)] * len(start)
            trial = here + scipy.optimize.minimize(foreseen, 0 * here, (damping,), bounds=bounds).x
            if loss(found := figures(trial), trial) < loss(best, moved):
                moved, best = trial, found
        print(f"After round {done + 1}: {loss(best, moved):.4f}", flush=True)
    return values(moved)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", action="append", choices=KEYS)
    parser.add_argument("--models", type=Path, help="Keep the networks here, and reuse them.")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        runs = list(all_runs(arguments.only or KEYS, arguments.models or Path(scratch)))
    start = dict(leaves("fused.noise", Noise()))
    for name, value in tuned(runs, start, arguments.rounds).items():
        print(f"{name.removeprefix('fused.noise.'):32} {start[name]:<9.2g} -> {value:.2g}")


if __name__ == "__main__":
    main()
