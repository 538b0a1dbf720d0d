"""Fitting and scoring on one thread.

Sums that are split over threads round differently, so results would depend on the machine. And our
matrices are small: torch's and SciPy's thread pools spend longer waiting than they save.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Only libraries that are already imported are limited."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield
