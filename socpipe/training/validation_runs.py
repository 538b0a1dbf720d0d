"""Validation tests as a BMS would meet them, for choosing a filter's noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.history import LabelledTest
from socpipe.runtime.stage import OUT_SOC
from socpipe.training import faults
from socpipe.training.episodes import to_episodes
from socpipe.training.job import Job

_MOST_TESTS = 8


@dataclass(frozen=True)
class ValidationRuns:
    steps: Array
    soc: Array
    run_of_step: NDArray[np.intp]
    run_weight: Array

    def score(self, outputs: Array) -> float:
        """The weighted mean of the runs' RMSE."""
        labelled = np.isfinite(self.soc)
        run, runs = self.run_of_step[labelled], len(self.run_weight)
        squares = (np.minimum(outputs[:, OUT_SOC], 1) - self.soc)[labelled] ** 2
        counts = np.maximum(np.bincount(run, minlength=runs), 1)
        rmse = np.sqrt(np.bincount(run, squares, minlength=runs) / counts)
        return float(np.nan_to_num(np.average(rmse, weights=self.run_weight), nan=np.inf))


def validation_runs(job: Job[Any]) -> ValidationRuns:
    """Each validation test whole, from two random starts, with offsets and a wrong capacity."""
    random = job.random()
    tests = job.data.validation
    runs: list[tuple[LabelledTest, float]] = []
    for index in np.unique(np.linspace(0, len(tests) - 1, _MOST_TESTS).round().astype(int)):
        test, sign = tests[index], (-1) ** int(index)
        labelled = np.flatnonzero(test.labelled)
        runs += [
            (test, 3.0),
            (test[random.integers(labelled[len(labelled) // 3] + 1) :], 1.0),
            (test[random.integers(labelled[2 * len(labelled) // 3] + 1) :], 1.0),
            (faults.with_sensor_errors(test, current_offset_c_rate=0.1 * sign), 0.5),
            (faults.with_sensor_errors(test, current_offset_c_rate=-0.03 * sign), 0.5),
            (faults.with_true_capacity(test, 1 + 0.1 * sign), 0.25),
        ]
    episodes = [to_episodes([test], job.sampling) for test, _ in runs]
    return ValidationRuns(
        np.concatenate([run.steps for run in episodes]),
        np.concatenate([run.soc for run in episodes]),
        np.repeat(np.arange(len(runs)), [len(run.soc) for run in episodes]),
        np.array([weight for _, weight in runs]),
    )
