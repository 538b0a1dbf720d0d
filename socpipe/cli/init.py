"""`socpipe init`: the files that set a workspace up."""

from pathlib import Path
from typing import Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    JsonOption,
    WorkspaceOption,
)
from socpipe.cli.output import print_json, warn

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
    from socpipe.flows.deployments import write_deployments
    from socpipe.pipeline.settings_file import write_settings
    from socpipe.settings import load_settings
    from socpipe.storage import Workspace, resolved

    load_settings(None, capacity_ah=capacity_ah)
    watch = [str(resolved(folder)) for folder in logs or []]
    place = Workspace.create(workspace)
    written = {
        place.settings_path: write_settings(
            place, capacity_ah=capacity_ah, watch=watch or [_INBOX]
        ),
        place.deployments_path: write_deployments(place),
    }
    if written[place.settings_path] and not logs and isinstance(place.root, Path):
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
