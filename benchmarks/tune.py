"""Find the filter's constants again, from round values and on training tests alone.

    python -m benchmarks.tune [--rounds 200]    # writes benchmarks/tuned.json

It runs on `studies.for_tuning`, which holds no scored test. The cell types are dealt into three
folds, and the constants are fitted without each in turn. The scoreboard runs a type with those that
never saw it. Their geometric mean is what socpipe ships.

The loss is the mean of the logarithms of RMSE and of the interval score, with a price for covering
under 93%.
"""

import argparse
import json
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import studies
from benchmarks.left_out import TUNED
from benchmarks.scoreboard import Trial, trials

NEUTRAL = {
    **dict.fromkeys(("mismatch", "tables", "rc_scale", "resistance_per_fade"), 1.0),
    **dict.fromkeys(("offset_odds", "ageing_odds", "wiring_odds", "jump_odds"), 0.1),
    **dict.fromkeys(("full_odds", "rested_odds", "aged_v", "error_soc"), 0.1),
    **dict.fromkeys(("sister_share", "fade_per_root_cycle", "resistance_per_root_cycle"), 0.01),
    **dict.fromkeys(("spreads", "reach", "hysteresis"), 0.5),
    **{"mismatch_s": 1000.0, "freedom": 10.0, "white": 5.0, "shape_cycles": 3.0},
    **{"least_chance": 0.05, "count_per_root_cycle": 0.003},
    **{"fade_odds": 0.01, "charger_odds": 3.0},
}
RARE = ("charges", "days", "aged days", "a month", "a life", "offset")
FOLDS, PROBE, STEP, PULL = 3, 0.25, 0.15, 0.02


def weights(tried: Sequence[Trial]) -> list[float]:
    """A product lives in long runs and meets faults, and there are few sets of those."""
    return [3.0 if trial.scored_on.startswith(RARE) else 1.0 for trial in tried]


def losses(tried: Sequence[Trial], moved: np.ndarray) -> np.ndarray:
    """Each trial's, at its own row of logarithms over the neutral values."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = [*pool.map(lambda t, own: t.runs.figures(t.fused(_constants(own))), tried, moved)]
    rmse, coverage, _, score, _ = np.nan_to_num(found, nan=100.0).T
    return 2 * np.log(rmse + 0.4) + np.log(score + 1.5) + np.logaddexp(0, 0.4 * (93 - coverage)) / 5


def tuned(tried: Sequence[Trial], rounds: int) -> np.ndarray:
    """Simultaneous perturbation (Spall 1992), with a pull towards the neutral values.

    The loss has small jumps, where a hypothesis tips. Wide probes see through them. Each trial is
    probed in a direction of its own, and what its earlier probes foretell is no noise (Hanzely et
    al. 2018).
    """
    path, square, random = [np.zeros(len(NEUTRAL))], 0.0, np.random.default_rng(0)
    known = np.zeros((len(tried), len(NEUTRAL)))
    for done in range(rounds):
        signs = random.choice([-1, 1], known.shape)
        up, down = (losses(tried, path[-1] + side * signs) for side in (PROBE, -PROBE))
        along = (up - down).clip(-1, 1) / (2 * PROBE)
        news = (along - (known * signs).sum(axis=1))[:, None] * signs
        slope = np.average(known + news, axis=0, weights=weights(tried)) + 2 * PULL * path[-1]
        known += news / len(NEUTRAL)
        square += (np.mean(slope**2) - square) / min(done + 1, 10)
        path.append(path[-1] - STEP * (1 - done / rounds / 2) * slope / np.sqrt(square))
    return np.mean(path[rounds // 2 :], axis=0)


def cross_fitted(tried: Sequence[Trial], rounds: int) -> dict[str, object]:
    types, folds = list(dict.fromkeys(trial.cell_type for trial in tried)), {}
    for left_out in (tuple(types[k::FOLDS]) for k in range(FOLDS)):
        folds[left_out] = tuned([t for t in tried if t.cell_type not in left_out], rounds)
        unseen = [trial for trial in tried if trial.cell_type in left_out]
        moves = (np.tile(moved, (len(unseen), 1)) for moved in np.outer([0, 1], folds[left_out]))
        before, after = (np.average(losses(unseen, m), weights=weights(unseen)) for m in moves)
        print(f"On {', '.join(left_out)} the loss went from {before:.3f} to {after:.3f}.")
    return {
        "shipped": _constants(np.mean(list(folds.values()), axis=0), digits=2),
        "folds": [{"without": k, "constants": _constants(v, digits=2)} for k, v in folds.items()],
    }


def _constants(moved: np.ndarray, digits: int = 17) -> dict[str, float]:
    values = np.exp(moved) * list(NEUTRAL.values())
    return {name: float(f"{one:.{digits}g}") for name, one in zip(NEUTRAL, values, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    rounds = parser.parse_args().rounds
    found = cross_fitted(list(trials(studies.for_tuning(), NEUTRAL)), rounds)
    TUNED.write_text(json.dumps(found, indent=2) + "\n")


if __name__ == "__main__":
    main()
