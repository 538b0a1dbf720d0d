"""A function of the Python subset as a function of C."""

import ast
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from socpipe.export.c.expressions import Expressions
from socpipe.export.c.layout import comment, indented
from socpipe.export.c.unit import Function, Unit
from socpipe.export.c.values import (
    INT,
    LENGTH,
    Array,
    Parameters,
    Record,
    Scalar,
    State,
    kind_of,
    literal,
)
from socpipe.export.subset import (
    MATH,
    OPERATORS,
    Source,
    assigned_names,
    is_named_tuple,
    items,
    source_of,
)

_FRAME_BYTES = {"float": 32, "double": 88}
_SMALL_FRAME_BYTES = 32
_COLD_START = "step[AGE] == 0"
_RESERVED = {
    *("auto", "case", "char", "const", "default", "do", "double", "enum", "extern", "goto"),
    *("inline", "long", "register", "restrict", "short", "signed", "sizeof", "static", "struct"),
    *("switch", "typedef", "union", "unsigned", "void", "volatile", "new", "delete", "this"),
    *("result", "square", "smaller", "larger", "fabs", *MATH),
}


def translated(unit: Unit, callee: Any, arguments: Sequence[Any]) -> Function:
    key = (callee, *map(_signature, arguments))
    findings = _Findings()
    while key not in unit.by_arguments:
        try:
            function = _Writer(unit, source_of(callee), findings).write(arguments)
        except _StartAgain:
            continue
        unit.by_arguments[key] = unit.add(function)
    return unit.by_arguments[key]


def _signature(argument: Any) -> Hashable:
    if isinstance(argument, Parameters):
        return argument.path
    if isinstance(argument, Array):
        return argument if argument.is_table else replace(_passed(argument), name="")
    return None if isinstance(argument, Scalar) else argument.kind


@dataclass
class _Findings:
    """What only a later line shows of a name. Each finding starts the function again."""

    outliving: dict[str, Scalar | Record] = field(default_factory=dict)
    """Read after the block that assigns it, so declared at the top."""
    real: set[str] = field(default_factory=set)
    """Starts as a whole number, and takes a float later."""
    unrolled: set[str] = field(default_factory=set)
    """A counter that picks from a tuple of parameters."""


class _StartAgain(Exception):
    pass


class _Writer(Expressions):
    def __init__(self, unit: Unit, source: Source, findings: _Findings) -> None:
        super().__init__(unit, source)
        self._findings = findings
        self._scopes: list[dict[str, Any]] = [{}]
        self._closed: dict[str, Any] = {}
        self._counters: set[str] = set()
        self._array_bytes = 0
        self._comments = dict(source.comments)
        self._assignments = Counter([*source.arguments, *assigned_names(source.tree)])
        annotation = source.annotations["return"]
        if is_named_tuple(annotation):
            self._result: Record | str = unit.record(annotation)
        elif annotation in (type(None), float, int, bool):
            self._result = "void" if annotation is type(None) else kind_of(annotation, self.real)
        else:
            raise source.refusal(
                source.tree, "it returns neither a scalar nor a named tuple of them"
            )

    def write(self, arguments: Sequence[Any]) -> Function:
        source, scope = self.source, self._scopes[0]
        for name, given in zip(source.arguments, arguments, strict=True):
            scope[name] = self._argument(name, given)
        taken = [scope[name] for name in source.arguments]
        scope |= self._findings.outliving
        lines = [_declared_zero(one) for one in self._findings.outliving.values()]
        lines += self._block(source.body)
        result = self._result if isinstance(self._result, str) else self._result.kind
        if result != "void" and not isinstance(source.body[-1], ast.Return):
            lines = [f"{result} result;", *lines, "return result;"]
        lines = _without_unused(lines)
        code = " ".join(line for line in lines if "/*" not in line)
        roots = {name.partition("->")[0] for name in self.written}
        offered = [(k, one, one.kind) for k, one in enumerate(taken) if not _is_constant(one)]
        offered += [(k, one.length, LENGTH) for k, one, _ in offered if isinstance(one, Array)]
        passed = [each for each in offered if _mentions(code, each[1].text)]
        declared = ", ".join(_parameter(one, one.text in roots) for _, one, _ in passed)
        paths = [
            one.path if isinstance(one, Parameters) else one.name
            for one in taken
            if _is_constant(one)
        ]
        # Beneath a stage's first function lies the deepest stack, so it gets no frame.
        frame = "OWN_FRAME " * (self._array_bytes > _SMALL_FRAME_BYTES and source.name != "advance")
        is_helper = source.module == "expressions"
        return Function(
            name=source.name if is_helper else f"{source.module}_{source.name}",
            variant=(*re.split(r"[._]", "_".join(paths).lower()),),
            lines=(
                *(comment(source.docstring) if source.docstring else ()),
                f"static {frame}{result} @({declared or 'void'})",
                *("{", *indented(lines), "}"),
            ),
            result=self._result,
            passed=tuple((position, kind) for position, _, kind in passed),
            written=frozenset(position for position, one, _ in passed if one.text in roots),
            operations=self.operations,
            size=self.size,
            stack_bytes=0
            if is_helper
            else _FRAME_BYTES[self.real] + self._array_bytes + self.deepest_call_bytes,
        )

    def function(self, callee: Any, arguments: Sequence[Any]) -> Function:
        return translated(self.unit, callee, arguments)

    def lookup(self, node: ast.Name) -> Any:
        if (found := self._local(node.id)) is not None:
            if isinstance(found, Scalar):
                self.reads.append(found)
            return found
        if isinstance(closed := self._closed.get(node.id), Scalar | Record):
            plain = Scalar(closed.text, closed.kind) if isinstance(closed, Scalar) else closed
            self._findings.outliving[node.id] = plain
            raise _StartAgain
        return self.of_module(node.id, self.source.global_value(node))

    def needs_constant(self, node: ast.expr) -> None:
        names = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
        if counters := (names & self._counters) - self._findings.unrolled:
            self._findings.unrolled |= counters
            raise _StartAgain

    def _local(self, name: str) -> Any:
        return next((scope[name] for scope in reversed(self._scopes) if name in scope), None)

    def _argument(self, name: str, given: Any) -> Any:
        if _is_constant(given):
            if isinstance(given, Array) and any(index.value is None for index in given.indices):
                raise self.refusal(self.source.tree, f"{name} is a varying row of a table")
            return given
        if isinstance(given, Scalar):
            return Scalar(_c_name(name), kind_of(self.source.annotations[name], self.real))
        if isinstance(given, Array):
            return replace(_passed(given), name=_c_name(name))
        return replace(given, text=_c_name(name))

    def _block(self, body: list[ast.stmt]) -> list[str]:
        lines = []
        for statement in body:
            first = statement.lineno
            while first - 1 in self._comments:
                first -= 1
            words = [self._comments.pop(line) for line in range(first, statement.lineno)]
            code = self._statement(statement)
            lines += [*comment("\n".join(words)), *code] if words and code else code
        return lines

    def _inner(self, body: list[ast.stmt], turns: float = 1.0, **names: Scalar) -> list[str]:
        before, self.turns = self.turns, self.turns * turns
        self._scopes.append(names)
        lines = self._block(body)
        self._closed |= self._scopes.pop()
        self.turns = before
        return indented(lines)

    def _statement(self, node: ast.stmt) -> list[str]:
        match node:
            case ast.Assign():
                return self._assign_all(node)
            case ast.AugAssign():
                return self._update(node)
            case ast.If():
                return self._if(node)
            case ast.For():
                return self._for(node)
            case ast.While():
                return [
                    f"while ({self.condition(node.test).text}) {{",
                    *self._inner(node.body),
                    "}",
                ]
            case ast.Return(value=ast.expr() as value):
                found = self.value(value)
                text = (
                    found.cast(str(self._result)).text if isinstance(found, Scalar) else found.text
                )
                return [f"return {text};" if node is self.source.body[-1] else f"result = {text};"]
            case ast.Expr(value=ast.Call() as call):
                found = self.value(call)
                return [f"{'' if found.kind == 'void' else '(void)'}{found.text};"]
        return []

    def _if(self, node: ast.If) -> list[str]:
        test = self.condition(node.test)
        if test.value is not None:
            return self._block(node.body if test.value else node.orelse)
        # The count of operations is that of a usual step.
        taken = self._inner(node.body, turns=ast.unparse(node.test) != _COLD_START)
        lines, other = [f"if ({test.text}) {{", *taken], self._inner(node.orelse)
        flat = [line.removeprefix("    ") for line in other]
        if flat and flat[0].startswith("if (") and all(line[0] in " }" for line in flat[1:]):
            ending = [] if "} else {" in flat else ["} else {", "    /* Nothing to do. */"]
            return [*lines, f"}} else {flat[0]}", *flat[1:-1], *ending, "}"]
        return [*lines, *(["} else {", *other] if other else []), "}"]

    def _for(self, node: ast.For) -> list[str]:
        assert isinstance(node.iter, ast.Call)
        name, bounds = ast.unparse(node.target), node.iter.args
        first, end = [literal(0, INT), *map(self.scalar, bounds)][-2:]
        if first.value is not None and end.value is not None and end.value <= first.value:
            return []
        if name in self._findings.unrolled:
            turns = range(*map(self.known, bounds))
            blocks = (self._inner(node.body, 1, **{name: literal(k, INT)}) for k in turns)
            return [line for block in blocks for line in ("{", *block, "}")]
        count = 1 if first.guess is None or end.guess is None else end.guess - first.guess
        counter = Scalar(_c_name(name), INT, typical=(first.guess or 0) + count // 2)
        self._counters.add(name)
        self.size += 3
        k, body = counter.text, self._inner(node.body, count, **{name: counter})
        return [f"for ({INT} {k} = {first.text}; {k} < {end.operand}; {k}++) {{", *body, "}"]

    def _assign_all(self, node: ast.Assign) -> list[str]:
        first, *others = node.targets
        lines = self._assign(first, node.value)
        for target in others:
            if not (isinstance(target, ast.Subscript) and self.indexed(target).is_symmetric):
                is_plain = isinstance(node.value, ast.Constant | ast.Name)
                lines += self._assign(target, node.value if is_plain else first)
        return lines

    def _assign(self, target: ast.expr, value: ast.expr) -> list[str]:
        targets = items(target)
        if isinstance(target, ast.Tuple) and not isinstance(value, ast.Tuple):
            return self._unpack(targets, self.value(value))
        # Python works out every value before it assigns any.
        found: list[Any] = []
        reads = []
        for side in items(value) if isinstance(target, ast.Tuple) else [value]:
            self.reads = []
            found.append(self._new_array(side) or self.value(side))
            reads.append(self.reads)
        lines = []
        for position, one in enumerate(found):
            earlier = targets[:position]
            if isinstance(one, Scalar) and any(self._changes(t, reads[position]) for t in earlier):
                found[position] = Scalar(f"next_{target.lineno}_{position}", one.kind)
                lines.append(f"const {one.kind} {found[position].text} = {one.text};")
        for place, one in zip(targets, found, strict=True):
            lines += self._store(place, one)
        return lines

    def _changes(self, target: ast.expr, reads: list[Array | Scalar]) -> bool:
        if not isinstance(target, ast.Subscript):
            return any(read.text == _c_name(ast.unparse(target)) for read in reads)
        place = self.indexed(target)
        return any(
            isinstance(read, Array)
            and read.name in (place.name, place.name.partition("->")[0])
            and all(
                ours.value is None or theirs.value is None or ours.value == theirs.value
                for ours, theirs in zip(place.indices, read.indices, strict=False)
            )
            for read in reads
        )

    def _unpack(self, targets: list[ast.expr], whole: Any) -> list[str]:
        lines = []
        if isinstance(whole, Record):
            name = "_and_".join(re.sub(r"\W", "", ast.unparse(target)) for target in targets[:2])
            self._assignments[name] = 2
            lines = self._store(ast.Name(name), whole)
            members: list[Any] = list(map(self._local(name).member, whole.fields))
        elif isinstance(whole, State):
            members = [whole.member(name) for name, _ in whole.fields]
        elif isinstance(whole, Parameters):
            pairs = whole.value._asdict().items()
            members = [self.unit.parameter(f"{whole.path}.{k}", v) for k, v in pairs]
        else:
            members = list(whole)
        for target, member in zip(targets, members, strict=True):
            lines += self._store(target, member)
        return lines

    def _new_array(self, node: ast.expr) -> "_NewArray | None":
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Attribute):
            return None
        if node.func.attr == "copy":
            original = self.value(node.func.value)
            if original.is_table or original.is_symmetric:
                raise self.refusal(node, "it copies a parameter or a covariance")
            return _NewArray(original.kind, original.shape, original)
        if (maker := self.value(node.func)) is not np.zeros and maker is not np.empty:
            return None
        shape = tuple(map(self.known, items(node.args[0])))
        return _NewArray("float" if node.args[1:] else self.real, shape, is_zero=maker is np.zeros)

    def _store(self, target: ast.expr, value: Any) -> list[str]:
        if isinstance(target, ast.Subscript) and isinstance(value, Scalar):
            self.size += 1
            if isinstance(target.slice, ast.Slice):
                return _filled(self._writable(target, self.value(target.value)), value)
            place = self._element_to_write(target)
            return [f"{place.text} = {value.cast(place.kind).text};"]
        if not isinstance(target, ast.Name):
            raise self.refusal(target, f"it assigns {ast.unparse(target)} other than by element")
        if isinstance(value, Scalar | Record):
            return self._variable(target.id, value)
        if self._local(target.id) is not None and target.id not in self._scopes[-1]:
            raise self.refusal(target, f"{target.id} stands for one array or another")
        if not isinstance(value, _NewArray):
            self._scopes[-1][target.id] = value
            return []
        array = self._scopes[-1][target.id] = Array(_c_name(target.id), value.kind, value.shape)
        self._array_bytes += array.bytes
        lines = [f"{array.declaration(array.name)}{' = {0}' * value.is_zero};"]
        if value.copied:
            lines.append(f"(void)memcpy({array.name}, {value.copied.text}, sizeof {array.name});")
        return lines

    def _variable(self, name: str, value: Scalar | Record) -> list[str]:
        known, is_constant = self._local(name), self._assignments[name] == 1
        if isinstance(value, Scalar):
            if known is not None:
                self._widen(name, known, value)
            kind = known.kind if known else self.real if name in self._findings.real else value.kind
            value = value.cast(kind)
        if known is not None:
            return [f"{known.text} = {value.text};"]
        if isinstance(value, Record):
            self._scopes[-1][name] = replace(value, text=_c_name(name))
        elif is_constant:
            self._scopes[-1][name] = replace(value, text=_c_name(name), operator="")
        else:
            self._scopes[-1][name] = Scalar(_c_name(name), value.kind)
        return [f"{'const ' * is_constant}{value.kind} {_c_name(name)} = {value.text};"]

    def _widen(self, name: str, known: Scalar, value: Scalar) -> None:
        if known.kind == INT and value.kind == self.real:
            if name in self.source.arguments:
                raise self.refusal(self.source.tree, f"the whole number {name} is given a float")
            self._findings.real.add(name)
            self._findings.outliving.pop(name, None)
            raise _StartAgain

    def _update(self, node: ast.AugAssign) -> list[str]:
        symbol, change = OPERATORS[type(node.op)][0], self.scalar(node.value)
        if symbol not in ("+", "-", "*", "/"):
            raise self.refusal(node, f"it uses {symbol}=")
        if isinstance(node.target, ast.Subscript):
            element = self._element_to_write(node.target)
            if element.is_symmetric and len({index.text for index in element.indices}) > 1:
                raise self.refusal(node, "it changes half of a covariance")
            place: Array | Scalar = element
        else:
            place = self.scalar(node.target)
            self._widen(
                ast.unparse(node.target), place, change.cast(self.real) if symbol == "/" else change
            )
        self.count(is_arithmetic=place.kind != INT)
        self.size += 2 * isinstance(place, Array)
        return [f"{place.text} {symbol}= {change.cast(place.kind).text};"]

    def _element_to_write(self, target: ast.Subscript) -> Array:
        place = self._writable(target, self.indexed(target))
        if place.shape:
            raise self.refusal(target, "it assigns a whole row")
        return place

    def _writable(self, target: ast.expr, place: Any) -> Array:
        if not isinstance(place, Array) or place.is_table:
            raise self.refusal(target, "it writes to a parameter")
        self.written.add(place.name)
        return place


@dataclass(frozen=True)
class _NewArray:
    kind: str
    shape: tuple[int, ...]
    copied: Array | None = None
    is_zero: bool = False


def _c_name(name: str) -> str:
    return "turn" if name == "_" else f"{name}_" if name in _RESERVED else name


def _passed(array: Array) -> Array:
    return replace(array, indices=(), is_argument=True)


def _is_constant(value: Any) -> bool:
    return isinstance(value, Parameters) or (isinstance(value, Array) and value.is_table)


def _mentions(code: str, name: str) -> int:
    return 0 if name.isdigit() else len(re.findall(rf"(?<![\w.>]){name}\b", code))


def _parameter(one: Scalar | Record | Array | State, is_written: bool) -> str:
    if isinstance(one, State):
        return f"{'const ' * (not is_written)}{one.kind} *{one.text}"
    if not isinstance(one, Array):
        return f"{one.kind} {one.text}"
    if len(one.stored_shape) > 1:
        return one.declaration(one.name)
    return f"{'const ' * (not is_written)}{one.kind} {one.name}[]"


def _declared_zero(one: Scalar | Record) -> str:
    zero = literal(0, one.kind).text if isinstance(one, Scalar) else "{0}"
    return f"{one.kind} {one.text} = {zero};"


def _filled(array: Array, value: Scalar) -> list[str]:
    if array.is_symmetric:
        array = Array(array.name, array.kind, array.stored_shape)
    if not array.shape:
        return [f"{array.text} = {value.cast(array.kind).text};"]
    k = f"place_{len(array.shape)}"
    body = indented(_filled(array.row(Scalar(k, INT)), value))
    return [f"for ({INT} {k} = 0; {k} < {array.shape[0]}; {k}++) {{", *body, "}"]


def _without_unused(lines: list[str]) -> list[str]:
    """A constant may have served only to size an array, or a branch that this model lacks."""
    for place in reversed(range(len(lines))):
        declared = re.match(r"( *)(?:const )?\w+ (\w+)(?:\[\d+\])*(?: = (.*))?;$", lines[place])
        if declared and not lines[place].lstrip().startswith("return"):
            code = " ".join(line for line in lines[place + 1 :] if "/*" not in line)
            if not _mentions(code, declared[2]):
                has_effects = "@" in (declared[3] or "")
                lines[place : place + 1] = [f"{declared[1]}(void)({declared[3]});"] * has_effects
    return lines
