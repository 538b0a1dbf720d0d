"""An export: the model in one format, an example, test vectors and the card, in one folder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from socpipe.errors import SocpipeError, UsageError
from socpipe.export import vectors
from socpipe.export.c.packing import with_fewest_bits
from socpipe.export.c.program import (
    DEFAULT_PRECISION,
    DEFAULT_PREFIX,
    Footprint,
    Precision,
    Program,
    check_prefix,
    footprint_of,
)
from socpipe.export.card import CARD_FILE, Origin, model_card
from socpipe.export.fmu import fmu
from socpipe.export.rendering import plain, render
from socpipe.outputs import Outputs
from socpipe.runtime.card import Card
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.runtime.extras import pack_of, with_gauge
from socpipe.runtime.spec import Spec, require_health
from socpipe.runtime.stage import GAUGE_OUTPUTS, HEALTH

Format = Literal["c", "onnx", "fmu"]
_IN_C = ("coulomb", "ekf", "fnn", "gpr", "gru", "fused")
KINDS: dict[Format, tuple[str, ...]] = {"c": _IN_C, "fmu": _IN_C, "onnx": _IN_C[2:]}
_ONNX_FILE = "model.onnx"
_MOST_FIRMWARE_BYTES = 256 * 1024


@dataclass(frozen=True)
class Options:
    prefix: str = DEFAULT_PREFIX
    precision: Precision = DEFAULT_PRECISION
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
    program = None if format == "onnx" else _program(estimator, model_id, options)
    footprint = footprint_of(program) if program and format == "c" else None
    contents: dict[str, str | bytes] = {
        CARD_FILE: model_card(
            estimator, origin, format, program.facts if program else None, footprint
        )
    }
    if program is None:
        further: dict[str, tuple[str, ...]] = {"health": HEALTH} if options.health else {}
        further |= {"gauge": GAUGE_OUTPUTS} if options.gauge else {}
        spec = _with_requests(spec_of(estimator), estimator.card, options)
        contents[_ONNX_FILE] = _onnx(spec, estimator.card, model_id, further)
        contents["example.py"] = render(
            "example.py", model_id=model_id, tolerance=vectors.TOLERANCE
        )
    elif footprint:
        contents |= program.files()
        warnings += _firmware_warnings(program, footprint, options)
    else:
        contents[f"{options.prefix}.fmu"], lacks = fmu(program, str(contents[CARD_FILE]))
        warnings += lacks
    contents["test_vectors.csv"] = vectors.vectors_csv(estimator)
    files = Outputs("`socpipe export`", force).write(folder, contents)
    warnings += [
        f"{path} is of another model, which the card and the test vectors no longer describe. "
        "Export each model to a folder of its own."
        for path in [*sorted(folder.glob("*.h")), folder / _ONNX_FILE]
        if path.is_file() and _is_of_another_model(path.read_bytes(), model_id)
    ]
    return Exported(files, footprint, warnings)


def _is_of_another_model(content: bytes, model_id: str) -> bool:
    is_ours = b"next_state" in content or content.startswith(b"/* State of charge of one cell")
    return is_ours and plain(model_id).encode() not in content


def _check(estimator: Estimator, model_id: str, format: Format, options: Options) -> None:
    kind, spec = estimator.card.kind, spec_of(estimator)
    check_prefix(options.prefix)
    if kind not in KINDS[format]:
        remedy = "Use --format c, or name" if kind in KINDS["c"] else "Name"
        raise SocpipeError(
            f"{model_id} is of the kind {kind}, which has no export to {format}. "
            f"{remedy} one of these with --model: {', '.join(KINDS[format])}."
        )
    is_for_c = options.prefix != DEFAULT_PREFIX or options.precision != DEFAULT_PRECISION
    if format == "onnx" and is_for_c:
        raise UsageError("--prefix and --precision are for C. The ONNX graph is all in double.")
    if options.cells and format != "c":
        raise UsageError(
            "--pack is for --format c. In a simulator, run one instance for each cell."
        )
    if format == "fmu" and (options.health or options.gauge):
        raise UsageError("An FMU gives SoC and its interval. For more, use --format c or onnx.")
    if options.health:
        require_health(spec, model_id)


def _program(estimator: Estimator, model_id: str, options: Options) -> Program:
    card = estimator.card
    program = Program(spec_of(estimator), card, model_id, options.prefix, options.precision)
    if options.precision == "single":
        program = with_fewest_bits(program, vectors.probe(estimator))
    spec = _with_requests(program.spec, card, options)
    cells = pack_of(spec, card, options.cells) if options.cells else None
    return replace(program, spec=spec, pack=cells)


def _with_requests(spec: Spec, card: Card, options: Options) -> Spec:
    return with_gauge(spec, card, options.voltage_limits_v) if options.gauge else spec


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


def _onnx(spec: Spec, card: Card, model_id: str, further: Mapping[str, tuple[str, ...]]) -> bytes:
    if find_spec("onnx") is None:
        raise SocpipeError(
            "--format onnx needs a library that is not installed. "
            "Run `pip install onnx onnxruntime`, or use --format c."
        )
    from socpipe.export.onnx.model import onnx_model

    serialised: bytes = onnx_model(spec, card, model_id, further).SerializeToString()
    return serialised
