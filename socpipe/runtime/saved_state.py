"""A running model's state as bytes that survive a reboot. The exported C writes the same frame.

magic, length, the model's fingerprint    3 x uint32, little-endian
capacity and its deviation, in Ah         2 x float32; 0 if the model has learned none
the state
CRC-32 of all that                        uint32
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from socpipe.runtime.chain import Runtime
from socpipe.runtime.interval import DEVIATIONS_TO_BOUND
from socpipe.runtime.spec import Spec

MAGIC = int.from_bytes(b"SoC1", "little")
HEADER, CHECKSUM = struct.Struct("<3I2f"), struct.Struct("<I")
INHERITED = "inherited_capacity"
"""The array of a stage's state from which it takes a first capacity and its deviation."""
PLAUSIBLE_CAPACITY = (0.3, 1.5)
"""As shares of the trained cell's. Beyond them the state is of another kind of cell."""
DEVIATIONS_IN_INTERVAL = 2 * DEVIATIONS_TO_BOUND


class _Header(NamedTuple):
    magic: int
    length: int
    fingerprint: int
    capacity_ah: float
    deviation_ah: float


def fingerprint(spec: Spec, layout: str) -> int:
    """Of every constant and table, and of whatever else decides what the state's bytes mean."""
    crc = zlib.crc32(layout.encode())
    for name, value in spec.values.items():
        crc = zlib.crc32(name.encode() + np.asarray(value, "<f8").tobytes(), crc)
    return crc


def save(runtime: Runtime) -> bytes:
    state = b"".join(array.astype("<f8").tobytes() for array in runtime.arrays.values())
    capacity_ah, lower_ah, upper_ah = (
        runtime.further_outputs.get(f"capacity{end}_ah", 0.0) for end in ("", "_lower", "_upper")
    )
    length = HEADER.size + len(state) + CHECKSUM.size
    deviation_ah = (upper_ah - lower_ah) / DEVIATIONS_IN_INTERVAL
    framed = HEADER.pack(MAGIC, length, _fingerprint(runtime), capacity_ah, deviation_ah) + state
    return framed + CHECKSUM.pack(zlib.crc32(framed))


def restore(runtime: Runtime, saved: bytes) -> bool:
    header = _intact_header(saved)
    if header is None or header.fingerprint != _fingerprint(runtime):
        return False
    offset = HEADER.size
    for array in runtime.arrays.values():
        array[:] = np.frombuffer(saved, "<f8", array.size, offset).reshape(array.shape)
        offset += 8 * array.size
    return True


def inherit_capacity(runtime: Runtime, saved: bytes) -> bool:
    header, (least, most) = _intact_header(saved), PLAUSIBLE_CAPACITY
    if (
        header is None
        or not least <= header.capacity_ah / runtime.spec.interval.capacity_ah <= most
    ):
        return False
    heirs = [array for name, array in runtime.arrays.items() if name.endswith(f".{INHERITED}")]
    for array in heirs:
        array[:] = header.capacity_ah, header.deviation_ah
    return bool(heirs)


def _fingerprint(runtime: Runtime) -> int:
    return fingerprint(runtime.spec, str({k: array.shape for k, array in runtime.arrays.items()}))


def _intact_header(saved: bytes) -> _Header | None:
    """Bytes may follow the frame, as in a page of flash."""
    if len(saved) < HEADER.size:
        return None
    header = _Header._make(HEADER.unpack_from(saved))
    end = header.length - CHECKSUM.size
    if header.magic != MAGIC or not HEADER.size <= end <= len(saved) - CHECKSUM.size:
        return None
    return header if CHECKSUM.unpack_from(saved, end)[0] == zlib.crc32(saved[:end]) else None
