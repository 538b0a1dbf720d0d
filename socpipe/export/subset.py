"""The subset of Python in which a model's step is written once, for Numba, C and ONNX.

- Scalars are `float`, `int` or `bool`, and a variable keeps its type. Arguments and results are
  annotated. A function returns nothing, a scalar or a named tuple of scalars, never within a loop.
- Expressions: the `OPERATIONS`, `x if c else y`, and `len float int bool`. `//` and `%` are for
  whole numbers that are not negative.
- Statements: assignment, `+= -= *= /=`, `if`, and `for` over `range` or `prange`. The turns of a
  `prange` must not depend on each other, but for sums made with `+=`.
- Arrays are read and written by element. `a[i]` may be a row, `a[:] = x` fills, and `np.zeros`,
  `np.empty` and `.copy()` make a local one, whose size is known at export.
- A named tuple of parameters is a constant at export. An `if` on it costs nothing, and neither
  does a call that takes only constants. Its fields, and a state's, are read by name.
- The C stores a state's `covariance` as a triangle. Off its diagonal, write both halves at once:
  `covariance[j, k] = covariance[k, j] = x`.
"""

import ast
import builtins
import inspect
import math
from collections.abc import Callable, MutableMapping
from functools import cache, partial, reduce
from itertools import takewhile
from types import FunctionType
from typing import Any, get_type_hints

import numpy as np

from socpipe.errors import SocpipeError

MATH = ("asinh", "cos", "exp", "expm1", "log", "log1p", "sin", "sqrt", "tanh")
# By the name of ONNX's node, where it has one: what asks for it in Python, NumPy's form, and C's.
OPERATIONS: dict[str, tuple[Any, Callable[..., Any], str]] = {
    "Add": (ast.Add, np.add, "+"),
    "Sub": (ast.Sub, np.subtract, "-"),
    "Mul": (ast.Mult, np.multiply, "*"),
    "Div": (ast.Div, np.divide, "/"),
    "FloorDiv": (ast.FloorDiv, np.floor_divide, "/"),
    "Mod": (ast.Mod, np.mod, "%"),
    "Pow": (ast.Pow, np.float_power, "pow"),
    "Neg": (ast.USub, np.negative, "-"),
    "Less": (ast.Lt, np.less, "<"),
    "LessOrEqual": (ast.LtE, np.less_equal, "<="),
    "Greater": (ast.Gt, np.greater, ">"),
    "GreaterOrEqual": (ast.GtE, np.greater_equal, ">="),
    "Equal": (ast.Eq, np.equal, "=="),
    "NotEqual": (ast.NotEq, np.not_equal, "!="),
    "And": (ast.And, np.logical_and, "&&"),
    "Or": (ast.Or, np.logical_or, "||"),
    "Not": (ast.Not, np.logical_not, "!"),
    "Min": (min, np.minimum, "smaller"),
    "Max": (max, np.maximum, "larger"),
    "Abs": (abs, np.abs, "fabs"),
    **{name.title(): (getattr(math, name), getattr(np, name), name) for name in MATH},
}
LOGICAL = ("And", "Or", "Not")
_NAMES = {asking: name for name, (asking, _, _) in OPERATIONS.items()} | {math.pow: "Pow"}
_CONVERSIONS = {float: float, int: int, bool: bool, np.float32: float, np.uintp: int}


class SubsetError(SocpipeError):
    """A model's code cannot be exported as it is written."""


class Refusal(Exception):
    """The cause of a `SubsetError`. The statement that it comes from adds its place."""


class Source:
    """A function's syntax tree, in which every `return` is the last thing that happens."""

    def __init__(self, function: Callable[..., Any]) -> None:
        lines, first = inspect.getsourcelines(function)
        self._lines = ["\n"] * (first - 1) + lines
        tree = ast.parse("".join(self._lines)).body[0]
        assert isinstance(tree, ast.FunctionDef)
        self.function, self.docstring = function, ast.get_docstring(tree)
        self.module, self.name = function.__module__.rpartition(".")[2], tree.name.lstrip("_")
        self.arguments = [argument.arg for argument in tree.args.args]
        self.annotations = get_type_hints(function)
        self.body = _with_returns_last(tree.body[bool(self.docstring) :])
        if missing := {*self.arguments, "return"} - self.annotations.keys():
            raise self.error(tree, f"it has no annotation for {', '.join(sorted(missing))}")

    def error(self, node: ast.stmt, cause: object) -> SubsetError:
        return SubsetError(
            f"{inspect.getfile(self.function)}, line {node.lineno}: {self.name} cannot be "
            f"exported, because {cause}. Keep to the subset that {__file__} describes."
        )

    def comment_above(self, node: ast.stmt) -> str:
        above = map(str.strip, reversed(self._lines[: node.lineno - 1]))
        lines = [line[2:] for line in takewhile(lambda line: line.startswith("#"), above)]
        return "\n".join(reversed(lines))

    def run(self, *arguments: Any) -> Any:
        """Without Numba, which would take seconds to compile it."""
        scope = {
            name: partial(_run, one) if is_compiled(one) else one
            for name, one in self.function.__globals__.items()
        }
        return FunctionType(self.function.__code__, scope)(*arguments)


class Walker:
    """Goes through one call of a function. A translator gives the meaning of its few parts."""

    constant: Callable[[Any, str], Any]
    """A number, with the name that it goes by."""
    known: Callable[[Any], Any]
    """The number that a value is, or None if that is not known at export."""
    operate: Callable[..., Any]
    convert: Callable[[Any, type], Any]
    choose: Callable[[Any, Any, Any], Any]
    call: Callable[..., Any]
    record: Callable[..., Any]
    new_array: Callable[..., Any]
    length: Callable[[Any], Any]
    row: Callable[[Any, Any], Any]
    """An element too is a row, until it is read or written."""
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], None]
    bind: Callable[[str, Any], None]
    update: Callable[[ast.expr, str, Any], None]
    give: Callable[[ast.Return, Any], None]
    perform: Callable[[ast.Call], None]
    branch: Callable[[ast.If, Any], None]
    loop: Callable[[ast.For, Any, Any], None]

    def __init__(self, source: Source, variables: MutableMapping[str, Any]) -> None:
        self.source, self.variables = source, variables

    def block(self, body: list[ast.stmt]) -> None:
        for node in body:
            try:
                self.statement(node)
            except Refusal as cause:
                raise self.source.error(node, cause) from None

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign():
                self.assign_all(node.targets, self.value(node.value))
            case ast.AugAssign(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                self.update(node.target, _NAMES[type(node.op)], self.value(node.value))
            case ast.Return(value=ast.expr() as value):
                self.give(node, self.value(value))
            case ast.Expr(value=ast.Call() as call):
                self.perform(call)
            case ast.If():
                test = self.convert(self.value(node.test), bool)
                if (known := self.known(test)) is None:
                    self.branch(node, test)
                else:
                    self.block(node.body if known else node.orelse)
            case ast.For(iter=ast.Call(func=ast.Name("range" | "prange"), args=bounds)):
                if len(bounds) > 2 or node.orelse or _returns(node):
                    raise Refusal("its loop has a stride, an else or a return")
                self.loop(node, *[self.constant(0, ""), *map(self.value, bounds)][-2:])
            case _:
                raise Refusal(f"it uses {type(node).__name__} in this way")

    def assign_all(self, targets: list[ast.expr], value: Any) -> None:
        for target in targets:
            if isinstance(target, ast.Tuple):
                for place, member in zip(target.elts, value, strict=True):
                    self.assign_all([place], member)
            elif isinstance(target, ast.Subscript):
                self.write(self.indexed(target), value)
            else:
                self.bind(ast.unparse(target), value)

    def value(self, node: ast.expr) -> Any:
        found, name = self._evaluated(node), getattr(node, "id", getattr(node, "attr", ""))
        return self.constant(found, name) if isinstance(found, int | float) else found

    def whole_number(self, value: Any) -> int:
        if (known := self.known(value)) is None:
            raise Refusal("a size, an index or the length of a loop is not known at export")
        return int(known)

    def indexed(self, node: ast.Subscript) -> Any:
        whole = self.value(node.value)
        if isinstance(node.slice, ast.Slice):
            if ast.unparse(node.slice) != ":":
                raise Refusal("it takes a slice")
            return whole
        if isinstance(whole, tuple):
            return whole[self.whole_number(self.value(node.slice))]
        return reduce(self.row, _members(self.value(node.slice)), whole)

    def _evaluated(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float()):
                return node.value
            case ast.Name():
                for scope in (self.variables, self.source.function.__globals__, vars(builtins)):
                    if node.id in scope:
                        return scope[node.id]
                raise Refusal(f"{node.id} has no value here")
            case ast.Tuple():
                return tuple(map(self.value, node.elts))
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                found = self.indexed(node)
                return self.read(found) if getattr(found, "is_element", False) else found
            case ast.UnaryOp():
                return self._operation(type(node.op), self.value(node.operand))
            case ast.BinOp():
                return self._operation(type(node.op), self.value(node.left), self.value(node.right))
            case ast.BoolOp():
                return self._operation(type(node.op), *map(self.value, node.values))
            case ast.Compare():
                sides = list(map(self.value, [node.left, *node.comparators]))
                tests = map(self._operation, map(type, node.ops), sides, sides[1:])
                return reduce(partial(self.operate, "And"), tests)
            case ast.IfExp():
                test = self.convert(self.value(node.test), bool)
                if (known := self.known(test)) is None:
                    return self.choose(test, self.value(node.body), self.value(node.orelse))
                return self.value(node.body if known else node.orelse)
            case ast.Call(func=ast.Attribute(value=array, attr="copy")):
                original = self.value(array)
                return self.new_array(original.shape, original)
            case ast.Call(keywords=[]):
                return self._called(node, self.value(node.func), *map(self.value, node.args))
        raise Refusal(f"it uses {ast.unparse(node)}")

    def _called(self, node: ast.Call, callee: Any, *given: Any) -> Any:
        if is_compiled(callee):
            return self.call(callee, *given)
        if is_named_tuple(callee):
            return self.record(callee, *given)
        if callee in (np.zeros, np.empty):
            shape = tuple(map(self.whole_number, _members(given[0])))
            return self.new_array(shape, 0 if callee is np.zeros else None, *given[1:])
        if callee is len:
            return len(given[0]) if isinstance(given[0], tuple) else self.length(given[0])
        if callee in _CONVERSIONS:
            return self.convert(given[0], _CONVERSIONS[callee])
        if callee not in _NAMES:
            raise Refusal(f"it calls {ast.unparse(node.func)}")
        return self._operation(callee, *given)

    def _operation(self, asking: Any, *operands: Any) -> Any:
        if asking not in _NAMES:
            raise Refusal(f"it uses {asking.__name__}")
        operate = partial(self.operate, _NAMES[asking])
        return reduce(operate, operands) if operands[1:] else operate(*operands)


@cache
def source_of(function: Any) -> Source:
    return Source(getattr(function, "py_func", function))


def is_compiled(value: Any) -> bool:
    return hasattr(value, "py_func")


def is_named_tuple(value: Any) -> bool:
    """True of the class too."""
    return hasattr(value, "_fields")


def mapped(
    change: Callable[[str, Any], Any], path: str, value: Any, shared: dict[int, Any] | None = None
) -> Any:
    """Parameters or a state, with each number and array changed. A part in `shared` stays one."""
    if not is_named_tuple(value) and not (isinstance(value, tuple) and is_named_tuple(value[0])):
        return change(path, value)
    shared = {} if shared is None else shared
    if id(value) not in shared:
        names = getattr(value, "_fields", range(len(value)))
        parts = (
            mapped(change, f"{path}.{k}", v, shared) for k, v in zip(names, value, strict=True)
        )
        shared[id(value)] = getattr(value, "_make", tuple)(parts)
    return shared[id(value)]


def _run(function: Any, *arguments: Any) -> Any:
    return source_of(function).run(*arguments)


def _members(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _returns(node: ast.AST) -> bool:
    return any(isinstance(inner, ast.Return) for inner in ast.walk(node))


def _with_returns_last(body: list[ast.stmt]) -> list[ast.stmt]:
    """What follows an `if` that may return moves into its branches."""
    for place, statement in enumerate(body):
        if isinstance(statement, ast.Return):
            return body[: place + bool(statement.value)]
        if isinstance(statement, ast.If) and _returns(statement):
            taken, other = (
                _with_returns_last(branch + body[place + 1 :])
                for branch in (statement.body, statement.orelse)
            )
            both = ast.If(statement.test, taken, other)
            return [*body[:place], ast.copy_location(both, statement)]
    return body
