"""One section of the generated C."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Double(NamedTuple):
    """Numbers that are written as doubles. Any others, but integers, become floats."""

    values: float | NDArray[Any]


Constant = int | float | Double
Table = NDArray[Any] | Double


class Member(NamedTuple):
    """A member of the state struct."""

    c_type: Literal["float", "double", "socpipe_reading"]
    name: str
    meaning: str
    shape: tuple[int, ...] = ()

    @property
    def declaration(self) -> str:
        return f"{self.c_type} {self.name}{''.join(f'[{size}]' for size in self.shape)};"


@dataclass(frozen=True, kw_only=True)
class Part:
    name: str
    """Its code is `templates/NAME.c.jinja`."""
    title: str
    constants: Mapping[str, Constant]
    tables: Mapping[str, Table] = field(default_factory=dict)
    state: tuple[Member, ...] = ()
    choices: Mapping[str, Any] = field(default_factory=dict)
    """What the template needs to know besides."""
    operations: int
    """Additions, multiplications and calls of libm, roughly, in one step of the model."""
    code_bytes: int
    stack_bytes: int
    """These two are allowances for a Cortex-M4F, which benchmarks/export.py measures."""


def as_written(values: float | NDArray[Any] | Double) -> NDArray[np.floating[Any]]:
    if isinstance(values, Double):
        return np.asarray(values.values, dtype=np.float64)
    return np.asarray(values, dtype=np.float32)
