"""Size an estimator's interval by its errors on whole validation tests."""

from collections.abc import Iterator, Sequence
from itertools import chain
from statistics import NormalDist
from typing import Any

import numpy as np

from socpipe.errors import SocpipeError
from socpipe.history import LabelledTest
from socpipe.runtime.card import ValidRange
from socpipe.runtime.chain import run_stages
from socpipe.runtime.ecm import SOC, error_variance, rested_state
from socpipe.runtime.fused import FUSED
from socpipe.runtime.interval import Interval, range_table
from socpipe.runtime.pf import PF
from socpipe.runtime.spec import Core, stage_of
from socpipe.runtime.stage import OUT_DEVIATION, OUT_HALF_WIDTH, OUT_SOC
from socpipe.runtime.textbook import EKF, UKF
from socpipe.training import faults
from socpipe.training.episodes import Episodes, random_starts, to_episodes
from socpipe.training.job import Job

COVERAGE, _LEAST_COVERAGE = 0.95, 0.9
_NORMAL_SCALE = NormalDist().inv_cdf((1 + COVERAGE) / 2)
_DISAGREEMENT_WEIGHT = 0.6
_COLD_START_SIZES: Sequence[float] = (0.5, 1, 2, 4, 8)
_LEAST_SHIFT_V, _RESISTANCE_SHIFT = 0.004, 0.03
# Validation on the one test that trained says little. With more tests this floor soon falls away.
_LEAST_HALF_WIDTH_OF_ONE_TEST = 0.015


def calibrated_interval(core: Core, job: Job[Any], valid_range: ValidRange) -> Interval:
    """`fused` allows for shifts, drift and a cold start itself, so its interval is only widened,
    and only if it clearly covers too little."""
    tests, stage = job.data.validation, stage_of(core[-1])
    lowest_labels = (float(np.nanmin(test.reference_soc)) for test in job.data.training)
    own = Interval(
        capacity_ah=float(job.data.capacity_ah),
        ranges=range_table(valid_range),
        scale=_NORMAL_SCALE,
        cold_start=0.0,
        lowest_soc=min([*lowest_labels, 0.0]),
        disagreement_weight=_DISAGREEMENT_WEIGHT,
        least_half_width=_LEAST_HALF_WIDTH_OF_ONE_TEST / max(len(job.data.training), 1),
    )
    # As conformal prediction does for a small sample; a test is taken as twenty draws.
    level, sizes = min(COVERAGE * (1 + 1 / (20 * max(len(tests), 1))), 0.99), _COLD_START_SIZES
    shifted = _shifted(job)
    if stage is FUSED:
        # The cell model already knows what no test has shown, and tells any network.
        own = own._replace(disagreement_weight=0.0, widening=0.0, least_half_width=1e-9)
        level, sizes, shifted = _LEAST_COVERAGE, (0.0,), iter(())
    if not tests:
        return own
    starts = random_starts(tests, 2 * len(tests), np.inf, job.random())
    variants = chain(tests, job.data.validation_days, starts, shifted)
    runs = [run for test in variants if (run := to_episodes([test], job.sampling)).labelled.any()]
    unscaled = own._replace(scale=1.0, least_half_width=1e-9)
    scale, cold_start = _scale_and_cold_start(core, runs, level, unscaled, sizes)
    if stage in (FUSED, EKF, UKF, PF):
        scale = max(scale, _NORMAL_SCALE)
    return own._replace(scale=scale, cold_start=cold_start)


def _shifted(job: Job[Any]) -> Iterator[LabelledTest]:
    """Each validation test as another day might have gone, either way.

    Validation tests share their cell, cycler and kind of drive with the training tests, and the
    next test will not. So the voltage is moved by the error that the ECM is known to make.
    """
    for test in job.data.validation:
        episodes = to_episodes([test], job.sampling)
        variances, state = [_LEAST_SHIFT_V**2], rested_state(job.ecm.circuit)
        for row in np.flatnonzero(episodes.labelled)[::20]:
            state[SOC] = episodes.soc[row]
            variances.append(error_variance(job.ecm, state, episodes.steps[row]))
        shift_v = max(float(np.median(variances)) ** 0.5, _LEAST_SHIFT_V)
        for sign in (1, -1):
            # Under discharge, less resistance and more voltage both suggest a fuller cell.
            another_cell = faults.with_resistance(test, 1 - _RESISTANCE_SHIFT * sign)
            yield faults.with_sensor_errors(another_cell, voltage_offset_v=shift_v * sign)


def _scale_and_cold_start(
    core: Core, runs: Sequence[Episodes], level: float, unscaled: Interval, sizes: Sequence[float]
) -> tuple[float, float]:
    """The `scale` and `cold_start` that give the narrowest interval at the wanted coverage.

    Errors last for minutes, so a run counts as one draw however long it is.
    """
    each = [run_stages(core, run.steps) for run in runs]
    if not runs or not np.isfinite(outputs := np.vstack(each)).all():
        raise SocpipeError(
            "The fitted model gives no finite estimate on the validation tests. "
            "Check that they are longer than step_s, or lower the learning rate."
        )
    whole, counts = Episodes.joined(runs), np.array([run.labelled.sum() for run in runs])
    error = np.abs(np.minimum(outputs[:, OUT_SOC], 1) - whole.soc)[whole.labelled]
    weight = np.repeat(1 / (len(runs) * counts), counts)

    def scored(cold_start: float) -> tuple[float, float, float]:
        interval = unscaled._replace(cold_start=cold_start)
        unit = run_stages((interval,), whole.steps, outputs)[whole.labelled, OUT_HALF_WIDTH]
        ratio = error / unit
        scale = max(float(np.quantile(ratio, level, weights=weight, method="inverted_cdf")), 1e-3)
        missed = np.maximum(error - scale * unit, 0)
        # The interval score of Gneiting and Raftery (2007): width, plus a price for each miss.
        return float(weight @ (scale * unit + missed / (1 - COVERAGE))), scale, cold_start

    typical = float(np.median(outputs[:, OUT_DEVIATION]))
    _, scale, cold_start = min(scored(typical * size) for size in sizes)
    return scale, cold_start
