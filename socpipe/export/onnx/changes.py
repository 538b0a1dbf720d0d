"""What an If or a Loop hands back to the graph around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from socpipe.arrays import Rows
from socpipe.export.onnx.graph import Graph, Tensor, Value, is_bool
from socpipe.export.subset import is_named_tuple


@dataclass(frozen=True)
class Snapshot:
    memories: list[Rows]
    variables: dict[str, Any]


@dataclass(frozen=True)
class Changes:
    """What an If or a Loop may change. It all leaves the inner graph as one vector."""

    places: list[Rows]
    variables: dict[str, Any]
    """Each with a value that shows its form."""

    @classmethod
    def between(cls, before: Snapshot, *ends: Snapshot) -> "Changes":
        places = [
            np.flatnonzero(np.any([new != old for new in news], axis=0))
            for old, *news in zip(before.memories, *(end.memories for end in ends), strict=True)
        ]
        variables = {
            name: value
            for name, value in ends[0].variables.items()
            if numbers_in(value)
            and all(name in end.variables for end in ends)
            and any(end.variables[name] is not before.variables.get(name) for end in ends)
        }
        return cls(places, variables)

    @classmethod
    def of_all(cls, before: Snapshot, names: set[str]) -> "Changes":
        variables = {
            k: value for k, value in before.variables.items() if k in names and numbers_in(value)
        }
        return cls([np.arange(len(memory)) for memory in before.memories], variables)

    @property
    def size(self) -> int:
        return sum(map(len, self.places)) + sum(map(len, map(numbers_in, self.variables.values())))

    def packed(self, graph: Graph, snapshot: Snapshot) -> Value:
        parts = [memory[own] for memory, own in zip(snapshot.memories, self.places, strict=True)]
        for name in self.variables:
            parts += [graph.references(one).ravel() for one in numbers_in(snapshot.variables[name])]
        return graph.read(np.concatenate(parts))

    def unpacked(self, graph: Graph, packed: Tensor, before: Snapshot) -> Snapshot:
        references = iter(graph.references(packed))
        after = Snapshot([memory.copy() for memory in before.memories], dict(before.variables))
        for memory, own in zip(after.memories, self.places, strict=True):
            memory[own] = [next(references) for _ in own]
        for name, form in self.variables.items():
            found = [(graph.read(next(references)), is_bool(one)) for one in numbers_in(form)]
            after.variables[name] = shaped_like(
                form, [graph.truth(v) if test else v for v, test in found]
            )
        return after


def numbers_in(value: Any) -> list[Value]:
    """The scalars in a variable; none if it holds an array or parameters."""
    members = list(value) if isinstance(value, tuple) else [value]
    is_number = (isinstance(one, Tensor | np.ndarray | np.generic | float | int) for one in members)
    return members if all(is_number) else []


def shaped_like(form: Any, numbers: list[Value]) -> Any:
    if not isinstance(form, tuple):
        return numbers[0]
    return type(form)(*numbers) if is_named_tuple(form) else tuple(numbers)
