"""Where tasks run: in the flow's own process, or on the Dask cluster that `dask` names."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect import Task
from prefect.context import FlowRunContext
from prefect.futures import PrefectFuture

from socpipe.errors import SocpipeError, UsageError
from socpipe.flows.server import environment
from socpipe.settings import Settings

Result = TypeVar("Result")

_THREAD_LIMITS = ("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@contextmanager
def task_cluster(settings: Settings) -> Iterator[None]:
    """Inside a flow, send whatever is submitted or mapped to Dask, if the settings ask for it.

    A flow's task runner is fixed before it has read its workspace, so it is swapped here. The
    cluster starts with the first task, so a flow with nothing to do never pays for it.
    """
    if settings.dask is None or _on_dask():
        yield
        return
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise UsageError("`dask` is set, and needs: pip install 'socpipe[dask]'.") from None
    context = FlowRunContext.get()
    assert context, "only a flow submits tasks"
    if isinstance(settings.dask, int):
        local: Any = _local_cluster
        runner = DaskTaskRunner(cluster_class=local, cluster_kwargs={"workers": settings.dask})
    else:
        runner = DaskTaskRunner(address=settings.dask)
    with runner, context.model_copy(update={"task_runner": runner}):
        yield


def run_each(
    task: Task[..., Result], calls: Sequence[Mapping[str, Any]]
) -> Iterator[Result | Exception]:
    """Each call's result or error, in order. Without Dask they run one by one, in this thread."""
    if _on_dask():
        try:
            futures = [task.submit(**call) for call in calls]
        except OSError as error:
            raise SocpipeError(
                f"The Dask cluster cannot be reached: {error}. "
                "Start its scheduler, or change `dask` in socpipe.toml."
            ) from None
        yield from map(_outcome, futures)
        return
    for call in calls:
        try:
            yield task(**call)
        except Exception as error:
            yield error


def _outcome(future: PrefectFuture[Result]) -> Result | Exception:
    try:
        return future.result()
    except Exception as error:
        return error


def _on_dask() -> bool:
    context = FlowRunContext.get()
    return bool(context and type(context.task_runner).__name__ == "DaskTaskRunner")


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask.config
    from distributed import LocalCluster

    threads = str(max(1, (os.cpu_count() or 1) // workers))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    spawn_with = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in limits.items()}
    # The flow's own console says what went wrong; the workers' lines would only repeat it.
    quiet = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}
    with (
        environment(limits | quiet),
        dask.config.set(spawn_with),
        LocalCluster(  # type: ignore[no-untyped-call]
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
