"""Numba compilation that keeps a function's type and its compiled code between processes.

What a model does in each step is also exported to C and ONNX, from the same source. Those
functions keep to the subset of Python that `socpipe/export/subset.py` describes.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

prange: Callable[..., range] = numba.prange
"""`range`, for a loop whose turns do not depend on each other, but for sums made with `+=`."""

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from socpipe\.([\w.]+) import ([\w, ]*)", re.MULTILINE)


def compiled(function: Function) -> Function:
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    compiler = partial(
        numba.njit, fastmath={"reassoc", "contract"}, error_model="numpy", nogil=True
    )
    # Numba names a cached function by this, and would not notice a change in another file.
    function.__qualname__ += f"_{_digest(Path(function.__globals__['__file__']))}"
    try:
        return cast(Function, compiler(cache=True)(function))
    except RuntimeError:  # Neither the install nor the user's home can be written to.
        return cast(Function, compiler()(function))


def specialised(function: Callable[..., Result], *arguments: Any) -> Callable[..., Result]:
    """`function` for arguments of exactly these types, which a call then need not work out."""
    types = tuple(map(numba.typeof, arguments))
    return cast(Callable[..., Result], cast(Any, function).compile(types))


def bound(function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
    return partial(specialised(function, *arguments), *arguments)


@cache
def _digest(file: Path) -> str:
    """Of this file, and of the files with compiled code that it imports."""
    source = file.read_text(encoding="utf-8")
    imported = [
        _PACKAGE / f"{name.replace('.', '/')}.py"
        for module, names in _IMPORT.findall(source)
        for name in (module, *(f"{module}.{member.strip()}" for member in names.split(",")))
    ]
    parts = [_digest(one) for one in imported if one.is_file() and b"@compiled" in one.read_bytes()]
    return hashlib.sha256("".join([source, *parts]).encode()).hexdigest()[:8]
