"""Expressions of the Python subset as C. Brackets are explicit, and so is every conversion."""

import ast
import math
from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np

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
from socpipe.export.subset import OPERATORS, Source, is_compiled, is_named_tuple, items

_IN_C = {"//": "/", "and": "&&", "or": "||"}
_CHAINS = ({"+", "-"}, {"*", "/"}, {"&&"}, {"||"})
_OWN_MATH = ("asinh", "exp", "expm1", "log", "log1p")
_CONVERSIONS = {float: float, int: int, bool: bool, np.float32: float, np.uintp: int}


def square(value: float) -> float:
    return value * value


def smaller(first: float, second: float) -> float:
    return second if second < first else first


def larger(first: float, second: float) -> float:
    return second if second > first else first


class Expressions:
    """Scalars are of the type `real`, whatever that of the array that they come from."""

    def __init__(self, unit: Unit, source: Source) -> None:
        self.unit, self.source, self.real, self.refusal = unit, source, unit.real, source.refusal
        self.reads: list[Array | Scalar] = []
        self.written: set[str] = set()
        self.turns, self.operations, self.size, self.deepest_call_bytes = 1.0, 0.0, 0, 0

    def lookup(self, node: ast.Name) -> Any:
        raise NotImplementedError

    def function(self, callee: Any, arguments: Sequence[Any]) -> Function:
        raise NotImplementedError

    def needs_constant(self, node: ast.expr) -> None:
        raise NotImplementedError

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=bool() | int() | float() as number):
                return literal(number, kind_of(type(number), self.real))
            case ast.Name():
                return self.lookup(node)
            case ast.Tuple():
                return tuple(map(self.value, node.elts))
            case ast.Attribute():
                return self._member(node, self.value(node.value), node.attr)
            case ast.Subscript():
                found = self.indexed(node)
                return (
                    self.element(found) if isinstance(found, Array) and not found.shape else found
                )
            case ast.UnaryOp():
                return self._unary(node)
            case ast.BinOp():
                return self.binary(node, node.op, self.scalar(node.left), self.scalar(node.right))
            case ast.BoolOp():
                return self._joined(node, node.op, list(map(self.condition, node.values)))
            case ast.Compare():
                sides = list(map(self.scalar, [node.left, *node.comparators]))
                pairs = zip(node.ops, sides, sides[1:], strict=False)
                return self._joined(node, ast.And(), [self.binary(node, *pair) for pair in pairs])
            case ast.IfExp():
                test = self.condition(node.test)
                if test.value is not None:
                    return self.value(node.body if test.value else node.orelse)
                return self._choice(test, self.scalar(node.body), self.scalar(node.orelse))
            case ast.Call():
                return self._call(node)
        raise self.refusal(node, f"{ast.unparse(node)} is no number")

    def scalar(self, node: ast.expr) -> Scalar:
        found = self.value(node)
        if not isinstance(found, Scalar):
            raise self.refusal(node, f"{ast.unparse(node)} is no single number")
        return found

    def condition(self, node: ast.expr) -> Scalar:
        return self.scalar(node).cast("bool")

    def known(self, node: ast.expr) -> int:
        found = self.scalar(node).value
        if found is None:
            self.needs_constant(node)
            raise self.refusal(node, f"{ast.unparse(node)} is not known at export")
        return int(found)

    def of_module(self, name: str, value: Any) -> Any:
        if isinstance(value, int | float):
            return self.unit.module_constant(self.source.module, name, value)
        return value

    def indexed(self, node: ast.Subscript) -> Any:
        whole = self.value(node.value)
        if isinstance(whole, Parameters):
            position = self.known(node.slice) % len(whole.value)
            return self.unit.parameter(f"{whole.path}.{position}", whole.value[position])
        if isinstance(whole, tuple):
            return whole[self.known(node.slice)]
        for part in items(node.slice):
            index = self.scalar(part)
            if not isinstance(whole, Array) or not whole.shape or index.kind != INT:
                raise self.refusal(node, f"{ast.unparse(node)} is no element or row of an array")
            if index.value is not None and index.value < 0:
                index = self.binary(node, ast.Sub(), whole.length, literal(-index.value, INT))
            whole = whole.row(index)
        if whole.is_symmetric and whole.shape:
            raise self.refusal(node, "it takes a row of a covariance")
        return whole

    def element(self, place: Array) -> Scalar:
        self.reads.append(place)
        self.size += 1
        found = Scalar(place.text, place.kind)
        if place.is_table:
            found = self.unit.tables[place.name].read([index.text for index in place.indices])
        return found if found.kind == INT else found.cast(self.real)

    def binary(self, node: ast.AST, operator: ast.AST, left: Scalar, right: Scalar) -> Scalar:
        symbol, apply, _ = OPERATORS[type(operator)]
        if symbol == "**":
            return self.call(square, [left]) if right.value == 2 else self._libm("pow", left, right)
        is_logical = symbol in ("and", "or")
        kind = "bool" if is_logical else self._common(left, right)
        kind = self.real if symbol == "/" and kind == INT else kind
        if symbol in ("//", "%") and kind != INT:
            raise self.refusal(node, f"it uses {symbol} on a float")
        symbol = _IN_C.get(symbol, symbol)
        guess = (
            None if left.guess is None or right.guess is None else apply(left.guess, right.guess)
        )
        value = None if left.value is None or right.value is None else guess
        left, right = left.cast(kind), right.cast(kind)
        self.count(value is None, kind != INT)
        if (symbol, kind) == ("/", "float") and value is None and right.value not in (None, 2):
            # On a small chip a division takes three times as long.
            symbol, right = "*", Scalar(f"1.0f / {right.operand}", kind, "/")
        chained = any({left.operator, symbol} <= chain for chain in _CHAINS)
        text = f"{left.text if chained else left.operand} {symbol} {right.operand}"
        return Scalar(
            text, "bool" if isinstance(operator, ast.cmpop) else kind, symbol, value, guess
        )

    def call(self, callee: Any, arguments: Sequence[Any]) -> Any:
        function = self.function(callee, arguments)
        self.operations += self.turns * function.operations
        self.size += 1 + len(function.passed)
        self.deepest_call_bytes = max(self.deepest_call_bytes, function.stack_bytes)
        for position, kind in function.passed:
            given = arguments[position]
            if isinstance(given, Array | State) and kind != LENGTH:
                name = given.name if isinstance(given, Array) else given.text
                self.reads.append(Array(name, given.kind, ()))
                # C99 passes no rows to a function of constant rows, so those never count as such.
                has_rows = isinstance(given, Array) and len(given.stored_shape) > 1
                self.written |= {name} if position in function.written or has_rows else set()
        text = self.unit.call_text(function, arguments)
        if isinstance(function.result, Record):
            return Record(text, function.result.kind, function.result.fields)
        return Scalar(text, function.result)

    def count(self, at_run_time: bool = True, is_arithmetic: bool = True) -> None:
        self.size += at_run_time
        self.operations += self.turns * (at_run_time and is_arithmetic)

    def _member(self, node: ast.expr, whole: Any, name: str) -> Any:
        if isinstance(whole, Parameters):
            return self.unit.parameter(f"{whole.path}.{name}", getattr(whole.value, name))
        if isinstance(whole, Record | State):
            return whole.member(name)
        if isinstance(whole, Array) and name == "shape":
            return tuple(literal(size, INT) for size in whole.shape)
        if whole is math and name in ("inf", "pi"):
            return literal(getattr(math, name), self.real)
        if isinstance(whole, ModuleType):
            return self.of_module(name, getattr(whole, name))
        raise self.refusal(node, f"it uses .{name}")

    def _unary(self, node: ast.UnaryOp) -> Scalar:
        if isinstance(node.op, ast.Not):
            test = self.condition(node.operand)
            value = None if test.value is None else not test.value
            return Scalar(f"!{test.operand}", "bool", value=value)
        one = self.scalar(node.operand)
        return Scalar(f"-{one.operand}", one.kind, "-x", None if one.value is None else -one.value)

    def _joined(self, node: ast.expr, operator: ast.boolop, tests: list[Scalar]) -> Scalar:
        deciding = isinstance(operator, ast.Or)
        if any(test.value == deciding for test in tests):
            return literal(deciding, "bool")
        open_tests = [test for test in tests if test.value is None] or tests[:1]
        return reduce(lambda left, right: self.binary(node, operator, left, right), open_tests)

    def _common(self, first: Scalar, second: Scalar) -> str:
        return self.real if self.real in (first.kind, second.kind) else INT

    def _choice(self, test: Scalar, taken: Scalar, other: Scalar) -> Scalar:
        kind = taken.kind if taken.kind == other.kind else self._common(taken, other)
        self.count(is_arithmetic=False)
        text = f"{test.operand} ? {taken.cast(kind).operand} : {other.cast(kind).operand}"
        return Scalar(text, kind, "?")

    def _libm(self, name: str, *arguments: Scalar) -> Scalar:
        self.count()
        if self.real == "float":
            name = f"small_{name}" if name in _OWN_MATH else f"{name}f"
        passed = ", ".join(argument.cast(self.real).text for argument in arguments)
        return Scalar(f"{name}({passed})", self.real)

    def _extreme(self, node: ast.Call, pick: Any, first: Scalar, second: Scalar) -> Any:
        if self._common(first, second) != INT:
            return self.call(smaller if pick is min else larger, [first, second])
        if first.value is not None and second.value is not None:
            return literal(pick(first.value, second.value), INT)
        test = self.binary(node, ast.Lt() if pick is min else ast.Gt(), second, first)
        return self._choice(test, second, first)

    def _call(self, node: ast.Call) -> Any:
        callee = self.value(node.func)
        if is_compiled(callee):
            return self.call(callee, list(map(self.value, node.args)))
        if callee is len:
            whole = self.value(node.args[0])
            return literal(len(whole.value), INT) if isinstance(whole, Parameters) else whole.length
        if not (is_named_tuple(callee) or callee in (min, max, *_CONVERSIONS)):
            name = self.source.math_name(node, callee)
            return self._libm("fabs" if callee is abs else name, *map(self.scalar, node.args))
        given = list(map(self.scalar, node.args))
        if callee in (min, max):
            return reduce(lambda first, second: self._extreme(node, callee, first, second), given)
        if callee in _CONVERSIONS:
            return given[0].cast(kind_of(_CONVERSIONS[callee], self.real))
        record = self.unit.record(callee)
        members = zip(given, record.fields.values(), strict=True)
        text = ", ".join(member.cast(kind).text for member, kind in members)
        return Record(f"({record.kind}){{{text}}}", record.kind, record.fields)
