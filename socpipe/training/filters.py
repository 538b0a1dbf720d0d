"""Fit the counter and the filters: identify the cell, then choose what validation can tell."""

import hashlib
import threading
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from socpipe.arrays import Array
from socpipe.cell.findings import findings
from socpipe.cell.learning import DataSheet, learn
from socpipe.cell.observations import cell_names, observe
from socpipe.cell.reduction import reduced
from socpipe.cell.tables import to_ecm, without_temperature
from socpipe.history import LabelledTest
from socpipe.runtime.belief import Fused
from socpipe.runtime.card import Findings
from socpipe.runtime.chain import run_stages
from socpipe.runtime.coulomb import Coulomb
from socpipe.runtime.ecm import MISMATCH_AT_REST, OHMIC, REFERENCE_C, Circuit, Ecm
from socpipe.runtime.pf import ParticleFilter
from socpipe.runtime.resample import CURRENT, VOLTAGE, Sampling
from socpipe.runtime.spec import Core
from socpipe.runtime.stage import OUT_SOC
from socpipe.runtime.textbook import Ekf, Tuning, Ukf
from socpipe.settings.estimators import CoulombSettings, FilterSettings, FusedSettings
from socpipe.training import faults
from socpipe.training.episodes import to_episodes
from socpipe.training.job import Fit, Job

_SOC_VARIANCES_PER_S = (3e-10, 3e-9, 3e-8)
_ERROR_TIME_CONSTANTS_S = (60.0, 600.0)
_MOST_VALIDATION_TESTS = 8
_NOISE_DRAWS = 10_007
_TEXTBOOK_ITERATIONS = 3
_USELESS_RMSE_PCT = 10.0
_NETWORK_GAIN = 0.03
"""The least that counts: validation is so like training that it flatters a network."""
_last_identified: dict[tuple[object, ...], tuple[Ecm, Findings]] = {}
_identifying = threading.Lock()


def identified(
    tests: Sequence[LabelledTest],
    capacity_ah: float,
    sheet: DataSheet,
    sampling: Sampling,
    has_temperature: bool,
) -> tuple[Ecm, Findings]:
    """The last answer is kept, since the estimators of one run all ask the same question."""
    circuit = Circuit(float(capacity_ah))
    seen = observe(tests, sampling, circuit)
    if not has_temperature:
        seen.temperature_c[:] = REFERENCE_C
    digest = hashlib.sha256(b"".join(column.tobytes() for column in vars(seen).values())).digest()
    key = (digest, circuit.capacity_ah, sheet, has_temperature, *cell_names(tests))
    with _identifying:
        if key not in _last_identified:
            _last_identified.clear()
            cell = learn(sheet, circuit, seen)
            ecm = to_ecm(cell, seen)
            ecm = ecm if has_temperature else without_temperature(ecm)
            _last_identified[key] = ecm, findings(cell, tests, has_temperature)
        return _last_identified[key]


class SmallFused(FusedSettings):
    """The options of `fused-small`."""


def fit_fused(job: Job[FusedSettings]) -> Fit:
    if isinstance(job.options, SmallFused):
        return Fit((Fused(reduced(job.ecm)),), "a reduced circuit and counted charge in one filter")
    alone, joined = (Fused(job.ecm),), (*job.base, Fused(job.ecm, has_network=True))
    summary = "equivalent circuit and counted charge in one filter"
    if job.base and (job.options.keep_base or _network_helps(job, alone, joined)):
        return Fit(joined, f"{job.options.base.upper()}, {summary}")
    return Fit(alone, summary)


def _network_helps(job: Job[FusedSettings], alone: Core, joined: Core) -> bool:
    """One that is far off by itself can gain only by luck."""
    episodes = to_episodes(job.data.validation, job.sampling)
    own_pct = episodes.rmse_pct(run_stages(job.base, episodes.steps)[:, OUT_SOC])
    return own_pct < _USELESS_RMSE_PCT and _best(job, [alone, joined], _NETWORK_GAIN) is joined


def fit_coulomb(job: Job[CoulombSettings]) -> Fit:
    options, stated = job.options, job.options.start_soc is not None
    return Fit(
        (Coulomb(job.ecm, options.coulombic_efficiency, stated, options.start_soc or 0.0),),
        f"charge counted from {'a stated start' if stated else 'the first voltage'}",
    )


def fit_ekf(job: Job[FilterSettings]) -> Fit:
    if not job.options.is_textbook:
        return Fit((Fused(job.ecm),), "the filter of fused, without a network")
    iterations = job.options.iterations or _TEXTBOOK_ITERATIONS
    return _textbook(
        job, "extended Kalman filter", lambda ecm, tuning: Ekf(ecm, tuning, iterations)
    )


def fit_ukf(job: Job[FilterSettings]) -> Fit:
    return _textbook(job, "unscented Kalman filter", Ukf)


def fit_pf(job: Job[FilterSettings]) -> Fit:
    particles, draws = job.options.particles, job.random().standard_normal(_NOISE_DRAWS)
    title = f"filter of {particles} particles"
    return _textbook(job, title, lambda ecm, tuning: ParticleFilter(ecm, tuning, particles, draws))


def _textbook(job: Job[FilterSettings], title: str, build: Callable[[Ecm, Tuning], object]) -> Fit:
    options, ecm, model = job.options, job.ecm, "OCV, hysteresis and four RC pairs"
    if options.cell_model == "combined":
        ecm, model = _combined_model(job, ecm), "Plett's combined model"

    variances = [options.soc_variance / options.step_s] if options.soc_variance else None
    tunings = [
        Tuning(
            soc_variance_per_s=soc_variance_per_s,
            error_time_constant_s=time_constant_s,
            correlated_variance=0.0 if options.voltage_variance else 1.0,
            white_variance=0.0 if options.voltage_variance else 0.5,
            voltage_variance=options.voltage_variance or 0.0,
            start_is_stated=options.start_soc is not None,
            start_soc=options.start_soc or 0.0,
        )
        for soc_variance_per_s, time_constant_s in product(
            variances or _SOC_VARIANCES_PER_S,
            _ERROR_TIME_CONSTANTS_S[: 1 if options.voltage_variance else None],
        )
    ]
    cores = [(build(ecm, tuning),) for tuning in tunings]
    return Fit(_best(job, cores) if cores[1:] else cores[0], f"{title} on {model}")


def _best(job: Job[Any], cores: Sequence[Core], least_gain: float = 0.0) -> Core:
    """On validation tests as a BMS would meet them: whole, from two random starts, with offsets and
    with a wrong capacity. The first stays unless another's error is less by `least_gain`."""
    tests, random, errors = job.data.validation, job.random(), np.zeros(len(cores))
    for index in np.unique(np.linspace(0, len(tests) - 1, _MOST_VALIDATION_TESTS).round()):
        test, sign = tests[int(index)], (-1) ** int(index)
        labelled = np.flatnonzero(test.labelled)
        for weight, run in (
            (3.0, test),
            (1.0, test[random.integers(labelled[len(labelled) // 3] + 1) :]),
            (1.0, test[random.integers(labelled[2 * len(labelled) // 3] + 1) :]),
            (0.5, faults.with_sensor_errors(test, current_offset_c_rate=0.1 * sign)),
            (0.5, faults.with_sensor_errors(test, current_offset_c_rate=-0.03 * sign)),
            (0.25, faults.with_true_capacity(test, 1 + 0.1 * sign)),
        ):
            episodes = to_episodes([run], job.sampling)
            soc = np.array([run_stages(core, episodes.steps)[:, OUT_SOC] for core in cores])
            misses = (np.minimum(soc, 1) - episodes.soc)[:, episodes.labelled]
            errors += weight * np.sqrt((misses**2).sum(axis=1) / max(misses.shape[1], 1))
    errors[0] *= 1 - least_gain
    return cores[int(np.nan_to_num(errors, nan=np.inf).argmin())]


def _combined_model(job: Job[Any], like: Ecm) -> Ecm:
    """Plett (2004): V = K0 + R i - K1 / z - K2 z + K3 ln z + K4 ln(1 - z), put into tables."""

    def shapes(soc: Array) -> Array:
        z = soc.clip(0.01, 0.999)
        return np.column_stack([np.ones(len(z)), 1 / z, z, np.log(z), np.log(1 - z)])

    episodes, ecm = to_episodes(job.data.training, job.sampling), without_temperature(like)
    steps, soc = episodes.steps[episodes.labelled], episodes.soc[episodes.labelled]
    design = np.c_[shapes(soc), steps[:, CURRENT] / ecm.circuit.capacity_ah]
    solution = np.linalg.lstsq(design, steps[:, VOLTAGE])[0]
    tables_v, errors = np.zeros_like(ecm.tables_v), np.zeros_like(ecm.errors)
    tables_v[:, :, OHMIC] = solution[-1]
    errors[:, :, MISMATCH_AT_REST] = max(np.std(steps[:, VOLTAGE] - design @ solution), 0.001)
    soc_axis = np.linspace(0.01, 0.99, 99)
    ocv_v = np.column_stack([shapes(soc_axis) @ solution[:-1]] * 2)
    return ecm._replace(ocv_soc_axis=soc_axis, ocv_v=ocv_v, tables_v=tables_v, errors=errors)
