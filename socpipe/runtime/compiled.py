"""Numba compilation that keeps a function's type and its compiled code between processes.

What a model does in each step is also exported to C and ONNX, from the same source. Those
functions keep to the subset of Python that `socpipe/export/subset.py` describes.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.extending import typeof_impl

from socpipe.runtime.callees import Callee, ForLinking

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

prange: Callable[..., range] = numba.prange
"""`range`, for a loop whose turns do not depend on each other, but for sums made with `+=`."""

_PACKAGE = Path(__file__).parents[1]
_CALL = re.compile(r"(?:(\w+)\.)?(\w+)\(")


class _Compiled:
    """Python calls one build of a function. Compiled code calls another, which costs far less."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.py_func = function

    def __call__(self, *arguments: Any) -> Any:
        return self.for_python(*arguments)

    @cached_property
    def for_python(self) -> Any:
        return self._build("python")

    @cached_property
    def for_compiled_code(self) -> Any:
        return self._build("inner", no_cpython_wrapper=True, pipeline_class=ForLinking)

    def _build(self, caller: str, **options: Any) -> Any:
        code, scope = self.py_func.__code__, self.py_func.__globals__
        function = FunctionType(code, scope, argdefs=self.py_func.__defaults__)
        # Numba names a cached function by this, and would not notice a change in another file.
        digest = _digest(Path(scope["__file__"]))
        function.__qualname__ = f"{self.py_func.__qualname__}_{caller}_{digest}"
        built: Any = numba.njit(  # type: ignore[call-overload]
            function,
            # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
            fastmath={"reassoc", "contract"},
            error_model="numpy",
            nogil=True,
            no_cfunc_wrapper=True,
            # Counting the references to its arguments can take longer than a function's own work.
            _nrt=_may_own_an_array(self.py_func),
            **options,
        )
        with suppress(RuntimeError):  # Neither the install nor the user's home can be written to.
            built.enable_caching()
            # Two processes would do the same work, and could mix up Numba's index of signatures.
            lock = FileLock(f"{built.stats.cache_path}/{function.__qualname__}.lock", mode=0o666)
            built.compile = lock(built.compile)
        return built


typeof_impl.register(_Compiled, lambda function, _: Callee(function.for_compiled_code))


def compiled(function: Function) -> Function:
    return cast(Function, _Compiled(function))


def bound(function: Callable[..., Result], *given: Any, later: Any = ()) -> Callable[..., Result]:
    """With its first arguments, and for others like `later`. A call then works out no types."""
    types = tuple(map(numba.typeof, (*given, *later)))
    return partial(cast(_Compiled, function).for_python.compile(types), *given)


def _may_own_an_array(function: Callable[..., Any]) -> bool:
    """Whether it calls `copy`, a NumPy function, or compiled code that returns an array.

    If it does not, Numba refuses any other way of making one, such as `a + b`.
    """
    for owner, name in _CALL.findall(inspect.getsource(function)):
        module = function.__globals__.get(owner)
        callee = getattr(module, name, None) if owner else function.__globals__.get(name)
        if name == "copy" or (module is np and not isinstance(callee, type)):
            return True
        if isinstance(callee, _Compiled) and "ndarray" in str(callee.__annotations__.get("return")):
            return True
    return False


@cache
def _digest(file: Path) -> str:
    """Of this file, and of all that compiled code can call or take a constant from."""
    files = [file, _PACKAGE / "signals.py", *sorted((_PACKAGE / "runtime").glob("*.py"))]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]
