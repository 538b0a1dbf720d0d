"""`socpipe serve`: schedules and workers on one machine."""

from typing import Annotated

import typer

from socpipe.flows.cli.options import (
    DEFAULT_WORKSPACE,
    WorkspaceOption,
)
from socpipe.flows.cli.output import warn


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
