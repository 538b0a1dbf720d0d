"""The parts of an estimator in the order of their code, and the files that they make."""

import math

from socpipe.export.c import filters, learned
from socpipe.export.c.part import Double, Member, Part
from socpipe.export.c.precision import NEEDS_DOUBLE, widened_part, widened_source
from socpipe.export.rendering import render
from socpipe.export.vectors import TOLERANCE
from socpipe.features import resample
from socpipe.model import estimator as running
from socpipe.model import interval
from socpipe.model.estimator import Estimator
from socpipe.model.fused.fused import base_of
from socpipe.model.seam import Weights

_FILES = ("socpipe.h", "socpipe.c", "socpipe_model.h", "example.c")


def c_files(estimator: Estimator, model_id: str) -> dict[str, str]:
    step_s, in_double = estimator._sampling.step_s, estimator.card.kind in NEEDS_DOUBLE
    values = {
        "model_id": model_id,
        "card": estimator.card,
        "parts": parts_of(estimator),
        "in_double": in_double,
        "step_s": step_s,
        "max_gap_s": resample.MAX_GAP_S,
        "most_steps": math.ceil(resample.MAX_GAP_S / step_s),
        "tolerance": TOLERANCE,
    }
    files = {name: render(name, **values) for name in _FILES}
    return {name: widened_source(text) if in_double else text for name, text in files.items()}


def parts_of(estimator: Estimator) -> list[Part]:
    """The last part calls `advance_NAME` of the one before it."""
    core = _core(estimator.card.kind, estimator._weights)
    parts = [_resampler(estimator), *core, _estimator(estimator)]
    return list(map(widened_part, parts)) if estimator.card.kind in NEEDS_DOUBLE else parts


def _core(kind: str, weights: Weights) -> list[Part]:
    if kind == "coulomb":
        return filters.coulomb_parts(weights)
    if kind == "ekf":
        return filters.ekf_parts(weights)
    if kind == "fused":
        base = _core(*base_of(weights))
        return [*base, *filters.fused_parts(weights, base[-1])]
    model = learned.gaussian_part if kind == "gpr" else learned.network_part
    return [learned.inputs_part(weights), model(weights)]


def _resampler(estimator: Estimator) -> Part:
    limits = estimator._sampling._asdict()
    lowest_c, highest_c = resample.PLAUSIBLE_TEMPERATURE_C
    return Part(
        name="resampler",
        title="From samples to steps of a fixed length",
        constants={
            "CAPACITY_AH": estimator.card.capacity_ah,
            "STEP_S": Double(limits.pop("step_s")),
            "MAX_GAP_S": Double(resample.MAX_GAP_S),
            "CLOCK_TOLERANCE_S": Double(resample.CLOCK_TOLERANCE_S),
            **{name.upper(): value for name, value in limits.items()},
            "LOWEST_TEMPERATURE_C": lowest_c,
            "HIGHEST_TEMPERATURE_C": highest_c,
            "RESTED_DRIFT_V": resample.RESTED_DRIFT_V,
        },
        operations=20,
        code_bytes=4500,
        stack_bytes=550,
    )


def _estimator(estimator: Estimator) -> Part:
    names = ("VOLTAGE_RANGE_V", "CURRENT_RANGE_A", "TEMPERATURE_RANGE_C")
    return Part(
        name="estimator",
        title="The interval, and the functions of socpipe.h",
        constants={
            "INTERVAL_SCALE": estimator._interval.scale,
            "INTERVAL_COLD_START": estimator._interval.cold_start,
            "INTERVAL_DISCORD": estimator._interval.discord,
            "LEAST_HALF_WIDTH": estimator._interval.least,
            "COUNT_VARIANCE_PER_S": interval.COUNT_VARIANCE_PER_S,
            "MOST_DEVIATIONS_APART": interval.MOST_DEVIATIONS_APART,
            "SETTLING_S": interval.SETTLING_S,
            "WIDENING": interval.WIDENING,
            "LOWEST_SOC": estimator._interval.lowest_soc,
            "UNKNOWN_SOC": running._UNKNOWN_SOC,
            "UNKNOWN_HALF_WIDTH": running._UNKNOWN_HALF_WIDTH,
        },
        tables=dict(zip(names, estimator._ranges, strict=True)),
        state=(
            Member("float", "soc", "at the end of the last step"),
            Member("float", "half_width", "of its interval"),
            Member("float", "apart", "how far it has strayed from counted charge"),
            Member("float", "count_variance", "the doubt about that count"),
        ),
        operations=45,
        code_bytes=1800,
        stack_bytes=150,
    )
