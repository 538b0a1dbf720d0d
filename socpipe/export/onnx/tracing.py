"""Run the Python subset on tensors, so that it leaves an ONNX graph behind.

`range` is unrolled. All turns of a `prange` run at once, each loop along an axis of its own, the
innermost on the left. An `if` runs both branches, and Where picks what they assign. But a procedure
that they call stands within an If.
"""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from socpipe.arrays import Rows
from socpipe.export.onnx.graph import Graph, Tensor, Value, describe
from socpipe.export.subset import Refusal, Walker, is_named_tuple, mapped, source_of

_RESULT = "return"


@dataclass(frozen=True)
class Array:
    """A part of the stack, a table of the parameters, or a row of either."""

    memory: Any
    """A slice of the stack, or the table."""
    shape: tuple[int, ...]
    offset: Value = 0
    depth: int = 0
    """The `prange` loops that were open when it was made. Each turn has its own elements."""
    mask: Value = True

    @property
    def is_element(self) -> bool:
        return not self.shape

    @property
    def places(self) -> Rows:
        places: Rows = np.add.outer(np.arange(math.prod(self.shape)), self.offset)
        return places if self.shape else places[0]


class Tracer:
    def __init__(self) -> None:
        self.graph = Graph()
        self.stack: Rows = np.zeros(0, int)
        """The graph's reference for each element of every array that there is."""
        self.turns: list[int] = []
        self.mask: Value = True

    def new_array(self, shape: tuple[int, ...], references: Rows | None = None) -> Array:
        size, lanes, first = math.prod(shape), self.turns[::-1], len(self.stack)
        if references is None:
            references = np.full(size * math.prod(lanes), self.graph.references(0.0))
        self.stack = np.append(self.stack, references)
        offset = size * np.arange(math.prod(lanes)).reshape(lanes)
        return Array(slice(first, len(self.stack)), shape, offset, len(lanes), self.mask)

    def call(self, function: Any, *arguments: Any) -> Any:
        frame, size = _Frame(self, function, arguments), len(self.stack)
        frame.block(frame.source.body)
        self.stack = self.stack[:size]
        return frame.variables.get(_RESULT)

    def when(self, test: Tensor, action: Callable[[], object]) -> None:
        """An If. What the action changes leaves it as one vector."""
        outer, before, mask = self.graph, self.stack.copy(), self.mask
        self.graph, self.mask = outer.opened(), True
        action()
        if len(changed := np.flatnonzero(self.stack != before)):
            taken, other = (
                inner.finished([], {inner.new_name("changed"): inner.read(stack[changed])})
                for inner, stack in ((self.graph, self.stack), (outer.opened(), before))
            )
            made = outer.node("If", [test], changed.shape, then_branch=taken, else_branch=other)
            before[changed] = outer.references(made)
        self.graph, self.stack, self.mask = outer, before, mask

    def repeat(self, test: Callable[[], Value], action: Callable[[], object]) -> None:
        """A Loop, which carries the whole stack."""
        outer, name = self.graph, self.graph.new_name
        given = [Tensor("", ()), test(), outer.read(self.stack)]
        carried = Tensor(name("carried"), self.stack.shape)
        self.graph, self.stack = outer.opened(), outer.references(carried).copy()
        action()
        inputs = [
            helper.make_tensor_value_info(name("turn"), TensorProto.INT64, []),
            describe(Tensor(name("goes_on"), (1,), is_bool=True)),
            describe(carried),
        ]
        outputs = {name("again"): test(), name("next"): self.graph.read(self.stack)}
        made = outer.node("Loop", given, carried.shape, body=self.graph.finished(inputs, outputs))
        self.graph, self.stack = outer, outer.references(made).copy()


class _Frame(Walker):
    def __init__(self, tracer: Tracer, function: Any, arguments: tuple[Any, ...]) -> None:
        source = source_of(function)
        super().__init__(source, dict(zip(source.arguments, arguments, strict=True)))
        self.tracer, self.graph, self.call = tracer, tracer.graph, tracer.call
        self.choose, self.convert = self.graph.where, self.graph.convert
        self._depths = dict.fromkeys(source.arguments, len(tracer.turns))
        self._mask: Value = True
        """Of the `if`s that are open within this function."""

    def constant(self, value: Any, name: str) -> Value:
        return value

    def known(self, value: Value) -> Any:
        return None if isinstance(value, Tensor) or np.size(value) > 1 else np.ravel(value)[0]

    def operate(self, name: str, value: Value, *more: Value) -> Value:
        """ONNX Runtime has few functions of doubles. With so many digits, plain forms will do."""
        apply = self.graph.apply
        match name, *more:
            case "NotEqual", other:
                return apply("Not", apply("Equal", value, other))
            case "FloorDiv", other:
                return self.convert(apply("Div", value, other), int)
            case "Mod", other:
                return apply(
                    "Sub", value, apply("Mul", self.operate("FloorDiv", value, other), other)
                )
            case "Pow", int(2):
                return apply("Mul", value, value)
            case ["Expm1"]:
                return apply("Sub", apply("Exp", value), 1)
            case ["Log1P"]:
                return apply("Log", apply("Add", value, 1))
            case ["Cos"]:
                return apply("Sin", apply("Add", value, math.pi / 2))
            case ["Asinh"]:
                root = apply("Sqrt", apply("Add", apply("Mul", value, value), 1))
                return apply("Log", apply("Add", value, root))
        return apply(name, value, *more)

    def record(self, kind: Any, *members: Value) -> Any:
        return kind(*members)

    def new_array(self, shape: tuple[int, ...], first: Any, dtype: Any = None) -> Array:
        if not isinstance(first, Array):
            return self.tracer.new_array(shape)
        copied = self.tracer.stack[first.memory][first.places]
        return self.tracer.new_array(shape, np.moveaxis(copied, 0, -1))

    def length(self, array: Array) -> int:
        return array.shape[0]

    def row(self, array: Array, index: Value) -> Array:
        index = index if isinstance(index, Tensor) else np.asarray(index, int) % array.shape[0]
        moved = self.graph.apply("Mul", index, math.prod(array.shape[1:]))
        offset = self.graph.apply("Add", array.offset, moved)
        return replace(array, shape=array.shape[1:], offset=offset)

    def read(self, array: Array) -> Value:
        graph, place, is_table = self.graph, array.offset, not isinstance(array.memory, slice)
        whole = array.memory if is_table else self.tracer.stack[array.memory]
        if isinstance(place, Tensor):
            return graph.gather(whole if is_table else graph.read(whole), place)
        return whole[place] if is_table else graph.read(whole[place])

    def write(self, array: Array, value: Value, is_masked: bool = False) -> None:
        if not isinstance(array.memory, slice) or isinstance(array.offset, Tensor):
            raise Refusal("it writes to a place that is not known at export")
        graph, memory = self.graph, self.tracer.stack[array.memory]
        mask = True if is_masked else self._mask_of(array)
        if isinstance(mask, Tensor):
            value, mask = graph.where(mask, value, graph.read(memory[array.places])), True
        places, references, kept = np.broadcast_arrays(array.places, graph.references(value), mask)
        memory[places[kept]] = references[kept]
        if (memory[places[kept]] != references[kept]).any():
            raise Refusal("the turns of its prange write to the same place")

    def bind(self, name: str, value: Any) -> None:
        if name in self.variables and self._mask is not True:
            value = self._chosen(value, self.variables[name])
        self.variables[name], self._depths[name] = value, len(self.tracer.turns)

    def update(self, target: ast.expr, name: str, change: Value) -> None:
        """Where the turns of a `prange` share the target, they add their sum to it."""
        turns, is_sum = self.tracer.turns, name in ("Add", "Sub")
        if element := isinstance(target, ast.Subscript) and self.indexed(target):
            depth, own, mask = element.depth, np.shape(element.offset), self._mask_of(element)
        else:
            depth, own, mask = self._depths[ast.unparse(target)], (), self._mask
        lanes = (*own[::-1], *[1] * len(turns))
        shared = [axis for axis in range(depth, len(turns)) if lanes[axis] < turns[axis]]
        if shared and not is_sum:
            raise Refusal("the turns of its prange depend on each other")
        change = self.graph.where(mask, change, 0 if is_sum else 1)
        for axis in reversed(shared):
            change = self.graph.total(change, -1 - axis, turns[axis])
        new = self.operate(name, self.value(target), change)
        if element:
            self.write(element, new, is_masked=True)
        else:
            self.variables[ast.unparse(target)] = new

    def give(self, node: ast.Return, value: Any) -> None:
        self.bind(_RESULT, value)

    def perform(self, node: ast.Call) -> None:
        tracer = self.tracer
        action = partial(tracer.call, *map(self.value, [node.func, *node.args]))
        if isinstance(tracer.mask, Tensor) and not tracer.turns:
            tracer.when(tracer.mask, action)
        else:
            action()

    def branch(self, node: ast.If, test: Value) -> None:
        self._masked(test, node.body)
        self._masked(self.graph.apply("Not", test), node.orelse)

    def loop(self, node: ast.For, first: Value, end: Value) -> None:
        name, open_turns = ast.unparse(node.target), self.tracer.turns
        is_parallel = not any(isinstance(bound, Tensor) for bound in (first, end))
        if not (is_parallel and ast.unparse(node.iter).startswith("prange")):
            for turn in range(self.whole_number(first), self.whole_number(end)):
                self.variables[name] = turn
                self.block(node.body)
        elif len(turns := np.arange(int(np.min(first)), int(np.max(end)))):
            counter = self.variables[name] = turns.reshape(-1, *[1] * len(open_turns))
            open_turns.append(len(turns))
            self._depths[name] = len(open_turns)
            self._masked((counter >= first) & (counter < end), node.body)
            open_turns.pop()
            for own in [own for own, depth in self._depths.items() if depth > len(open_turns)]:
                del self.variables[own], self._depths[own]

    def _masked(self, test: Value, body: list[ast.stmt]) -> None:
        before = (self.tracer.mask, self._mask)
        if body and (isinstance(test, Tensor) or not np.all(test)):
            self.tracer.mask, self._mask = (self.graph.apply("And", mask, test) for mask in before)
        self.block(body)
        self.tracer.mask, self._mask = before

    def _mask_of(self, array: Array) -> Value:
        return True if array.mask is self.tracer.mask else self.tracer.mask

    def _chosen(self, new: Any, old: Any) -> Any:
        if new is old or isinstance(new, Array):
            return new
        if is_named_tuple(new):
            return type(new)(*map(self._chosen, new, old))
        return self.graph.where(self._mask, new, old)


def constant(parameters: Any) -> Any:
    """The parameters, with each table as an array that traced code can read."""

    def readable(path: str, leaf: Any) -> Any:
        table = np.asarray(leaf)
        flat = table.ravel().astype(int if table.dtype.kind == "i" else float)
        return Array(flat, table.shape) if table.ndim else leaf

    return mapped(readable, "", parameters)
