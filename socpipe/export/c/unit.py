"""One file of C: the functions, types, constants and tables that translated code has asked for."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c.layout import indented, wrapped
from socpipe.export.c.tables import Table
from socpipe.export.c.values import Array, Real, Scalar, Struct, kind_of, literal
from socpipe.export.subset import mapped

_FEW_STATEMENTS = 24
"""A shorter function with one caller takes less flash if it is inlined."""


@dataclass(frozen=True, eq=False)
class Function:
    """A Python function, for one set of parameters and array sizes."""

    name: str
    result: Scalar | Struct
    passed: dict[int, tuple[str, bool]]
    """Of the parts of its arguments, those that C takes: the type, and whether it is written."""
    operations: float
    """Of one call that takes every branch, but makes no cold start."""
    stack_bytes: int

    @property
    def writes(self) -> bool:
        return any(is_written for _, is_written in self.passed.values())


@dataclass(frozen=True)
class Code:
    sections: dict[str, list[str]]
    """The definitions of `indices`, `constants`, `types` and `functions`."""
    tables: list[Table]
    callers: str
    words: list[str]
    """Every name in the code, as often as it stands there."""


class Unit:
    def __init__(
        self, real: Real, new_table: Callable[[str, NDArray[Any]], Table], saves_calls: bool = False
    ) -> None:
        self.real, self._new_table, self.saves_calls = real, new_table, saves_calls
        self.functions: dict[Hashable, Function] = {}
        self._definitions: dict[str, tuple[str, str]] = {}
        self._tables: list[Table] = []
        self._parts: dict[int, Any] = {}

    def define(self, section: str, names: Iterable[str], text: str) -> str:
        """Under the first of the names that is free, or means the same. `@` stands for it."""
        new = (section, text)
        return next(name for name in names if self._definitions.setdefault(name, new) == new)

    def constant(self, value: Any, *names: str, section: str = "indices") -> Scalar:
        one = literal(value, kind_of(type(np.asarray(value).item()), self.real))
        name = self.define(section, names, f"#define @ {one.operand}")
        return Scalar(name, one.kind, value=one.value)

    def parameters(self, name: str, value: Any) -> Any:
        """Stages may share a part, such as the ECM. It is written once, under its first name."""

        def defined(path: str, leaf: Any) -> Scalar | Array:
            if not np.ndim(leaf):
                return self.constant(leaf, macro_name(path), section="constants")
            self._tables.append(table := self._new_table(path, np.asarray(leaf)))
            return Array(table.name, table.kind, np.shape(leaf), table=table)

        return mapped(defined, name, value, self._parts)

    def of_type(self, python_type: Any, text: str) -> Scalar | Struct:
        if not (hints := get_type_hints(python_type)):
            return Scalar(text, kind_of(python_type, self.real))
        members = tuple(Scalar(k, kind_of(v, self.real)) for k, v in hints.items())
        words = re.sub(r"(?<!^)(?=[A-Z])", "_", python_type.__name__.lstrip("_")).lower()
        kind = f"{python_type.__module__.rpartition('.')[2]}_{words}_t"
        lines = ["typedef struct {", *indented([f"{m.kind} {m.text};" for m in members]), "} @;"]
        return Struct(text, self.define("types", [kind], "\n".join(lines)), members)

    def finish(self, callers: str) -> Code:
        """`callers` is the hand-written C. What it does not need is left out."""
        words, sections = words_in(callers), defaultdict[str, list[str]](list)
        for name, (section, text) in reversed(self._definitions.items()):
            if name in words:
                if words.count(name) == 1 and text.count(";") < _FEW_STATEMENTS:
                    text = text.replace("ROUTINE", "static")
                words += words_in(text)
                sections[section].insert(0, _laid_out(text.replace("@", name)))
        tables = [table for table in self._tables if table.name in words]
        return Code(sections, tables, _laid_out(callers), words)


def words_in(code: str) -> list[str]:
    """But for those in comments, and members' names."""
    return re.findall(r"(?<![\w.>])[A-Za-z_]\w*", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL))


def macro_name(path: str) -> str:
    return path.replace(".", "_").upper()


def _laid_out(code: str) -> str:
    return "\n".join(map(wrapped, code.split("\n")))
