"""Programs that socpipe starts and stops, such as the MinIO and PostgreSQL of `socpipe stack`.

A server listens on loopback only, and needs a secret. It gets that from its environment or a
private file, since any user can read a command line.
"""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import httpx
import psutil
from tenacity import RetryError, Retrying, retry_if_not_result, wait_fixed

from socpipe.errors import SocpipeError, UsageError
from socpipe.files import naming_a_full_disk, write_private

BUCKET = "lab"
_START_TIMEOUT_S = 300
_STOP_TIMEOUT_S = 60
# Without these, a program on Windows cannot open a socket or find its libraries.
_ESSENTIALS = {name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ}

# Ctrl-C is kept from a service: the flow still needs it, to record that it was stopped.
if sys.platform == "win32":
    _OWN_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    _INTERRUPT = signal.CTRL_BREAK_EVENT
else:
    _OWN_GROUP = {"start_new_session": True}
    _INTERRUPT = signal.SIGINT


class Service:
    """A program with a private folder and a log, which is stopped with all that it has started."""

    _remedy = ""

    def __init__(
        self,
        command: Sequence[str | Path],
        folder: Path,
        variables: Mapping[str, str],
        is_up: Callable[[], bool] = lambda: True,
        **options: Any,
    ) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder, self.log_path = folder, folder / "socpipe.log"
        self._is_up = is_up
        self._options = {"args": command, "env": variables, "cwd": folder, **_OWN_GROUP, **options}

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def start(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        with self.log_path.open("ab") as log:
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._process: subprocess.Popen[bytes] = subprocess.Popen(**streams | self._options)
        try:
            meanwhile()
            # A full disk has no room for a service's last words either.
            with naming_a_full_disk(self.folder):
                Retrying(
                    retry=retry_if_not_result(bool),
                    wait=wait_fixed(0.1),
                    stop=self._has_failed,
                )(self._is_up)
        except BaseException as error:
            self.kill()
            if isinstance(error, RetryError):
                cause = f"A server did not start; {self.log_path} says why.{self._remedy}"
                raise SocpipeError(cause) from None
            raise

    def _has_failed(self, waiting: Any) -> bool:
        return not self.is_running or waiting.seconds_since_start > _START_TIMEOUT_S

    def stop(self) -> None:
        """One that is given a pipe as its input stops when that closes."""
        try:
            if self._process.stdin is None:
                self._process.send_signal(_INTERRUPT)
            self._process.communicate(timeout=_STOP_TIMEOUT_S)
        except (subprocess.TimeoutExpired, OSError):
            self.kill()

    def kill(self) -> None:
        """As a power cut would. A worker's runs have process groups of their own."""
        if self.is_running:
            parent = psutil.Process(self._process.pid)
            for process in [parent, *parent.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self._process.wait()


def minio(folder: Path) -> tuple[Service, dict[str, str]]:
    """The server, with a bucket `lab`, and the variables by which a client reaches it."""
    program = _program("minio", "micromamba install -c conda-forge minio-server")
    port, secret = _port_and_secret(folder)
    (folder / "data" / BUCKET).mkdir(parents=True, exist_ok=True)
    url = f"http://127.0.0.1:{port}"
    settings = {
        "MINIO_ROOT_USER": "socpipe",
        "MINIO_ROOT_PASSWORD": secret,
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "HOME": str(folder),
    }
    client = {
        "AWS_ENDPOINT_URL": url,
        "AWS_ENDPOINT_URL_S3": url,
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "socpipe",
        "AWS_SECRET_ACCESS_KEY": secret,
    }
    command = [str(program), "server", "--quiet", "--address", f"127.0.0.1:{port}", "data"]
    ready = f"{url}/minio/health/cluster"
    return Service(command, folder, _ESSENTIALS | settings, lambda: responds(ready)), client


def postgresql(folder: Path) -> tuple[Service, str]:
    """The server, and the address of its database, as Prefect takes it."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    initdb = debian[-1] if debian else _program("initdb", "apt install postgresql").resolve()
    port, secret = _port_and_secret(folder)
    # PostgreSQL refuses to run as root.
    user = "nobody" if sys.platform != "win32" and os.geteuid() == 0 else None
    if not (folder / "data" / "PG_VERSION").exists():
        if user:
            for path in (folder, folder / "secret"):
                shutil.chown(path, user)
        options = ["-D", "data", "-U", "prefect", "-E", "UTF8"]
        options += ["--auth=scram-sha-256", "--pwfile=secret"]
        made = subprocess.run([initdb, *options], cwd=folder, user=user, capture_output=True)
        if made.returncode:
            raise SocpipeError(f"PostgreSQL cannot use {folder}: {made.stderr.decode().strip()}")
    where = ["-h", "127.0.0.1", "-p", port]

    def is_up() -> bool:
        ask = [str(initdb.with_stem("pg_isready")), "-q", "-U", "prefect", *where]
        return subprocess.run(ask).returncode == 0

    command = [str(initdb.with_stem("postgres")), "-D", "data", "-k", "", *where]
    url = f"postgresql+asyncpg://prefect:{secret}@127.0.0.1:{port}/postgres"
    return Service(command, folder, _ESSENTIALS, is_up, user=user), url


def responds(url: str) -> bool:
    try:
        return httpx.get(url, timeout=10, trust_env=False).is_success
    except httpx.HTTPError:
        return False


def free_port(wanted: int = 0) -> int:
    try:
        with socket.create_server(("127.0.0.1", wanted)) as listener:
            return int(listener.getsockname()[1])
    except OSError as error:
        raise SocpipeError(
            f"Port {wanted} cannot be used ({os.strerror(error.errno or 0)}). Choose another with "
            "--port, or set PREFECT_API_URL if a Prefect server is running there."
        ) from None


def _port_and_secret(folder: Path) -> tuple[str, str]:
    """They stay the same from one start to the next."""
    for name, make in {"port": free_port, "secret": secrets.token_hex}.items():
        if not (folder / name).exists():
            write_private(folder / name, str(make()))
    return (folder / "port").read_text(), (folder / "secret").read_text()


def _program(name: str, how_to_install: str) -> Path:
    if found := shutil.which(name):
        return Path(found)
    raise UsageError(f"There is no `{name}` on the PATH. Install it, as by `{how_to_install}`.")


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """An empty value unsets a variable."""

    def assign(values: Mapping[str, str]) -> None:
        for name, value in values.items():
            if value:
                os.environ[name] = value
            else:
                os.environ.pop(name, None)

    before = {name: os.environ.get(name, "") for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)
