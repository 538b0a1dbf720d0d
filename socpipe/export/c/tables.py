"""A model's tables as constant arrays of C: as they are, or as whole numbers with a scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c.layout import WIDTH, filled, indented
from socpipe.export.c.values import INT, Real, Scalar, number

_BYTES = {"double": 8, "float": 4, INT: 4, "int16_t": 2, "int8_t": 1, "uint8_t": 1}
_FEWEST_TO_PACK = 200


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

    Estimates depend more on the other weights, and most on those of a GRU's inputs.
    """
    if values.dtype.kind == "i":
        return Table(name, INT, values, {"": (values, INT)})
    if weight_bits and values.ndim == 4 and np.allclose(values, values.swapaxes(2, 3)):
        return _lower_triangles(name, values)
    if weight_bits and 1 < values.ndim < 4 and values.size >= _FEWEST_TO_PACK:
        if values.dtype != np.float32 or weight_bits == 16 or name.endswith("INPUT_WEIGHT"):
            return _in_16_bits(name, values)
        is_coarse = weight_bits == 8 and name.endswith("STATE_WEIGHT")
        return _in_8_bits(name, values) if is_coarse else _in_12_bits(name, values)
    kind = "float" if values.dtype == np.float32 else real
    return Table(name, kind, values, {"": (values, kind)})


def _lower_triangles(name: str, values: NDArray[Any]) -> Table:
    """Covariances. They are not rounded: their products cancel."""
    lower = values[:, :, np.tri(values.shape[-1], dtype=bool)]
    body = [
        f"const {INT} high = (j > k) ? j : k;",
        f"const {INT} place = ((high * (high - 1)) / 2) + j + k;",
        f"return {name}_LOWER[row][column][place];",
    ]
    reader = _reader(name, ("row", "column", "j", "k"), body)
    return Table(name, "float", values, {"_LOWER": (lower, "float")}, reader)


def _in_16_bits(name: str, values: NDArray[Any]) -> Table:
    """Over the range of each place along the last axis: a term of the ECM, for one."""
    indices, others = "ijk"[: values.ndim], tuple(range(values.ndim - 1))
    low, high = values.min(others), values.max(others)
    middle, step = (low + high) / 2, np.maximum((high - low) / 65_000, 1e-30)
    steps = np.round((values - middle) / step)
    arrays = {"_MIDDLE": (middle, "float"), "_STEP": (step, "float"), "_STEPS": (steps, "int16_t")}
    body = [
        f"const int16_t steps = {name}_STEPS[{']['.join(indices)}];",
        f"const float middle = {name}_MIDDLE[{indices[-1]}];",
        f"return middle + ({name}_STEP[{indices[-1]}] * (float)steps);",
    ]
    return Table(name, "float", middle + step * steps, arrays, _reader(name, indices, body))


def _in_12_bits(name: str, values: NDArray[Any]) -> Table:
    step, steps = _scaled_rows(values, 2047)
    unsigned = np.nan_to_num(steps).astype(int) + 2048
    low = np.pad(unsigned % 16, ((0, 0), (0, steps.shape[1] % 2)))
    arrays = {
        "_STEP": (step, "float"),
        "_HIGH": (unsigned // 16, "uint8_t"),
        "_LOW": (low[:, ::2] + 16 * low[:, 1::2], "uint8_t"),
    }
    body = [
        "/* Each weight has 8 bits in HIGH, and shares a byte of LOW with its neighbour. */",
        "const uint32_t k = (uint32_t)column;",
        f"const uint32_t high = {name}_HIGH[row][k];",
        f"const uint32_t both = {name}_LOW[row][k / 2u];",
        "const uint32_t bits = (high << 4u) | ((both >> ((k % 2u) * 4u)) & 15u);",
        f"const {INT} steps = ({INT})bits - 2048;",
        f"return {name}_STEP[row] * (float)steps;",
    ]
    reader = _reader(name, ("row", "column"), body)
    return Table(name, "float", step[:, None] * steps, arrays, reader)


def _in_8_bits(name: str, values: NDArray[Any]) -> Table:
    step, steps = _scaled_rows(values, 127)
    arrays = {"_STEP": (step, "float"), "_STEPS": (steps, "int8_t")}
    body = [f"return {name}_STEP[row] * (float){name}_STEPS[row][column];"]
    reader = _reader(name, ("row", "column"), body)
    return Table(name, "float", step[:, None] * steps, arrays, reader)


def _scaled_rows(values: NDArray[Any], most_steps: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """A step for each row, which holds the weights of a network's unit, and the values in steps."""
    step = np.maximum(np.abs(values).max(axis=1) / most_steps, 1e-30)
    return step, np.round(values / step[:, None])


def _reader(name: str, indices: Sequence[str], body: list[str]) -> str:
    arguments = ", ".join(f"{INT} {index}" for index in indices)
    return "\n".join([f"static float {name}({arguments})", "{", *indented(body), "}"])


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
