"""Fit `fused`: the learned estimate is given, and the filter is fitted around it."""

from collections.abc import Iterator
from itertools import product

from socpipe.features.episodes import to_episodes
from socpipe.model.fused_1 import Fused1, Noise
from socpipe.model.runtime import run_stages
from socpipe.settings.estimators import FusedSettings
from socpipe.training.identification import identify_rc_model
from socpipe.training.job import Fit, Job
from socpipe.training.validation_runs import validation_runs

_MARGIN = 1.03


def fit_fused(job: Job[FusedSettings]) -> Fit:
    episodes = to_episodes(job.data.training, job.sampling)
    ecm = identify_rc_model(episodes, job.data.capacity_ah, job.has_temperature)
    runs = validation_runs(job)
    learned = run_stages(job.base, runs.steps)

    def error(noise: Noise) -> float:
        outputs = run_stages((Fused1(ecm, noise),), runs.steps, learned)
        return runs.score(outputs) * (1 if noise == Noise() else _MARGIN)

    return Fit(
        (*job.base, Fused1(ecm, min(_candidates(), key=error))),
        f"{job.options.base.upper()}, equivalent circuit and counted charge in one filter",
    )


def _candidates() -> Iterator[Noise]:
    """The default noise, and larger ones. None is smaller: validation tests resemble the training
    tests more than the next drive will."""
    usual = Noise()
    for voltage, learned, start in product((1, 4, 16), (1, 4), (1, 4)):
        yield usual._replace(
            voltage_correlated=voltage * usual.voltage_correlated,
            voltage_white=voltage * usual.voltage_white,
            learned_correlated=learned * usual.learned_correlated,
            start_variance=start * usual.start_variance,
        )
