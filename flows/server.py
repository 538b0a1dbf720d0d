"""Which Prefect server a flow reports to: the user's, `socpipe serve`'s, or one of its own."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx

from socpipe.errors import SocpipeError
from socpipe.workspace import Workspace

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
# By default the server stores task records one by one, and drops its backlog when it stops.
# With a batch that never fills it stores them once a second, and the rest as it stops.
_KEEP_TASK_RECORDS = {
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "1000000",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}
_START_TIMEOUT_S = 300


@contextmanager
def prefect_server(workspace: Path | str) -> Iterator[str]:
    """Give the flows called inside a server and a quiet console, and yield the API's address.

    That is `PREFECT_API_URL` where it is set, else the server of a running `socpipe serve`, else
    a temporary one whose history stays in the workspace, for `socpipe serve` to show.
    """
    place = Workspace.create(workspace)
    with ExitStack() as stack:
        stack.enter_context(environment(NO_TELEMETRY))
        url = configured_api_url()
        if url is None and (served := place.served_url()) and _answers(served):
            url = served
        if url is None:
            url = stack.enter_context(own_server(place))
        stack.enter_context(reporting_to(url))
        stack.enter_context(_quiet_console())
        yield url


def configured_api_url() -> str | None:
    """The server that the environment or the user's Prefect profile names, if it answers."""
    from prefect.client.orchestration import get_client
    from prefect.settings import get_current_settings

    url = get_current_settings().api.url
    if url:
        try:
            with get_client(sync_client=True) as client:
                client.hello()
        except httpx.HTTPError as error:
            raise SocpipeError(
                f"The Prefect server at {url} does not answer ({error}). "
                "Start it, or unset PREFECT_API_URL to run without one."
            ) from None
    return url


@contextmanager
def own_server(workspace: Workspace, port: int = 0, temporary: bool = True) -> Iterator[str]:
    """Start a server. A temporary one has no UI and runs no schedules."""
    home = Path(os.environ.get("PREFECT_HOME") or workspace.prefect_home)
    home.mkdir(parents=True, exist_ok=True)
    log_path = home / "server.log"
    settings = {**_KEEP_TASK_RECORDS, **os.environ, **NO_TELEMETRY, "PREFECT_HOME": str(home)}
    if temporary:
        settings["PREFECT_API_BLOCKS_REGISTER_ON_START"] = "false"
    kind = "temporary" if temporary else "full"
    with ExitStack() as stack:
        log = stack.enter_context(log_path.open("ab"))
        # Two servers must not create the database's tables at once.
        with workspace.store.lock("server-start"):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "socpipe.flows.server_process", str(port), kind],
                env=settings,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                # Ctrl-C is for the flow, which needs the server to record that it was stopped.
                start_new_session=True,
            )
            stack.callback(_stop, process)
            url = _wait_until_up(process, log_path)
        yield url


@contextmanager
def reporting_to(url: str) -> Iterator[None]:
    """Point this process and its children at a server, and send it every record before leaving."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with environment({"PREFECT_API_URL": url}), temporary_settings({PREFECT_API_URL: url}):
        try:
            yield
        finally:
            EventsWorker.drain_all(timeout=60, at_exit=False)
            APILogWorker.drain_all(timeout=60, at_exit=False)


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Prefect's log lines still reach the server, and the console if the user set their level."""
    import prefect.main  # noqa: F401  (it installs the console's handler)
    from prefect.logging.handlers import PrefectConsoleHandler

    def wanted(record: logging.LogRecord) -> bool:
        return "PREFECT_LOGGING_LEVEL" in os.environ or not record.name.startswith("prefect")

    consoles = [h for h in logging.getLogger().handlers if isinstance(h, PrefectConsoleHandler)]
    for console in consoles:
        console.addFilter(wanted)
    try:
        yield
    finally:
        for console in consoles:
            console.removeFilter(wanted)


def _wait_until_up(process: subprocess.Popen[str], log_path: Path) -> str:
    assert process.stdout
    url = f"http://127.0.0.1:{process.stdout.readline().strip()}/api"
    deadline = time.monotonic() + _START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < deadline:
        if _answers(url):
            return url
        time.sleep(0.1)
    last_words = log_path.read_text(errors="replace").strip().rpartition("\n")[2]
    raise SocpipeError(f"The Prefect server did not start: {last_words} (more in {log_path}).")


def _answers(url: str) -> bool:
    try:
        return httpx.get(f"{url}/health", timeout=10, trust_env=False).is_success
    except httpx.HTTPError:
        return False


def _stop(process: subprocess.Popen[str]) -> None:
    try:
        process.communicate(timeout=60)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
