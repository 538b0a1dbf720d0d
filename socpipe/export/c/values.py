"""What a name or an expression of the Python subset stands for, while its C is being written."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from socpipe.errors import SocpipeError

Real = Literal["float", "double"]
INT = "int32_t"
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
    factors: tuple["Scalar", ...] = ()
    """Of a product that a sum may take in. A square has one."""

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
        value = None if self.value is None else literal(self.value, kind).value
        if kind == "bool":
            return Scalar(f"{self.operand} != {literal(0, self.kind).text}", kind, "!=", value)
        return Scalar(f"({kind}){self.operand}", kind, value=value)

    def parameter(self, is_written: bool) -> str:
        return f"{self.kind} {self.text}"


@dataclass(frozen=True)
class Array:
    name: str
    kind: str
    shape: tuple[int, ...]
    indices: tuple[Scalar, ...] = ()
    """Those that have been applied, if this is a row."""
    table: Any = None
    """If it is one of the parameters."""
    is_symmetric: bool = False
    """Then only its lower triangle is stored."""
    empty_rows: tuple[int, ...] = ()
    """Those of a symmetric array that hold only zeros. They share one place, which is the last."""
    is_argument: bool = False

    @property
    def is_element(self) -> bool:
        return not self.shape

    @property
    def value(self) -> Any:
        """If it is known at export."""
        indices = tuple(index.value for index in self.indices)
        return None if self.table is None or None in indices else self.table.as_read[indices]

    @property
    def length(self) -> Scalar:
        """That of an argument is passed with it, so that one function serves states of any size."""
        if self.is_argument and len(self.shape) == 1 and not self.indices:
            return Scalar(f"{self.name}_length", INT, value=self.shape[0])
        return literal(self.shape[0], INT)

    @property
    def text(self) -> str:
        indices = [index.text for index in self.indices]
        if self.is_symmetric and indices:
            place = "place_of({}, {})" if self.empty_rows else "PAIR({}, {})"
            if self.empty_rows and not {None, *self.empty_rows} & {k.value for k in self.indices}:
                place = "PAIR(ROWS[{}], ROWS[{}])"
            return f"{self.name}[{place.format(*sorted(indices))}]"
        return self.name + "".join(map("[{}]".format, indices))

    @property
    def stored_shape(self) -> tuple[int, ...]:
        pairs = math.comb(self.shape[0] - len(self.empty_rows) + 1, 2) if self.is_symmetric else 0
        return (pairs + bool(self.empty_rows),) if pairs else self.shape

    @property
    def declaration(self) -> str:
        return f"{self.kind} {self.name}" + "".join(f"[{max(n, 1)}]" for n in self.stored_shape)

    @property
    def bytes(self) -> int:
        return math.prod(self.stored_shape) * (8 if self.kind == "double" else 4)

    def parameter(self, is_written: bool) -> str:
        if len(self.stored_shape) > 1:
            return self.declaration
        return f"{'const ' * (not is_written)}{self.kind} {self.name}[]"


@dataclass(frozen=True)
class Struct:
    """A named tuple of scalars, or of a state's arrays. A function takes either by a pointer."""

    text: str
    kind: str
    members: tuple[Any, ...]
    is_pointer: bool = False

    def __iter__(self) -> Iterator[Any]:
        within = self.text + ("->" if self.is_pointer else ".")
        for one in self.members:
            yield replace(one, **{"name" if isinstance(one, Array) else "text": within + one.text})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (names := [one.text for one in self.members]):
            raise AttributeError(name)
        return list(self)[names.index(name)]

    @property
    def declarations(self) -> list[str]:
        """In an order that needs no padding. A small chip reaches the first members quickest."""
        ranked = sorted(self.members, key=lambda one: (one.kind, len(one.shape), -one.bytes))
        return [one.declaration for one in ranked]

    def cast(self, kind: str) -> Self:
        return replace(self, text="*" * self.is_pointer + self.text, is_pointer=False)

    def parameter(self, is_written: bool) -> str:
        return f"{'const ' * (not is_written)}{self.kind} *{self.text}"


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
    return repr(float(value)) if kind == "double" else f"{int(value)}{'u' * (kind[0] == 'u')}"


def kind_of(python_type: type, real: Real) -> str:
    return {bool: "bool", int: INT, float: real}[python_type]
