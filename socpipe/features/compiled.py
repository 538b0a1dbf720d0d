"""Numba compilation that keeps a function's type and its compiled code between processes."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    compile_function = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
    return cast(Function, compile_function(function))
