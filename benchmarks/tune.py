"""Find the filter's constants again, from round values and on training tests alone.

    python -m benchmarks.tune [--rounds 150]

It runs on `studies.for_tuning`, which holds no scored test. The loss is the mean over its sets of
the logarithms of RMSE and of the interval score, with a price for covering under 93%.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks import studies
from benchmarks.scoreboard import Trial, trials
from socpipe.runtime.belief import Fused, Noise
from socpipe.runtime.cold_start import ColdStart

NEUTRAL = {
    **dict.fromkeys(("mismatch", "tables", "spreads", "rc_scale"), 1.0),
    **dict.fromkeys(("offset_odds", "ageing_odds", "jump_odds", "full_odds", "rested_odds"), 0.1),
    **dict.fromkeys(("sister_share", "fade_per_root_cycle", "resistance_per_root_cycle"), 0.01),
    **{"mismatch_s": 1000.0, "freedom": 10.0, "shape_cycles": 3.0},
    **{"least_chance": 0.05, "count_per_root_cycle": 0.003, "aged_v": 0.1},
}
# `white`, `error_soc` and `sister_soc` are not among them. Tuned, the first makes a wrong cell slow
# to show, and the others give narrow intervals on sisters and on the cell types that are left out.
RARE = ("charges", "days", "aged days", "a month", "a life", "offset")
PROBE, STEP, PULL = 0.25, 0.12, 0.002


def fused_with(trial: Trial, constants: dict[str, float]) -> Fused:
    parts = (
        kind(**{name: float(constants[name]) for name in kind._fields if name in constants})
        for kind in (Noise, ColdStart)
    )
    return Fused(trial.ecm, False, *parts)


def weights(tried: Sequence[Trial]) -> list[float]:
    """A product lives in long runs and meets faults, and there are few sets of those."""
    return [3.0 if trial.scored_on.startswith(RARE) else 1.0 for trial in tried]


def losses(tried: Sequence[Trial], constants: Sequence[dict[str, float]]) -> np.ndarray:
    """Each trial's, with its own constants."""
    found = [t.runs.figures(fused_with(t, own)) for t, own in zip(tried, constants, strict=True)]
    rmse, coverage, _, score, _ = np.nan_to_num(found, nan=100.0).T
    return (
        2 * np.log(rmse + 0.4) + np.log(score + 1.5) + np.logaddexp(0, 0.4 * (93 - coverage)) / 10
    )


def loss(tried: Sequence[Trial], constants: dict[str, float]) -> float:
    return np.average(losses(tried, [constants] * len(tried)), weights=weights(tried))


def tuned(tried: Sequence[Trial], start: dict[str, float], rounds: int) -> dict[str, float]:
    """Simultaneous perturbation in the logarithms (Spall 1992), with a pull towards the start.

    The loss has small jumps, where a hypothesis tips. Wide probes see through them. Each trial is
    probed in a direction of its own, so that one round gives many samples of the gradient.
    """

    def values(moved: np.ndarray) -> dict[str, float]:
        return dict(zip(start, np.exp(moved) * list(start.values()), strict=True))

    path, square, random = [np.zeros(len(start))], 0.0, np.random.default_rng(0)
    for done in range(rounds):
        probes = PROBE * random.choice([-1, 1], (len(tried), len(start)))
        up, down = (losses(tried, [values(path[-1] + p) for p in s * probes]) for s in (1, -1))
        slopes = (up - down).clip(-1, 1)[:, None] / (2 * probes)
        slope = np.average(slopes, axis=0, weights=weights(tried))
        slope += 2 * PULL * path[-1]
        square += (np.mean(slope**2) - square) / min(done + 1, 10)
        path.append(path[-1] - STEP * (1 - done / rounds / 2) * slope / np.sqrt(square))
    found = np.mean(path[rounds // 2 :], axis=0)
    before, after = (loss(tried, values(moved)) for moved in (path[0], found))
    print(f"The loss fell from {before:.3f} to {after:.3f}.", flush=True)
    return values(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=150)
    arguments = parser.parse_args()
    tried = list(trials(studies.for_tuning()))
    for name, value in tuned(tried, NEUTRAL, arguments.rounds).items():
        print(f"{name}: float = {float(f'{value:.2g}')}")


if __name__ == "__main__":
    main()
