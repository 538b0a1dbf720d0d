"""A model's tables as constant arrays of C: as they are, or as whole numbers with a scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c.layout import WIDTH, filled
from socpipe.export.c.values import INT, Real, Scalar, number

_DTYPES = {
    "double": "f8",
    "float": "f4",
    INT: "i4",
    "int16_t": "i2",
    "int8_t": "i1",
    "uint8_t": "u1",
}
_FEWEST_TO_PACK = 200


@dataclass(frozen=True)
class Table:
    name: str
    values: NDArray[Any]
    kind: str

    @cached_property
    def arrays(self) -> dict[str, tuple[NDArray[Any], str]]:
        """What the C stores, each with its type."""
        return {self.name: (self.values, self.kind)}

    @property
    def as_read(self) -> NDArray[Any]:
        """The values that the C works with."""
        return self.values

    @property
    def bytes(self) -> int:
        return sum(
            one.size * np.dtype(_DTYPES[kind]).itemsize for one, kind in self.arrays.values()
        )

    def read(self, indices: list[str]) -> Scalar:
        return Scalar(self.name + "".join(f"[{index}]" for index in indices), self.kind)

    def definition(self) -> str:
        return "\n\n".join(
            f"static const {kind} {name}{''.join(f'[{size}]' for size in values.shape)}"
            f" = {_braced(values, kind, '')};"
            for name, (values, kind) in self.arrays.items()
        )


class _Terms16(Table):
    """16 bits, over the range of each place along the last axis: a term of the ECM, for one."""

    @property
    def _shared_axes(self) -> tuple[int, ...]:
        """Those along which the values have one scale."""
        return tuple(range(self.values.ndim - 1))

    @cached_property
    def _steps(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        low, high = (end(self.values, self._shared_axes, keepdims=True) for end in (np.min, np.max))
        middle, step = (low + high) / 2, np.maximum((high - low) / 65_000, 1e-30)
        return middle, step, np.round((self.values - middle) / step)

    @cached_property
    def arrays(self) -> dict[str, tuple[NDArray[Any], str]]:
        middle, step, steps = self._steps
        return {
            f"{self.name}_MIDDLE": (middle.squeeze(self._shared_axes), "float"),
            f"{self.name}_STEP": (step.squeeze(self._shared_axes), "float"),
            f"{self.name}_STEPS": (steps, "int16_t"),
        }

    @property
    def as_read(self) -> NDArray[Any]:
        middle, step, steps = self._steps
        return np.asarray(middle + step * steps)

    def read(self, indices: list[str]) -> Scalar:
        return Scalar(f"{self.name}({', '.join(indices)})", "float")

    def definition(self) -> str:
        name, indices = self.name, "ijkm"[: self.values.ndim]
        own = "".join(f"[{k}]" for axis, k in enumerate(indices) if axis not in self._shared_axes)
        return (
            f"{super().definition()}\n\n"
            f"static float {name}({', '.join(f'{INT} {index}' for index in indices)})\n{{\n"
            f"    const int16_t steps = {name}_STEPS[{']['.join(indices)}];\n"
            f"    const float middle = {name}_MIDDLE{own};\n"
            f"    return middle + ({name}_STEP{own} * (float)steps);\n}}"
        )


class _Triangles(Table):
    """Covariances, by their lower triangles. They are not rounded: their products cancel."""

    @cached_property
    def arrays(self) -> dict[str, tuple[NDArray[Any], str]]:
        lower = np.tri(self.values.shape[-1], dtype=bool)
        return {f"{self.name}_LOWER": (self.values[:, :, lower], "float")}

    def read(self, indices: list[str]) -> Scalar:
        return Scalar(f"{self.name}({', '.join(indices)})", "float")

    def definition(self) -> str:
        return (
            f"{super().definition()}\n\n"
            f"static float {self.name}({INT} row, {INT} column, {INT} j, {INT} k)\n{{\n"
            f"    const {INT} high = (j > k) ? j : k;\n"
            f"    const {INT} place = ((high * (high - 1)) / 2) + j + k;\n"
            f"    return {self.name}_LOWER[row][column][place];\n}}"
        )


class _Rows12(Table):
    """12 bits, with a scale for each row: the weights of a network's unit."""

    most_steps = 2047

    @cached_property
    def _steps(self) -> tuple[NDArray[Any], NDArray[Any]]:
        step = np.maximum(np.abs(self.values).max(axis=1) / self.most_steps, 1e-30)
        return step, np.round(self.values / step[:, None])

    @cached_property
    def arrays(self) -> dict[str, tuple[NDArray[Any], str]]:
        step, steps = self._steps
        unsigned = np.nan_to_num(steps).astype(int) + 2048
        low = np.pad(unsigned % 16, ((0, 0), (0, steps.shape[1] % 2)))
        return {
            f"{self.name}_STEP": (step, "float"),
            f"{self.name}_HIGH": (unsigned // 16, "uint8_t"),
            f"{self.name}_LOW": (low[:, ::2] + 16 * low[:, 1::2], "uint8_t"),
        }

    @property
    def as_read(self) -> NDArray[Any]:
        step, steps = self._steps
        return np.asarray(step[:, None] * steps)

    def read(self, indices: list[str]) -> Scalar:
        return Scalar(f"{self.name}({', '.join(indices)})", "float")

    def definition(self) -> str:
        name = self.name
        return (
            f"{super().definition()}\n\n"
            "/* Each weight has 8 bits in HIGH, and shares a byte of LOW with its neighbour. */\n"
            f"static float {name}({INT} row, {INT} column)\n{{\n"
            "    const uint32_t k = (uint32_t)column;\n"
            f"    const uint32_t high = {name}_HIGH[row][k];\n"
            f"    const uint32_t both = {name}_LOW[row][k / 2u];\n"
            "    const uint32_t bits = (high << 4u) | ((both >> ((k % 2u) * 4u)) & 15u);\n"
            f"    const {INT} steps = ({INT})bits - 2048;\n"
            f"    return {name}_STEP[row] * (float)steps;\n}}"
        )


class _Rows8(_Rows12):
    """8 bits, with a scale for each row."""

    most_steps = 127

    @cached_property
    def arrays(self) -> dict[str, tuple[NDArray[Any], str]]:
        step, steps = self._steps
        return {f"{self.name}_STEP": (step, "float"), f"{self.name}_STEPS": (steps, "int8_t")}

    def definition(self) -> str:
        name = self.name
        return (
            f"{Table.definition(self)}\n\n"
            f"static float {name}({INT} row, {INT} column)\n{{\n"
            f"    return {name}_STEP[row] * (float){name}_STEPS[row][column];\n}}"
        )


def new_table(name: str, values: NDArray[Any], real: Real, weight_bits: int | None) -> Table:
    """With `weight_bits`, large tables are packed: a GRU's recurrent weights in so many bits.

    Estimates depend more on the other weights, and most on those of a GRU's inputs.
    """
    if values.dtype.kind == "i":
        return Table(name, values, INT)
    if weight_bits and values.ndim == 4 and np.allclose(values, values.swapaxes(2, 3)):
        return _Triangles(name, values, "float")
    if weight_bits and 1 < values.ndim < 4 and values.size >= _FEWEST_TO_PACK:
        if values.dtype != np.float32 or weight_bits == 16 or name.endswith("INPUT_WEIGHT"):
            return _Terms16(name, values, "float")
        is_coarse = weight_bits == 8 and name.endswith("STATE_WEIGHT")
        return (_Rows8 if is_coarse else _Rows12)(name, values, "float")
    return Table(name, values, "float" if values.dtype == np.float32 else real)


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
