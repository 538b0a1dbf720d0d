"""What the C costs, worked out without a compiler."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.export.c.part import Part

# The structs of socpipe.h, by their size and alignment.
_RESAMPLER = "(9,)f8"
_TYPES = {"float": "f4", "double": "f8", "socpipe_reading": "(3,)f4"}


@dataclass(frozen=True)
class Footprint:
    """Tables and state are exact. Code, with its share of libm, and stack are allowances."""

    table_bytes: int
    code_bytes: int
    state_bytes: int
    stack_bytes: int
    operations_per_step: int

    @property
    def flash_bytes(self) -> int:
        return self.table_bytes + self.code_bytes

    @property
    def ram_bytes(self) -> int:
        return self.state_bytes + self.stack_bytes


def footprint_of(parts: Sequence[Part]) -> Footprint:
    members = [(one.name, _TYPES[one.c_type], one.shape) for part in parts for one in part.state]
    return Footprint(
        table_bytes=sum(table.nbytes for part in parts for table in part.tables.values()),
        code_bytes=sum(part.code_bytes for part in parts),
        state_bytes=np.dtype([("resampler", _RESAMPLER, ()), *members], align=True).itemsize,
        stack_bytes=sum(part.stack_bytes for part in parts),
        operations_per_step=sum(part.operations for part in parts),
    )
