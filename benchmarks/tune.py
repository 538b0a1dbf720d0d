"""Find the filter's constants again, from round values and on training tests alone.

    python -m benchmarks.tune [--rounds 180]

It uses the cell types that are marked `tunes`, and never their scored tests. The filter learns
from half of a campaign, from each other kind of test, or from nothing. It is run on the other
half: whole, from unknown starts, with a sensor offset, and as the days of a young and a faded cell.
Measured days, a worn CS2 and PyBaMM add long runs. The loss is the mean over these sets of the
logarithms of RMSE and of the interval score, with a price for covering under 93%.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks import pybamm_cell
from benchmarks.cases import (
    CS2_LIFE,
    CS2_START,
    LG_FOLDER,
    PANASONIC_FOLDER,
    is_charge,
    read,
)
from benchmarks.cell_types import CAMPAIGN, TYPES, CellType
from benchmarks.scoreboard import Runs, identified, unknown_starts
from socpipe.evaluation import long_runs
from socpipe.history import LabelledTest
from socpipe.runtime.belief import Fused, Noise
from socpipe.runtime.cold_start import ColdStart
from socpipe.runtime.ecm import Ecm
from socpipe.signals import Signals
from socpipe.training import faults

NEUTRAL = {
    **dict.fromkeys(("mismatch", "tables", "rc_scale", "fade_odds_per_cycle"), 1.0),
    **dict.fromkeys(("offset_odds", "ageing_odds", "jump_odds", "full_odds", "rested_odds"), 0.1),
    **dict.fromkeys(("sister_share", "fade_per_root_cycle", "resistance_per_root_cycle"), 0.01),
    **{"mismatch_s": 1000.0, "freedom": 10.0},
    **{"count_per_root_cycle": 0.003, "aged_v": 0.1},
}
# `white` and `error_soc` are not among them. Tuned, the first makes a wrong cell slow to show,
# and the second gives narrow intervals on the cell types that are left out.
WHOLE_FOLDERS = {"LG HG2": LG_FOLDER, "Panasonic 18650PF": PANASONIC_FOLDER}
LONG_RUNS = ("charges", "real days", "aged", "a month", "a life")
MOST_TESTS, MOST_S = 4, 12_000.0
PROBE, STEP, PULL = 0.25, 0.12, 0.002


@dataclass(frozen=True)
class Trial:
    title: str
    ecm: Ecm
    runs: Runs

    @property
    def weight(self) -> float:
        """A product lives in long runs, and there are few sets of those."""
        return 4.0 if self.title.endswith(LONG_RUNS) else 1.0

    def figures(self, constants: dict[str, float]) -> np.ndarray:
        """The logarithms of RMSE and of the interval score, and the coverage."""
        parts = (
            kind(**{name: float(constants[name]) for name in kind._fields if name in constants})
            for kind in (Noise, ColdStart)
        )
        fused = Fused(self.ecm, False, *parts)
        rmse, coverage, _, score = self.runs.figures(fused)
        return np.array([np.log(rmse + 0.4), np.log(score + 1.5), coverage / 100])


def _few(tests: Sequence[LabelledTest]) -> Sequence[LabelledTest]:
    return tests[:: 1 + (len(tests) - 1) // MOST_TESTS]


def _is_counted(test: LabelledTest) -> bool:
    """Some pulse tests leave their discharges out of the log."""
    return np.nanmax(np.abs(np.diff(test.reference_soc))) < 0.03


def halves(cell: CellType) -> tuple[list[LabelledTest], list[LabelledTest]]:
    campaign = cell.tests(cell.learns_from[CAMPAIGN])
    drives = [test for test in campaign[1::2] if np.nanmin(test.reference_soc) < 0.5]
    few = _few(drives)
    ends = (np.searchsorted(t.signals.time_s, t.signals.time_s[0] + MOST_S) for t in few)
    return campaign[::2], [test[:end] for test, end in zip(few, ends, strict=True)]


def sets_of(tests: Sequence[LabelledTest], is_campaign: bool) -> dict[str, list[LabelledTest]]:
    sets = {"whole": list(tests), "unknown": unknown_starts(tests, (0.96, 0.75, 0.4))}
    if is_campaign:
        offsets = zip(tests, (0.1, -0.1, -0.03, 0.03), strict=False)
        sets["offset"] = [faults.with_sensor_errors(t, current_offset_c_rate=c) for t, c in offsets]
        sets |= {"day": [long_runs.day(tests)], "faded": [long_runs.faded_day(tests)]}
    return sets


def trials_of(title: str) -> Iterator[Trial]:
    cell = TYPES[title]
    learning, tried = halves(cell)
    regimes = {regime: cell.tests(globs) for regime, globs in cell.learns_from.items()}
    for regime, tests in (regimes | {CAMPAIGN: learning, "nothing": []}).items():
        ecm = identified(cell, tests)
        for name, each in sets_of(tried, regime == CAMPAIGN).items():
            yield Trial(f"{title}, {regime}, {name}", ecm, Runs.of(cell, each))
        if regime == CAMPAIGN and (folder := WHOLE_FOLDERS.get(title)):
            days = read(folder).training_data().training
            real = {
                "charges": [
                    t for t in folder.training(is_charge) if np.ptp(t.signals.time_s) < 1e5
                ],
                "real days": [day for day in days if day.joins_s and _is_counted(day)],
                "aged": [day for day in days if day.capacity_share < 0.95],
            }
            for name, each in ((name, _few(tests)) for name, tests in real.items() if tests):
                yield Trial(f"{title}, {regime}, {name}", ecm, Runs.of(cell, each))


def worn_trial() -> Trial:
    """The CS2 between 80 and 70% of its capacity, which no benchmark scores."""
    cell = CellType("calce_cs2", "lco", 1.1, (2.7, 4.2), ())
    parts = zip(read(CS2_LIFE).held_out, CS2_LIFE.held_out(), strict=True)
    worn = [part for part, test in parts if 0.7 < test.capacity_share < 0.8]
    (life,), young = CS2_LIFE.unbroken(worn.__contains__), read(CS2_START).training_data().training
    awake_s = np.cumsum(np.diff(life.signals.time_s, prepend=0).clip(max=300))
    return Trial("CS2, a life", identified(cell, young), Runs.of(cell, [life[awake_s < 3e5]]))


def simulated_trials() -> Iterator[Trial]:
    """With other seeds than `outside_truth`, but of the same cell."""
    cell = replace(TYPES["LG M50"], capacity_ah=pybamm_cell.CAPACITY_AH)

    def as_test(log: pybamm_cell.Log, offset_a: float = 0.0) -> LabelledTest:
        signals = Signals(log.time_s, log.voltage_v, log.current_a + offset_a, 0 * log.soc + 25)
        return LabelledTest("", signals, log.soc, cell.capacity_ah)

    ecm = identified(cell, [as_test(log) for log in pybamm_cell.lab_tests()[:6]])
    month = as_test(pybamm_cell.month(seed=1), -0.01 * cell.capacity_ah)
    yield Trial("PyBaMM, a month", ecm, Runs.of(cell, [month[: len(month.signals) // 2]]))
    yield Trial("PyBaMM, a life", ecm, Runs.of(cell, [as_test(pybamm_cell.life(seed=2))]))


def losses(trials: Sequence[Trial], constants: Sequence[dict[str, float]]) -> np.ndarray:
    """Each trial's, with its own constants."""
    pairs = zip(trials, constants, strict=True)
    rmse, score, coverage = np.nan_to_num([trial.figures(own) for trial, own in pairs], nan=5.0).T
    return 2 * rmse + score + 4 * np.logaddexp(0, 40 * (0.93 - coverage)) / 40


def loss(trials: Sequence[Trial], constants: dict[str, float]) -> float:
    weights = [trial.weight for trial in trials]
    return np.average(losses(trials, [constants] * len(trials)), weights=weights)


def tuned(trials: Sequence[Trial], start: dict[str, float], rounds: int) -> dict[str, float]:
    """Simultaneous perturbation in the logarithms (Spall 1992), with a pull towards the start.

    The loss has small jumps, where a hypothesis tips. Wide probes see through them. Each trial is
    probed in a direction of its own, so that one round gives many samples of the gradient.
    """

    def values(moved: np.ndarray) -> dict[str, float]:
        return dict(zip(start, np.exp(moved) * list(start.values()), strict=True))

    path, square, random = [np.zeros(len(start))], 0.0, np.random.default_rng(0)
    for done in range(rounds):
        probes = PROBE * random.choice([-1, 1], (len(trials), len(start)))
        up, down = (losses(trials, [values(path[-1] + p) for p in s * probes]) for s in (1, -1))
        slopes = (up - down).clip(-1, 1)[:, None] / (2 * probes)
        slope = np.average(slopes, axis=0, weights=[trial.weight for trial in trials])
        slope += 2 * PULL * path[-1]
        square += (np.mean(slope**2) - square) / min(done + 1, 10)
        path.append(path[-1] - STEP * (1 - done / rounds / 2) * slope / np.sqrt(square))
    found = np.mean(path[rounds // 2 :], axis=0)
    before, after = (loss(trials, values(moved)) for moved in (path[0], found))
    print(f"The loss fell from {before:.3f} to {after:.3f}.", flush=True)
    return values(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=180)
    arguments = parser.parse_args()
    trials = [trial for title in TYPES if TYPES[title].tunes for trial in trials_of(title)]
    trials += [worn_trial(), *simulated_trials()]
    for name, value in tuned(trials, NEUTRAL, arguments.rounds).items():
        print(f"{name}: float = {float(f'{value:.2g}')}")


if __name__ == "__main__":
    main()
