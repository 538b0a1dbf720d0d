"""An export: the model in one format, an example, test vectors and the card, in one folder."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from socpipe.errors import SocpipeError, UsageError
from socpipe.export.c.footprint import Footprint, footprint_of
from socpipe.export.c.program import c_files
from socpipe.export.card import CARD_BEGINS, CARD_FILE, Origin, model_card
from socpipe.export.rendering import render
from socpipe.export.text import plain
from socpipe.export.vectors import TOLERANCE, vectors_csv
from socpipe.model.estimator import Estimator

Format = Literal["c", "onnx"]
KINDS: dict[Format, tuple[str, ...]] = {
    "c": ("coulomb", "ekf", "fnn", "gpr", "gru", "fused"),
    "onnx": ("fnn", "gpr", "gru", "fused"),
}
_ONNX_FILE = "model.onnx"
_NAMING_THEIR_MODEL = ("socpipe.h", _ONNX_FILE)


@dataclass(frozen=True)
class Exported:
    files: list[Path]
    footprint: Footprint | None
    """Of the C."""
    warnings: list[str]


def export_model(estimator: Estimator, origin: Origin, format: Format, folder: Path) -> Exported:
    """Replaces an earlier export in `folder`, and no other file."""
    _check_kind(estimator.card.kind, origin.model_id, format)
    contents: dict[str, str | bytes] = {CARD_FILE: model_card(estimator, origin)}
    if format == "c":
        contents |= c_files(estimator, origin.model_id)
    else:
        contents[_ONNX_FILE] = _onnx(estimator, origin.model_id)
        contents["example.py"] = render("example.py", model_id=origin.model_id, tolerance=TOLERANCE)
    contents["test_vectors.csv"] = vectors_csv(estimator)
    _write(contents, folder)
    warnings = [
        f"{path} is of another model, which the card and the test vectors no longer describe. "
        "Export each model to a folder of its own."
        for path in map(folder.joinpath, _NAMING_THEIR_MODEL)
        if path.is_file() and plain(origin.model_id).encode() not in path.read_bytes()
    ]
    footprint = footprint_of(estimator) if format == "c" else None
    return Exported([folder / name for name in contents], footprint, warnings)


def _check_kind(kind: str, model_id: str, format: Format) -> None:
    if kind not in KINDS[format]:
        remedy = "Use --format c, or name" if kind in KINDS["c"] else "Name"
        raise SocpipeError(
            f"{model_id} is of the kind {kind}, which has no export to {format}. "
            f"{remedy} one of these with --model: {', '.join(KINDS[format])}."
        )


def _onnx(estimator: Estimator, model_id: str) -> bytes:
    if find_spec("onnx") is None:
        raise SocpipeError(
            "--format onnx needs a library that is not installed. "
            "Run `pip install onnx onnxruntime`, or use --format c."
        )
    from socpipe.export.onnx.model import onnx_model

    serialised: bytes = onnx_model(estimator, model_id).SerializeToString()
    return serialised


def _write(contents: Mapping[str, str | bytes], folder: Path) -> None:
    """The card goes first: it marks the folder as an export, even one that was cut short."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file. Give --out a folder.")
    card = folder / CARD_FILE
    is_export = card.is_file() and card.read_bytes().startswith(CARD_BEGINS.encode())
    if not is_export and (taken := [name for name in contents if (folder / name).exists()]):
        raise UsageError(
            f"{folder} holds {', '.join(taken)}, but no earlier export. Nothing was changed. "
            "Give --out another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        partial = folder / f".{name}.{os.getpid()}.partial"
        try:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)
