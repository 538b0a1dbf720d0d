"""A function of the Python subset as a function of C."""

import ast
import re
from collections import ChainMap, Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from socpipe.export.c.expressions import Expressions, is_constant, parts_of
from socpipe.export.c.layout import comment, indented
from socpipe.export.c.unit import Function, Unit, words_in
from socpipe.export.c.values import INT, Array, Scalar, Struct, literal
from socpipe.export.subset import MATH, OPERATIONS, Refusal, Source, source_of
from socpipe.runtime.spec import leaves

_FRAME_BYTES = {"float": 32, "double": 88}
_SMALL_FRAME_BYTES = 32
_OWN_MODULES = ("expressions", "calls")
_RESERVED = {
    *("auto", "case", "char", "const", "default", "do", "double", "enum", "extern", "goto"),
    *("inline", "long", "register", "restrict", "short", "signed", "sizeof", "static", "struct"),
    *("switch", "typedef", "union", "unsigned", "void", "volatile", "new", "delete", "this"),
    *("result", "square", "smaller", "larger", "fabs", "pow", *MATH),
}


@dataclass(frozen=True)
class _NewArray:
    array: Array
    first: Array | int | None
    """What it is a copy of, or 0, or None if it starts unset."""


class Writer(Expressions):
    """Without a source, it serves to write calls from hand-written C."""

    def __init__(self, unit: Unit, source: Any = None, /, **arguments: Any) -> None:
        super().__init__(unit, source, ChainMap(arguments))
        self._lines: list[str] = []
        self._declared_first: list[str] = []
        self._array_bytes, self._numbers = 0, count(1)
        self._body = self._block_body = source.body if source else []

    def function(self, callee: Any, arguments: tuple[Any, ...]) -> Function:
        source = source_of(callee)
        pairs = zip(source.arguments, arguments, strict=True)
        taken = {name: self._as_parameter(source, name, given) for name, given in pairs}
        if (key := (callee, *taken.values())) not in self.unit.functions:
            self.unit.functions[key] = Writer(self.unit, source, **taken)._written()
        return self.unit.functions[key]

    def _as_parameter(self, source: Source, name: str, given: Any) -> Any:
        if isinstance(given, Scalar):
            return self.unit.of_type(source.annotations[name], _c_name(name))
        if isinstance(given, Array) and given.indices and given.is_symmetric:
            raise Refusal("it takes a row of a covariance")
        if isinstance(given, Array) and given.table and given.value is None:
            raise Refusal(f"{name} is a varying row of a table")
        if isinstance(given, Array) and not given.table:
            return replace(given, name=_c_name(name), indices=(), is_argument=True)
        return given if is_constant(given) else replace(given, text=_c_name(name), is_pointer=True)

    def _written(self) -> Function:
        source, taken = self.source, tuple(self.variables.values())
        is_void = (annotation := source.annotations["return"]) is type(None)
        self._result = Scalar("", "void") if is_void else self.unit.of_type(annotation, "")
        self.block(source.body)
        lines = [*self._declared_first, *self._lines]
        if not is_void and not isinstance(source.body[-1], ast.Return):
            lines = [f"{self._result.kind} result;", *lines, "return result;"]
        lines = self._without_unused(lines)
        used, parts = words_in("\n".join(lines)), parts_of(taken)
        # C99 passes no rows to a function of constant rows, so those count as written.
        passed = {
            k: (one.kind, one.text in self.written or len(getattr(one, "stored_shape", ())) > 1)
            for k, one in enumerate(parts)
            if one.text in used
        }
        declared = ", ".join(parts[k].parameter(written) for k, (_, written) in passed.items())
        # Beneath a stage's first function lies the deepest stack, so it gets no frame.
        has_frame = self._array_bytes > _SMALL_FRAME_BYTES and source.name != "advance"
        linkage = "OWN_FRAME" if has_frame else "ROUTINE"
        head = f"{linkage} {self._result.kind} @({declared or 'void'})"
        about = comment(source.docstring) if source.docstring else []
        text = "\n".join([*about, head, "{", *indented(lines), "}"])
        name = self.unit.define("functions", _names(source, taken), text)
        own_bytes = (_FRAME_BYTES[self.real] + self._array_bytes) * (
            source.module not in _OWN_MODULES
        )
        operations = 0.0 if source.module == "cold_start" else self.operations
        return Function(name, self._result, passed, operations, own_bytes + self.deepest_call_bytes)

    def statement(self, node: ast.stmt) -> None:
        first = len(self._lines)
        super().statement(node)
        if (words := self.source.comment_above(node)) and self._lines[first:]:
            self._lines[first:first] = comment(words)

    def _inner(self, body: list[ast.stmt], turns: float = 1.0, /, **names: Scalar) -> list[str]:
        outer = self._lines, self._block_body, self.turns, self.variables
        self._lines, self._block_body, self.turns = [], body, self.turns * turns
        self.variables = ChainMap(names, *self._scopes)
        self.block(body)
        lines = indented(self._lines)
        self._lines, self._block_body, self.turns, self.variables = outer
        return lines

    @property
    def _scopes(self) -> list[Any]:
        assert isinstance(self.variables, ChainMap)
        return self.variables.maps

    def branch(self, node: ast.If, test: Scalar) -> None:
        lines, other = [f"if ({test.text}) {{", *self._inner(node.body)], self._inner(node.orelse)
        flat = [line.removeprefix("    ") for line in other]
        if flat and flat[0].startswith("if (") and all(line[0] in " }" for line in flat[1:]):
            ending = [] if "} else {" in flat else ["} else {", "    /* Nothing to do. */"]
            self._lines += [*lines, f"}} else {flat[0]}", *flat[1:-1], *ending, "}"]
        else:
            self._lines += [*lines, *(["} else {", *other] if other else []), "}"]

    def loop(self, node: ast.For, first: Scalar, end: Scalar) -> None:
        name, turns = ast.unparse(node.target), self.operate("Sub", end, first)
        if any(self._picks_from_tuple(inner, name) for inner in ast.walk(node)):
            for k in range(self.whole_number(first), self.whole_number(end)):
                self._lines += ["{", *self._inner(node.body, 1, **{name: literal(k, INT)}), "}"]
        elif turns.value is None or turns.value > 0:
            usual = 1 if turns.guess is None else turns.guess
            own = _c_name(name)
            counter = Scalar(own, INT, typical=(first.guess or 0) + usual // 2)
            head = f"for ({INT} {own} = {first.text}; {own} < {end.operand}; {own}++) {{"
            self._lines += [head, *self._inner(node.body, usual, **{name: counter}), "}"]

    def _picks_from_tuple(self, node: ast.AST, counter: str) -> bool:
        match node:
            case ast.Subscript(value=ast.Attribute(), slice=ast.Name(id=name)) if name == counter:
                return isinstance(self.value(node.value), tuple)
        return False

    def give(self, node: ast.Return, value: Scalar | Struct) -> None:
        start = "return" if node is self.source.body[-1] else "result ="
        self._lines.append(f"{start} {value.cast(self._result.kind).text};")

    def perform(self, node: ast.Call) -> None:
        found = self.value(node)
        self._lines.append(f"{'' if found.kind == 'void' else '(void)'}{found.text};")

    def assign_all(self, targets: list[ast.expr], value: Any) -> None:
        """Python works out every value before it assigns any."""
        first, *others = targets
        if isinstance(first, ast.Tuple) and isinstance(value, Struct) and "(" in value.text:
            value = self._held(value)
        elif isinstance(first, ast.Tuple) and type(value) is tuple:
            changed, value = set[str](), list(value)
            for k, (target, one) in enumerate(zip(first.elts, value, strict=True)):
                if isinstance(one, Scalar) and changed.intersection(words_in(one.text)):
                    value[k] = self._held(one)
                changed.update(words_in(self._text_of(target))[:1])
        super().assign_all([first], value)
        for other in others:
            if self._text_of(other) != self._text_of(first):
                super().assign_all([other], self.value(first) if value.value is None else value)

    def _text_of(self, target: ast.expr) -> str:
        if isinstance(target, ast.Subscript):
            return str(self.indexed(target).text)
        return _c_name(ast.unparse(target))

    def _held(self, value: Any) -> Any:
        name = f"next_{next(self._numbers)}"
        self._lines.append(f"const {value.kind} {name} = {value.text};")
        return _named(value, name)

    def new_array(self, shape: tuple[int, ...], first: Any, dtype: Any = None) -> _NewArray:
        if isinstance(first, Array) and (first.table or first.is_symmetric):
            raise Refusal("it copies a parameter or a covariance")
        kind = first.kind if isinstance(first, Array) else "float" if dtype else self.real
        return _NewArray(Array("", kind, shape), first)

    def write(self, place: Array, value: Scalar, symbol: str = "") -> None:
        if not isinstance(place, Array) or place.table or not isinstance(value, Scalar):
            raise Refusal("it writes to a parameter, or more than one number")
        self.written.update(words_in(place.name)[:1])
        if place.is_element:
            self._lines.append(f"{place.text} {symbol}= {value.cast(place.kind).text};")
            return
        whole = replace(place, shape=place.stored_shape, is_symmetric=False)
        k, first = f"place_{len(whole.shape)}", len(self._lines)
        self.write(self.row(whole, Scalar(k, INT)), value)
        head = f"for ({INT} {k} = 0; {k} < {whole.shape[0]}; {k}++) {{"
        self._lines[first:] = [head, *indented(self._lines[first:]), "}"]

    def update(self, target: ast.expr, name: str, change: Scalar) -> None:
        place = self.indexed(target) if isinstance(target, ast.Subscript) else self.value(target)
        if getattr(place, "is_symmetric", False) and len({k.text for k in place.indices}) > 1:
            raise Refusal("it changes half of a covariance")
        store, symbol = self.write if isinstance(place, Array) else self._set, OPERATIONS[name][2]
        if change.factors and symbol in "+-":
            store(place, self.operate(name, self.value(target), change))
        else:
            self.operations += self.turns * (place.kind != INT)
            store(place, change, symbol)

    def _set(self, variable: Any, value: Any, symbol: str = "") -> None:
        if variable.kind not in (self.real, value.kind) or (variable.kind, symbol) == (INT, "/"):
            raise Refusal(f"{variable.text} changes its type")
        self._lines.append(f"{variable.text} {symbol}= {value.cast(variable.kind).text};")

    def bind(self, name: str, value: Any) -> None:
        own = _c_name(name)
        if isinstance(value, _NewArray):
            array = self.variables[name] = replace(value.array, name=own)
            self._array_bytes += array.bytes
            self._lines.append(f"{array.declaration}{' = {0}' * (value.first == 0)};")
            if isinstance(value.first, Array):
                self._lines.append(f"(void)memcpy({own}, {value.first.text}, sizeof {own});")
        elif not isinstance(value, Scalar | Struct) or getattr(value, "is_pointer", False):
            if name in self.variables and name not in self._scopes[0]:
                raise Refusal(f"{name} stands for one array or another")
            self.variables[name] = value
        elif name in self.variables:
            self._set(self.variables[name], value)
        elif _uses(self._block_body, name) != _uses(self._body, name):
            self._scopes[-1][name] = _named(value, own)
            zero = literal(0, value.kind).text if isinstance(value, Scalar) else "{0}"
            self._declared_first.append(f"{value.kind} {own} = {zero};")
            self._set(self.variables[name], value)
        else:
            is_fixed = _uses(self._body, name)[ast.Store] == 1
            self.variables[name] = _named(value, own, is_fixed)
            self._lines.append(f"{'const ' * is_fixed}{value.kind} {own} = {value.text};")

    def _without_unused(self, lines: list[str]) -> list[str]:
        """A constant may have served only to size an array, or a branch that this model lacks."""
        effects = {function.name for function in self.unit.functions.values() if function.writes}
        for place in reversed(range(len(lines))):
            declared = re.match(
                r"( *)(?!return)(?:const )?\w+ (\w+)(?:\[\d+\])*(?: = (.*))?;$", lines[place]
            )
            if declared and declared[2] not in words_in("\n".join(lines[place + 1 :])):
                has_effects = not effects.isdisjoint(words_in(declared[3] or ""))
                lines[place : place + 1] = [f"{declared[1]}(void)({declared[3]});"] * has_effects
        return lines


def _c_name(name: str) -> str:
    return "turn" if name == "_" else f"{name}_" if name in _RESERVED else name


def _named(value: Scalar | Struct, name: str, is_fixed: bool = False) -> Scalar | Struct:
    if isinstance(value, Struct):
        return replace(value, text=name)
    return (
        replace(value, text=name, operator="", factors=()) if is_fixed else Scalar(name, value.kind)
    )


def _uses(nodes: Iterable[ast.AST], name: str) -> Counter[type]:
    """Its loads and stores. A loop's counter is a variable of its own."""
    uses = Counter[type]()
    for node in nodes:
        if isinstance(node, ast.Name) and node.id == name:
            uses[type(node.ctx)] += 1
        elif not (isinstance(node, ast.For) and ast.unparse(node.target) == name):
            uses += _uses(ast.iter_child_nodes(node), name)
    return uses


def _names(source: Source, taken: tuple[Any, ...]) -> list[str]:
    """Further variants of a function are named after the first table or constant that they take."""
    plain = source.name if source.module in _OWN_MODULES else f"{source.module}_{source.name}"
    paths = [leaf.text.lower() for one in filter(is_constant, taken) for _, leaf in leaves("", one)]
    own = "_".join(dict.fromkeys([*plain.split("_"), *paths[0].split("_")[1:]])) if paths else plain
    return [plain, own, *(f"{own}_{k}" for k in range(2, 100))]
