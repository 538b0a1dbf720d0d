"""What the C costs, worked out without a compiler."""

from dataclasses import dataclass

import numpy as np

from socpipe.export.c.part import as_written
from socpipe.export.c.precision import NEEDS_DOUBLE
from socpipe.export.c.program import parts_of
from socpipe.model.estimator import Estimator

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


def footprint_of(estimator: Estimator) -> Footprint:
    parts, real = parts_of(estimator), "f8" if estimator.card.kind in NEEDS_DOUBLE else "f4"
    # socpipe_resampler: the clock, two readings and six sums, the count of steps, a flag.
    resampler = np.dtype(f"(2,)f8, (12,){real}, u4, ?", align=True)
    members = [(one.name, _TYPES[one.c_type], one.shape) for part in parts for one in part.state]
    return Footprint(
        table_bytes=sum(as_written(t).nbytes for part in parts for t in part.tables.values()),
        code_bytes=sum(part.code_bytes for part in parts),
        state_bytes=np.dtype([("resampler", resampler, ()), *members], align=True).itemsize,
        stack_bytes=sum(part.stack_bytes for part in parts),
        operations_per_step=sum(part.operations for part in parts),
    )
