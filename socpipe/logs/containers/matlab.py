"""MATLAB files of any version. Vectors of one length that stand side by side make a sheet."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from socpipe.columns import STEP_COUNT, UNIX_TIME
from socpipe.logs import limits
from socpipe.logs.containers.matlab_check import check_elements
from socpipe.logs.containers.sheet import FrameSheet
from socpipe.logs.refusals import NotALogError, opening_as

HDF5 = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 6


def matlab_sheets(path: Path, start: bytes) -> list[FrameSheet]:
    limits.check_size(path.stat().st_size, limits.LOADED_BYTES)
    with opening_as("a MATLAB file"):
        variables = _load_hdf5(path) if HDF5 in (start[:8], start[512:520]) else _load_v5(path)
        tables = list(_tables("", variables, 0))
    if not tables:
        raise NotALogError(
            "it holds no vectors of numbers. If the log is a MATLAB table, save it as a struct: "
            "table2struct(t, 'ToScalar', true)."
        )
    return [FrameSheet(name, frame.lazy()) for name, frame in tables]


def _load_v5(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    check_elements(path.read_bytes())
    with warnings.catch_warnings(action="ignore"):
        return dict(loadmat(str(path), appendmat=False, simplify_cells=True))


def _load_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    variables: dict[str, Any] = {}
    size_bytes = 0

    def take(name: str, node: Any) -> None:
        nonlocal size_bytes
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "fiu" and name[0] != "#":
            size_bytes += node.nbytes
            limits.check_size(size_bytes, limits.LOADED_BYTES, "unpacked, it")
            *structs, field = name.split("/")
            place = variables
            for struct in structs:
                place = place.setdefault(struct, {})
            if node.attrs.get("MATLAB_class") != b"char":
                place[field] = np.squeeze(node[()]).T

    with h5py.File(path, "r") as file:
        file.visititems(take)
    return variables


def _tables(name: str, value: Any, depth: int) -> Iterator[tuple[str, pl.DataFrame]]:
    if depth > _DEEPEST:
        return
    if isinstance(value, Mapping):
        if (frame := _side_by_side(value)) is not None:
            yield name, frame
        for field, inner in value.items():
            yield from _tables(f"{name}.{field}".lstrip("."), inner, depth + 1)
    elif isinstance(value, list) and all(isinstance(each, Mapping) for each in value):
        yield from _struct_array(name, value, depth)
    elif _is_numeric(value, 2) and 3 <= min(value.shape) <= 50:
        columns = value if value.shape[0] < value.shape[1] else value.T
        yield name, pl.DataFrame({f"column {n}": _floats(c) for n, c in enumerate(columns, 1)})


def _side_by_side(struct: Mapping[str, Any]) -> pl.DataFrame | None:
    lengths = Counter(len(value) for value in struct.values() if _is_numeric(value, 1))
    rows, count = max(lengths.items(), key=lambda pair: pair[::-1], default=(0, 0))
    if count < 2:
        return None
    columns = {}
    for field, value in struct.items():
        if isinstance(value, np.ndarray) and value.shape == (rows,):
            if _is_numeric(value, 1):
                columns[field] = pl.Series(_floats(value))
            elif value.dtype.kind in "OU":
                texts = [each if isinstance(each, str) else None for each in value.tolist()]
                columns[field] = pl.Series(texts, dtype=pl.String)
    return pl.DataFrame(columns)


def _struct_array(name: str, steps: list[Any], depth: int) -> Iterator[tuple[str, pl.DataFrame]]:
    """Elements that each carry their start as a date vector are the steps of one test."""
    found = [list(_tables(f"{name}({n})", step, depth + 1)) for n, step in enumerate(steps, 1)]
    frames = [
        frame.with_columns(
            (pl.col("Time") + start_s).alias(UNIX_TIME), pl.lit(number).alias(STEP_COUNT)
        ).drop("Time")
        for number, (step, tables) in enumerate(zip(steps, found, strict=True), 1)
        for _, frame in tables
        if "Time" in frame.columns and (start_s := _start_s(step)) is not None
    ]
    if frames:
        yield name, pl.concat(frames, how="diagonal_relaxed")
    else:
        yield from (table for tables in found for table in tables)


def _start_s(step: Mapping[str, Any]) -> float | None:
    for value in step.values():
        if _is_numeric(value, 1) and len(value) == 6 and 1980 < value[0] < 2100:
            year, month, day, hour, minute = map(int, value[:5])
            start = datetime(year, month, day, hour, minute, tzinfo=UTC)
            return start.timestamp() + float(value[5])
    return None


def _is_numeric(value: Any, dimensions: int) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == dimensions and value.dtype.kind in "fiu"


def _floats(values: Any) -> Any:
    return np.ascontiguousarray(values, dtype=np.float64)
