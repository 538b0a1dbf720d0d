"""Numba compilation that keeps a function's type and its compiled code between processes."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    compile_function = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
    # Numba names a cached function by this, and would not notice a change in another file.
    function.__qualname__ += f"_{_sources_digest()}"
    return cast(Function, compile_function(function))


@cache
def _sources_digest() -> str:
    package = Path(__file__).parents[1]
    files = (file for stage in ("features", "model") for file in (package / stage).rglob("*.py"))
    sources = [source for file in sorted(files) if b"@compiled" in (source := file.read_bytes())]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]
