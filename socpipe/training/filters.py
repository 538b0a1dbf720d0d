"""Fit the counter and the filters: identify the ECM, then choose the noise on validation tests."""

from collections.abc import Callable
from itertools import product

from socpipe.runtime.chain import run_stages
from socpipe.runtime.coulomb import Coulomb
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.ekf import Ekf
from socpipe.runtime.kalman import Tuning
from socpipe.runtime.pf import ParticleFilter
from socpipe.runtime.ukf import Ukf
from socpipe.settings.estimators import CoulombSettings, FilterSettings
from socpipe.training.identification import identify_combined_model, identify_rc_model
from socpipe.training.job import Fit, Job
from socpipe.training.validation_runs import validation_runs

_SOC_VARIANCES_PER_S = (3e-10, 3e-9, 3e-8)
_ERROR_TIME_CONSTANTS_S = (60.0, 600.0)
_NOISE_DRAWS = 10_007


def fit_coulomb(job: Job[CoulombSettings]) -> Fit:
    options, stated = job.options, job.options.start_soc is not None
    ecm = identify_rc_model(job)
    return Fit(
        (Coulomb(ecm, options.coulombic_efficiency, stated, options.start_soc or 0.0),),
        f"charge counted from {'a stated start' if stated else 'the first voltage'}",
    )


def fit_ekf(job: Job[FilterSettings]) -> Fit:
    iterations = job.options.iterations
    return _fit(job, "extended Kalman filter", lambda ecm, tuning: Ekf(ecm, tuning, iterations))


def fit_ukf(job: Job[FilterSettings]) -> Fit:
    return _fit(job, "unscented Kalman filter", Ukf)


def fit_pf(job: Job[FilterSettings]) -> Fit:
    particles, draws = job.options.particles, job.random().standard_normal(_NOISE_DRAWS)
    title = f"filter of {particles} particles"
    return _fit(job, title, lambda ecm, tuning: ParticleFilter(ecm, tuning, particles, draws))


def _fit(job: Job[FilterSettings], title: str, build: Callable[[Ecm, Tuning], object]) -> Fit:
    options = job.options
    if options.cell_model == "combined":
        ecm, model = identify_combined_model(job), "Plett's combined model"
    else:
        ecm, model = identify_rc_model(job), "OCV, hysteresis and four RC pairs"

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
