"""MATLAB files of any version. A table is a sheet, and so are vectors that stand side by side."""

import contextlib
import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from socpipe.columns import STEP_COUNT
from socpipe.errors import NotALogError
from socpipe.logs import limits
from socpipe.logs.containers.sheet import Sheet, frame_sheet, opening_as
from socpipe.logs.numbers import is_number

HDF5 = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 8
"""Logs are looked for to this depth of structs and cell arrays."""
# The types and classes of version 5.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_ARRAYS = range(4, 16)
_COMPLEX = 0x800

Tables = Iterator[tuple[str, pl.DataFrame]]


def matlab_sheets(path: Path, start: bytes) -> list[list[Sheet]]:
    with opening_as("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        is_hdf5 = HDF5 in (start[:8], start[512:520])
        tables = list(_tables("", _load_hdf5(path) if is_hdf5 else _load_v5(path, start)))
    if not tables:
        raise NotALogError(
            "it holds no table and no vectors of one length. A single sample is no log; if the "
            "log is an object of another class, save it as a table or as a struct of vectors."
        )
    return [[frame_sheet(name, frame.lazy())] for name, frame in tables]


def _load_v5(path: Path, start: bytes) -> Any:
    from scipy.io import loadmat

    _check_elements(path.read_bytes())
    # Tables and dates are objects, which lie in a part of the file that the header points to.
    if start[116:124].strip(b"\0 "):
        # An object that mat-io cannot make out must not cost the vectors beside it.
        with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError, RuntimeError):
            return _load_objects(path)
    return _plain(loadmat(str(path), appendmat=False), 0)


def _load_hdf5(path: Path) -> Any:
    import h5py

    def numbers(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {name: numbers(inner) for name, inner in node.items() if name[0] != "#"}
        is_number = isinstance(node, h5py.Dataset) and node.dtype.kind in "fiu"
        is_text = is_number and node.attrs.get("MATLAB_class") == b"char"
        return np.squeeze(node[()]).T if is_number and not is_text else None

    with h5py.File(path, "r") as file:
        references = _count_references(file)
        # Each reference is slow to follow, and a great many are a column of texts.
        if not 0 < references <= limits.MATLAB_ELEMENTS.most:
            if not any(_tables("", variables := numbers(file))):
                limits.MATLAB_ELEMENTS.check(references)
            return variables
    return _load_objects(path)


def _load_objects(path: Path) -> Any:
    from matio import load_from_mat

    return _plain(load_from_mat(str(path), add_table_attrs=True), 0)


def _plain(value: Any, depth: int) -> Any:
    """Structs as dicts, arrays of them as lists, tables as frames, and no axis of length one."""
    if depth > _DEEPEST:
        return None
    if isinstance(value, Mapping):
        return {str(name): _plain(inner, depth + 1) for name, inner in value.items()}
    if hasattr(value, "attrs") and hasattr(value, "columns"):
        return _from_table(value)
    if not isinstance(value, np.ndarray):
        return None
    value = np.squeeze(np.asarray(value))
    if fields := value.dtype.names:
        structs = [{f: _plain(each[f], depth + 1) for f in fields} for each in value.ravel()]
        return structs[0] if value.ndim == 0 else structs
    if value.dtype.kind != "O":
        return value.item() if value.ndim == 0 else value
    cells = np.empty(value.size, object)
    for place, cell in enumerate(value.ravel()):
        is_single = type(cell) is np.ndarray and cell.size == 1 and cell.dtype.kind in "Ufiu"
        cells[place] = cell.item() if is_single else _plain(cell, depth + 1)
    return cells[0] if value.ndim == 0 else cells.reshape(value.shape)


def _from_table(table: Any) -> pl.DataFrame:
    """Of a pandas frame. A timetable's clock is its index, and units are kept beside the names."""
    units = table.attrs.get("VariableUnits") or table.attrs.get("varUnits") or []
    units = units if len(units) == len(table.columns) else [""] * len(table.columns)
    columns = {"Time": table.index.to_numpy()} if table.index.dtype.kind in "mM" else {}
    for name, unit in zip(table.columns, units, strict=True):
        columns[f"{name} [{unit}]" if unit else str(name)] = _plain(table[name].to_numpy(), 0)
    return _frame(columns, len(table))


def _tables(name: str, value: Any) -> Tables:
    if isinstance(value, pl.DataFrame):
        yield name, value
    elif isinstance(value, Mapping):
        yield from _struct(name, value)
    elif isinstance(value, list):
        yield from _struct_array(name, value)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        if (frame := _under_headers(value)) is not None:
            yield name, frame
        else:
            yield from _struct_array(name, list(value.ravel()))
    elif _is_numeric(value, 2) and 3 <= min(value.shape) <= 50:
        yield name, _matrix(value, [f"column {n + 1}" for n in range(min(value.shape))])


def _struct(name: str, fields: Mapping[str, Any]) -> Tables:
    lengths = Counter(len(value) for value in fields.values() if _is_numeric(value, 1))
    rows, count = max(lengths.items(), key=lambda pair: pair[::-1], default=(0, 0))
    if count >= 2 and rows:
        yield name, _frame(fields, rows)
    # As importdata leaves them: a matrix, and beside it the names of its columns.
    headers = {len(value): value for value in fields.values() if _are_headers(value)}
    for field, inner in fields.items():
        place = f"{name}.{field}".lstrip(".")
        if _is_numeric(inner, 2) and min(inner.shape) in headers:
            yield place, _matrix(inner, list(headers[min(inner.shape)]))
        else:
            yield from _tables(place, inner)


def _under_headers(cells: Any) -> pl.DataFrame | None:
    """A cell array with names along one edge, and beside each a vector or a line of values."""
    for grid in (cells, cells.T) if cells.ndim == 2 else ():
        if _are_headers(grid[0, :3]):
            columns = grid[1] if len(grid) == 2 else grid[1:].T
            rows = max((len(each) for each in columns if isinstance(each, np.ndarray)), default=0)
            frame = _frame(dict(zip(map(str, grid[0]), columns, strict=True)), rows)
            if len(frame) and sum(is_number(str(cell)) for cell in frame.row(rows // 2)) >= 2:
                return frame
    return None


def _struct_array(name: str, steps: list[Any]) -> Tables:
    """Elements that each carry their start as a date vector are the steps of one test."""
    found = [list(_tables(f"{name}({n})", each)) for n, each in enumerate(steps, 1)]
    elapsed = pl.duration(microseconds=(pl.col("Time") * 1e6).round())
    frames = [
        frame.with_columns(
            (pl.lit(start) + elapsed).alias("Date Time"), pl.lit(number).alias(STEP_COUNT)
        ).drop("Time")
        for number, (step, tables) in enumerate(zip(steps, found, strict=True), 1)
        for _, frame in tables
        if "Time" in frame.columns and (start := _start(step)) is not None
    ]
    if frames:
        yield name, pl.concat(frames, how="diagonal_relaxed")
    elif any(found):
        yield from (table for tables in found for table in tables)
    elif len(steps) > 2 and all(isinstance(each, Mapping) for each in steps):
        # As table2struct leaves them: a struct for each sample.
        columns = {
            field: np.fromiter((sample.get(field) for sample in steps), object)
            for field in steps[0]
        }
        yield name, _frame(columns, len(steps))


def _start(step: Any) -> datetime | None:
    for value in step.values() if isinstance(step, Mapping) else ():
        if _is_numeric(value, 1) and len(value) == 6 and 1980 < value[0] < 2100:
            year, month, day, hour, minute = map(int, value[:5])
            return datetime(year, month, day, hour, minute) + timedelta(seconds=float(value[5]))
    return None


def _matrix(values: Any, headers: list[str]) -> pl.DataFrame:
    columns = values if values.shape[0] < values.shape[1] else values.T
    return _frame(dict(zip(headers, columns, strict=True)), columns.shape[1])


def _frame(columns: Mapping[str, Any], rows: int) -> pl.DataFrame:
    """Of those columns that are vectors of this length."""
    kept = []
    for name, values in columns.items():
        if isinstance(values, np.ndarray) and values.shape == (rows,):
            if values.dtype.kind in "fiu":
                kept.append(pl.Series(name, np.ascontiguousarray(values, dtype=np.float64)))
            elif values.dtype.kind in "mM":
                kept.append(pl.Series(name, values.astype(f"{values.dtype.kind}8[us]")))
            elif values.dtype.kind in "OUT":
                texts = [str(cell) if np.isscalar(cell) else None for cell in values]
                kept.append(pl.Series(name, texts, dtype=pl.String))
    return pl.DataFrame(kept)


def _are_headers(value: Any) -> bool:
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    fits = is_vector and 3 <= len(value) <= limits.COLUMNS.most
    return fits and all(isinstance(each, str) for each in value)


def _is_numeric(value: Any, dimensions: int) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == dimensions and value.dtype.kind in "fiu"


def _check_elements(data: bytes) -> None:
    """Of version 5, where damage would crash the library. Raises ValueError."""
    order = "<" if data[126:128] == b"IM" else ">"
    unpacked_bytes = 0
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            # Its checksum vouches for what is inside.
            stream = zlib.decompressobj()
            while not stream.eof:
                if not (piece := stream.decompress(body, 1 << 24)):
                    raise ValueError("a compressed variable ends early")
                body = memoryview(stream.unconsumed_tail)
                unpacked_bytes += len(piece)
                limits.LOADED_BYTES.check(unpacked_bytes)
        else:
            _check_matrix(body, order, 0)


def _count_references(file: Any) -> int:
    """Of an open HDF5 file (version 7.3), counted until they pass the limit.

    Refuses the file for its depth or its unpacked size. An element may be reached many times.
    """
    import h5py

    nodes, references, size_bytes = 0, 0, 0
    waiting = [(node, 1) for name, node in file.items() if name != "#refs#"]
    while waiting:
        node, depth = waiting.pop()
        limits.MATLAB_DEPTH.check(depth)
        limits.MATLAB_ELEMENTS.check((nodes := nodes + 1) / 2)
        if isinstance(node, h5py.Group):
            waiting += [(inner, depth + 1) for inner in node.values()]
        elif isinstance(node, h5py.Dataset):
            size_bytes += node.nbytes
            limits.LOADED_BYTES.check(size_bytes)
            if h5py.check_ref_dtype(node.dtype):
                references += node.size
                if references <= limits.MATLAB_ELEMENTS.most:
                    waiting += [(file[each], depth + 1) for each in node[()].flat if each]
    return references


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        start, step = place + 8, 8 + size + (-size % 8) * (kind != _COMPRESSED)
        if kind >> 16:  # A small element, whose bytes share the tag's eight.
            kind, size, start, step = kind & 0xFFFF, kind >> 16, place + 4, 8
        if kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED} or start + size > len(data):
            raise ValueError("a variable has an unknown type or runs past its end")
        yield kind, data[start : start + size]
        place += step


def _check_matrix(body: memoryview, order: str, depth: int) -> None:
    limits.MATLAB_DEPTH.check(depth)
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind = flags & 0xFF
    plain = sum(each in _PLAIN_TYPES for each, _ in parts)
    inner = [part for each, part in parts if each == _MATRIX]
    if kind in _ARRAYS or kind in (_CELL, _STRUCT):
        count = math.prod(n for (n,) in struct.iter_unpack(f"{order}i", parts[1][1]))
        if kind in _ARRAYS:
            is_sound = not inner and plain == 4 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX)
        else:
            is_sound = plain == 3 + 2 * (kind == _STRUCT) and 0 <= count <= max(len(inner), 1)
        if not is_sound:
            raise ValueError("a variable lacks some of its parts")
    for part in inner:
        _check_matrix(part, order, depth + 1)
