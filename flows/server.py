"""Which Prefect server a flow reports to: the user's, `socpipe serve`'s, or one of its own."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

import httpx

from socpipe.errors import SocpipeError
from socpipe.flows.own_server import NO_TELEMETRY, answers, own_server, served_url
from socpipe.flows.progress import stage
from socpipe.storage import Workspace

_SLOW_IMPORTS = ("socpipe.flows.ingest", "great_expectations")
# Prefect's background senders log under their bare class names.
_MACHINERY_LOGGERS = ("prefect", "distributed", "EventsWorker", "APILogWorker")


@contextmanager
def prefect_server(workspace: Path | str) -> Iterator[str]:
    """Give the flows called inside a server and a quiet console, and yield the API's address.

    That is `PREFECT_API_URL` where it is set, else the server of a running `socpipe serve`, else
    a temporary one whose history stays on this machine, for `socpipe serve` to show.
    """
    with server_for_command(workspace) as url:
        yield url


@contextmanager
def server_for_command(
    workspace: Path | str, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[str]:
    """`meanwhile` is called if there is a wait for a server to start."""

    def import_ahead() -> None:
        for module in _SLOW_IMPORTS:
            import_module(module)
        meanwhile()

    with ExitStack() as stack:
        stack.enter_context(environment(NO_TELEMETRY))
        url = configured_api_url()
        if url:
            stack.enter_context(waiting_out_outages())
        elif (served := served_url(Workspace(workspace))) and answers(served):
            url = served
        if url is None:
            with stage("Starting Prefect"):
                server = own_server(Workspace.create(workspace), meanwhile=import_ahead)
                url = stack.enter_context(server)
        # In this order, the console is still quiet while the last records are sent.
        stack.enter_context(_quiet_console())
        stack.enter_context(reporting_to(url))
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
                without_credentials(f"The Prefect server at {url} does not answer ({error}). ")
                + "Start it, or unset PREFECT_API_URL to run without one."
            ) from None
    return url


def without_credentials(text: str) -> str:
    """With the USER:PASSWORD@ taken out of every address in it."""
    return re.sub(r"://\S*@", "://", text)


@contextmanager
def reporting_to(url: str) -> Iterator[None]:
    """Point this process and its children at a server, and send it every record before leaving."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with environment({"PREFECT_API_URL": url}), temporary_settings({PREFECT_API_URL: url}):
        try:
            yield
        finally:
            send_records()


@contextmanager
def waiting_out_outages() -> Iterator[None]:
    """Prefect's client gives up on a server after a minute. Wait a quarter of an hour instead."""
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    retries = os.environ.get("PREFECT_CLIENT_MAX_RETRIES", "9")
    with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: int(retries)}):
        yield


def send_records() -> None:
    """Task runs, events and log lines leave a process in the background. Wait for them."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=60, at_exit=False)
    APILogWorker.drain_all(timeout=60, at_exit=False)


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """None unsets a variable."""

    def assign(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Prefect's log lines still reach the server, and the console if the user set their level."""
    import prefect.main  # noqa: F401  (it installs the console's handler)
    from prefect.logging.handlers import PrefectConsoleHandler

    def wanted(record: logging.LogRecord) -> bool:
        machinery = record.name.startswith(_MACHINERY_LOGGERS)
        return "PREFECT_LOGGING_LEVEL" in os.environ or not machinery

    consoles = [h for h in logging.getLogger().handlers if isinstance(h, PrefectConsoleHandler)]
    for console in consoles:
        console.addFilter(wanted)
    try:
        yield
    finally:
        for console in consoles:
            console.removeFilter(wanted)
