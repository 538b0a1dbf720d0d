"""The `prefect.yaml` of a workspace."""

import json
from importlib.resources import files
from pathlib import Path
from string import Template

from socpipe.storage import Location, Workspace

WORK_POOLS = ("socpipe-cpu", "socpipe-gpu")


def deployments_yaml(name: str, workspace: Location) -> str:
    """A relative `workspace` is taken from the folder that `prefect deploy` is run in."""
    template = Template((files("socpipe.flows") / "deployments.yaml").read_text("utf-8"))
    return template.substitute(
        name=name,
        workspace=json.dumps(str(workspace), ensure_ascii=False),
        pull="" if isinstance(workspace, Path) and not workspace.is_absolute() else "pull: []\n",
    )


def write_deployments(workspace: Workspace) -> bool:
    """False if the file is there already."""
    text = deployments_yaml(workspace.name, workspace.root)
    return workspace.write_for_user(workspace.deployments_path, text)
