"""One file of C: the functions, types, constants and tables that translated code has asked for."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c import layout
from socpipe.export.c.tables import Table
from socpipe.export.c.values import (
    INT,
    LENGTH,
    Array,
    Parameters,
    Real,
    Record,
    Scalar,
    kind_of,
    literal,
)
from socpipe.export.subset import is_named_tuple

_WORD = re.compile(r"[A-Za-z_]\w*")
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)


@dataclass(frozen=True)
class Function:
    """A Python function, for one set of parameters and array sizes."""

    name: str
    variant: tuple[str, ...]
    """Words that tell it from other C functions of the same Python one."""
    lines: tuple[str, ...]
    """With `@` for its own name."""
    result: Any
    passed: tuple[tuple[int, str], ...]
    """The position and type of each Python argument that the C takes."""
    written: frozenset[int]
    operations: float
    """That one call runs."""
    size: int
    """The operations in its text."""
    stack_bytes: int


class Unit:
    def __init__(self, real: Real, new_table: Callable[[str, NDArray[Any]], Table]) -> None:
        self.real = real
        self.functions: list[Function] = []
        self.by_arguments: dict[Hashable, Function] = {}
        self.tables: dict[str, Table] = {}
        self._new_table = new_table
        self._indices: dict[str, Scalar] = {}
        self._constants: dict[str, Scalar] = {}
        self._parts: dict[int, Parameters] = {}
        self._types: dict[str, dict[str, str]] = {}

    def add(self, new: Function) -> Function:
        for old in self.functions:
            if (old.name, old.lines) == (new.name, new.lines):
                return old
        self.functions.append(new)
        return new

    def token(self, function: Function) -> str:
        """Stands for its name, until all its variants are known."""
        return f"@{self.functions.index(function)}@"

    def call_text(self, function: Function, arguments: Sequence[Any]) -> str:
        given = [(arguments[position], kind) for position, kind in function.passed]
        given = [(one.length, INT) if kind == LENGTH else (one, kind) for one, kind in given]
        texts = [
            one.cast(kind).text if isinstance(one, Scalar) else one.text for one, kind in given
        ]
        return f"{self.token(function)}({', '.join(texts)})"

    def parameter(self, path: str, value: Any) -> Scalar | Array | Parameters:
        name = macro_name(path)
        if is_named_tuple(value) or (isinstance(value, tuple) and is_named_tuple(value[0])):
            # Stages may share a part, such as the ECM. It is written once, under its first name.
            return self._parts.setdefault(id(value), Parameters(path, value))
        if isinstance(value, np.ndarray | tuple):
            if name not in self.tables:
                self.tables[name] = self._new_table(path, np.asarray(value))
            return Array(name, self.tables[name].kind, np.shape(value), is_table=True)
        return self._define(self._constants, [name], value)

    def module_constant(self, module: str, name: str, value: Any) -> Scalar:
        name = name.lstrip("_")
        return self._define(self._indices, [name, f"{module.upper()}_{name}"], value)

    def record(self, python_type: type) -> Record:
        words = re.sub(r"(?<!^)(?=[A-Z])", "_", python_type.__name__.lstrip("_")).lower()
        kind = f"{python_type.__module__.rpartition('.')[2]}_{words}_t"
        self._types[kind] = {
            k: kind_of(v, self.real) for k, v in get_type_hints(python_type).items()
        }
        return Record("", kind, self._types[kind])

    def finish(self, callers: str) -> "Finished":
        """`callers` is the hand-written C. What it does not need is left out."""
        kept: list[Function] = []
        text = callers
        for function in reversed(self.functions):
            if self.token(function) in text:
                kept.insert(0, function)
                text += "\n".join(function.lines)
        names = _names(kept)
        words = set(_WORD.findall(_COMMENT.sub("", text)))

        def named(source: str) -> str:
            source = re.sub(r"@(\d+)@", lambda at: names[id(self.functions[int(at[1])])], source)
            return "\n".join(map(layout.wrapped, source.split("\n")))

        def defines(scalars: dict[str, Scalar]) -> list[str]:
            return [
                f"#define {name} {one.operand}" for name, one in scalars.items() if name in words
            ]

        return Finished(
            indices=defines(self._indices),
            constants=sorted(defines(self._constants)),
            tables=[table for table in self.tables.values() if table.name in words],
            types={kind: fields for kind, fields in self._types.items() if kind in words},
            functions=[
                named("\n".join(one.lines).replace(" @(", f" {self.token(one)}(")) for one in kept
            ],
            callers=named(callers),
            size=sum(one.size for one in kept),
            words=words,
        )

    def _define(self, group: dict[str, Scalar], names: list[str], value: Any) -> Scalar:
        python_type = bool if isinstance(value, bool) else int if isinstance(value, int) else float
        written = literal(value, kind_of(python_type, self.real))
        taken = self._indices | self._constants
        name = next(n for n in names if taken.get(n, written) == written and n not in self.tables)
        group[name] = written
        return Scalar(name, written.kind, value=written.value)


@dataclass(frozen=True)
class Finished:
    indices: list[str]
    constants: list[str]
    tables: list[Table]
    types: dict[str, dict[str, str]]
    functions: list[str]
    callers: str
    size: int
    words: set[str]
    """Every name in the code."""


def _names(functions: list[Function]) -> dict[int, str]:
    """A function with several variants is named by the words in which they differ."""
    names, counts = {}, Counter[str]()
    for function in functions:
        variants = [other.variant for other in functions if other.name == function.name]
        own = [word for word in function.variant if any(word not in one for one in variants)]
        name = "_".join([function.name, *dict.fromkeys(own)])
        counts[name] += 1
        names[id(function)] = name if counts[name] == 1 else f"{name}_{counts[name]}"
    return names


def macro_name(path: str) -> str:
    return path.replace(".", "_").upper()
