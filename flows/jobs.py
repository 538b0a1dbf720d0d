"""A flow's tasks as a graph of jobs, on this machine's threads or on the cluster that `dask` names.

Threads will do, since compiled steps, NumPy and torch all work without Python's lock.
"""

import asyncio
import ctypes
import logging
import os
import sys
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from graphlib import TopologicalSorter
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from prefect import State, Task
from prefect.context import FlowRunContext

from socpipe.errors import DiskFullError, SocpipeError, UsageError
from socpipe.flows.progress import tell
from socpipe.flows.server import environment, reporting_to, send_records
from socpipe.settings import Settings
from socpipe.storage import DamagedFileError

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")
Call = tuple[Task[..., Result], Mapping[str, Any]]
_Start = Callable[[Call[Any], Callable[[object], None]], None]
"""Begins a call, and later hands its outcome to the function that it is given."""

# A network takes Python's lock thousands of times a second, and would wait 5 ms for each.
_SWITCH_S = 2e-4
_STOP_S = 10
_THREAD_LIMITS = ("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Dask has glibc return freed memory at once. Each large array then faults its pages in anew,
# which doubles the time of a fit.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "256000000", "MALLOC_MMAP_THRESHOLD_": "32000000"}


def run_jobs(
    needs: Mapping[Key, Collection[Key]],
    call_of: Callable[[Key], Call[Result] | None],
    most_threads: int = 1,
) -> Iterator[tuple[Key, Result | Exception]]:
    """Each job's result or error, as it ends. Of the jobs that are ready, the earliest begins.

    `call_of` is asked once a job's needs have been yielded, and gives None to skip the job.
    A failing disk is no one job's error, so it is raised.
    """
    dask, cores = on_dask(), getattr(os, "sched_getaffinity", None)
    threads = min(most_threads, len(cores(0)) if cores else os.cpu_count() or 1)
    places, position = len(needs) if dask else threads, {key: n for n, key in enumerate(needs)}
    graph, ready, under_way = TopologicalSorter(needs), list[Key](), 0
    ended = SimpleQueue[tuple[Key, Any]]()
    graph.prepare()
    with _on_workers(dask) if dask else _on_threads(threads) as start:
        while graph.is_active():
            ready = sorted([*ready, *graph.get_ready()], key=position.__getitem__)
            if ready and under_way < places:
                if call := call_of(key := ready.pop(0)):
                    start(call, partial(lambda key, outcome: ended.put((key, outcome)), key))
                    under_way += 1
                else:
                    graph.done(key)
                continue
            try:
                key, outcome = ended.get(timeout=1)  # Briefly, so that a time-out can reach us.
            except Empty:
                continue
            is_stop = isinstance(outcome, BaseException) and not isinstance(outcome, Exception)
            if is_stop or isinstance(outcome, DamagedFileError | DiskFullError | OSError):
                raise outcome
            yield key, outcome
            graph.done(key)
            under_way -= 1


def run_each(
    task: Task[..., Result], calls: Sequence[Mapping[str, Any]]
) -> Iterator[tuple[int, Result | Exception]]:
    """Calls that need no other, by their position. Without Dask they run one by one."""
    return run_jobs(dict.fromkeys(range(len(calls)), ()), lambda number: (task, calls[number]))


def a_retry_can_help(_task: object, _run: object, state: State[Any]) -> bool:
    """A network folder can come back and a GPU's memory be freed; bad data stays bad."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, (OSError, _if_imported("torch", "OutOfMemoryError")))


def cause_of(error: Exception) -> str:
    """Our own errors are whole sentences; another library's mean little without their type."""
    return str(error) if isinstance(error, SocpipeError) else f"{type(error).__name__}: {error}"


@contextmanager
def task_cluster(settings: Settings) -> Iterator[None]:
    """Inside a flow, send the tasks of `run_jobs` to Dask, if the settings ask for it.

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


def _outcome(work: Callable[[], object]) -> object:
    try:
        return work()
    except BaseException as error:
        return error


@contextmanager
def _on_threads(count: int) -> Iterator[_Start]:
    """After an error the threads are waited for. After Ctrl-C or a time-out they are stopped."""
    threads, switch_s = list[threading.Thread](), sys.getswitchinterval()

    def work(call: Call[Any], end: Callable[[object], None]) -> None:
        end(_outcome(partial(call[0], **call[1])))

    def start(*job: Any) -> None:
        threads.append(threading.Thread(target=copy_context().run, args=(work, *job), daemon=True))
        threads[-1].start()

    sys.setswitchinterval(_SWITCH_S if count > 1 else switch_s)
    try:
        yield start if count > 1 else work
    except BaseException as error:
        # A thread that is still in torch when Python exits would abort the process.
        for thread in threads:
            if thread.is_alive() and not isinstance(error, Exception):
                stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(KeyboardInterrupt)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(*stop)
        for thread in threads:
            thread.join(None if isinstance(error, Exception) else _STOP_S)
        raise
    finally:
        sys.setswitchinterval(switch_s)


@contextmanager
def _on_workers(runner: Any) -> Iterator[_Start]:
    futures = []

    def start(call: Call[Any], end: Callable[[object], None]) -> None:
        try:
            futures.append(call[0].submit(**call[1]))
        except (OSError, ValueError) as error:
            raise SocpipeError(
                f"The Dask cluster cannot be reached: {error}. "
                "Start its scheduler, or change `dask` in socpipe.toml."
            ) from None
        futures[-1].add_done_callback(lambda future: end(_outcome(future.result)))
        if len(futures) == 1 and not runner.client.nthreads():
            tell("The Dask cluster has no worker yet. Waiting for one.")

    async def send() -> None:
        await asyncio.to_thread(send_records)

    yield start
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
