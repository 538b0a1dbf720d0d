"""Fit a filter: identify the cell on the training tests, choose its noise on validation."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from socpipe.features.episodes import to_episodes
from socpipe.model.cell.identify import identify_combined_model, identify_rc_model
from socpipe.model.filters.kalman import Tuning
from socpipe.model.rehearsal import rehearse
from socpipe.model.seam import Core, Fit, Job, Weights, run_core
from socpipe.settings.estimators import FilterSettings

_SOC_VARIANCES_PER_S = (3e-10, 3e-9, 3e-8)
_ERROR_LASTS_S = (60.0, 600.0)


def fit_filter(
    job: Job[FilterSettings], new_core: Callable[[Weights], Core], title: str, repeats: int
) -> Fit:
    options, capacity_ah = job.options, job.data.capacity_ah
    episodes = to_episodes(job.data.training, job.sampling)
    if options.cell_model == "combined":
        cell, model = identify_combined_model(episodes, capacity_ah), "Plett's combined model"
    else:
        cell = identify_rc_model(episodes, capacity_ah, job.has_temperature)
        model = "OCV and four RC pairs"

    variances = [options.soc_variance / options.step_s] if options.soc_variance else None
    candidates = [
        Tuning(
            soc_variance_per_s=soc_variance_per_s,
            error_lasts_s=error_lasts_s,
            lasting_variance=0.0 if options.voltage_variance else 1.0,
            white_variance=0.0 if options.voltage_variance else 0.5,
            voltage_variance=options.voltage_variance or 0.0,
            start_soc=math.nan if options.start_soc is None else options.start_soc,
            repeats=repeats,
        )
        for soc_variance_per_s, error_lasts_s in product(
            variances or _SOC_VARIANCES_PER_S,
            _ERROR_LASTS_S[:1] if options.voltage_variance else _ERROR_LASTS_S,
        )
    ]
    choices = [
        {**cell.to_weights(), "tuning": np.array(tuning), "seed": np.array(job.seed)}
        for tuning in candidates
    ]
    if len(choices) > 1:
        trial = rehearse(job)
        choices.sort(key=lambda one: trial.score(run_core(new_core(one), trial.steps)[0]))
    return Fit(choices[0], f"{title} on {model}")
