"""Fit any estimator by name, then calibrate its interval on the validation tests."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np

from socpipe.cell.learning import DataSheet
from socpipe.errors import SocpipeError, UsageError
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.card import Card, DeepestPoint, Progress, ValidRange
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.runtime.resample import Sampling
from socpipe.runtime.spec import Spec
from socpipe.settings.estimators import EstimatorSettings, FusedSettings
from socpipe.settings.section import Section
from socpipe.settings.training import TrainingSettings
from socpipe.training.calibration import calibrated_interval
from socpipe.training.faults import REST_C_RATE
from socpipe.training.job import Fit, Job
from socpipe.training.presets import PRESETS
from socpipe.training.threads import one_thread

TRAINING_VERSION = 3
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
SMALL = "gru-small"
"""A GRU whose C fits 16 KB of flash."""
_LIBRARIES = ("socpipe", "numpy", "numba", "scipy", "scikit-learn", "torch", "polars")
_ROOM_TEMPERATURE_C = 25.0


def recipe(name: str, settings: TrainingSettings) -> tuple[str, Section]:
    """The kind of estimator that `name` stands for, and its options."""
    if name in PRESETS:
        return PRESETS[name]
    if name == SMALL:
        return "gru", settings.gru.model_copy(update={"units": (20,), "dense_units": 12})
    if name in KINDS:
        return name, getattr(settings, name)
    raise UsageError(
        f"There is no model {name!r}. Choose from {', '.join(KINDS)}, {SMALL}, "
        f"or a paper's recipe: {', '.join(PRESETS)}."
    )


def prerequisites(name: str, settings: TrainingSettings) -> tuple[str, ...]:
    _, options = recipe(name, settings)
    has_base = isinstance(options, FusedSettings) and options.base != "none"
    return (settings.fused.base,) if has_base else ()


def check_models(settings: TrainingSettings) -> None:
    """Refuse an unknown name or an absent device, before any work is done."""
    for name in settings.model:
        recipe(name, settings)
    if settings.device not in ("auto", "cpu"):
        from socpipe.training.device import choose_device

        choose_device(settings.device)


def import_fitters(settings: TrainingSettings) -> None:
    """Of the models that are asked for, and of those that they build on."""
    for name in settings.model:
        for each in (name, *prerequisites(name, settings)):
            _fitter(recipe(each, settings)[0])


def _fitter(kind: str) -> Callable[[Job[Any]], Fit]:
    """Imports what the kind needs."""
    module = import_module(f"{__package__}.{KINDS[kind]}")
    return cast(Callable[[Job[Any]], Fit], getattr(module, f"fit_{kind}"))


def fit_estimator(
    name: str,
    data: TrainingData,
    settings: TrainingSettings,
    *,
    fitted: Mapping[str, Estimator] | None = None,
    checkpoint: Path | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Estimator:
    """`fitted` holds prerequisites that need no second fit. `checkpoint` is a folder to resume."""
    kind, options = recipe(name, settings)
    data, has_temperature = _usable(data)
    valid_range = _valid_range(data.training, has_temperature)
    base = None
    for needed in prerequisites(name, settings):
        base = (fitted or {}).get(needed) or fit_estimator(
            needed, data, settings, checkpoint=checkpoint, on_progress=on_progress
        )
    if base is None:
        step_s = (options if isinstance(options, EstimatorSettings) else settings.ekf).step_s
        sampling = _sampling(step_s, valid_range, data.capacity_ah)
    else:
        sampling = spec_of(base).sampling

    started = time.perf_counter()
    curve: list[Progress] = []

    def report(progress: Progress) -> None:
        curve.append(progress)
        if on_progress:
            on_progress(progress)

    job = Job(
        data=data,
        options=options,
        sampling=sampling,
        has_temperature=has_temperature,
        seed=settings.seed,
        effort=settings.effort,
        device=settings.device,
        checkpoint=checkpoint,
        report=report,
        base=spec_of(base).core if base else (),
        sheet=DataSheet(ocv_table=settings.ocv_table),
    )
    fit_kind = _fitter(kind)
    with one_thread():
        fit = fit_kind(job)
        interval = calibrated_interval(fit.core, job, valid_range)
    card = Card(
        name=name,
        kind=kind,
        summary=fit.summary,
        capacity_ah=data.capacity_ah,
        cells_in_series=data.cells_in_series,
        valid_range=valid_range,
        settings=options.model_dump(mode="json") | {"effort": settings.effort},
        seed=settings.seed,
        device=fit.device,
        fit_seconds=time.perf_counter() - started,
        libraries={library: version(library) for library in _LIBRARIES},
        deepest_points=list(map(deepest_point, data.training)),
        learning_curve=curve,
        input_importance=fit.input_importance,
    )
    return Estimator(card, Spec(sampling, fit.core, interval))


def _usable(data: TrainingData) -> tuple[TrainingData, bool]:
    """Models use temperature if most training tests have it, and then learn from those alone."""
    training = [test for test in data.training if test.labelled.any()]
    validation = [test for test in data.validation if test.labelled.any()]
    if not training or not validation:
        raise SocpipeError(
            "Fitting needs labelled rows to train on and others to validate on. "
            "Add logs that include a full charge, or state their start_soc in socpipe.toml."
        )
    measured = [test for test in training if test.signals.has_temperature]
    if 2 * len(measured) > len(training):
        validation = [test for test in validation if test.signals.has_temperature] or validation
        return replace(data, training=measured, validation=validation), True
    return replace(data, training=training, validation=validation), False


def _valid_range(tests: Sequence[LabelledTest], has_temperature: bool) -> ValidRange:
    def extent(signal: str) -> tuple[float, float]:
        values = [getattr(test.signals, signal) for test in tests]
        return float(min(map(np.nanmin, values))), float(max(map(np.nanmax, values)))

    return ValidRange(
        voltage_v=extent("voltage_v"),
        current_a=extent("current_a"),
        temperature_c=extent("temperature_c") if has_temperature else None,
    )


def deepest_point(test: LabelledTest) -> DeepestPoint:
    soc = float(np.nanmin(test.reference_soc))
    last = test.signals[test.reference_soc <= soc + 0.1]
    return DeepestPoint(
        soc=soc,
        lowest_voltage_v=float(np.nanmin(last.voltage_v)),
        temperature_c=float(np.nanmin(last.temperature_c)) if last.has_temperature else None,
    )


def _sampling(step_s: float, valid: ValidRange, capacity_ah: float) -> Sampling:
    return Sampling(
        step_s=step_s,
        lowest_voltage_v=valid.voltage_v[0] - 0.4 * abs(valid.voltage_v[1]),
        highest_voltage_v=valid.voltage_v[1] + 0.15 * abs(valid.voltage_v[1]),
        highest_current_a=max(3 * max(map(abs, valid.current_a)), 10 * capacity_ah),
        rest_current_a=REST_C_RATE * capacity_ah,
        assumed_temperature_c=float(np.mean(valid.temperature_c or _ROOM_TEMPERATURE_C)),
    )
