"""Fit `fused`: the learned estimate is given, and the filter is fitted around it."""

from collections.abc import Iterator

import numpy as np

from socpipe.runtime.chain import run_stages
from socpipe.runtime.ecm import SOC, STATES, Ecm, expected_voltage
from socpipe.runtime.fused import Fused, Misfit, Noise, Taper
from socpipe.runtime.fused.misfit import pulse_ratio
from socpipe.runtime.resample import AGE, CURRENT, CURRENT_SPREAD, VOLTAGE
from socpipe.settings.estimators import FusedSettings
from socpipe.training.episodes import Episodes, to_episodes
from socpipe.training.identification import identify_rc_model
from socpipe.training.job import Fit, Job
from socpipe.training.validation_runs import validation_runs

_MARGIN = 1.1
_FULL_SOC, _SMALL_C_RATE, _BELOW_FULL_V = 0.98, 0.15, 0.02
_USUAL_END_C_RATE, _LEAST_END_C_RATE = 0.025, 0.01
_NEVER_V = 1e3
_FEWEST_PULSES, _MOST_PULSES, _MOST_PULSE_SPREAD = 200, 500, 0.35


def fit_fused(job: Job[FusedSettings]) -> Fit:
    ecm, episodes = identify_rc_model(job), to_episodes(job.data.training, job.sampling)
    fused = Fused(ecm, _taper(episodes, job.data.capacity_ah), _misfit(episodes, ecm))
    runs = validation_runs(job)
    learned = run_stages(job.base, runs.steps)

    def error(noise: Noise) -> float:
        outputs = run_stages((fused._replace(noise=noise),), runs.steps, learned)
        return runs.score(outputs) * (1 if noise == Noise() else _MARGIN)

    return Fit(
        (*job.base, fused._replace(noise=min(_candidates(), key=error))),
        f"{job.options.base.upper()}, equivalent circuit and counted charge in one filter",
    )


def _taper(episodes: Episodes, capacity_ah: float) -> Taper:
    """The voltage of a full cell, and the current at which this lab's charges end."""
    steps, c_rate = episodes.steps, episodes.steps[:, CURRENT] / capacity_ah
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


def _misfit(episodes: Episodes, ecm: Ecm) -> Misfit:
    """Pulses are watched only if training has many, and they agree: sensors may be out of step."""
    unwatched, capacity_ah = Misfit(0.0), ecm.circuit.capacity_ah
    varies = episodes.steps[:, CURRENT_SPREAD] > unwatched.least_pulse_c_rate * capacity_ah
    rows = np.flatnonzero(varies & episodes.labelled)
    if len(rows) < _FEWEST_PULSES:
        return unwatched
    ratios, state, jacobian = [], np.zeros(STATES), np.empty(STATES)
    for row in rows[:: 1 + len(rows) // _MOST_PULSES]:
        step, state[SOC] = episodes.steps[row], episodes.soc[row]
        per_current_v = expected_voltage(ecm, state, step, jacobian).per_current_v
        ratios.append(pulse_ratio(step, capacity_ah, per_current_v))
    low, usual, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return Misfit(float(usual)) if high - low < _MOST_PULSE_SPREAD * usual else unwatched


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
