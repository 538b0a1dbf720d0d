"""`socpipe serve`, `deploy` and `stack`: the ways to run unattended."""

from pathlib import Path
from typing import Annotated

import typer

from socpipe.cli.options import DEFAULT_WORKSPACE, CapacityOption, WorkspaceOption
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
        _show_the_way_in(url)

    print("Starting...", flush=True)
    from socpipe.flows.serve import serve

    serve(place, port, on_ready)
    print("Stopped.")


def deploy(workspace: WorkspaceOption = DEFAULT_WORKSPACE) -> None:
    """Put the workspace's deployments, queues and automations on your own Prefect server."""
    from socpipe.flows.server import configured_api_url, reporting_to, without_credentials
    from socpipe.storage import Workspace

    place = Workspace.open(workspace, write=True)
    if (url := configured_api_url()) is None:
        raise UsageError("Set PREFECT_API_URL to your server, or use `socpipe serve` without one.")
    from socpipe.flows.deployments import WORK_POOLS
    from socpipe.flows.registering import register

    with reporting_to(url):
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
    from socpipe.flows.serve import INBOX, running_stack, until_interrupted
    from socpipe.flows.upkeep import start_now
    from socpipe.logs import find_logs
    from socpipe.settings import load_settings
    from socpipe.simulation import SimulatedCell, write_demo_logs
    from socpipe.storage import Store

    settings: dict[str, object] = {"capacity_ah": capacity_ah}
    is_new = not (folder / "minio" / "data" / "lab" / "cell").exists()
    if is_new and logs:
        load_settings(None, **settings).rated_capacity_ah()
    elif is_new:
        settings = {"capacity_ah": SimulatedCell().capacity_ah, "effort": 0.2, "simulated": True}
    found = find_logs(logs or [])
    print("Starting...", flush=True)
    with until_interrupted(), running_stack(folder.absolute(), port, **settings) as running:
        if logs and running.workspace.settings().simulated:
            raise UsageError(f"The stack in {folder} holds simulated logs. Give another --folder.")
        if is_new and not logs:
            write_demo_logs(folder / "simulated")
            found = find_logs([folder / "simulated"])
        for log in found:
            Store(INBOX).write(log.name, log.path)
        start_now(running.workspace, "ingest")
        print(f"Watching {INBOX}. The workspace is {running.workspace.root}.")
        _show_the_way_in(running.api_url)
        running.keep_running(warn)
    print("Stopped.")


def _show_the_way_in(api_url: str) -> None:
    """By files, and not by the password itself: what is printed may end in a log."""
    from socpipe.flows.server import SCRIPT, access_folder, secret_of, without_credentials

    if secret_of(api_url):
        folder = access_folder(api_url)
        print(f"To sign in to the UI, open {(folder / 'sign-in.html').as_uri()}")
        print(f"  Through a tunnel, paste the text of {folder / 'password'}")
        print(f'To point another terminal here: . "{folder / SCRIPT}"')
    ui = without_credentials(api_url).removesuffix("/api")
    print(f"Runs and their artifacts are at {ui}. Ctrl-C stops.", flush=True)
