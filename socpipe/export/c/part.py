"""One section of the generated C."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Double(NamedTuple):
    """A constant that is written as a double. A plain Python float becomes a C float."""

    value: float


Constant = int | float | Double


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
    tables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """float32 or float64, as they are written."""
    state: tuple[Member, ...] = ()
    choices: Mapping[str, Any] = field(default_factory=dict)
    """What the template needs to know besides."""
    operations: int
    """Additions, multiplications and calls of libm, roughly, in one step of the model."""
    code_bytes: int
    stack_bytes: int
    """These two are allowances for a Cortex-M4F, which benchmarks/export.py measures."""


def floats(values: ArrayLike) -> NDArray[np.float32]:
    return np.asarray(values, dtype=np.float32)


def doubles(values: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(values, dtype=np.float64)
