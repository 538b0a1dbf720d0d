"""A look over a MATLAB file before a library loads it, which damage can crash and depth stall."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

from socpipe.logs import limits

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_ARRAYS = range(4, 16)
_COMPLEX = 0x800


def check_elements(data: bytes) -> None:
    """Of version 5. Raise ValueError, or refuse the file for its unpacked size."""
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
                limits.check_size(unpacked_bytes, limits.LOADED_BYTES, "unpacked, it")
        else:
            _check_matrix(body, order, 0)


def count_references(file: Any) -> int:
    """Of an open HDF5 file (version 7.3), counted until they pass the limit.

    Refuses the file for its depth or its unpacked size. An element may be reached many times.
    """
    import h5py

    nodes, references, size_bytes = 0, 0, 0
    waiting = [(node, 1) for name, node in file.items() if name != "#refs#"]
    while waiting:
        node, depth = waiting.pop()
        limits.check_depth(depth)
        if (nodes := nodes + 1) > 2 * limits.MATLAB_ELEMENTS:
            limits.refuse_matlab_elements()
        if isinstance(node, h5py.Group):
            waiting += [(inner, depth + 1) for inner in node.values()]
        elif isinstance(node, h5py.Dataset):
            size_bytes += node.nbytes
            limits.check_size(size_bytes, limits.LOADED_BYTES, "unpacked, it")
            if h5py.check_ref_dtype(node.dtype):
                references += node.size
                if references <= limits.MATLAB_ELEMENTS:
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
    limits.check_depth(depth)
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
