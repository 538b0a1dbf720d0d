"""MinIO and PostgreSQL on loopback, for trying a team's set-up on one machine, and for tests."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import httpx
import psutil

from socpipe.errors import SocpipeError, UsageError

BUCKET = "lab"
_START_TIMEOUT_S = 120


class Service:
    """A program with a log of its own, which is stopped together with all that it has started."""

    def __init__(
        self,
        command: Sequence[str | Path],
        folder: Path,
        variables: Mapping[str, str],
        is_up: Callable[[], bool] = lambda: True,
        user: str | None = None,
    ) -> None:
        self.folder = folder
        self._is_up = is_up
        self._options: dict[str, Any] = {"args": command, "env": variables, "user": user}
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        log_path = self.folder / "log.txt"
        with log_path.open("ab") as log:
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._process = subprocess.Popen(
                **self._options, **streams, cwd=self.folder, start_new_session=True
            )
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        try:
            while not self._is_up():
                if not self.is_running or time.monotonic() > deadline_s:
                    raise SocpipeError(f"{self.folder.name} did not start; {log_path} says why.")
                time.sleep(0.1)
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        if self._process and self.is_running:
            self._process.send_signal(signal.SIGINT)
            try:
                self._process.wait(30)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self) -> None:
        """As a power cut would. A worker's runs have process groups of their own."""
        if self._process and self.is_running:
            descendants = psutil.Process(self._process.pid).children(recursive=True)
            self._process.kill()
            for process in descendants:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self._process.wait()


def minio(folder: Path) -> tuple[Service, dict[str, str]]:
    """The server, with a bucket `lab`, and the variables by which a client reaches it."""
    program = _program("minio", "micromamba install -c conda-forge minio-server")
    (folder / "data" / BUCKET).mkdir(parents=True, exist_ok=True)
    address = f"127.0.0.1:{kept(folder / 'port', free_port)}"
    secret = kept(folder / "secret", secrets.token_hex)
    settings = {
        "MINIO_ROOT_USER": "socpipe",
        "MINIO_ROOT_PASSWORD": secret,
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "HOME": str(folder),
    }
    client = {
        "AWS_ENDPOINT_URL": f"http://{address}",
        "AWS_ENDPOINT_URL_S3": f"http://{address}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "socpipe",
        "AWS_SECRET_ACCESS_KEY": secret,
    }
    command = [str(program), "server", "--quiet", "--address", address, "data"]
    ready = f"http://{address}/minio/health/cluster"
    return Service(command, folder, settings, lambda: responds(ready)), client


def postgresql(folder: Path) -> tuple[Service, str]:
    """The server, and the address of its database, as Prefect takes it."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    initdb = debian[-1] if debian else _program("initdb", "apt install postgresql").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    port, secret = kept(folder / "port", free_port), kept(folder / "secret", secrets.token_hex)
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
        ask = [str(initdb.with_name("pg_isready")), "-q", "-U", "prefect", *where]
        return subprocess.run(ask).returncode == 0

    command = [str(initdb.with_name("postgres")), "-D", "data", "-k", "", *where]
    url = f"postgresql+asyncpg://prefect:{secret}@127.0.0.1:{port}/postgres"
    return Service(command, folder, {}, is_up, user), url


def responds(url: str) -> bool:
    try:
        return httpx.get(url, timeout=10, trust_env=False).is_success
    except httpx.HTTPError:
        return False


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def kept(path: Path, make: Callable[[], object]) -> str:
    """A value that stays the same from one start to the next, in a file for its owner alone."""
    if not path.exists():
        path.touch(mode=0o600)
        path.write_text(str(make()))
    return path.read_text()


def _program(name: str, how_to_install: str) -> Path:
    if found := shutil.which(name):
        return Path(found)
    raise UsageError(f"There is no `{name}` on the PATH. Install it, as by `{how_to_install}`.")
