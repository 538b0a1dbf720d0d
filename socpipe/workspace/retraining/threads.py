"""Sums split over threads round differently, so results would depend on the machine's cores."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from socpipe.estimators.kinds import module_of


@contextmanager
def one_thread(kind: str) -> Iterator[None]:
    """Fit or score an estimator of this kind to the same bits with Dask and without."""
    module_of(kind)  # Only libraries that are loaded can be limited.
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield
