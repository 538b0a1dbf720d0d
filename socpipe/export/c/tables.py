"""A model's tables as constant arrays of C: as they are, or as whole numbers with a scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c.layout import WIDTH, filled, indented
from socpipe.export.c.values import INT, Real, Scalar, number

_BYTES = {"double": 8, "float": 4, INT: 4, "int16_t": 2, "int8_t": 1, "uint8_t": 1}
_FEWEST_TO_PACK = 100


@dataclass(frozen=True)
class Table:
    name: str
    kind: str
    as_read: NDArray[Any]
    """The values that the C works with."""
    arrays: dict[str, tuple[NDArray[Any], str]]
    """What the C stores, each with its type, by what is added to `name`."""
    reader: str = ""
    """Of a packed table: the function of C that gives one of its values."""

    @property
    def bytes(self) -> int:
        return sum(one.size * _BYTES[kind] for one, kind in self.arrays.values())

    def read(self, indices: list[str]) -> Scalar:
        place = f"({', '.join(indices)})" if self.reader else f"[{']['.join(indices)}]"
        return Scalar(self.name + place, self.kind)

    def definition(self) -> str:
        arrays = [
            f"static const {kind} {self.name}{part}{''.join(f'[{n}]' for n in values.shape)}"
            f" = {_braced(values, kind, '')};"
            for part, (values, kind) in self.arrays.items()
        ]
        return "\n\n".join(filter(None, [*arrays, self.reader]))


def new_table(name: str, values: NDArray[Any], real: Real, weight_bits: int | None) -> Table:
    """With `weight_bits`, large tables are packed: a GRU's recurrent weights in so many bits.

    Estimates depend more on the other weights and on the circuit's errors, and most on the rest.
    """
    if values.dtype.kind == "i":
        return Table(name, INT, values, {"": (values, INT)})
    if weight_bits and values.size >= _FEWEST_TO_PACK:
        if name.endswith("STATE_WEIGHT"):
            return _packed(name, values, weight_bits)
        is_coarse = weight_bits == 8 and name.endswith(("WEIGHT", "ERRORS"))
        return _packed(name, values, 12 if is_coarse else 16)
    kind = "float" if values.dtype == np.float32 else real
    as_read = values.astype(np.float32) if kind == "float" else values
    return Table(name, kind, as_read, {"": (values, kind)})


def step_of(values: NDArray[Any], bits: int) -> NDArray[Any]:
    """For each place along the last axis, such as a term of the ECM or an input of a layer."""
    largest = np.abs(values).max(tuple(range(values.ndim - 1)) or None)
    return np.atleast_1d(np.maximum(largest / (2 ** (bits - 1) - 1), 1e-30))


def _packed(name: str, values: NDArray[Any], bits: int) -> Table:
    """In whole steps. Those of a table that is far from zero count from its middle."""
    middle = np.float32((values.min() + values.max()) / 2 if values.min() > 1 else 0)
    step, indices = step_of(values - middle, bits), "ijk"[: values.ndim]
    steps, place = np.round((values - middle) / step), f"[{']['.join(indices)}]"
    arrays = {"_STEP": (step, "float"), "_STEPS": (steps, f"int{bits}_t")}
    body = [f"const {INT} steps = {name}_STEPS{place};"]
    if bits == 12:
        high, low = np.divmod(np.nan_to_num(steps), 16)
        nibbles = np.append(low, [0] * (low.size % 2)).reshape(-1, 2) @ (1, 16)
        arrays |= {"_STEPS": (high, "int8_t"), "_SIXTEENTHS": (nibbles, "uint8_t")}
        strides = np.cumprod(values.shape[:0:-1])[::-1]
        flat = " + ".join([*map("({} * {})".format, indices, strides), indices[-1]])
        body = [
            f"const {INT} place = {flat};",
            f"const uint8_t both = {name}_SIXTEENTHS[place / 2];",
            "const uint8_t own = ((place % 2) == 0) ? (both & 15u) : (both >> 4u);",
            f"const {INT} steps = (16 * {name}_STEPS{place}) + ({INT})own;",
        ]
    value = f"{name}_STEP[{indices[-1] if len(step) > 1 else 0}] * (float)steps"
    body.append(f"return {number(middle, 'float')} + ({value});" if middle else f"return {value};")
    arguments = ", ".join(f"{INT} {index}" for index in indices)
    reader = "\n".join([f"static float {name}({arguments})", "{", *indented(body), "}"])
    return Table(name, "float", middle + step * steps, arrays, reader)


def _braced(values: NDArray[Any], kind: str, indent: str) -> str:
    inner = indent + "    "
    if values.ndim > 1:
        lines = [f"{inner}{_braced(row, kind, inner)}," for row in values]
    else:
        row = ", ".join(number(value, kind) for value in values)
        if indent and len(indent + row) + len("{},") <= WIDTH:
            return f"{{{row}}}"
        lines = filled(row + ",", inner)
    return "\n".join(["{", *lines, indent + "}"])
