"""Fit the counter and the filters: identify the cell, then choose what validation can tell."""

import hashlib
import threading
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from socpipe.arrays import Array
from socpipe.cell.findings import findings
from socpipe.cell.learning import learn
from socpipe.cell.observations import cell_names, observe
from socpipe.cell.reduction import reduced
from socpipe.cell.tables import to_ecm, without_temperature
from socpipe.runtime.belief import Fused
from socpipe.runtime.card import Findings
from socpipe.runtime.chain import run_stages
from socpipe.runtime.coulomb import Coulomb
from socpipe.runtime.ecm import MISMATCH_AT_REST, OHMIC, REFERENCE_C, Circuit, Ecm
from socpipe.runtime.pf import ParticleFilter
from socpipe.runtime.resample import CURRENT, VOLTAGE
from socpipe.runtime.spec import Core
from socpipe.runtime.textbook import Ekf, Tuning, Ukf
from socpipe.settings.estimators import CoulombSettings, FilterSettings, FusedSettings
from socpipe.training.episodes import to_episodes
from socpipe.training.job import Fit, Job
from socpipe.training.validation_runs import validation_runs

_SOC_VARIANCES_PER_S = (3e-10, 3e-9, 3e-8)
_ERROR_TIME_CONSTANTS_S = (60.0, 600.0)
_NOISE_DRAWS = 10_007
_TEXTBOOK_ITERATIONS = 3
_NETWORK_MUST_GAIN = 0.03
"""Validation tests resemble the training tests more than the next drive will, which flatters it."""
_last_identified: dict[tuple[object, ...], tuple[Ecm, Findings]] = {}
_identifying = threading.Lock()


def identified_circuit(job: Job[Any]) -> Ecm:
    return identified(job)[0]


def identified(job: Job[Any]) -> tuple[Ecm, Findings]:
    """The last answer is kept, since the estimators of one run all ask the same question."""
    circuit, tests = Circuit(float(job.data.capacity_ah)), [*job.data.training, *job.unlabelled]
    seen = observe(tests, job.sampling, circuit)
    if not job.has_temperature:
        seen.temperature_c[:] = REFERENCE_C
    digest = hashlib.sha256(b"".join(column.tobytes() for column in vars(seen).values())).digest()
    key = (digest, circuit.capacity_ah, job.sheet, job.has_temperature, *cell_names(tests))
    with _identifying:
        if key not in _last_identified:
            _last_identified.clear()
            cell = learn(job.sheet, circuit, seen)
            ecm = to_ecm(cell, seen)
            ecm = ecm if job.has_temperature else without_temperature(ecm)
            _last_identified[key] = ecm, findings(cell, tests, job.has_temperature)
        return _last_identified[key]


class SmallFused(FusedSettings):
    """The options of `fused-small`."""


def fit_fused(job: Job[FusedSettings]) -> Fit:
    if isinstance(job.options, SmallFused):
        small = Fused(reduced(identified_circuit(job)))
        return Fit((small,), "a reduced circuit and counted charge in one filter")
    alone = Fused(identified_circuit(job))
    core = (*job.base, alone._replace(has_network=True))
    if job.base and (job.options.keep_base or _gains_by_its_network(job, core, alone)):
        parts = f"{job.options.base.upper()}, equivalent circuit and counted charge"
        return Fit(core, f"{parts} in one filter")
    return Fit((alone,), "equivalent circuit and counted charge in one filter")


def _gains_by_its_network(job: Job[FusedSettings], core: Core, alone: Fused) -> bool:
    runs = validation_runs(job)
    with_it, without = (runs.score(run_stages(each, runs.steps)) for each in (core, (alone,)))
    return with_it < (1 - _NETWORK_MUST_GAIN) * without


def fit_coulomb(job: Job[CoulombSettings]) -> Fit:
    options, stated = job.options, job.options.start_soc is not None
    ecm = identified_circuit(job)
    return Fit(
        (Coulomb(ecm, options.coulombic_efficiency, stated, options.start_soc or 0.0),),
        f"charge counted from {'a stated start' if stated else 'the first voltage'}",
    )


def fit_ekf(job: Job[FilterSettings]) -> Fit:
    if not job.options.is_textbook:
        return Fit((Fused(identified_circuit(job)),), "the filter of fused, without a network")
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
    options, ecm, model = job.options, identified_circuit(job), "OCV, hysteresis and four RC pairs"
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
    if len(cores) > 1:
        runs = validation_runs(job)
        cores.sort(key=lambda core: runs.score(run_stages(core, runs.steps)))
    return Fit(cores[0], f"{title} on {model}")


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
