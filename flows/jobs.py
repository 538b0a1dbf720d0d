"""Where a flow's tasks run: on this machine's threads, or on the cluster that `dask` names.

Threads will do, since compiled steps, NumPy and torch all work without Python's lock.
"""

import asyncio
import ctypes
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any
from uuid import UUID

from prefect import State, Task
from prefect.context import FlowRunContext
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from socpipe.errors import DiskFullError, SocpipeError, UsageError
from socpipe.flows.progress import tell
from socpipe.flows.server import reporting_to, send_records
from socpipe.services import environment
from socpipe.settings import Settings
from socpipe.storage import DamagedFileError

Submit = Callable[..., PrefectFuture[Any]]
"""A task runner's `submit`: it takes a task, its parameters and the futures to `wait_for`."""

# A network takes Python's lock thousands of times a second, and would wait 5 ms for each.
_SWITCH_S = 2e-4
_INTERRUPT = ctypes.py_object(KeyboardInterrupt)
_THREAD_LIMITS = ("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Dask has glibc return freed memory at once. Each large array then faults its pages in anew,
# which doubles the time of a fit.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "256000000", "MALLOC_MMAP_THRESHOLD_": "32000000"}


def submitting(threads: int = 1) -> AbstractContextManager[Submit]:
    """Tasks begin in the order of submission, on Dask or on so many threads."""
    return _on_workers(dask) if (dask := on_dask()) else _on_threads(threads)


def result_of(future: Any) -> Any:
    while not future.wrapped_future.done():
        future.wait(1)  # Briefly, so that a time-out, or Ctrl-C on Windows, can reach us.
    return future.result()


def failure_of(future: PrefectFuture[Any]) -> str | None:
    """Why a task failed, if it did. A failing disk is no one task's failure, so it is raised."""
    try:
        result_of(future)
    except (DamagedFileError, DiskFullError, OSError):
        raise
    except SocpipeError as error:
        return str(error)
    except Exception as error:  # Another library's words mean little without their type.
        return f"{type(error).__name__}: {error}"
    return None


def a_retry_can_help(_task: object, _run: object, state: State[Any]) -> bool:
    """A network folder can come back and a GPU's memory be freed; bad data stays bad."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, (OSError, _if_imported("torch", "OutOfMemoryError")))


@contextmanager
def task_cluster(settings: Settings) -> Iterator[None]:
    """Inside a flow, send the tasks of `submitting` to Dask, if the settings ask for it.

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


def on_dask() -> Any:
    """The flow's Dask task runner, or None."""
    runner = context.task_runner if (context := FlowRunContext.get()) else None
    return runner if isinstance(runner, _if_imported("prefect_dask", "DaskTaskRunner")) else None


def _if_imported(module: str, name: str) -> Any:
    """A class for `isinstance`, without the wait for a library that nothing has used."""
    return getattr(sys.modules.get(module), name, ())


@contextmanager
def _on_threads(count: int) -> Iterator[Submit]:
    """After an error the tasks under way are waited for. Ctrl-C or a time-out stops them."""
    futures, thread_of, switch_s = list[Any](), dict[UUID, int](), sys.getswitchinterval()

    def note_thread(_task: object, run: Any, _state: object) -> None:
        thread_of[run.id] = threading.get_ident()

    def submit(task: Task[..., Any], *call: Any) -> Any:
        futures.append(runner.submit(task.with_options(on_running=[note_thread]), *call))
        return futures[-1]

    sys.setswitchinterval(_SWITCH_S if count > 1 else switch_s)
    with ThreadPoolTaskRunner[Any](count) as runner:
        try:
            yield submit
        except Exception:
            raise
        except BaseException:
            for future in reversed(futures):  # The last first, so that no freed thread begins one.
                future.wrapped_future.cancel()
                if future.wrapped_future.running() and future.task_run_id in thread_of:
                    thread = ctypes.c_ulong(thread_of[future.task_run_id])
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, _INTERRUPT)
            raise
        finally:
            sys.setswitchinterval(switch_s)


@contextmanager
def _on_workers(runner: Any) -> Iterator[Submit]:
    futures: list[PrefectFuture[Any]] = []

    def submit(*call: Any) -> PrefectFuture[Any]:
        try:
            futures.append(runner.submit(*call))
        except (OSError, ValueError) as error:
            raise SocpipeError(
                f"The Dask cluster cannot be reached: {error}. "
                "Start its scheduler, or change `dask` in socpipe.toml."
            ) from None
        if len(futures) == 1 and not runner.client.nthreads():
            tell("The Dask cluster has no worker yet. Waiting for one.")
        return futures[-1]

    async def send() -> None:
        await asyncio.to_thread(send_records)

    yield submit
    if futures:  # The workers, or a temporary server, may be stopped as soon as this returns.
        with suppress(OSError):
            runner.client.run(send, on_error="ignore")


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask.config
    from distributed import LocalCluster

    threads = str(max(1, (os.cpu_count() or 1) // workers))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    variables = limits | _KEEP_FREED_MEMORY
    spawn_with = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in variables.items()}
    no_pages = {f"distributed.{part}.http.routes": () for part in ("scheduler", "worker")}
    # The flow's own console says what went wrong; the workers' lines would only repeat it.
    quiet = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}
    with (
        environment(limits | quiet),
        dask.config.set({**spawn_with, **no_pages, "distributed.worker.profile.enabled": False}),
        LocalCluster(  # type: ignore[no-untyped-call]
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            security=True,  # Keys for this cluster alone. Whoever gets in can run any code.
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
