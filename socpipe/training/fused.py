"""Fit `fused`: the learned estimate is given, and the filter is fitted around it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from socpipe.features.episodes import to_episodes
from socpipe.features.resample import AGE, CURRENT, VOLTAGE
from socpipe.model.fused import Fused, Noise, Taper
from socpipe.model.runtime import run_stages
from socpipe.settings.estimators import FusedSettings
from socpipe.training.identification import identify_rc_model
from socpipe.training.job import Fit, Job
from socpipe.training.validation_runs import validation_runs

_MARGIN = 1.1
_FULL_SOC, _SMALL_C_RATE, _BELOW_FULL_V = 0.98, 0.15, 0.02
_USUAL_END_C_RATE, _LEAST_END_C_RATE = 0.025, 0.01
_NEVER_V = 1e3


def fit_fused(job: Job[FusedSettings]) -> Fit:
    ecm, taper = identify_rc_model(job), find_taper(job)
    runs = validation_runs(job)
    learned = run_stages(job.base, runs.steps)

    def error(noise: Noise) -> float:
        outputs = run_stages((Fused(ecm, taper, noise),), runs.steps, learned)
        return runs.score(outputs) * (1 if noise == Noise() else _MARGIN)

    return Fit(
        (*job.base, Fused(ecm, taper, min(_candidates(), key=error))),
        f"{job.options.base.upper()}, equivalent circuit and counted charge in one filter",
    )


def find_taper(job: Job[Any]) -> Taper:
    """The voltage of a full cell, and the current at which this lab's charges end."""
    episodes = to_episodes(job.data.training, job.sampling)
    steps, c_rate = episodes.steps, episodes.steps[:, CURRENT] / job.data.capacity_ah
    full = (episodes.soc > _FULL_SOC) & (c_rate < _SMALL_C_RATE)
    if not full.any():
        return Taper(_NEVER_V, _USUAL_END_C_RATE)
    least_v = float(steps[full, VOLTAGE].max()) - _BELOW_FULL_V
    held = full & (c_rate > _LEAST_END_C_RATE / 2) & (steps[:, VOLTAGE] > least_v)
    # The last step of each hold may be cut short, so one a little before it is taken.
    edges = np.diff(held & (steps[:, AGE] > 0), prepend=False, append=False)
    ends = [last - 3 for first, last in np.flatnonzero(edges).reshape(-1, 2) if last - first > 10]
    end_c_rate = float(np.median(c_rate[ends])) if ends else _USUAL_END_C_RATE
    return Taper(least_v, max(end_c_rate, _LEAST_END_C_RATE))


def _candidates() -> Iterator[Noise]:
    """The default noise, and one for each part that may be poorer here than usual. None is bolder:
    validation tests resemble the training tests more than the next drive will."""
    usual = Noise()
    yield usual
    yield usual._replace(
        voltage_correlated=6 * usual.voltage_correlated, voltage_white=6 * usual.voltage_white
    )
    yield usual._replace(
        learned_correlated=6 * usual.learned_correlated, start_learned=4 * usual.start_learned
    )
    yield usual._replace(soc_variance_per_soc=100 * usual.soc_variance_per_soc)
