"""Expressions of the Python subset as C. Brackets are explicit, and so is every conversion."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from socpipe.export.c.calls import in_fewer_calls
from socpipe.export.c.unit import Function, Unit, words_in
from socpipe.export.c.values import INT, Array, Scalar, Struct, kind_of, literal
from socpipe.export.subset import (
    LOGICAL,
    MATH,
    OPERATIONS,
    Refusal,
    Source,
    Walker,
    mapped,
    source_of,
)

_CHAINS = ({"+", "-"}, {"*", "/"}, {"&&"}, {"||"})
_OWN_MATH = ("asinh", "exp", "expm1", "log", "log1p")
_OF_REALS = ("Div", "Pow", "Abs", *map(str.title, MATH))


def square(value: float) -> float:
    return value * value


def smaller(first: float, second: float) -> float:
    return second if second < first else first


def larger(first: float, second: float) -> float:
    return second if second > first else first


class Expressions(Walker):
    """Scalars are of the type `real`, whatever that of the array that they come from."""

    function: Callable[[Any, tuple[Any, ...]], Function]

    def __init__(self, unit: Unit, source: Source, variables: Any) -> None:
        super().__init__(source, variables)
        self.unit, self.real = unit, unit.real
        self.saves_calls = unit.saves_calls and source is not None and source.module != "calls"
        self.written: set[str] = set()
        """The variables whose arrays it changes."""
        self.turns, self.operations, self.deepest_call_bytes = 1.0, 0.0, 0

    def constant(self, value: Any, name: str) -> Scalar:
        if not (name := name.lstrip("_")).isupper():
            return literal(value, kind_of(type(value), self.real))
        return self.unit.constant(value, name, f"{self.source.module.upper()}_{name}")

    def known(self, value: Any) -> Any:
        return value if isinstance(value, int) else getattr(value, "value", None)

    def convert(self, value: Scalar, kind: type) -> Scalar:
        return value.cast(kind_of(kind, self.real))

    def length(self, array: Array) -> Scalar:
        return array.length

    def row(self, array: Array, index: Scalar) -> Array:
        if not isinstance(array, Array) or array.is_element or index.kind != INT:
            raise Refusal("it takes what is no element or row of an array")
        if index.value is not None and index.value < 0:
            index = self.operate("Sub", array.length, literal(-index.value, INT))
        return replace(array, shape=array.shape[1:], indices=(*array.indices, index))

    def read(self, place: Array) -> Scalar:
        found = Scalar(place.text, place.kind)
        if place.table:
            found = place.table.read([index.text for index in place.indices])
        found = replace(found, value=None if place.value is None else place.value.item())
        return found if found.kind == INT else found.cast(self.real)

    def choose(self, test: Scalar, taken: Scalar, other: Scalar) -> Scalar:
        kinds = (taken.kind, other.kind)
        kind = next(kind for kind in (self.real, INT, "bool") if kind in kinds)
        text = f"{test.operand} ? {taken.cast(kind).operand} : {other.cast(kind).operand}"
        return Scalar(text, kind, "?")

    def record(self, kind: Any, *members: Scalar) -> Any:
        form: Any = self.unit.of_type(kind, "")
        texts = (one.cast(own.kind).text for one, own in zip(members, form.members, strict=True))
        return replace(form, text=f"({form.kind}){{{', '.join(texts)}}}")

    def operate(self, name: str, *operands: Scalar) -> Any:
        if not all(isinstance(one, Scalar) for one in operands):
            raise Refusal("it reckons with what is no single number")
        if name == "Pow" and operands[1].value == 2:
            # The compiler works out a constant's square, and the reader still sees its name.
            base = operands[0]
            if base.value is None:
                return replace(self.call(square, base), factors=(base,) * self.saves_calls)
            return self.operate("Mul", base, base)
        _, work_out, symbol = OPERATIONS[name]
        is_real = name in _OF_REALS or any(one.kind == self.real for one in operands)
        kind = "bool" if name in LOGICAL else self.real if is_real else INT
        if name in ("FloorDiv", "Mod") and is_real:
            raise Refusal("it uses // or % on a float")
        given = [one.cast(kind) for one in operands]
        value, guess = (
            None if None in each else work_out(*each).item()
            for each in ([one.value for one in given], [one.guess for one in given])
        )
        self.operations += self.turns * (value is None and kind == self.real)
        if symbol.isalnum():
            return (
                self._function_of(symbol, kind, *given) if value is None else literal(value, kind)
            )
        if len(given) == 1:
            return Scalar(symbol + given[0].operand, kind, "-x" * (symbol == "-"), value)
        left, right = given
        for fixed, other in ((left, right), (right, left)):
            if fixed.value is not None and name in LOGICAL:
                return fixed if fixed.value == (name == "Or") else other
            if is_real and fixed.value == {"Add": 0, "Mul": 1}.get(name, np.nan):
                return other
        if (symbol, kind) == ("/", "float") and value is None and right.value not in (None, 2):
            # On a small chip a division takes three times as long.
            symbol, right = "*", Scalar(f"1.0f / {right.operand}", kind, "/")
        is_call = self.saves_calls and is_real and value is None
        if is_call and (shorter := in_fewer_calls(left, symbol, right, self.call)):
            return shorter
        chained = any({left.operator, symbol} <= chain for chain in _CHAINS)
        text = f"{left.text if chained else left.operand} {symbol} {right.operand}"
        factors = (left, right) if is_call and symbol == "*" else ()
        return Scalar(text, "bool" if symbol[0] in "<>=!" else kind, symbol, value, guess, factors)

    def call(self, callee: Any, *arguments: Any) -> Any:
        if all(isinstance(one, tuple) or self.known(one) is not None for one in arguments):
            source = source_of(callee)
            if (kind := source.annotations["return"]) in (bool, int, float):
                values = (mapped(lambda _, leaf: leaf.value, "", one) for one in arguments)
                return literal(source.run(*values), kind_of(kind, self.real))
        function, parts, texts = self.function(callee, arguments), parts_of(arguments), []
        self.operations += self.turns * function.operations
        self.deepest_call_bytes = max(self.deepest_call_bytes, function.stack_bytes)
        for position, (taken, is_written) in function.passed.items():
            texts.append(_as_argument(parts[position], taken))
            self.written.update(words_in(texts[-1])[:is_written])
        return replace(function.result, text=f"{function.name}({', '.join(texts)})")

    def _function_of(self, name: str, kind: str, *given: Scalar) -> Any:
        if name in ("smaller", "larger") and kind == INT:
            test = self.operate("Less" if name == "smaller" else "Greater", *given[::-1])
            return self.choose(test, *given[::-1])
        if name in ("smaller", "larger"):
            return self.call(globals()[name], *given)
        if kind == "float":
            name = f"small_{name}" if name in _OWN_MATH else f"{name}f"
        return Scalar(f"{name}({', '.join(one.text for one in given)})", kind)


def _as_argument(one: Scalar | Array | Struct, kind: str) -> str:
    if isinstance(one, Struct) and not one.is_pointer:
        return f"&{one.text}" if one.text.isidentifier() else f"(const {kind}[]){{{one.text}}}"
    return (one.cast(kind) if isinstance(one, Scalar) else one).text


def is_constant(value: Any) -> bool:
    return isinstance(value, tuple) or (isinstance(value, Array) and value.table is not None)


def parts_of(arguments: tuple[Any, ...]) -> list[Scalar | Array | Struct]:
    """What C may take of these arguments: all but parameters, and then the arrays' lengths."""
    parts = [one for one in arguments if not is_constant(one)]
    return [*parts, *(one.length for one in parts if isinstance(one, Array))]
