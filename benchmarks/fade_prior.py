"""Fit the prior of capacity fade, from the public cells whose licence allows it.

    python -m benchmarks.fade_prior    # writes socpipe/ageing/prior.json

Three laboratories are too few to learn from as they are. So each curve is stretched and roughened
at random, and as many curves again are simulated from the usual laws of fade.
"""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from itertools import chain, islice, pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import t

from benchmarks.datasets import located
from socpipe.ageing import trend
from socpipe.ageing.curve import FEWEST_CYCLES, FadeCurve
from socpipe.ageing.population import Examples, examples_for, posterior
from socpipe.ageing.tables import read_capacity_table
from socpipe.ageing.trend import LOSSES, RECOVERY_UNIT, TIMES, Fade, Trend, power_law_times
from socpipe.arrays import Array

# Laboratory -> the rating of its cells in Ah, and its credit. Only these may be fitted.
LICENSED = {
    "hust": (1.1, "Ma et al. 2022, doi:10.17632/nsc7hnsg4s.2 (CC BY 4.0)"),
    "tju": (3.5, "Zhu et al. 2022, doi:10.5281/zenodo.6405084 (CC BY 4.0)"),
    "xjtu": (2.0, "Wang et al. 2024, doi:10.5281/zenodo.10963339 (CC BY 4.0)"),
}
CURVES, AGES_A_CURVE, MEASURED_SHARE = 30_000, 10, 0.5
WIDTH, STEPS, BATCH = 48, 16_000, 384
# Wider than 95%: another laboratory's cells are stranger than those that were learned from.
QUANTILES = (0.5, 0.02, 0.98)
# Past its record a curve goes on straight. That is a guess, and counts for so much.
GUESS_WEIGHT = 0.05
FAMILIES, TRIALS_A_FAMILY = 42, 15
COVARIANCE_START = {
    # The share that is expected of a difference that the prior sees between two cells.
    "trust": [1],
    # For each feature, and for the prior's time.
    "inverse_lengths": [0.5, 10, *[0.3] * 7],
    "slopes": [0.3, 3, *[0.2] * 7],
    # Lines in the prior's spread.
    "local": [0.1, 0.1],
    "sister": [0.1, 0.1],
    "noise": [0.1, 0.1],
}

Prior = dict[str, Array]


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def wander(rng: np.random.Generator, count: int, memory: float) -> Array:
    """Red noise of unit variance, which forgets in `memory` cycles."""
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=count), zi=[rng.normal()])[0]


def unevenness(rng: np.random.Generator, count: int) -> Array:
    """Smooth noise of unit variance, which turns a few times in a life."""
    turns = rng.integers(3, 12)
    return CubicSpline(np.linspace(0, count, turns), rng.normal(size=turns))(np.arange(count))


def simulated_loss(rng: np.random.Generator, age: Array) -> Array:
    """A quick early loss or gain, the growth of the SEI as a power of age, and mostly a knee."""
    early = rng.normal(0.01, 0.025) * rng.random() * -np.expm1(-age / between(rng, 0.01, 0.2))
    steady = between(rng, 0.02, 0.4) * age ** rng.uniform(0.5, 1.1)
    onset, width = rng.uniform(0.3, 0.9), between(rng, 0.03, 0.3)
    knee = np.logaddexp(0, (age - onset) / width) ** rng.uniform(1, 2)
    return early + steady + (rng.random() < 0.7) * between(rng, 0.05, 0.9) * knee / knee[-1]


def measured_loss(rng: np.random.Generator, age: Array, cell: Fade) -> Array:
    levels = np.interp(age ** between(rng, 0.8, 1.25), cell.ages / cell.ages[-1], cell.levels)
    return between(rng, 0.5, 2) * (cell.levels[0] - levels)


def roughened(rng: np.random.Generator, loss: Array) -> Array:
    """With an uneven pace, the room's temperature, recoveries after rests, and noise."""
    count = len(loss)
    pace = np.exp(between(rng, 0.02, 0.6) * unevenness(rng, count))
    loss = np.cumsum(np.diff(loss, prepend=0) * pace)
    # What is lost can fade no more, so a steep fade levels off in the end.
    most = between(rng, 0.5, 10)
    loss = most * np.tanh(loss / most)
    size = between(rng, *((2e-5, 2e-3) if rng.random() < 0.5 else (2e-3, 2e-2)))
    rests = (rng.random(count) < 1 / between(rng, 10, 150)) * rng.exponential(size=count)
    recovered = lfilter([1], [1, -np.exp(-1 / between(rng, 2, 80))], rests)
    recovered /= max(recovered.mean(), 1)
    parts = [3 * recovered, wander(rng, count, between(rng, 3, 60)), rng.normal(0, 0.5, count)]
    return loss - size * (rng.random(3) ** 2 @ parts) * (1 + 3 * rng.random() * abs(loss))


def examples(laboratories: list[list[Fade]]) -> Iterator[tuple[Trend, Array, Array]]:
    """For each curve: its trend at some ages, the prior's targets, and their weights."""
    rng = np.random.default_rng(0)
    for _ in range(CURVES):
        cycles = np.arange(1.0, between(rng, 60, 2500))
        if rng.random() < MEASURED_SHARE:
            cells = laboratories[rng.integers(len(laboratories))]
            loss = measured_loss(rng, cycles / cycles[-1], cells[rng.integers(len(cells))])
        else:
            loss = simulated_loss(rng, cycles / cycles[-1])
        # The prior does not see the level itself, so any will do.
        cell = Fade(FadeCurve(cycles, 9 - roughened(rng, loss)), 1.0)
        ages = np.maximum(rng.uniform(0.02, 0.92, AGES_A_CURVE) * cycles[-1], FEWEST_CYCLES).round()
        state = Trend.of([(cell, ages)])
        levels, peak = state.features[:, 1:2] - LOSSES, cell.floor.argmax()
        unseen = np.maximum(cell.floor[-1] - levels, 0)
        rate = max(np.diff(loss[-len(loss) // 10 :]).mean(), 0.02 / len(loss))
        reached = np.interp(-levels, -cell.floor[peak:], cycles[peak:]) + unseen / rate
        taken = np.maximum(reached / ages[:, None] - 1, 1e-4)
        later = ages[:, None] + np.maximum(ages[:, None] * TIMES, 1).round()
        floor = np.minimum(np.interp(later, cycles, cell.floor), state.features[:, 1:2])
        recovered = np.interp(later, cycles, cell.curve.capacity_ah) - floor
        targets = np.log(taken), np.arcsinh(recovered / RECOVERY_UNIT)
        weights = np.where(unseen > 0, GUESS_WEIGHT, 1), 0.3 * (later <= cycles[-1])
        yield state, np.hstack(targets), np.hstack(weights)


def fit_network(laboratories: list[list[Fade]]) -> Prior:
    """Quantile regression, as `Trend` reads it."""
    parts = zip(*((state.history, *rest) for state, *rest in examples(laboratories)), strict=True)
    history, targets, weight = (torch.tensor(np.vstack(part)).float() for part in parts)
    losses, quantiles = torch.tensor(LOSSES[:, None]).float(), torch.tensor(QUANTILES)
    torch.manual_seed(0)
    sizes = history.shape[1], WIDTH, WIDTH, 3 * targets.shape[1]
    layers = [torch.nn.Linear(*pair) for pair in pairwise(sizes)]
    network = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh(), layers[2])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.02, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=STEPS)
    for rows in torch.randint(len(history), (STEPS, BATCH)):
        median, *spreads = network(history[rows]).chunk(3, dim=1)
        below, above = map(torch.nn.functional.softplus, spreads)
        outputs = torch.stack([median, median - below, median + above], 2)
        paces, recovered = outputs.split([len(LOSSES), len(TIMES)], dim=1)
        log_times = (losses * paces.exp()).cumsum(1).log()
        late = targets[rows, :, None] - torch.cat([log_times, recovered], 1)
        pinball = torch.maximum(quantiles * late, (quantiles - 1) * late)
        pinball = pinball / (quantiles * (1 - quantiles)).sqrt()
        optimiser.zero_grad()
        (pinball.sum(2) * weight[rows]).mean().backward()
        optimiser.step()
        schedule.step()
    return {
        name: torch.vstack([layer.weight.T, layer.bias]).detach().double().numpy().round(4)
        for name, layer in zip(("first", "second", "last"), layers, strict=True)
    }


def fit_power_law(laboratories: list[list[Fade]]) -> Prior:
    """Least absolute error of the log time. Five constants need only some of the curves."""
    some = islice(examples(laboratories), 2000)
    parts = zip(*((state.rates, state.roughness, *rest) for state, *rest in some), strict=True)
    rates, roughness, targets, weight = map(np.concatenate, parts)

    def error(logs: Array) -> float:
        with using({"power_law": np.exp(logs)}):
            late = targets[:, : len(LOSSES)] - np.log(power_law_times(rates, roughness))
        return float(np.average(abs(late), weights=weight[:, : len(LOSSES)]))

    best = minimize(error, np.log([0.01, 10, 1, 1, 1]), method="L-BFGS-B").x
    return {"power_law": np.exp(best).round(4)}


def scattered(rng: np.random.Generator, family: list[Fade]) -> Iterator[Fade]:
    """The cells with their lives further apart, as in a family of several duties."""
    spread = rng.choice([0, 0.15, 0.4])
    for cell in family:
        cycles = np.arange(1.0, max(cell.ages[-1] * np.exp(spread * rng.normal()), 40))
        age = (cycles / cycles[-1]) ** np.exp(spread / 3 * rng.normal())
        noise = between(rng, 2e-5, 1e-3) * wander(rng, len(cycles), between(rng, 1, 30))
        levels = np.interp(age, cell.ages / cell.ages[-1], cell.levels)
        yield Fade(FadeCurve(cycles, levels + (spread > 0) * noise), 1.0)


def trials(laboratories: list[list[list[Fade]]]) -> Iterator[tuple[Examples, float, float, float]]:
    """A cell left out: its sisters, the prior's time to a loss, its spread, and the true time."""
    rng = np.random.default_rng(0)
    for turn in range(FAMILIES):
        families = laboratories[turn % len(laboratories)]
        family = list(scattered(rng, families[rng.integers(len(families))]))
        for _ in range(TRIALS_A_FAMILY):
            cell, *sisters = (family[at] for at in rng.permutation(len(family)))
            past = Fade(cell.curve[: max(int(rng.uniform(0.05, 0.7) * len(cell.ages)), 12)], 1.0)
            loss = np.array([(past.floor[-1] - cell.floor[-1]) * rng.uniform(0.2, 0.98)])
            if loss < LOSSES[0]:
                continue
            found = examples_for(past, sisters[: rng.choice([3, 10, 40])], loss)
            if found and found.measured.any():
                taken = cell.age_at(past.floor[-1] - loss)[0] / past.ages[-1] - 1
                yield found, past.final.times(loss)[0].item(), past.final.spread(loss).item(), taken


def fit_covariance(laboratories: list[list[list[Fade]]], lone: Prior) -> Prior:
    """The constants under which the cells left out are likeliest, each drawn towards its start."""
    ends = np.cumsum([len(each) for each in COVARIANCE_START.values()])[:-1]
    start = np.log(np.concatenate(list(COVARIANCE_START.values())))

    def named(logs: Array) -> Prior:
        return lone | dict(zip(COVARIANCE_START, np.split(np.exp(logs), ends), strict=True))

    with using(named(start)):
        cases = list(trials(laboratories))
    truth = [np.log(taken / own) for _, own, _, taken in cases]

    def surprise(logs: Array) -> float:
        with using(named(logs)):
            mean, variance = np.transpose([posterior(case[0], 0, *case[1:3]) for case in cases])
        return 2 * np.sum((logs - start) ** 2) - t.logpdf(truth, 5, mean, np.sqrt(variance)).sum()

    best = minimize(surprise, start, method="L-BFGS-B", options={"maxiter": 10}).x
    return {name: values.round(4) for name, values in named(best).items()}


def read_cells(glob: str, rated_ah: float) -> list[Fade]:
    folder, rest = glob.split("/", 1)
    tables = sorted(located(folder).glob(rest))
    return [Fade(read_capacity_table(path, rated_ah).curve(), rated_ah) for path in tables]


@cache
def fit(names: tuple[str, ...]) -> Prior:
    laboratories = [
        [
            read_cells(f"fade/{family.name}/*", LICENSED[name][0])
            for family in sorted(located("fade").glob(f"{name}*"))
        ]
        for name in names
    ]
    pooled = [list(chain(*families)) for families in laboratories]
    return fit_covariance(laboratories, fit_network(pooled) | fit_power_law(pooled))


def using(fitted: Prior) -> AbstractContextManager[object]:
    return patch.dict(trend.prior(), fitted)


def prior_without(family: str) -> AbstractContextManager[object]:
    """Forecasts made inside use a prior that no cell from the laboratory of `family` went into."""
    others = tuple(name for name in LICENSED if not family.startswith(name))
    return using(fit(others) if len(others) < len(LICENSED) else {})


def main() -> None:
    shipped = {
        "fitted_from": [credit for _, credit in LICENSED.values()],
        "fitted": {name: values.tolist() for name, values in fit(tuple(LICENSED)).items()},
    }
    Path(trend.__file__).with_name("prior.json").write_text(json.dumps(shipped) + "\n")


if __name__ == "__main__":
    main()
