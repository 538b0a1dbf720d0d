"""The `prefect.yaml` of a workspace."""

import hashlib
import json
from importlib.resources import files
from pathlib import Path
from string import Template

from socpipe.storage import Location, Workspace

WORK_POOLS = ("socpipe-cpu", "socpipe-gpu")
_FORMAT_1_SHA256 = "082f22192512df32a2cf40911d89fffe5ad3501f04f70eb5de07afa5c3be9fb5"


def deployments_yaml(name: str, workspace: Location) -> str:
    """A relative `workspace` is taken from the folder that `prefect deploy` is run in."""
    template = Template((files("socpipe.flows") / "deployments.yaml").read_text("utf-8"))
    return template.substitute(
        name=name,
        workspace=json.dumps(str(workspace), ensure_ascii=False),
        pull="" if isinstance(workspace, Path) and not workspace.is_absolute() else "pull: []\n",
    )


def write_deployments(workspace: Workspace) -> bool:
    """False if the file is there already. Format 1's is replaced, unless the user has edited it."""
    key, text = workspace.deployments_path.name, deployments_yaml(workspace.name, workspace.root)
    if _is_format_1s(workspace.store.read(key) or b"", workspace):
        workspace.store.write(key, text.encode())
        return True
    return workspace.write_for_user(workspace.deployments_path, text)


def _is_format_1s(content: bytes, workspace: Workspace) -> bool:
    text = content.decode(errors="replace").partition("\npull: []\n\n")[2]
    text = text.replace(json.dumps(str(workspace.root), ensure_ascii=False), "$workspace")
    for place in ('name: "{}"', "Retrain {} when", 'socpipe.workspace.{}"'):
        text = text.replace(place.format(workspace.name), place.format("$name"))
    return hashlib.sha256(text.encode()).hexdigest() == _FORMAT_1_SHA256
