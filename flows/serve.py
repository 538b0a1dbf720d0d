"""The server, the schedules and a worker for each pool, on one machine."""

import asyncio
import os
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress

from prefect.workers.process import ProcessWorker

from socpipe.errors import SocpipeError
from socpipe.flows.deployments import WORK_POOLS, write_deployments
from socpipe.flows.own_server import NO_TELEMETRY, own_server, served_at
from socpipe.flows.registering import check_deployments_are_for, register
from socpipe.flows.server import configured_api_url, environment, reporting_to, waiting_out_outages
from socpipe.flows.upkeep import close_interrupted_runs, start_now
from socpipe.storage import Workspace


def serve(workspace: Workspace, port: int, on_ready: Callable[[str], None]) -> None:
    """Run until Ctrl-C or SIGTERM. With `PREFECT_API_URL` set, that server is used."""
    write_deployments(workspace)
    check_deployments_are_for(workspace)

    def refuse() -> None:
        raise SocpipeError(f"`socpipe serve` is already running on {workspace.root}.")

    with ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.enter_context(workspace.store.lock("serve", on_wait=refuse))
        stack.enter_context(environment(NO_TELEMETRY))
        stack.enter_context(terminate_as_interrupt())
        url = shared_url = configured_api_url()
        if url is None:
            check_port_is_free(port)
            url = stack.enter_context(own_server(workspace, port, temporary=False))
            stack.enter_context(served_at(workspace, url))
        stack.enter_context(reporting_to(url))
        stack.enter_context(waiting_out_outages() if shared_url else nullcontext())
        register(workspace)
        # On a shared server, what is under way may be another machine's work.
        if not shared_url and "retrain" in close_interrupted_runs(workspace):
            start_now(workspace, "retrain")
        start_now(workspace, "ingest")
        on_ready(url.removesuffix("/api"))
        asyncio.run(_work())


async def _work() -> None:
    async with asyncio.TaskGroup() as group:
        for pool in WORK_POOLS:
            worker = ProcessWorker(pool, name=f"{socket.gethostname()} {os.getpid()} {pool}")
            group.create_task(worker.start(printer=lambda *_: None))


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    before = signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    # A shell ignores SIGINT for what it starts in the background.
    before_interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        signal.signal(signal.SIGINT, before_interrupt)


def check_port_is_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise SocpipeError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Choose another with "
            "--port, or set PREFECT_API_URL if a Prefect server is running there."
        ) from None
