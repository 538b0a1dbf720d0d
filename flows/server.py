"""Which Prefect server a flow reports to, and how this user alone gets into one of ours."""

import logging
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from urllib.parse import quote

import httpx
from filelock import FileLock, Timeout

from socpipe.errors import SocpipeError
from socpipe.files import replacing, user_folder, write_private
from socpipe.flows.own_server import PrefectServer
from socpipe.flows.progress import stage
from socpipe.services import environment
from socpipe.storage import Workspace
from socpipe.storage.location import keep_loopback_off_the_proxy

SCRIPT = "variables.ps1" if sys.platform == "win32" else "variables.sh"

_SLOW_IMPORTS = ("socpipe.flows.ingest", "great_expectations", "matplotlib.figure")
# Prefect's background senders log under their bare class names.
_MACHINERY_LOGGERS = ("prefect", "distributed", "EventsWorker", "APILogWorker")


@contextmanager
def prefect_server(
    workspace: Path | str, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[str]:
    """Give the flows called inside a server and a quiet console, and yield the API's address.

    That is `PREFECT_API_URL` where it is set, else the server of a running `socpipe serve`, else
    a temporary one whose history stays on this machine, for `socpipe serve` to show.
    `meanwhile` is called if there is a wait for a server to start.
    """

    def import_ahead() -> None:
        for module in _SLOW_IMPORTS:
            import_module(module)
        meanwhile()

    with ExitStack() as stack:
        configured = configured_api_url()
        if not (url := configured or _served_url(Workspace(workspace))):
            with stage("Starting Prefect"):
                server = own_server(Workspace.create(workspace), meanwhile=import_ahead)
                url = stack.enter_context(server)
        # In this order, the console is still quiet while the last records are sent.
        with _quiet_console(), reporting_to(url, patient=bool(configured)):
            yield url


@contextmanager
def own_server(
    workspace: Workspace,
    port: int = 0,
    temporary: bool = True,
    meanwhile: Callable[[], None] = lambda: None,
) -> Iterator[str]:
    """Yield its API's address. Other commands on the workspace use one that is not temporary."""
    chosen = os.environ.get("PREFECT_HOME")
    home = Path(chosen).absolute() if chosen else workspace.prefect_home
    server = PrefectServer(home, port, temporary)
    with FileLock(home / "start.lock"):  # Two servers must not create the tables at once.
        if not chosen:
            _adopt_history(workspace, home / "prefect.db")
        server.start(meanwhile)
    with ExitStack() as stack:
        stack.callback(server.stop)
        stack.enter_context(letting_in(server, "" if temporary else str(workspace.root), {}))
        yield server.url


@contextmanager
def letting_in(server: PrefectServer, serves: str, variables: Mapping[str, str]) -> Iterator[None]:
    """Keep the ways into a running server in its `access_folder`, for this user alone."""
    folder = access_folder(server.url)
    keep_loopback_off_the_proxy()
    direct = {name: os.environ[name] for name in ("no_proxy", "NO_PROXY") if name in os.environ}
    prefect = {"PREFECT_API_URL": server.url, "PREFECT_API_AUTH_STRING": server.secret}
    variables = {**variables, **direct, **prefect}
    sign_in = f"{server.url.removesuffix('api')}sign-in#{quote(server.secret)}"
    write_private(folder / "sign-in.html", f'<meta http-equiv="refresh" content="0; {sign_in}">')
    write_private(folder / SCRIPT, "\n".join(map(_assignment, variables, variables.values())))
    write_private(folder / "password", server.secret)
    write_private(folder / "workspace", ascii(serves))
    try:
        with FileLock(folder / "running.lock"):
            yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def access_folder(url: str) -> Path:
    return user_folder("state") / "servers" / str(httpx.URL(url).port)


def secret_of(url: str) -> str | None:
    """None unless it is a server that this user has started, and that still runs."""
    if httpx.URL(url).host in ("127.0.0.1", "localhost"):
        with suppress(SocpipeError):  # Without a state folder, this user runs none.
            return _if_running(access_folder(url) / "password")
    return None


def configured_api_url() -> str | None:
    """The server that the environment or the user's Prefect profile names, if it answers."""
    from prefect.settings import get_current_settings

    if url := get_current_settings().api.url:
        from prefect.client.orchestration import get_client

        try:
            with _pointing_at(url, {}), get_client(sync_client=True) as client:
                client.hello()
        except httpx.HTTPError as error:
            status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else 0
            problem = (
                "refuses access. Set PREFECT_API_AUTH_STRING to its USER:PASSWORD"
                if status == httpx.codes.UNAUTHORIZED
                else f"does not answer ({error}). Start it"
            )
            raise SocpipeError(
                without_credentials(f"The Prefect server at {url} {problem}, ")
                + "or unset PREFECT_API_URL to run without one."
            ) from None
    return url


def without_credentials(text: str) -> str:
    """With the USER:PASSWORD@ taken out of every address in it."""
    return re.sub(r"://\S*@", "://", text)


@contextmanager
def reporting_to(url: str, patient: bool = False) -> Iterator[None]:
    """Point this process and its children at a server, and send it every record before leaving.

    Prefect's client gives up on a server after a minute. A `patient` one waits for 15.
    """
    retries = os.environ.get("PREFECT_CLIENT_MAX_RETRIES", "9")
    with _pointing_at(url, {"PREFECT_CLIENT_MAX_RETRIES": retries} if patient else {}):
        try:
            yield
        finally:
            send_records()


@contextmanager
def _pointing_at(url: str, values: dict[str, str]) -> Iterator[None]:
    from prefect import settings

    keep_loopback_off_the_proxy()
    values["PREFECT_API_URL"] = url
    if secret := secret_of(url):
        values["PREFECT_API_AUTH_STRING"] = secret
        # The name localhost may lead to ::1 first, where anyone can listen on the same port.
        values["PREFECT_API_URL"] = str(httpx.URL(url).copy_with(host="127.0.0.1"))
    updates = {getattr(settings, name): value for name, value in values.items()}
    with environment(values), settings.temporary_settings(updates):
        yield


def send_records() -> None:
    """Task runs, events and log lines leave a process in the background. Wait for them."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=60, at_exit=False)
    APILogWorker.drain_all(timeout=60, at_exit=False)


def _assignment(name: str, value: str) -> str:
    """In this system's shell."""
    if sys.platform == "win32":
        return "$env:{} = '{}'".format(name, value.replace("'", "''"))
    return f"export {name}={shlex.quote(value)}" if value else f"unset {name}"


def _served_url(workspace: Workspace) -> str | None:
    for file in user_folder("state").glob("servers/*/workspace"):
        if _if_running(file) == ascii(str(workspace.root)):
            return f"http://127.0.0.1:{file.parent.name}/api"
    return None


def _if_running(file: Path) -> str | None:
    """The text of a file in an access folder. One that was killed has left its port to anyone."""
    with suppress(FileNotFoundError):
        text = file.read_text("utf-8")
        try:
            with FileLock(file.with_name("running.lock"), blocking=False):
                return None
        except Timeout:
            return text
    return None


def _adopt_history(workspace: Workspace, database: Path) -> None:
    """Format 1 kept the database in the workspace. That copy is left as it is."""
    old = workspace.root / "prefect/prefect.db"
    if isinstance(old, Path) and old.exists() and not database.exists():
        with suppress(FileNotFoundError):
            shutil.copyfile(f"{old}-wal", f"{database}-wal")
        with replacing(database) as partial:
            shutil.copyfile(old, partial)


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Prefect's log lines still reach the server, and the console if the user set their level."""
    import prefect.main  # noqa: F401  (it installs the console's handler)
    from prefect.logging.handlers import PrefectConsoleHandler

    def wanted(record: logging.LogRecord) -> bool:
        machinery = record.name.startswith(_MACHINERY_LOGGERS)
        return "PREFECT_LOGGING_LEVEL" in os.environ or not machinery

    with ExitStack() as stack:
        for handler in logging.getLogger().handlers:
            if isinstance(handler, PrefectConsoleHandler):
                handler.addFilter(wanted)
                stack.callback(handler.removeFilter, wanted)
        yield
