"""Run the Python subset on tensors, so that it leaves an ONNX graph behind.

`range` is unrolled. All turns of a `prange` run at once, each loop along an axis of its own, the
innermost on the left. `while` becomes Loop. An `if` that calls a procedure becomes If; any other
runs both branches, and Where picks what they assign.
"""

import ast
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from socpipe.arrays import Rows
from socpipe.export.onnx.changes import Changes, Snapshot, numbers_in, shaped_like
from socpipe.export.onnx.graph import Graph, Tensor, Value, describe
from socpipe.export.subset import (
    OPERATORS,
    Source,
    assigned_names,
    is_compiled,
    is_named_tuple,
    items,
    source_of,
)

_RESULT = "return"


@dataclass(eq=False)
class Memory:
    references: Rows
    depth: int
    """The `prange` loops that were open when it was made. Each turn has its own elements."""
    mask: Value


@dataclass(frozen=True)
class Array:
    """A memory, a table of the parameters, or a row of either."""

    memory: Any
    shape: tuple[int, ...]
    offset: Value = 0

    @property
    def places(self) -> Rows:
        places: Rows = np.add.outer(np.arange(math.prod(self.shape)), self.offset)
        return places


@dataclass
class _Frame:
    source: Source
    variables: dict[str, Any]
    depths: dict[str, int]
    mask: Value = True
    """Of the `if`s that are open within this function."""


class Tracer:
    def __init__(self) -> None:
        self.graph = Graph()
        self._memories: list[Memory] = []
        self._frames: list[_Frame] = []
        self._turns: list[int] = []
        self._mask: Value = True

    def new_array(self, shape: tuple[int, ...], references: Rows | None = None) -> Array:
        size, lanes = math.prod(shape), self._turns[::-1]
        if references is None:
            references = np.full(size * math.prod(lanes), self.graph.references(0.0))
        self._memories.append(Memory(references.flatten(), len(lanes), self._mask))
        return Array(self._memories[-1], shape, size * np.arange(math.prod(lanes)).reshape(lanes))

    def call(self, function: Any, *arguments: Any) -> Any:
        source = source_of(function)
        variables = dict(zip(source.arguments, arguments, strict=True))
        self._frames.append(_Frame(source, variables, dict.fromkeys(variables, len(self._turns))))
        self._block(source.body)
        return self._frames.pop().variables.get(_RESULT)

    @property
    def _frame(self) -> _Frame:
        return self._frames[-1]

    def _refusal(self, node: ast.AST, cause: str) -> Exception:
        return self._frame.source.refusal(node, cause)

    def _block(self, body: Sequence[ast.stmt]) -> None:
        for node in body:
            match node:
                case ast.Assign():
                    value = self._value(node.value)
                    for target in node.targets:
                        self._assign(target, value)
                case ast.AugAssign():
                    self._update(node)
                case ast.Return(value=ast.expr() as value):
                    self._bind(_RESULT, self._value(value))
                case ast.Expr():
                    self._value(node.value)
                case ast.If():
                    self._if(node)
                case ast.For():
                    self._for(node)
                case ast.While():
                    self._while(node)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for place, member in zip(target.elts, value, strict=True):
                self._assign(place, member)
        elif isinstance(target, ast.Subscript):
            self._write(target, self._indexed(target), value)
        else:
            self._bind(ast.unparse(target), value)

    def _bind(self, name: str, value: Any) -> None:
        frame = self._frame
        if name in frame.variables and frame.mask is not True and numbers_in(value):
            pairs = zip(numbers_in(value), numbers_in(frame.variables[name]), strict=True)
            value = shaped_like(value, [self.graph.where(frame.mask, *pair) for pair in pairs])
        frame.variables[name], frame.depths[name] = value, len(self._turns)

    def _update(self, node: ast.AugAssign) -> None:
        """Where the turns of a `prange` share the target, they add their sum to it."""
        change, old = self._value(node.value), self._value(node.target)
        if isinstance(node.target, ast.Subscript):
            element = self._indexed(node.target)
            depth, own = element.memory.depth, np.shape(element.offset)
            mask = True if element.memory.mask is self._mask else self._mask
        else:
            depth, own, mask = self._frame.depths[ast.unparse(node.target)], (), self._frame.mask
        lanes = (*own[::-1], *[1] * len(self._turns))
        shared = [
            axis for axis in range(depth, len(self._turns)) if lanes[axis] < self._turns[axis]
        ]
        is_sum = isinstance(node.op, ast.Add | ast.Sub)
        if shared and not is_sum:
            raise self._refusal(node, "the turns of its prange depend on each other")
        change = self.graph.where(mask, change, 0 if is_sum else 1)
        for axis in reversed(shared):
            change = self.graph.total(change, -1 - axis, self._turns[axis])
        new = self._binary(node.op, old, change)
        if isinstance(node.target, ast.Subscript):
            self._write(node.target, element, new, is_masked=True)
        else:
            self._frame.variables[ast.unparse(node.target)] = new

    def _write(self, node: ast.expr, array: Array, value: Value, is_masked: bool = False) -> None:
        if not isinstance(array.memory, Memory) or isinstance(array.offset, Tensor):
            raise self._refusal(node, "it writes to a place that is not known at export")
        memory, places = array.memory, array.places if array.shape else array.offset
        mask = True if is_masked or memory.mask is self._mask else self._mask
        if isinstance(mask, Tensor):
            old = self.graph.read(memory.references.take(places, mode="clip"))
            value, mask = self.graph.where(mask, value, old), True
        places, references, kept = np.broadcast_arrays(places, self.graph.references(value), mask)
        kept = kept & (places < len(memory.references))
        memory.references = memory.references.copy()
        memory.references[places[kept]] = references[kept]
        if (memory.references[places[kept]] != references[kept]).any():
            raise self._refusal(node, "the turns of its prange write to the same place")

    def _if(self, node: ast.If) -> None:
        test = self.graph.truth(self._value(node.test))
        calls = any(isinstance(inner, ast.Expr | ast.While) for inner in ast.walk(node))
        if not isinstance(test, Tensor) and np.size(test) == 1:
            self._block(node.body if test else node.orelse)
        elif calls and self._mask is True and not self._turns:
            self._branch(test, node)
        else:
            self._masked(test, node.body)
            self._masked(self.graph.apply("Not", test), node.orelse)

    def _masked(self, test: Value, body: Sequence[ast.stmt]) -> None:
        frame, before = self._frame, (self._mask, self._frame.mask)
        if body and (isinstance(test, Tensor) or not np.all(test)):
            self._mask, frame.mask = (self.graph.apply("And", mask, test) for mask in before)
        self._block(body)
        self._mask, frame.mask = before

    def _for(self, node: ast.For) -> None:
        assert isinstance(node.iter, ast.Call)
        frame, name = self._frame, ast.unparse(node.target)
        first, end = [0, *map(self._value, node.iter.args)][-2:]
        is_parallel = ast.unparse(node.iter.func) == "prange"
        if any(isinstance(b, Tensor) or (np.size(b) > 1 and not is_parallel) for b in (first, end)):
            raise self._refusal(node, "its loop's length is not known at export")
        turns = np.arange(int(np.min(first)), int(np.max(end)))
        if not is_parallel:
            for turn in turns:
                frame.variables[name] = turn
                self._block(node.body)
        elif len(turns):
            counter = frame.variables[name] = turns.reshape(-1, *[1] * len(self._turns))
            self._turns.append(len(turns))
            frame.depths[name] = len(self._turns)
            self._masked((counter >= first) & (counter < end), node.body)
            self._turns.pop()
            for own in [own for own, depth in frame.depths.items() if depth > len(self._turns)]:
                del frame.variables[own], frame.depths[own]

    def _branch(self, test: Tensor, node: ast.If) -> None:
        outer, before = self.graph, self._snapshot()
        ends = []
        for body in (node.body, node.orelse):
            self.graph = outer.opened()
            self._block(body)
            ends.append((self.graph, self._snapshot(len(before.memories))))
            self.graph = outer
            self._restore(before)
        changes = Changes.between(before, *(end for _, end in ends))
        if changes.size:
            taken, other = (
                inner.finished([], {inner.new_name("changed"): changes.packed(inner, end)})
                for inner, end in ends
            )
            made = outer.node("If", [test], [changes.size], then_branch=taken, else_branch=other)
            self._restore(changes.unpacked(outer, made, before))

    def _while(self, node: ast.While) -> None:
        if self._mask is not True or self._turns:
            raise self._refusal(node, "its while stands within a prange or an if")
        test = self.graph.truth(self._value(node.test))
        outer, before = self.graph, self._snapshot()

        def turn(changes: Changes) -> tuple[Tensor, Changes, Value]:
            self.graph = outer.opened()
            carried = Tensor(outer.new_name("carried"), (changes.size,))
            self._restore(start := changes.unpacked(self.graph, carried, before))
            self._block(node.body)
            goes_on = self.graph.truth(self._value(node.test))
            return carried, Changes.between(start, self._snapshot(len(start.memories))), goes_on

        # A first turn, in which nothing is known, shows what a turn can change.
        everything = Changes.of_all(before, set(assigned_names(node)))
        changes = replace(turn(everything)[1], variables=everything.variables)
        carried, _, goes_on = turn(changes)
        inner, self.graph = self.graph, outer
        inputs = [
            helper.make_tensor_value_info(outer.new_name("turn"), TensorProto.INT64, []),
            describe(Tensor(outer.new_name("goes_on"), (1,), is_bool=True)),
            describe(carried),
        ]
        packed = changes.packed(inner, self._snapshot(len(before.memories)))
        body = inner.finished(
            inputs, {outer.new_name("again"): goes_on, outer.new_name("next"): packed}
        )
        given = [Tensor("", ()), test, changes.packed(outer, before)]
        made = outer.node("Loop", given, [changes.size], body=body)
        self._restore(changes.unpacked(outer, made, before))

    def _snapshot(self, memories: int | None = None) -> Snapshot:
        references = [memory.references for memory in self._memories[:memories]]
        return Snapshot(references, dict(self._frame.variables))

    def _restore(self, snapshot: Snapshot) -> None:
        del self._memories[len(snapshot.memories) :]
        for memory, references in zip(self._memories, snapshot.memories, strict=True):
            memory.references = references
        self._frame.variables = dict(snapshot.variables)
        self._frame.depths = dict.fromkeys(snapshot.variables, 0)

    def _value(self, node: ast.expr) -> Any:
        graph = self.graph
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                if node.id in self._frame.variables:
                    return self._frame.variables[node.id]
                return self._frame.source.global_value(node)
            case ast.Tuple():
                return tuple(map(self._value, node.elts))
            case ast.Attribute():
                return getattr(self._value(node.value), node.attr)
            case ast.Subscript():
                found = self._indexed(node)
                return (
                    self._element(found) if isinstance(found, Array) and not found.shape else found
                )
            case ast.UnaryOp():
                operator = "Not" if isinstance(node.op, ast.Not) else "Neg"
                return graph.apply(operator, self._value(node.operand))
            case ast.BinOp():
                return self._binary(node.op, self._value(node.left), self._value(node.right))
            case ast.BoolOp():
                return self._folded(OPERATORS[type(node.op)][2], map(self._value, node.values))
            case ast.Compare():
                sides = list(map(self._value, [node.left, *node.comparators]))
                pairs = zip(node.ops, sides, sides[1:], strict=False)
                return self._folded("And", (self._binary(*pair) for pair in pairs))
            case ast.IfExp():
                test = self._value(node.test)
                if not isinstance(test, Tensor) and np.size(test) == 1:
                    return self._value(node.body if test else node.orelse)
                return graph.where(test, self._value(node.body), self._value(node.orelse))
        assert isinstance(node, ast.Call)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "copy":
            original = self._value(node.func.value)
            return self.new_array(
                original.shape, np.moveaxis(original.memory.references[original.places], 0, -1)
            )
        return self._call(node, self._value(node.func), list(map(self._value, node.args)))

    def _folded(self, operator: str, values: Iterator[Value]) -> Value:
        return reduce(lambda left, right: self.graph.apply(operator, left, right), values)

    def _indexed(self, node: ast.Subscript) -> Any:
        whole = self._value(node.value)
        if isinstance(node.slice, ast.Slice):
            return whole
        if isinstance(whole, tuple):
            return whole[int(self._value(node.slice))]
        known, varying, shape = 0, whole.offset, whole.shape
        for part in items(node.slice):
            index, length, shape = self._value(part), shape[0], shape[1:]
            if isinstance(index, Tensor):
                varying = self.graph.apply(
                    "Add", varying, self.graph.apply("Mul", index, math.prod(shape))
                )
            else:
                known = known + np.asarray(index, int) % length * math.prod(shape)
        return Array(whole.memory, shape, self.graph.apply("Add", varying, known))

    def _element(self, array: Array) -> Value:
        memory, place = array.memory, array.offset
        if isinstance(place, Tensor):
            whole = self.graph.read(memory.references) if isinstance(memory, Memory) else memory
            return self.graph.gather(whole, place)
        return (
            self.graph.read(memory.references[place])
            if isinstance(memory, Memory)
            else memory[place]
        )

    def _binary(self, operator: ast.AST, left: Value, right: Value) -> Value:
        graph = self.graph
        if isinstance(operator, ast.NotEq):
            return graph.apply("Not", graph.apply("Equal", left, right))
        if isinstance(operator, ast.FloorDiv | ast.Mod):
            times = graph.truncated(graph.apply("Div", left, right))
            rest = graph.apply("Sub", left, graph.apply("Mul", times, right))
            return rest if isinstance(operator, ast.Mod) else times
        if isinstance(operator, ast.Pow) and isinstance(right, int) and right == 2:
            return graph.apply("Mul", left, left)
        return graph.apply(OPERATORS[type(operator)][2], left, right)

    def _call(self, node: ast.Call, callee: Any, given: list[Any]) -> Any:
        if is_compiled(callee):
            return self.call(callee, *given)
        if is_named_tuple(callee) or isinstance(callee, Procedure):
            return callee(*given)
        if callee in (np.zeros, np.empty):
            return self.new_array(tuple(map(int, np.ravel(given[0]))))
        if callee is len:
            return given[0].shape[0] if isinstance(given[0], Array) else len(given[0])
        if callee in (min, max):
            return self._folded(callee.__name__.title(), iter(given))
        if callee in (float, np.float32):
            return self.graph.number(*given)
        if callee in (int, np.uintp):
            return self.graph.truncated(*given)
        if callee is bool:
            return self.graph.truth(*given)
        return _function(self.graph.apply, self._frame.source.math_name(node, callee), *given)


@dataclass(frozen=True)
class Procedure:
    """Python that traced code may call, and that runs at export."""

    run: Callable[..., None]

    def __call__(self, *arguments: Any) -> None:
        self.run(*arguments)


def _function(apply: Callable[..., Value], name: str, value: Value, *more: Value) -> Value:
    """ONNX Runtime has few functions of doubles. With so many digits, the plain forms will do."""
    if name == "expm1":
        return apply("Sub", apply("Exp", value), 1)
    if name == "log1p":
        return apply("Log", apply("Add", value, 1))
    if name == "cos":
        return apply("Sin", apply("Add", value, math.pi / 2))
    if name == "asinh":
        root = apply("Sqrt", apply("Add", apply("Mul", value, value), 1))
        return apply("Log", apply("Add", value, root))
    return apply(name.title(), value, *more)


def constant(parameters: Any) -> Any:
    """The parameters, with each table as an array that traced code can read."""
    if is_named_tuple(parameters):
        return type(parameters)(*map(constant, parameters))
    if isinstance(parameters, tuple) and is_named_tuple(parameters[0]):
        return tuple(map(constant, parameters))
    if isinstance(parameters, tuple | np.ndarray):
        table = np.asarray(parameters)
        return Array(table.ravel().astype(int if table.dtype.kind == "i" else float), table.shape)
    return parameters
