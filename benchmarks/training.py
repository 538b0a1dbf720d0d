"""How soon our training reaches a peer's best error, on the LG benchmark.

    python -m benchmarks.training gp | gru | scaling

Everything runs on one thread and is timed in CPU seconds. Errors are the mean RMSE over the twelve
held-out tests. They steer nothing: our side is fitted from scratch at rising effort, and its time
is that of the first whole fit that is as good as the peer's best checkpoint.
"""

import argparse
import resource
import time
from collections.abc import Callable, Sequence
from multiprocessing import get_context

import gpytorch
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import datasets
from socpipe.arrays import Array
from socpipe.evaluation.scoring import evaluate
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.inputs import Inputs
from socpipe.runtime.resample import Sampling
from socpipe.settings import Settings
from socpipe.settings.estimators import GprSettings, GruSettings, LearnedSettings
from socpipe.training.episodes import Episodes, to_episodes
from socpipe.training.fitting import fit_estimator
from socpipe.training.gaussian.fit import fit_posterior
from socpipe.training.presets import PRESETS
from socpipe.training.training_set import consecutive_windows

CPU = torch.device("cpu")
# Many, because a peer at a fixed learning rate wanders, and deserves its best moment.
CHECKPOINTS = 20


class Tables:
    """The training and held-out tests as they are, as scaled inputs."""

    def __init__(self, options: LearnedSettings) -> None:
        self.data, self.held_out = lg_benchmark()
        sampling = Sampling(options.step_s, 1.0, 5.0, 100.0, 0.15, 25.0)
        self.training: Episodes = to_episodes(self.data.training, sampling)
        self.testing: Episodes = to_episodes(self.held_out, sampling)
        inputs = Inputs.unscaled(options, self.data.capacity_ah, has_temperature=True)
        inputs = inputs.scaled_to(inputs.of_steps(self.training.steps))
        self.x, self.test_x = (inputs.of_steps(e.steps) for e in (self.training, self.testing))

    def rmse_pct(self, soc: Array) -> float:
        return self.testing.rmse_pct(soc)


def lg_benchmark() -> tuple[TrainingData, Sequence[LabelledTest]]:
    return datasets.split(datasets.load(datasets.LG_HG2), "*UDDS*", "*US06*")


def run_peer(
    title: str, seconds: float, update: Callable[[], None], error: Callable[[], float]
) -> tuple[float, float]:
    """The peer's best error, and the seconds it took to get there. Scoring is off its clock."""
    errors = []
    for _ in range(CHECKPOINTS):
        until = time.process_time() + seconds / CHECKPOINTS
        while time.process_time() < until:
            update()
        with torch.no_grad():
            errors.append(error())
    curve = ", ".join(f"{error:.2f}" for error in errors)
    print(f"{title}, every {seconds / CHECKPOINTS:g} s: {curve}", flush=True)
    best = int(np.nanargmin(errors))
    return errors[best], (best + 1) * seconds / CHECKPOINTS


def race(target_pct: float, peer_s: float, fit: Callable[[float], Callable[[], float]]) -> None:
    """`fit(effort)` returns the function that scores it."""
    fit(0.01)  # Loads compiled code, as the peer's first update did its own.
    for effort in (0.05, 0.1, 0.2, 0.4, 0.7, 1.0):
        started = time.process_time()
        score = fit(effort)
        seconds, error = time.process_time() - started, score()
        print(f"socpipe at effort {effort:g}: {error:.2f} in {seconds:.1f} s", flush=True)
        if error <= target_pct:
            print(f"The peer reached {target_pct:.2f} after {peer_s:g} s.")
            print(f"socpipe gets there {peer_s / seconds:.1f} times sooner.")
            return
    print(f"It does not reach {target_pct:.2f}.")


class StockSvgp(gpytorch.models.ApproximateGP):
    def __init__(self, points: torch.Tensor) -> None:
        belief = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, belief))
        self.mean = gpytorch.means.ConstantMean()
        shape = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=points.shape[1])
        self.kernel = gpytorch.kernels.ScaleKernel(shape)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def gp(seconds: float = 240) -> None:
    """Both sides get the same table, with no augmentation."""
    tables = Tables(GprSettings())
    soc = tables.training.soc
    x, y = torch.tensor(tables.x).float(), torch.tensor((soc - soc.mean()) / soc.std()).float()
    model = StockSvgp(x[torch.randperm(len(x))[:512]])
    bound = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, len(y))
    optimiser = torch.optim.Adam(bound.parameters(), lr=0.01)

    def update() -> None:
        rows = torch.randint(len(x), (1024,))
        optimiser.zero_grad()
        (-bound(model.train()(x[rows]), y[rows])).backward()
        optimiser.step()

    def error() -> float:
        batches = torch.tensor(tables.test_x).float().split(1024)
        scaled = torch.cat([model.eval()(batch).mean for batch in batches]).numpy()
        return tables.rmse_pct(soc.mean() + soc.std() * scaled)

    def fit(effort: float) -> Callable[[], float]:
        iterations = max(round(effort * GprSettings().iterations), 3)
        options = GprSettings(method="sparse", iterations=iterations)
        posterior = fit_posterior(tables.x, soc, options, np.random.default_rng(0), CPU)
        return lambda: tables.rmse_pct(posterior.predict(tables.test_x)[:, 0])

    race(*run_peer("GPyTorch SVGP", seconds, update, error), fit)


class StockGru(torch.nn.Module):
    def __init__(self, inputs: int, recipe: GruSettings) -> None:
        super().__init__()
        self.recurrent = torch.nn.GRU(inputs, recipe.units[0])
        self.head = torch.nn.Sequential(
            torch.nn.Dropout(recipe.dropout),
            torch.nn.Linear(recipe.units[0], recipe.dense_units),
            torch.nn.ReLU(),
            torch.nn.Linear(recipe.dense_units, 1),
        )

    def forward(
        self, x: torch.Tensor, state: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        states, last = self.recurrent(x, state)
        return (1 + self.head(states)[..., 0]) / 2, last


def gru(seconds: float = 600) -> None:
    """The peer is Yang's recipe in plain torch. Both sides start from the same raw tests."""
    recipe = PRESETS["yang2019"][1]
    assert isinstance(recipe, GruSettings)
    tables = Tables(recipe)
    x, y = torch.tensor(tables.x).float(), torch.tensor(tables.training.soc).float()
    network = StockGru(x.shape[1], recipe)
    optimiser = torch.optim.Adam(network.parameters(), lr=recipe.learning_rate)
    windows = consecutive_windows(
        tables.training, recipe.batch_size, recipe.window_steps, np.random.default_rng(0)
    )
    state = torch.zeros(1, recipe.batch_size, recipe.units[0])

    def update() -> None:
        rows, counts, continues = map(torch.from_numpy, next(windows))
        soc, after = network.train()(x[rows], state * continues[:, None])
        optimiser.zero_grad()
        (soc - y[rows])[counts].square().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), recipe.gradient_clip)
        optimiser.step()
        state.copy_(after.detach())

    def error() -> float:
        tests = torch.tensor(tables.test_x).float().tensor_split(list(tables.testing.starts[1:]))
        soc = [network.eval()(test[:, None])[0][:, 0] for test in tests]
        return tables.rmse_pct(torch.cat(soc).numpy())

    def fit(effort: float) -> Callable[[], float]:
        estimator = fit_estimator("gru", tables.data, Settings(effort=effort))
        return lambda: evaluate(estimator, tables.held_out, stress=False).overall.rmse_pct

    race(*run_peer("Yang's recipe", seconds, update, error), fit)


def scaling() -> None:
    """The sparse fit on the LG table, and on ten and twenty jittered copies of it."""
    tables = Tables(GprSettings())
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for copies in (1, 10, 20):
            print(pool.apply(_scaled_fit, (tables.x, tables.training.soc, copies)), flush=True)


def _scaled_fit(x: Array, soc: Array, copies: int) -> str:
    random = np.random.default_rng(0)
    x, soc = np.tile(x, (copies, 1)), np.tile(soc, copies)
    x += random.normal(0, 1e-3, x.shape)
    with threadpool_limits(1):
        started = time.process_time()
        fit_posterior(x, soc, GprSettings(method="sparse", iterations=20), random, CPU)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{len(soc):,} rows: {time.process_time() - started:.1f} s, peak {peak_mb:.0f} MB"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gp, gru, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        parts[parser.parse_args().part]()
