"""Where tasks run: in the flow's own process, or on the Dask cluster that `dask` names."""

import asyncio
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from prefect import Task
from prefect.context import FlowRunContext
from prefect.futures import PrefectFuture

from socpipe.errors import SocpipeError, UsageError
from socpipe.flows.progress import tell
from socpipe.flows.server import environment, reporting_to, send_records
from socpipe.settings import Settings

Result = TypeVar("Result")

_THREAD_LIMITS = ("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Dask has glibc return freed memory at once. Each large array then faults its pages in anew,
# which doubles the time of a fit.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "256000000", "MALLOC_MMAP_THRESHOLD_": "32000000"}


@contextmanager
def task_cluster(settings: Settings) -> Iterator[None]:
    """Inside a flow, send the tasks of `run_each` to Dask, if the settings ask for it.

    A flow's task runner is fixed before it has read its workspace, so it is swapped here. The
    cluster starts with the first task, so a flow with nothing to do never pays for it.
    """
    if settings.dask is None or on_dask():
        yield
        return
    try:
        from prefect_dask.task_runners import DaskTaskRunner
    except ImportError:
        raise UsageError("`dask` is set, and needs: pip install prefect-dask") from None
    context = FlowRunContext.get()
    assert context, "only a flow submits tasks"
    if isinstance(settings.dask, int):
        local: Any = _local_cluster
        runner = DaskTaskRunner(cluster_class=local, cluster_kwargs={"workers": settings.dask})
    else:
        runner = DaskTaskRunner(address=settings.dask)
    # Not told of this flow's server, each worker would start one of its own.
    with (
        reporting_to(str(context.client.api_url).rstrip("/")),
        runner,
        context.model_copy(update={"task_runner": runner}),
    ):
        yield


def run_each(
    task: Task[..., Result], calls: Sequence[Mapping[str, Any]]
) -> Iterator[Result | Exception]:
    """Each call's result or error, in order. Without Dask they run one by one, in this thread."""
    if calls and (runner := on_dask()):
        yield from _on_workers(runner, task, calls)
        return
    for call in calls:
        try:
            yield task(**call)
        except Exception as error:
            yield error


def on_dask() -> Any:
    """The flow's Dask task runner, or None."""
    context = FlowRunContext.get()
    is_dask = context and type(context.task_runner).__name__ == "DaskTaskRunner"
    return context.task_runner if context and is_dask else None


def _on_workers(
    runner: Any, task: Task[..., Result], calls: Sequence[Mapping[str, Any]]
) -> Iterator[Result | Exception]:
    try:
        futures = [task.submit(**call) for call in calls]
    except (OSError, ValueError) as error:
        raise SocpipeError(
            f"The Dask cluster cannot be reached: {error}. "
            "Start its scheduler, or change `dask` in socpipe.toml."
        ) from None
    if not runner.client.nthreads():
        tell("The Dask cluster has no worker yet. Waiting for one.")
    yield from map(_outcome, futures)
    # The workers, or a temporary server, may be stopped as soon as this returns.
    with suppress(OSError):
        runner.client.run(_send_workers_records, on_error="ignore")


async def _send_workers_records() -> None:
    await asyncio.to_thread(send_records)


def _outcome(future: PrefectFuture[Result]) -> Result | Exception:
    try:
        return future.result()
    except Exception as error:
        return error


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask.config
    from distributed import LocalCluster

    threads = str(max(1, (os.cpu_count() or 1) // workers))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    variables = limits | _KEEP_FREED_MEMORY
    spawn_with = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in variables.items()}
    # The flow's own console says what went wrong; the workers' lines would only repeat it.
    quiet = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}
    with (
        environment(limits | quiet),
        dask.config.set({**spawn_with, "distributed.worker.profile.enabled": False}),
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
