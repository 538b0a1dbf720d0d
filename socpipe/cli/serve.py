"""`socpipe serve`, `deploy` and `stack`: the ways to run unattended."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    WorkspaceOption,
)
from socpipe.cli.output import warn
from socpipe.errors import UsageError


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="The UI's port on 127.0.0.1.")] = 4200,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Run the Prefect server, the schedules and their workers on this machine."""
    from socpipe.storage import Workspace

    place = Workspace.open(workspace, write=True)
    watched = place.watched(place.settings().watch)
    if not watched:
        warn(f"No folder is watched for new logs. Set `watch` in {place.settings_path}.")

    def on_ready(url: str) -> None:
        for folder in watched:
            print(f"Watching {folder}")
        print(f"Runs and their artifacts are at {url}. Ctrl-C stops.", flush=True)

    print("Starting...", flush=True)
    from socpipe.flows.serve import serve

    serve(place, port, on_ready)
    print("Stopped.")


def deploy(workspace: WorkspaceOption = DEFAULT_WORKSPACE) -> None:
    """Put the workspace's deployments, queues and automations on your own Prefect server."""
    from socpipe.flows.server import configured_api_url
    from socpipe.storage import Workspace

    place = Workspace.open(workspace, write=True)
    if (url := configured_api_url()) is None:
        raise UsageError("Set PREFECT_API_URL to your server, or use `socpipe serve` without one.")
    from socpipe.flows.deployments import WORK_POOLS
    from socpipe.flows.registering import register
    from socpipe.flows.server import without_credentials

    register(place)
    print(f"{place.name} is deployed on {without_credentials(url)}. Its workers are started by:")
    for pool in WORK_POOLS:
        print(f"  prefect worker start --pool {pool}")


def stack(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(help="Logs to copy into the watched bucket; by default simulated ones."),
    ] = None,
    capacity_ah: CapacityOption = None,
    folder: Annotated[Path, typer.Option(help="Where the stack keeps its data.")] = Path("stack"),
    port: Annotated[int, typer.Option(min=1, max=65535, help="The UI's port on 127.0.0.1.")] = 4200,
) -> None:
    """Try a team's set-up here: Prefect on PostgreSQL, MinIO, and two workers."""
    from socpipe.flows.serve import check_port_is_free, terminate_as_interrupt
    from socpipe.flows.stack import INBOX, running_stack, upload
    from socpipe.flows.upkeep import start_now
    from socpipe.logs import find_logs
    from socpipe.settings import load_settings
    from socpipe.simulation import SimulatedCell, write_demo_logs

    settings: dict[str, object] = {"capacity_ah": capacity_ah}
    is_new = not (folder / "minio" / "data" / "lab" / "cell").exists()
    if is_new and logs:
        load_settings(None, **settings).rated_capacity_ah()
    elif is_new:
        settings = {"capacity_ah": SimulatedCell().capacity_ah, "effort": 0.2, "simulated": True}
    found = find_logs(logs or [])
    check_port_is_free(port)
    print("Starting...", flush=True)
    with (
        suppress(KeyboardInterrupt),
        terminate_as_interrupt(),
        running_stack(folder.absolute(), port, **settings) as running,
    ):
        if logs and running.workspace.settings().simulated:
            raise UsageError(f"The stack in {folder} holds simulated logs. Give another --folder.")
        if is_new and not logs:
            write_demo_logs(folder / "simulated")
            found = find_logs([folder / "simulated"])
        upload(found)
        start_now(running.workspace, "ingest")
        print(f"Watching {INBOX}. In another terminal:")
        print(f"  . {running.variables_path}")
        print(f"  socpipe status --workspace {running.workspace.root}")
        ui = running.api_url.removesuffix("/api")
        print(f"Runs and their artifacts are at {ui}. Ctrl-C stops.", flush=True)
        while True:
            time.sleep(1)
            for name, service in running.services.items():
                if not service.is_running:
                    warn(f"{name} stopped, and is started again. Its log is in {service.folder}.")
                    time.sleep(5)
                    service.start()
    print("Stopped.")
