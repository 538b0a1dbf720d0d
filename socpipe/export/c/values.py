"""What a name or an expression of the Python subset stands for, while its C is being written."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from socpipe.errors import SocpipeError

Real = Literal["float", "double"]
INT = "int32_t"
LENGTH = "length"
"""Stands for the type of an argument that is the length of an array."""
_LEAST_FLOAT = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True)
class Scalar:
    text: str
    kind: str
    """Its C type."""
    operator: str = ""
    """The outermost one, if the text needs brackets as an operand."""
    value: Any = None
    """If it is known at export."""
    typical: Any = None
    """Stands in for a value that depends on a loop's counter, when operations are counted."""

    @property
    def operand(self) -> str:
        return f"({self.text})" if self.operator else self.text

    @property
    def guess(self) -> Any:
        return self.typical if self.value is None else self.value

    def cast(self, kind: str) -> "Scalar":
        if kind == self.kind:
            return self
        if self.value is not None and (self.operator or not self.text[0].isalpha()):
            return literal(self.value, kind)
        if kind == "bool":
            return Scalar(f"{self.operand} != {literal(0, self.kind).text}", kind, "!=")
        if self.kind == "bool":
            one, zero = literal(1, kind).text, literal(0, kind).text
            return Scalar(f"{self.operand} ? {one} : {zero}", kind, "?")
        value = int(self.value) if kind == INT and self.value is not None else self.value
        return Scalar(f"({kind}){self.operand}", kind, value=value)


@dataclass(frozen=True)
class Record:
    """A named tuple of scalars, which is a struct in C."""

    text: str
    kind: str
    fields: dict[str, str]

    def member(self, field: str) -> Scalar:
        return Scalar(f"{self.text}.{field}", self.fields[field])


@dataclass(frozen=True)
class Array:
    name: str
    kind: str
    shape: tuple[int, ...]
    indices: tuple[Scalar, ...] = ()
    """Those that have been applied, if this is a row."""
    is_table: bool = False
    is_symmetric: bool = False
    """Then only its lower triangle is stored."""
    is_argument: bool = False

    @property
    def length(self) -> Scalar:
        """That of an argument is passed with it, so that one function serves states of any size."""
        if self.is_argument and len(self.shape) == 1 and not self.indices:
            return Scalar(f"{self.name}_length", INT, value=self.shape[0])
        return literal(self.shape[0], INT)

    @property
    def text(self) -> str:
        if self.is_symmetric and self.indices:
            return f"{self.name}[PAIR({', '.join(index.text for index in self.indices)})]"
        return self.name + "".join(f"[{index.text}]" for index in self.indices)

    def row(self, index: Scalar) -> "Array":
        return replace(self, shape=self.shape[1:], indices=(*self.indices, index))

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (math.comb(self.shape[0] + 1, 2),) if self.is_symmetric else self.shape

    def declaration(self, name: str) -> str:
        return f"{self.kind} {name}" + "".join(f"[{max(size, 1)}]" for size in self.stored_shape)

    @property
    def bytes(self) -> int:
        return math.prod(self.stored_shape) * (8 if self.kind == "double" else 4)


@dataclass(frozen=True)
class State:
    """A pointer to the struct of a stage's arrays."""

    text: str
    kind: str
    fields: tuple[tuple[str, Array], ...]

    def member(self, field: str) -> Array:
        return replace(dict(self.fields)[field], name=f"{self.text}->{field}")


@dataclass(frozen=True, eq=False)
class Parameters:
    """A part of the spec, by its name there."""

    path: str
    value: Any


def literal(value: Any, kind: str) -> Scalar:
    if kind == "bool":
        return Scalar("true" if value else "false", kind, value=bool(value))
    if kind == INT:
        return Scalar(str(int(value)), kind, "-x" if value < 0 else "", int(value))
    if math.isinf(value):
        text = "-" * (value < 0) + ("HUGE_VALF" if kind == "float" else "HUGE_VAL")
    elif kind == "float" and 0 < value < _LEAST_FLOAT:
        text = number(_LEAST_FLOAT, kind)  # A floor against dividing by zero must stay one.
    else:
        text = number(value, kind)
    return Scalar(text, kind, "-x" if value < 0 else "", float(value))


def number(value: Any, kind: str) -> str:
    """The fewest digits that give the same number back."""
    if not math.isfinite(value):
        raise SocpipeError("This model holds a weight that is not a finite number. Retrain it.")
    if kind == "float":
        return f"{np.float32(value)!s}f"
    return repr(float(value)) if kind == "double" else f"{int(value)}{'u' * (kind == 'uint8_t')}"


def kind_of(python_type: type, real: Real) -> str:
    return {bool: "bool", int: INT, float: real}[python_type]
