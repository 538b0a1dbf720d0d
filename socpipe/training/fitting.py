"""Fit any estimator by name, then calibrate its interval on the validation tests."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np

from socpipe.errors import SocpipeError, UsageError
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.belief import Sensors
from socpipe.runtime.card import Card, DeepestPoint, Progress, ValidRange
from socpipe.runtime.ecm import REFERENCE_C
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.runtime.resample import Sampling
from socpipe.runtime.spec import Spec, leaves
from socpipe.settings import Settings
from socpipe.settings.cell import reaches_cut_off, usual_limits_v
from socpipe.settings.estimators import (
    EstimatorSettings,
    FilterSettings,
    FusedSettings,
    TrainingSettings,
)
from socpipe.settings.section import Section
from socpipe.signals import IDLE_C_RATE
from socpipe.training.calibration import calibrated_interval
from socpipe.training.data_sheet import data_sheet
from socpipe.training.filters import SmallFused, identified
from socpipe.training.job import Fit, Job
from socpipe.training.presets import PRESETS
from socpipe.training.threads import one_thread

TRAINING_VERSION = 7
"""Part of every model's id. Raise it when the same tests and settings would give another model."""
# Each estimator -> the module with its `fit_NAME(job)`. Only some of them need torch.
KINDS = {
    "coulomb": "filters",
    "ekf": "filters",
    "ukf": "filters",
    "pf": "filters",
    "fnn": "networks.fit",
    "gru": "networks.fit",
    "gpr": "gaussian.fit",
    "fused": "filters",
}
SMALL_GRU, SMALL_FUSED = "gru-small", "fused-small"
"""For the smallest chips."""
_LIBRARIES = ("socpipe", "numpy", "numba", "scipy", "scikit-learn", "torch", "polars")
# The range of a model without tests: what most cells are rated for.
_USUAL_C_RATES, _USUAL_TEMPERATURES_C = (-3.0, 1.0), (-20.0, 50.0)


def recipe(name: str, settings: TrainingSettings) -> tuple[str, Section]:
    """The kind of estimator that `name` stands for, and its options."""
    if name in PRESETS:
        return PRESETS[name]
    if name == SMALL_GRU:
        small = {"units": (20,), "dense_units": 12, "updates": 2 * settings.gru.updates}
        return "gru", settings.gru.model_copy(update=small)
    if name == SMALL_FUSED:
        return "fused", SmallFused(base="none")
    if name in KINDS:
        return name, getattr(settings, name)
    raise UsageError(
        f"There is no model {name!r}. Choose from {', '.join(KINDS)}, {SMALL_GRU}, {SMALL_FUSED}, "
        f"or a paper's recipe: {', '.join(PRESETS)}."
    )


def prerequisites(name: str, settings: TrainingSettings) -> tuple[str, ...]:
    _, options = recipe(name, settings)
    has_base = isinstance(options, FusedSettings) and options.base != "none"
    return (settings.fused.base,) if has_base else ()


def needs_labels(name: str, settings: TrainingSettings) -> bool:
    """The filter of `fused` has its interval from the cell model. All else is fitted to labels."""
    kind, options = recipe(name, settings)
    if isinstance(options, FilterSettings):
        return kind != "ekf" or options.is_textbook
    return not isinstance(options, FusedSettings) or options.base != "none"


def check_models(settings: TrainingSettings) -> None:
    """Refuse an unknown name or an absent device, before any work is done."""
    for name in settings.model:
        recipe(name, settings)
    if settings.device not in ("auto", "cpu"):
        from socpipe.training.device import choose_device

        choose_device(settings.device)


def import_fitters(settings: TrainingSettings, names: Sequence[str]) -> None:
    """Of these models, and of those that they build on."""
    for name in names:
        for each in (name, *prerequisites(name, settings)):
            _fitter(recipe(each, settings)[0])


def _fitter(kind: str) -> Callable[[Job[Any]], Fit]:
    """Imports what the kind needs."""
    module = import_module(f"{__package__}.{KINDS[kind]}")
    return cast(Callable[[Job[Any]], Fit], getattr(module, f"fit_{kind}"))


def fit_estimator(
    name: str,
    data: TrainingData,
    settings: Settings,
    *,
    fitted: Mapping[str, Estimator] | None = None,
    checkpoint: Path | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Estimator:
    """`fitted` holds prerequisites that need no second fit. `checkpoint` is a folder to resume."""
    kind, options = recipe(name, settings)
    data, unlabelled, has_temperature = _usable(data)
    if needs_labels(name, settings) and not (data.training and data.validation):
        raise SocpipeError(
            f"{name} needs labelled rows to train on and others to validate on. "
            "Add logs that include a full charge, or state their start_soc in socpipe.toml."
        )
    base = None
    for needed in prerequisites(name, settings):
        base = (fitted or {}).get(needed) or fit_estimator(
            needed, data, settings, checkpoint=checkpoint, on_progress=on_progress
        )
    step_s = (options if isinstance(options, EstimatorSettings) else settings.ekf).step_s
    step_s = spec_of(base).sampling.step_s if base else step_s
    tests, started_s = [*data.training, *unlabelled], time.perf_counter()
    valid, fit_kind = _valid_range(tests, has_temperature, settings), _fitter(kind)
    with one_thread():
        sampling = _sampling(step_s, valid, valid.voltage_v, settings, data.capacity_ah)
        sheet = data_sheet(settings)
        ecm, findings = identified(tests, data.capacity_ah, sheet, sampling, has_temperature)
        limits_v = _limits_v(settings, findings.chemistry, data.voltage_limits_v, valid)
        sampling = _sampling(step_s, valid, limits_v, settings, data.capacity_ah)
        if name == SMALL_FUSED:
            sampling = sampling._replace(longest_bridge_s=1.5 * step_s)
        job = Job(
            data=data,
            options=options,
            settings=settings,
            sampling=sampling,
            has_temperature=has_temperature,
            ecm=ecm,
            base=spec_of(base).core if base else (),
            checkpoint=checkpoint,
            on_progress=on_progress or (lambda _: None),
            started_s=started_s,
        )
        fit = fit_kind(job)
        interval = calibrated_interval(fit.core, job, valid)
    card = Card(
        name=name,
        kind=kind,
        summary=fit.summary,
        capacity_ah=data.capacity_ah,
        cells_in_series=data.cells_in_series,
        valid_range=valid,
        voltage_limits_v=limits_v,
        findings=findings,
        settings=options.model_dump(mode="json") | {"effort": settings.effort},
        sensors=settings.sensors,
        seed=settings.seed,
        device=fit.device,
        fit_seconds=time.perf_counter() - started_s,
        libraries={library: version(library) for library in _LIBRARIES},
        deepest_points=list(map(deepest_point, data.training)),
        learning_curve=job.curve,
        input_importance=fit.input_importance,
    )
    spec = Spec(sampling, fit.core, interval)
    return Estimator(card, spec.with_values(_for_the_product(card, step_s)))


def _for_the_product(card: Card, step_s: float) -> dict[str, float]:
    """The stated errors add to the usual ones, which the cycler's logs had too."""
    own, usual = card.sensors.of_one_cell(card.cells_in_series), Sensors()
    # Rounding is an offset under a steady load. Its error is uniform.
    offset_a = math.hypot(own.current_offset_a, own.current_resolution_a / 12**0.5)
    samples = max(step_s / (own.wake_period_s or 1.0), 1.0)
    sensors = Sensors(
        math.hypot(usual.current_offset_c_rate, offset_a / card.capacity_ah),
        math.hypot(usual.current_gain, own.current_gain_pct / 100),
        math.hypot(
            usual.voltage_gain, own.voltage_gain_pct / 100, own.voltage_offset_v / card.limits_v[0]
        ),
        math.hypot(own.voltage_noise_v / samples**0.5, own.voltage_resolution_v / 12**0.5),
    )
    return {"sampling.wake_period_s": own.wake_period_s, **dict(leaves("fused.sensors", sensors))}


def _usable(data: TrainingData) -> tuple[TrainingData, list[LabelledTest], bool]:
    """The labelled tests, and the others. Models use temperature unless half of the training
    tests lack it, and then learn from those alone that have it."""
    voters = _labelled(data.training) or data.training
    training, validation = data.training, _labelled(data.validation)
    if has_temperature := not voters or 2 * len(_with_temperature(voters)) > len(voters):
        training = _with_temperature(training)
        validation = _with_temperature(validation) or validation
    labelled = replace(data, training=_labelled(training), validation=validation)
    return labelled, [test for test in training if not test.labelled.any()], has_temperature


def _labelled(tests: Sequence[LabelledTest]) -> list[LabelledTest]:
    return [test for test in tests if test.labelled.any()]


def _with_temperature(tests: Sequence[LabelledTest]) -> list[LabelledTest]:
    return [test for test in tests if test.signals.has_temperature]


def _valid_range(
    tests: Sequence[LabelledTest], has_temperature: bool, settings: Settings
) -> ValidRange:
    def extent(signal: str) -> tuple[float, float]:
        values = [getattr(test.signals, signal) for test in tests]
        return float(min(map(np.nanmin, values))), float(max(map(np.nanmax, values)))

    if not tests:
        lowest_v, highest_v = usual_limits_v(settings.chemistry, np.inf)
        return ValidRange(
            voltage_v=(settings.voltage_min_v or lowest_v, settings.voltage_max_v or highest_v),
            current_a=np.multiply(_USUAL_C_RATES, settings.rated_capacity_ah()).tolist(),
            temperature_c=_USUAL_TEMPERATURES_C,
            is_tested=False,
        )
    return ValidRange(
        voltage_v=extent("voltage_v"),
        current_a=extent("current_a"),
        temperature_c=extent("temperature_c") if has_temperature else None,
    )


def _limits_v(
    settings: Settings, chemistry: str, shown_v: tuple[float, float] | None, valid: ValidRange
) -> tuple[float, float]:
    """As stated, else as the logs reach them, else the chemistry's."""
    lowest_v, usual_v = round(valid.voltage_v[0], 2), usual_limits_v(chemistry, valid.voltage_v[1])
    known_v = shown_v or (
        lowest_v if reaches_cut_off(lowest_v, usual_v) else usual_v[0],
        usual_v[1],
    )
    return settings.voltage_min_v or known_v[0], settings.voltage_max_v or known_v[1]


def deepest_point(test: LabelledTest) -> DeepestPoint:
    soc = float(np.nanmin(test.reference_soc))
    last = test.signals[test.reference_soc <= soc + 0.1]
    return DeepestPoint(
        soc=soc,
        lowest_voltage_v=float(np.nanmin(last.voltage_v)),
        temperature_c=float(np.nanmin(last.temperature_c)) if last.has_temperature else None,
    )


def _sampling(
    step_s: float,
    valid: ValidRange,
    limits_v: tuple[float, float],
    settings: Settings,
    capacity_ah: float,
) -> Sampling:
    """A reading is absurd only far beyond both what the tests met and what the cell allows."""
    highest_v = max(*valid.voltage_v, *limits_v)
    tested_c = valid.temperature_c if valid.is_tested else None
    return Sampling(
        step_s=step_s,
        lowest_voltage_v=min(*valid.voltage_v, *limits_v) - 0.4 * highest_v,
        highest_voltage_v=1.15 * highest_v,
        highest_current_a=max(
            3 * max(map(abs, valid.current_a)), settings.max_c_rate * capacity_ah
        ),
        rest_current_a=IDLE_C_RATE * capacity_ah,
        assumed_temperature_c=float(np.mean(tested_c or REFERENCE_C)),
    )
