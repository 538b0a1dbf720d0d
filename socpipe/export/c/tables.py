"""A model's tables as constant arrays of C: as they are, or as whole numbers with a scale."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array
from socpipe.cell.reduction import with_8_digits
from socpipe.export.c.layout import WIDTH, indented, wrapped
from socpipe.export.c.values import INT, Real, Scalar, number

_BYTES = {"double": 8, "float": 4, INT: 4, "int16_t": 2, "uint16_t": 2, "int8_t": 1, "uint8_t": 1}
_FEWEST_TO_PACK, _DAMPING = 100, 0.01


@dataclass(frozen=True, eq=False)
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


def new_table(
    name: str, values: NDArray[Any], real: Real, weight_bits: int | None, met: Array | None = None
) -> Table:
    """With `weight_bits`, large tables are packed: in so many bits, if `met` has typical rows
    of the inputs that they weigh. Other weights and the circuit's errors need more, the rest most.
    """
    if values.dtype.kind == "i":
        return Table(name, INT, values, {"": (values, INT)})
    if values.ndim == 3 and (with_8_digits(values) == values).all():
        return _halved(name, values)
    if weight_bits and values.size >= _FEWEST_TO_PACK:
        bits = 12 if weight_bits == 8 and name.endswith(("WEIGHT", "ERRORS")) else 16
        return _packed(name, values, bits if met is None else weight_bits, met)
    kind = "float" if values.dtype == np.float32 else real
    as_read = values.astype(np.float32) if kind == "float" else values
    return Table(name, kind, as_read, {"": (values, kind)})


def _halved(name: str, values: NDArray[Any]) -> Table:
    """With no loss: the upper half of each float. Columns that are alike are stored once."""
    halves = values.astype(np.float32).view(np.uint32) >> 16
    halves, columns = np.unique(halves, return_inverse=True, axis=2)
    arrays = {"_HALVES": (halves, "uint16_t"), "_COLUMNS": (columns, "uint8_t")}
    body = [
        f"const uint32_t bits = (uint32_t){name}_HALVES[i][j][{name}_COLUMNS[k]] << 16u;",
        "float value;",
        "(void)memcpy((uint8_t *)&value, (const uint8_t *)&bits, sizeof value);",
        "return value;",
    ]
    return Table(name, "float", values, arrays, _reader(name, values.ndim, body))


def _packed(name: str, values: NDArray[Any], bits: int, met: Array | None) -> Table:
    """In whole steps, of a size for each place along the last axis: a term of the ECM, for one.

    A table that is far from zero counts from its middle. Each unit of a network has a factor. The
    circuit's errors are far smaller where it was tested than elsewhere, so their roots are stored.
    """
    middle = np.float32((values.min() + values.max()) / 2 if values.min() > 1 else 0)
    power, indices, most = 1 + name.endswith("ERRORS"), "ijk"[: values.ndim], 2 ** (bits - 1) - 1
    stored, factors = np.sign(values - middle) * np.abs(values - middle) ** (1 / power), np.ones(1)
    if name.endswith("WEIGHT"):
        sizes = np.abs(stored / (stored.std(axis=0) + 1e-30)).max(axis=1, keepdims=True) + 1e-30
        factors = np.ceil(255 * (sizes / sizes.max()))
    largest = np.abs(stored / factors).max(tuple(range(values.ndim - 1)) or None)
    step = np.atleast_1d(np.maximum(largest / most, 1e-15))
    steps = np.round(stored / factors / step)
    if met is not None:
        order = np.argsort(-((met * step) ** 2).sum(axis=0))
        exact, inputs = (stored / factors / step)[:, order], (met * step)[:, order]
        steps[:, order] = _rounded_heedfully(exact, inputs, most)
    as_read = middle + factors * step**power * steps * np.abs(steps) ** (power - 1)

    arrays = {"_STEP": (step**power, "float"), "_STEPS": (steps, f"int{bits}_t")}
    body, count = [], f"{name}_STEPS[{']['.join(indices)}]"
    if bits == 12:
        high, low = np.divmod(np.nan_to_num(steps), 16)
        nibbles = np.append(low, [0] * (low.size % 2)).reshape(-1, 2) @ (1, 16)
        arrays |= {"_STEPS": (high, "int8_t"), "_SIXTEENTHS": (nibbles, "uint8_t")}
        strides = np.cumprod(values.shape[:0:-1])[::-1]
        flat = " + ".join([*map("({} * {})".format, indices, strides), indices[-1]])
        count = f"((16 * {count}) + ({INT})own)"
        body = [
            f"const {INT} place = {flat};",
            f"const uint8_t both = {name}_SIXTEENTHS[place / 2];",
            "const uint8_t own = ((place % 2) == 0) ? (both & 15u) : (both >> 4u);",
        ]
    if factors.ndim > 1:
        arrays["_FACTOR"], count = (factors[:, 0], "uint8_t"), f"{count} * ({INT}){name}_FACTOR[i]"
    value = f"{name}_STEP[{indices[-1] if len(step) > 1 else 0}] * (float)steps"
    value += " * fabsf((float)steps)" * (power - 1)
    value = f"{number(middle, 'float')} + ({value})" if middle else value
    body += [f"const {INT} steps = {count};", f"return {value};"]
    return Table(name, "float", as_read, arrays, _reader(name, values.ndim, body))


def _reader(name: str, axes: int, body: list[str]) -> str:
    head = f"static float {name}({', '.join(f'{INT} {index}' for index in 'ijk'[:axes])})"
    return "\n".join([head, "{", *map(wrapped, indented(body)), "}"])


def _rounded_heedfully(weights: Array, inputs: Array, most: int) -> Array:
    """Column by column. The columns still to come make up for each one's rounding error, as far as
    their `inputs` go together with its own (Frantar et al. 2023)."""
    products = inputs.T @ inputs
    products += (_DAMPING * products.diagonal().mean() + 1e-40) * np.eye(len(products))
    amends, left = np.linalg.cholesky(np.linalg.inv(products)).T, weights.astype(float)
    for k in range(len(amends)):
        error = left[:, k] - np.round(left[:, k]).clip(-most, most)
        left[:, k:] -= np.outer(error / amends[k, k], amends[k, k:])
    return np.round(left)


def _braced(values: NDArray[Any], kind: str, indent: str) -> str:
    inner = indent + "    "
    if values.ndim > 1:
        lines = [f"{inner}{_braced(row, kind, inner)}," for row in values]
    else:
        row = ", ".join(number(value, kind) for value in values)
        if indent and len(indent + row) + len("{},") <= WIDTH:
            return f"{{{row}}}"
        lines = textwrap.wrap(row + ",", WIDTH, initial_indent=inner, subsequent_indent=inner)
    return "\n".join(["{", *lines, indent + "}"])
