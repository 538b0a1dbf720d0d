"""An export: the model in one format, an example, test vectors and the card, in one folder."""

import re
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from socpipe.errors import SocpipeError, UsageError
from socpipe.evaluation.record import Lineage, Scores
from socpipe.evaluation.results import ShownFor
from socpipe.evaluation.verdicts import verdict_of
from socpipe.export import vectors
from socpipe.export.c.packing import with_fewest_bits
from socpipe.export.c.program import Footprint, Precision, Program, footprint_of
from socpipe.export.fmu import fmu
from socpipe.export.rendering import plain, render
from socpipe.outputs import Outputs
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.runtime.extras import pack_of, with_gauge
from socpipe.runtime.spec import require_health

Format = Literal["c", "onnx", "fmu"]
_IN_C = ("coulomb", "ekf", "fnn", "gpr", "gru", "fused")
KINDS: dict[Format, tuple[str, ...]] = {"c": _IN_C, "fmu": _IN_C, "onnx": _IN_C[2:]}
_CARD_FILE, _ONNX_FILE = "model_card.md", "model.onnx"
_TAKEN_IN_C = ("example", "math", "string", "stdint", "stdbool", "stddef", "stdio", "stdlib")
_MOST_FIRMWARE_BYTES = 256 * 1024


class Origin(Lineage):
    """What a workspace knows of a model, for its card."""

    scores: Scores | None = None
    unfit_because: tuple[str, ...] = ()
    shown_for: ShownFor | None = None
    simulated: bool = False


@dataclass(frozen=True)
class Options:
    prefix: str = "socpipe"
    precision: Precision = "mixed"
    """A filter takes decisions, and no check can show that single precision will never tip one."""
    health: bool = False
    gauge: bool = False
    voltage_limits_v: tuple[float, float] | None = None
    """For the gauge."""
    cells: int | None = None


@dataclass(frozen=True)
class Exported:
    files: list[Path]
    footprint: Footprint | None
    """Of the C."""
    step_s: float
    warnings: list[str]


def export_model(
    estimator: Estimator,
    origin: Origin,
    format: Format,
    folder: Path,
    options: Options | None = None,
    force: bool = False,
) -> Exported:
    options, model_id = options or Options(), origin.model_id
    _check(estimator, model_id, format, options)
    warnings = [f"{model_id} is not fit to ship. {reason}" for reason in origin.unfit_because]
    program = _program(estimator, model_id, options)
    footprint = footprint_of(program) if format == "c" else None
    facts = program.facts | {"format": format, "footprint": footprint}
    card = render(_CARD_FILE, **facts, origin=origin, verdict=verdict_of(origin.unfit_because))
    contents: dict[str, str | bytes] = {_CARD_FILE: card}
    if footprint:
        contents |= program.files()
        warnings += _firmware_warnings(program, footprint, options)
    elif format == "fmu":
        contents[f"{options.prefix}.fmu"], lacks = fmu(program, card)
        warnings += lacks
    else:
        from socpipe.export.onnx.model import onnx_model

        contents[_ONNX_FILE] = onnx_model(program.spec, program.card, model_id, options.health)
        contents["example.py"] = render("example.py", **program.facts)
    contents["test_vectors.csv"] = vectors.vectors_csv(estimator)
    files = Outputs("`socpipe export`", force).write(folder, contents)
    warnings += [
        f"{path} is of another model, which the card and the test vectors no longer describe. "
        "Export each model to a folder of its own."
        for path in [*sorted(folder.glob("*.h")), folder / _ONNX_FILE]
        if path.is_file() and _is_of_another_model(path.read_bytes(), model_id)
    ]
    return Exported(files, footprint, program.spec.sampling.step_s, warnings)


def _is_of_another_model(content: bytes, model_id: str) -> bool:
    is_ours = b"next_state" in content or content.startswith(b"/* State of charge of one cell")
    return is_ours and plain(model_id).encode() not in content


def _check(estimator: Estimator, model_id: str, format: Format, options: Options) -> None:
    kind, spec = estimator.card.kind, spec_of(estimator)
    prefix = options.prefix
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or prefix.lower() in _TAKEN_IN_C:
        raise UsageError(
            f"--prefix {prefix!r} cannot name C files and symbols. Use a letter, then letters, "
            f"digits or underscores, and none of {', '.join(_TAKEN_IN_C)}."
        )
    if kind not in KINDS[format]:
        remedy = "Use --format c, or name" if kind in KINDS["c"] else "Name"
        raise SocpipeError(
            f"{model_id} is of the kind {kind}, which has no export to {format}. "
            f"{remedy} one of these with --model: {', '.join(KINDS[format])}."
        )
    if format == "onnx" and (prefix != Options.prefix or options.precision != Options.precision):
        raise UsageError("--prefix and --precision are for C. The ONNX graph is all in double.")
    if options.cells and format != "c":
        raise UsageError(
            "--pack is for --format c. In a simulator, run one instance for each cell."
        )
    if format == "fmu" and (options.health or options.gauge):
        raise UsageError("An FMU gives SoC and its interval. For more, use --format c or onnx.")
    if options.health:
        require_health(spec, model_id)
    if format == "onnx" and find_spec("onnx") is None:
        raise SocpipeError(
            "--format onnx needs a library that is not installed. "
            "Run `pip install onnx onnxruntime`, or use --format c."
        )


def _program(estimator: Estimator, model_id: str, options: Options) -> Program:
    card, spec = estimator.card, spec_of(estimator)
    program = Program(spec, card, model_id, options.prefix, options.precision)
    if options.precision == "single":
        program = with_fewest_bits(program, vectors.probe(estimator))
    spec = with_gauge(spec, card, options.voltage_limits_v) if options.gauge else spec
    cells = pack_of(spec, card, options.cells) if options.cells else None
    return replace(program, spec=spec, pack=cells)


def _firmware_warnings(program: Program, footprint: Footprint, options: Options) -> list[str]:
    warnings, names = [], [stage.name for stage, _ in program.spec.stages]
    if footprint.flash_bytes > _MOST_FIRMWARE_BYTES:
        smaller = "[gpr] inducing_points = 256" if "gpr" in names else "fewer [gru] units"
        warnings.append(
            f"At {footprint.flash_bytes / 2**20:.1f} MB this is no firmware for a microcontroller. "
            f"Export the default fused, try --precision single, or retrain with {smaller}."
        )
    if program.precision != options.precision:
        warnings.append(
            f"Single precision could move {program.model_id} by more than 0.1 point, so its C is "
            "in double. Export fused, fitted to more tests, to do without."
        )
    return warnings
