"""Numbers and names as C source."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.errors import SocpipeError
from socpipe.export.c.part import Constant, Table, as_written
from socpipe.export.text import plain

_WIDTH = 100


def constant(value: Constant) -> str:
    if isinstance(value, int):
        return str(value)
    written = _number(as_written(value).flat[0])
    return f"({written})" if written.startswith("-") else written


def array(table: Table, name: str) -> str:
    values = as_written(table)
    c_type = "float" if values.dtype == np.float32 else "double"
    sizes = "".join(f"[{size}]" for size in values.shape)
    return f"static const {c_type} {name}{sizes} = {_braced(values, '')};"


def heading(title: str) -> str:
    return f"/* ---- {plain(title)} ".ljust(_WIDTH - 3, "-") + " */"


def _braced(values: NDArray[Any], indent: str) -> str:
    inner = indent + "    "
    if values.ndim > 1:
        lines = [f"{_braced(row, inner)}," for row in values]
    else:
        row = ", ".join(map(_number, values))
        if indent and len(indent + row) + len("{},") <= _WIDTH:
            return f"{{{row}}}"
        lines = re.findall(rf"(\S.{{0,{_WIDTH - len(inner) - 2}}},)(?: |$)", row + ",")
    return "\n".join(["{", *(inner + line for line in lines), indent + "}"])


def _number(value: np.floating[Any]) -> str:
    """The fewest digits that give the same number back."""
    if not math.isfinite(value):
        raise SocpipeError("This model holds a weight that is not a finite number. Retrain it.")
    return f"{value!s}f" if isinstance(value, np.float32) else str(value)
