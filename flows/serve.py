"""Deployments at work on one machine, with one server or with a team's whole set-up."""

import asyncio
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from prefect.workers.process import ProcessWorker

from socpipe.errors import SocpipeError, UsageError
from socpipe.flows.deployments import WORK_POOLS, write_checked_deployments
from socpipe.flows.own_server import PrefectServer
from socpipe.flows.registering import register
from socpipe.flows.server import configured_api_url, letting_in, own_server, reporting_to
from socpipe.flows.upkeep import close_interrupted_runs, deployments_of, start_now
from socpipe.logs import find_logs
from socpipe.pipeline.setup import demo_settings, write_settings
from socpipe.services import BUCKET, Service, environment, free_port, minio, postgresql
from socpipe.settings import load_settings
from socpipe.storage import Store, Url, Workspace

WORKSPACE = Url(f"s3://{BUCKET}/cell")
INBOX = Url(f"s3://{BUCKET}/inbox")


def serve(workspace: Workspace, port: int, on_ready: Callable[[str], None]) -> None:
    """Run until Ctrl-C or SIGTERM. With `PREFECT_API_URL` set, that server is used."""
    write_checked_deployments(workspace)

    def refuse() -> None:
        raise SocpipeError(f"`socpipe serve` is already running on {workspace.root}.")

    with until_interrupted(), ExitStack() as stack:
        stack.enter_context(workspace.store.lock("serve", on_wait=refuse))
        shared_url = configured_api_url()
        url = shared_url or stack.enter_context(own_server(workspace, free_port(port), False))
        stack.enter_context(reporting_to(url, patient=bool(shared_url)))
        register(workspace)
        # On a shared server, what is under way may be another machine's work.
        if not shared_url and "retrain" in close_interrupted_runs(workspace):
            start_now(workspace, "retrain")
        start_now(workspace, "ingest")
        queues = {(d.work_pool_name, d.work_queue_name) for d in deployments_of(workspace).values()}
        on_ready(url)
        asyncio.run(_work(queues))


async def _work(queues: set[tuple[str | None, str | None]]) -> None:
    """Only these queues of each pool: the others hold other workspaces' runs."""
    async with asyncio.TaskGroup() as group:
        for pool in WORK_POOLS:
            if names := [name or "default" for of_pool, name in queues if of_pool == pool]:
                worker = ProcessWorker(pool, names, f"{socket.gethostname()} {os.getpid()} {pool}")
                group.create_task(worker.start(printer=lambda *_: None))


@contextmanager
def until_interrupted() -> Iterator[None]:
    before = signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    # A shell ignores SIGINT for what it starts in the background.
    before_interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)
        signal.signal(signal.SIGINT, before_interrupt)


def try_stack(
    folder: Path,
    port: int,
    logs: Sequence[Path],
    capacity_ah: float | None,
    on_ready: Callable[[str], None],
    warn: Callable[[str], None],
) -> None:
    """Run until Ctrl-C or SIGTERM. A new stack that is given no `logs` takes simulated ones."""
    from socpipe.simulation import write_demo_logs

    is_new, found = not (folder / "minio/data" / BUCKET / WORKSPACE.key).exists(), find_logs(logs)
    settings = {"capacity_ah": capacity_ah} if logs else demo_settings()
    if is_new:
        load_settings(None, **settings).rated_capacity_ah()
    with until_interrupted(), running_stack(folder.absolute(), port, **settings) as stack:
        if logs and stack.workspace.settings().simulated:
            raise UsageError(f"The stack in {folder} holds simulated logs. Give another --folder.")
        if is_new and not logs:
            write_demo_logs(folder / "simulated")
            found = find_logs([folder / "simulated"])
        Store.at(INBOX).write_each({log.name: log.path for log in found})
        start_now(stack.workspace, "ingest")
        on_ready(stack.api_url)
        while True:
            time.sleep(5)
            for name, service in stack.services.items():
                if not service.is_running:
                    warn(f"{name} stopped, and is started again. Its log is {service.log_path}.")
                    service.start()


class Stack(NamedTuple):
    workspace: Workspace
    api_url: str
    services: dict[str, Service]


@contextmanager
def running_stack(folder: Path, port: int, **settings: object) -> Iterator[Stack]:
    """PostgreSQL, Prefect, MinIO, and a worker for each pool. What they store outlives them.

    Each has a folder of its own and reaches the others only over loopback, as it would over a
    network. `settings` go into a new workspace's `socpipe.toml`.
    """
    port = free_port(port)
    store, variables = minio(folder / "minio")
    others = ["AWS_SESSION_TOKEN", *(name for name in os.environ if name.startswith("AWS_"))]
    variables = dict.fromkeys(others, "") | variables
    database, address = postgresql(folder / "postgresql")
    server = PrefectServer(
        folder / "prefect", port, False, PREFECT_SERVER_DATABASE_CONNECTION_URL=address
    )
    services = {"minio": store, "postgresql": database, "prefect": server}
    with ExitStack() as stack:
        for service in services.values():
            stack.enter_context(service)
        stack.enter_context(letting_in(server, "", variables))
        stack.enter_context(environment(variables))
        stack.enter_context(reporting_to(server.url, patient=True))
        workspace = Workspace.create(WORKSPACE)
        write_settings(workspace, watch=[INBOX], settle_s=0.0, **settings)
        register(workspace)
        close_interrupted_runs(workspace)
        services |= {pool: stack.enter_context(_worker(pool, folder / pool)) for pool in WORK_POOLS}
        yield Stack(workspace, server.url, services)


def _worker(pool: str, folder: Path) -> Service:
    own = {
        "PREFECT_HOME": str(folder / "prefect"),
        "TMPDIR": str(folder),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "XDG_STATE_HOME": str(folder / "state"),
    }
    options = ["--pool", pool, "--type", "process", "--install-policy", "never"]
    command = [sys.executable, "-m", "prefect", "worker", "start", *options]
    return Service(command, folder, os.environ | own)
