"""Start and stop a Prefect server on loopback, with its database on this machine."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from socpipe.errors import DiskFullError, SocpipeError
from socpipe.files import is_disk_full, replacing
from socpipe.flows.services import responds
from socpipe.storage import Workspace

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
def own_server(
    workspace: Workspace,
    port: int = 0,
    temporary: bool = True,
    meanwhile: Callable[[], None] = lambda: None,
) -> Iterator[str]:
    """Yield its API's address. A temporary server has no UI and runs no schedules."""
    home = Path(os.environ.get("PREFECT_HOME") or workspace.prefect_home)
    home.mkdir(parents=True, exist_ok=True)
    log_path = home / "server.log"
    settings = server_settings(home)
    if temporary:
        settings["PREFECT_API_BLOCKS_REGISTER_ON_START"] = "false"
        settings["PREFECT_SERVER_UI_ENABLED"] = "false"
    kind = "temporary" if temporary else "full"
    with ExitStack() as stack:
        log = stack.enter_context(log_path.open("ab"))
        # Two servers must not create the database's tables at once.
        with FileLock(home / "start.lock"):
            _adopt_history(workspace, home)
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
            meanwhile()
            url = _wait_until_up(process, log_path)
        yield url


def server_settings(home: Path) -> dict[str, str]:
    # Prefect would unpack its UI into its own folder, which may be read-only.
    ui = {
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
    }
    return {**_KEEP_TASK_RECORDS, **ui, **os.environ, **NO_TELEMETRY, "PREFECT_HOME": str(home)}


@contextmanager
def served_at(workspace: Workspace, url: str) -> Iterator[None]:
    """Tell other commands on this machine where `socpipe serve` has its server."""
    workspace.prefect_home.mkdir(parents=True, exist_ok=True)
    (workspace.prefect_home / "served-url").write_text(url)
    with FileLock(workspace.prefect_home / "served.lock"):
        yield


def served_url(workspace: Workspace) -> str | None:
    if (address := workspace.prefect_home / "served-url").exists():
        try:
            with FileLock(workspace.prefect_home / "served.lock", blocking=False):
                return None
        except Timeout:
            return address.read_text()
    return None


def answers(url: str) -> bool:
    return responds(f"{url}/health")


def _adopt_history(workspace: Workspace, home: Path) -> None:
    """Format 1 kept the database in the workspace. That copy is left as it is."""
    old, new = workspace.store.path("prefect/prefect.db"), home / "prefect.db"
    if (
        home != workspace.prefect_home
        or new.exists()
        or not (isinstance(old, Path) and old.exists())
    ):
        return
    with suppress(FileNotFoundError):
        shutil.copyfile(f"{old}-wal", f"{new}-wal")
    with replacing(new) as partial:
        shutil.copyfile(old, partial)


def _wait_until_up(process: subprocess.Popen[str], log_path: Path) -> str:
    assert process.stdout
    port = process.stdout.readline().strip()
    url = f"http://127.0.0.1:{port}/api"
    deadline = time.monotonic() + _START_TIMEOUT_S
    while port and process.poll() is None and time.monotonic() < deadline:
        if answers(url):
            return url
        time.sleep(0.1)
    try:
        # A full disk has no room for the server's last words either.
        with log_path.open("ab") as log:
            log.write(b"\n" * 4096)
    except OSError as error:
        if is_disk_full(error):
            raise DiskFullError(log_path.parent) from None
    raise SocpipeError(
        f"The Prefect server did not start; {log_path} says why. If its database is damaged, "
        f"delete {log_path.with_name('prefect.db')}, which holds only the history of runs."
    )


def _stop(process: subprocess.Popen[str]) -> None:
    try:
        process.communicate(timeout=60)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
