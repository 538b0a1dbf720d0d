"""Write an ONNX graph as arithmetic. Numbers are doubles, and a scalar has the shape (1,)."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper


def _operator(name: str, reflected: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    def apply(self: "Value", other: "Operand") -> "Value":
        return self.graph.node(name, *((other, self) if reflected else (self, other)))

    return apply


class Value:
    """A tensor in a graph. Each operation on it adds a node."""

    __array_ufunc__ = None  # So that `array * value` is left to `value`.

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph, self.name = graph, name

    __add__, __radd__ = _operator("Add"), _operator("Add", reflected=True)
    __sub__, __rsub__ = _operator("Sub"), _operator("Sub", reflected=True)
    __mul__, __rmul__ = _operator("Mul"), _operator("Mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("Div"), _operator("Div", reflected=True)
    __matmul__, __rmatmul__ = _operator("MatMul"), _operator("MatMul", reflected=True)
    __lt__, __le__ = _operator("Less"), _operator("LessOrEqual")
    __gt__, __ge__ = _operator("Greater"), _operator("GreaterOrEqual")
    __and__, __or__, __pow__ = _operator("And"), _operator("Or"), _operator("Pow")
    at_least, at_most = _operator("Max"), _operator("Min")

    def __getitem__(self, index: int | Sequence[int] | slice) -> "Value":
        if isinstance(index, slice):
            end = np.iinfo(np.int64).max if index.stop is None else index.stop
            return self.apply("Slice", np.array([index.start or 0]), np.array([end]))
        return self.apply("Gather", np.atleast_1d(index))

    def __neg__(self) -> "Value":
        return self.apply("Neg")

    def __invert__(self) -> "Value":
        return self.apply("Not")

    def __abs__(self) -> "Value":
        return self.apply("Abs")

    def apply(self, operator: str, *others: "Operand", **attributes: Any) -> "Value":
        return self.graph.node(operator, self, *others, **attributes)

    def exp(self) -> "Value":
        return self.apply("Exp")

    def log(self) -> "Value":
        return self.apply("Log")

    def sqrt(self) -> "Value":
        return self.apply("Sqrt")

    def square(self) -> "Value":
        return self * self

    def sum(self) -> "Value":
        return self.apply("ReduceSum")

    def clip(self, lowest: "Operand", highest: "Operand") -> "Value":
        return self.at_least(lowest).at_most(highest)

    def within(self, lowest: float, highest: float) -> "Value":
        return (self >= lowest) & (self <= highest)

    def reshape(self, *shape: int) -> "Value":
        return self.apply("Reshape", np.array(shape))

    def choose(self, if_true: "Operand", if_false: "Operand") -> "Value":
        return self.apply("Where", if_true, if_false)


Operand = Value | ArrayLike


def joined(*parts: Operand) -> Value:
    graph = next(part.graph for part in parts if isinstance(part, Value))
    return graph.node("Concat", *parts, axis=0)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self._numbers = count()

    def node(self, operator: str, *inputs: Operand, **attributes: Any) -> Value:
        return self._add(operator, inputs, 1, **attributes)[0]

    def branch(
        self,
        condition: Value,
        if_true: Callable[[], Sequence[Value]],
        if_false: Callable[[], Sequence[Value]],
    ) -> list[Value]:
        """Unlike `Value.choose`, this runs only one of the two."""
        taken, other = self._subgraph(if_true), self._subgraph(if_false)
        return self._add("If", [condition], len(taken.output), then_branch=taken, else_branch=other)

    def loop(
        self, condition: Value, body: Callable[..., Sequence[Value]], *carried: Value
    ) -> list[Value]:
        """`body(*carried)` returns whether to go on, and then the next `carried`."""
        turn, goes_on, *inner = (self._new("carried") for _ in range(2 + len(carried)))
        graph = self._subgraph(lambda: body(*inner))
        graph.input.append(helper.make_tensor_value_info(turn.name, TensorProto.INT64, []))
        graph.input.append(helper.make_tensor_value_info(goes_on.name, TensorProto.BOOL, [1]))
        graph.input.extend(tensor(value.name) for value in inner)
        graph.output[0].type.tensor_type.elem_type = TensorProto.BOOL
        unlimited = Value(self, "")
        return self._add("Loop", [unlimited, condition, *carried], len(carried), body=graph)

    def _subgraph(self, build: Callable[[], Sequence[Value]]) -> GraphProto:
        outer, self.nodes = self.nodes, []
        # An output must be made within its graph.
        outputs = [tensor(value.apply("Identity").name) for value in build()]
        inner, self.nodes = self.nodes, outer
        return helper.make_graph(inner, self._new("graph").name, [], outputs)

    def _add(
        self, operator: str, inputs: Sequence[Operand], outputs: int, **attributes: Any
    ) -> list[Value]:
        names = [(one if isinstance(one, Value) else self._constant(one)).name for one in inputs]
        made = [self._new(operator.lower()) for _ in range(outputs)]
        self.nodes.append(helper.make_node(operator, names, [v.name for v in made], **attributes))
        return made

    def _constant(self, values: ArrayLike) -> Value:
        """An array of integers stays one, for indices and shapes."""
        is_index = isinstance(values, np.ndarray) and values.dtype.kind == "i"
        array = np.atleast_1d(np.asarray(values, dtype=np.int64 if is_index else np.float64))
        value = self._new("constant")
        self.constants.append(numpy_helper.from_array(array, value.name))
        return value

    def _new(self, stem: str) -> Value:
        return Value(self, f"{stem}_{next(self._numbers)}")


def tensor(name: str, size: int | None = None, meaning: str = "") -> ValueInfoProto:
    shape = None if size is None else [size]
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape, meaning)
