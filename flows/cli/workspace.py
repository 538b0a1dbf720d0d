"""`socpipe init`, `promote` and `serve`."""

from pathlib import Path
from typing import Annotated

import typer

from socpipe.flows.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    JsonOption,
    WorkspaceOption,
)
from socpipe.flows.cli.output import print_json, warn

_INBOX = "inbox"


def init(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(help="Folders to watch for logs; by default the workspace's own inbox."),
    ] = None,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Write a commented socpipe.toml and a prefect.yaml. Files that exist are kept."""
    from socpipe.flows.deployments import write_deployments, write_settings
    from socpipe.settings import load_settings
    from socpipe.workspace import Workspace

    load_settings(None, capacity_ah=capacity_ah)
    place = Workspace.create(workspace)
    watch = [str(folder.resolve()) for folder in logs or []]
    written = {
        place.settings_path: write_settings(
            place, capacity_ah=capacity_ah, watch=watch or [_INBOX]
        ),
        place.deployments_path: write_deployments(place),
    }
    if written[place.settings_path] and not logs:
        (place.root / _INBOX).mkdir(exist_ok=True)
    if not written[place.settings_path] and (logs or capacity_ah):
        warn(f"{place.settings_path} was there already: set capacity_ah and watch in it yourself.")
    if as_json:
        print_json(
            {
                "written": [path for path, is_new in written.items() if is_new],
                "kept": [path for path, is_new in written.items() if not is_new],
            }
        )
        return
    for path, is_new in written.items():
        print(f"{'Wrote' if is_new else 'Kept'} {path}")
    settings = place.settings()
    if settings.capacity_ah is None:
        print("Set capacity_ah in socpipe.toml.")
    for folder in place.watched(settings.watch):
        print(f"`socpipe run` and `socpipe serve` take logs from {folder}")


def promote(
    model: Annotated[
        str, typer.Argument(help="A model's id, a name (its newest model), or 'previous'.")
    ],
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Set the champion, or roll it back."""
    from socpipe.workspace import Workspace
    from socpipe.workspace.models import name_of

    champion = Workspace.open(workspace).champion
    before = champion.model_id
    model_id = champion.promote(model)
    if as_json:
        print_json({"champion": name_of(model_id), "champion_id": model_id, "previous_id": before})
    elif before in (None, model_id):
        print(f"The champion is {model_id}.")
    else:
        print(f"The champion is {model_id}. `socpipe promote previous` brings back {before}.")


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="The UI's port on 127.0.0.1.")] = 4200,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
) -> None:
    """Run the Prefect server, the schedules and their workers on this machine."""
    from socpipe.workspace import Workspace

    place = Workspace.open(workspace)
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
