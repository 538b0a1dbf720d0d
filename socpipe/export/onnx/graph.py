"""An ONNX graph under construction. What is known at export is worked out, and adds no node.

A value is a `Tensor`, or a NumPy array if it is known. Numbers are doubles, also whole ones.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from socpipe.arrays import Rows
from socpipe.export.subset import LOGICAL, OPERATIONS


@dataclass(frozen=True)
class Tensor:
    name: str
    shape: tuple[int, ...]
    is_bool: bool = False


Value = Any
_NEUTRAL = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1, "And": True, "Or": False}
_COMMUTING = ("Add", "Mul", "And", "Or")
_ABSORBING = {"Mul": 0, "And": False, "Or": True}


class Graph:
    """Every element of a value that an array holds has a number, its *reference*. So a write to an
    array adds no node, and a read gathers from wherever the elements were made."""

    def __init__(self) -> None:
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []
        self._made: dict[Hashable, Tensor] = {}
        self._references: dict[Tensor, Rows] = {}
        self._sources: list[Value] = []
        self._first_references = [0]
        self._numbers = count()

    def apply(self, operator: str, *operands: Value) -> Value:
        """An operator that goes element by element."""
        given = [self.truth(one) if operator in LOGICAL else self.number(one) for one in operands]
        work_out = OPERATIONS[operator][1]
        if not any(isinstance(one, Tensor) for one in given):
            with np.errstate(all="ignore"):
                return work_out(*given)
        orders = [given] if operator in _NEUTRAL else []
        for other, known in [*orders, given[::-1]] if operator in _COMMUTING else orders:
            if not isinstance(known, Tensor) and np.all(known == _NEUTRAL.get(operator)):
                return other
            if not isinstance(known, Tensor) and np.all(known == _ABSORBING.get(operator)):
                return known
        is_bool = work_out(*np.ones(len(given))).dtype == bool
        return self.node(operator, given, _broadcast(given), is_bool)

    def where(self, test: Value, taken: Value, other: Value) -> Value:
        if is_bool(taken) and is_bool(other):
            otherwise = self.apply("And", self.apply("Not", test), other)
            return self.apply("Or", self.apply("And", test, taken), otherwise)
        given = [self.truth(test), self.number(taken), self.number(other)]
        if not any(isinstance(one, Tensor) for one in given):
            return np.where(*given)
        if not isinstance(test, Tensor) and (np.all(test) or not np.any(test)):
            return taken if np.all(test) else other
        return self.node("Where", given, _broadcast(given))

    def total(self, value: Value, axis: int, length: int) -> Value:
        """The sum along an axis that is counted from the right, and stays with the length 1."""
        shape = list(np.shape(value))
        if len(shape) < -axis or shape[axis] == 1:
            return self.apply("Mul", value, length)
        if not isinstance(value, Tensor):
            return value.sum(axis, keepdims=True)
        shape[axis] = 1
        return self.node("ReduceSum", [self.number(value), self._integers([axis])], shape)

    def number(self, value: Value) -> Value:
        if isinstance(value, Tensor) and value.is_bool:
            return self.node("Cast", [value], value.shape, to=TensorProto.DOUBLE)
        return np.asarray(value, int) if is_bool(value) else value

    def truth(self, value: Value) -> Value:
        return value if is_bool(value) else self.apply("Not", self.apply("Equal", value, 0))

    def convert(self, value: Value, kind: type) -> Value:
        if kind is not int:
            return self.truth(value) if kind is bool else self.number(value)
        if not isinstance(value, Tensor):
            return np.asarray(value).astype(int)
        return self.node("Cast", [self._whole(value)], value.shape, to=TensorProto.DOUBLE)

    def references(self, value: Value) -> Rows:
        value = self.number(value)
        if isinstance(value, Tensor) and value in self._references:
            return self._references[value]
        first, shape = self._first_references[-1], np.shape(value)
        self._sources.append(value if isinstance(value, Tensor) else np.ravel(value))
        self._first_references.append(first + math.prod(shape))
        references = np.arange(first, self._first_references[-1]).reshape(shape)
        if isinstance(value, Tensor):
            self._references[value] = references
        return references

    def read(self, references: Rows) -> Value:
        """The elements, in the shape of their references."""
        references = np.atleast_1d(references)
        owners = np.searchsorted(self._first_references, references, side="right") - 1
        places = references - np.take(self._first_references, owners)
        tensors: list[Tensor] = []
        known, is_known = np.zeros(references.shape), np.zeros(references.shape, bool)
        for owner in np.unique(owners):
            source, own = self._sources[owner], owners == owner
            if isinstance(source, Tensor):
                places[own] += sum(math.prod(one.shape) for one in tensors)
                tensors.append(source)
            else:
                known[own], is_known[own] = source[places[own]], True
        if not tensors:
            return known
        if tensors[0].shape == places.shape and (self._references[tensors[0]] == references).all():
            return tensors[0]
        parts = [self._flat(one) for one in tensors]
        if is_known.any():
            distinct, which = np.unique(known[is_known], return_inverse=True)
            places[is_known] = sum(part.shape[0] for part in parts) + which
            parts.append(distinct)
        size = sum(part.shape[0] for part in parts)
        found = self.node("Concat", parts, [size], axis=0) if len(parts) > 1 else parts[0]
        if not np.array_equal(places, np.arange(size)):
            found = self.node("Gather", [found, self._integers(places)], places.shape)
        self._references[found] = references
        return found

    def gather(self, table: Value, places: Tensor) -> Tensor:
        return self.node("Gather", [table, self._whole(places)], places.shape)

    def node(
        self,
        operator: str,
        inputs: Sequence[Value],
        shape: Sequence[int],
        is_bool: bool = False,
        **attributes: Any,
    ) -> Tensor:
        names = tuple(self.tensor(one).name for one in inputs)
        key = (operator, names, *(getattr(one, "name", one) for one in attributes.values()))
        if key not in self._made:
            made = self._made[key] = Tensor(self.new_name(operator), tuple(shape), is_bool)
            self._nodes.append(helper.make_node(operator, names, [made.name], **attributes))
        return self._made[key]

    def tensor(self, value: Value) -> Tensor:
        if isinstance(value, Tensor):
            return value
        return self._constant(np.atleast_1d(value).astype(bool if is_bool(value) else np.float64))

    def new_name(self, stem: str) -> str:
        return f"{stem.lower()}_{next(self._numbers)}"

    def opened(self) -> "Graph":
        """A graph within this one. It can use what has been made here so far."""
        inner = copy(self)
        inner._nodes, inner._constants, inner._made = [], [], dict(self._made)
        return inner

    def finished(self, inputs: list[ValueInfoProto], outputs: dict[str, Value]) -> GraphProto:
        """Without the nodes that no output needs."""
        described = []
        for name, value in outputs.items():
            tensor = self.tensor(value)
            self._nodes.append(helper.make_node("Identity", [tensor.name], [name]))
            described.append(describe(Tensor(name, tensor.shape, tensor.is_bool)))
        needed, nodes = set(outputs), []
        for node in reversed(self._nodes):
            if node.output[0] in needed:
                nodes.append(node)
                needed.update(_inputs(node))
        constants = [one for one in self._constants if one.name in needed]
        return helper.make_graph(nodes[::-1], self.new_name("graph"), inputs, described, constants)

    def _flat(self, tensor: Tensor) -> Value:
        size = math.prod(tensor.shape)
        if len(tensor.shape) == 1:
            return tensor
        return self.node("Reshape", [tensor, self._integers([size])], [size])

    def _whole(self, tensor: Tensor) -> Tensor:
        return self.node("Cast", [tensor], tensor.shape, to=TensorProto.INT64)

    def _integers(self, values: Any) -> Tensor:
        return self._constant(np.asarray(values, np.int64))

    def _constant(self, array: NDArray[Any]) -> Tensor:
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._made:
            self._made[key] = Tensor(self.new_name("constant"), array.shape, array.dtype == bool)
            self._constants.append(numpy_helper.from_array(array, self._made[key].name))
        return self._made[key]


def describe(tensor: Tensor, meaning: str = "") -> ValueInfoProto:
    kind = TensorProto.BOOL if tensor.is_bool else TensorProto.DOUBLE
    return helper.make_tensor_value_info(tensor.name, kind, tensor.shape, meaning)


def is_bool(value: Value) -> bool:
    return bool(value.is_bool if isinstance(value, Tensor) else np.asarray(value).dtype == bool)


def _broadcast(values: Sequence[Value]) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, values))


def _inputs(node: NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _inputs(inner)
