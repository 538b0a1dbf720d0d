"""A team's whole set-up on one machine: PostgreSQL, Prefect, MinIO, and a worker for each pool.

Each part has a folder of its own and reaches the others only over loopback, as it would over a
network. So the workers share nothing but the server and the bucket.
"""

import os
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from socpipe.flows.deployments import WORK_POOLS
from socpipe.flows.own_server import NO_TELEMETRY, answers, server_settings
from socpipe.flows.registering import register
from socpipe.flows.server import environment, reporting_to
from socpipe.flows.services import BUCKET, Service, minio, postgresql
from socpipe.flows.upkeep import close_interrupted_runs
from socpipe.logs import FoundLog
from socpipe.pipeline.settings_file import write_settings
from socpipe.storage import Store, Url, Workspace

WORKSPACE = Url(f"s3://{BUCKET}/cell")
INBOX = Url(f"s3://{BUCKET}/inbox")

_PREFECT = [sys.executable, "-m", "prefect"]


@dataclass(frozen=True)
class Stack:
    workspace: Workspace
    api_url: str
    services: dict[str, Service]
    variables_path: Path
    """A shell script that points a terminal at this stack."""


@contextmanager
def running_stack(folder: Path, port: int, **settings: object) -> Iterator[Stack]:
    """`settings` go into a new workspace's `socpipe.toml`. What is stored outlives the stack."""
    store, variables = minio(folder / "minio")
    database, database_url = postgresql(folder / "postgresql")
    api_url = f"http://127.0.0.1:{port}/api"
    variables |= {**NO_TELEMETRY, "PREFECT_API_URL": api_url}
    server = Service(
        [*_PREFECT, "server", "start", "--host", "127.0.0.1", "--port", str(port)],
        folder / "prefect",
        server_settings(folder / "prefect")
        | {"PREFECT_API_URL": api_url, "PREFECT_SERVER_DATABASE_CONNECTION_URL": database_url},
        lambda: answers(api_url),
    )
    workers = {pool: _worker(pool, folder / pool, variables) for pool in WORK_POOLS}
    with ExitStack() as stack:
        for service in (store, database, server):
            stack.enter_context(service)
        stack.enter_context(environment({**variables, "AWS_SESSION_TOKEN": None}))
        stack.enter_context(reporting_to(api_url))
        workspace = Workspace.create(WORKSPACE)
        write_settings(workspace, watch=[INBOX], settle_s=0.0, **settings)
        register(workspace)
        close_interrupted_runs(workspace)
        for worker in workers.values():
            stack.enter_context(worker)
        script = folder / "variables.sh"
        script.touch(mode=0o600)
        exports = (f"export {name}={shlex.quote(value)}\n" for name, value in variables.items())
        script.write_text("".join(["unset AWS_SESSION_TOKEN\n", *exports]))
        services = {"minio": store, "postgresql": database, "prefect": server, **workers}
        yield Stack(workspace, api_url, services, script)


def upload(logs: Iterable[FoundLog]) -> None:
    inbox = Store(INBOX)
    for log in logs:
        inbox.write(log.name, log.path)


def _worker(pool: str, folder: Path, variables: dict[str, str]) -> Service:
    (folder / "tmp").mkdir(parents=True, exist_ok=True)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    own = {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_CLIENT_MAX_RETRIES": "9",
        "TMPDIR": str(folder / "tmp"),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "XDG_STATE_HOME": str(folder / "state"),
    }
    options = ["--pool", pool, "--type", "process", "--install-policy", "never"]
    return Service([*_PREFECT, "worker", "start", *options], folder, inherited | variables | own)
