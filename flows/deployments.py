"""The files that set a workspace up: `socpipe.toml`, and a `prefect.yaml` made for it."""

import json
from importlib.resources import files
from pathlib import Path
from string import Template

from socpipe.workspace import Workspace
from socpipe.workspace.settings_file import commented_settings

WORK_POOLS = ("socpipe-cpu", "socpipe-gpu")


def deployments_yaml(name: str, workspace: Path) -> str:
    """A relative `workspace` is taken from the folder that `prefect deploy` is run in."""
    template = Template((files("socpipe.flows") / "deployments.yaml").read_text("utf-8"))
    return template.substitute(
        name=name,
        workspace=json.dumps(str(workspace), ensure_ascii=False),
        pull="pull: []\n" if workspace.is_absolute() else "",
    )


def write_settings(workspace: Workspace, **chosen: object) -> bool:
    """False if the file is there already: it is the user's, and is never replaced."""
    return _write_new(workspace, workspace.settings_path, commented_settings(**chosen))


def write_deployments(workspace: Workspace) -> bool:
    """False if the file is there already."""
    text = deployments_yaml(workspace.name, workspace.root)
    return _write_new(workspace, workspace.deployments_path, text)


def _write_new(workspace: Workspace, path: Path, text: str) -> bool:
    if path.exists():
        return False
    workspace.store.write(path.name, text.encode())
    return True
