"""Fitting and scoring on one thread.

Sums that are split over threads round differently, so results would depend on the machine. And our
matrices are small: torch's and SciPy's thread pools spend longer waiting than they save.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from threadpoolctl import ThreadpoolController

_found: ContextVar[ThreadpoolController | None] = ContextVar("found", default=None)


@contextmanager
def one_thread() -> Iterator[None]:
    """Only libraries that are already imported are limited."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context((_found.get() or ThreadpoolController()).limit(limits=1))
        yield


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Around fits that run side by side, so that none lifts the limit on another when it ends.

    Libraries are looked for once: a search can deadlock with another thread's import.
    """
    token = _found.set(ThreadpoolController())
    try:
        with one_thread():
            yield
    finally:
        _found.reset(token)
