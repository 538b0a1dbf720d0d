"""The `prefect.yaml` of a workspace."""

import hashlib
import json
from importlib.resources import files
from pathlib import Path
from string import Template

import yaml

from socpipe.errors import SocpipeError
from socpipe.storage import Location, Workspace, local_copy, locate, resolved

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


def write_checked_deployments(workspace: Workspace) -> None:
    """A copied workspace brings a `prefect.yaml` that would go on working in the original."""
    write_deployments(workspace)
    path, root = workspace.deployments_path, workspace.root
    try:
        deployments = yaml.safe_load(local_copy(path).read_text("utf-8"))["deployments"]
        named = {entry.get("parameters", {}).get("workspace", ".") for entry in deployments}
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, UnicodeError) as error:
        raise SocpipeError(
            f"{path} cannot be read ({error}). Correct it, or delete it to get a new one."
        ) from None
    if others := [name for name in named if resolved(locate(name, root)) != root]:
        raise SocpipeError(
            f"{path} is for the workspace at {others[0]}, not this one. "
            "Correct its paths, or delete it to get a new one."
        )


def _is_format_1s(content: bytes, workspace: Workspace) -> bool:
    text = content.decode(errors="replace").partition("\npull: []\n\n")[2]
    text = text.replace(json.dumps(str(workspace.root), ensure_ascii=False), "$workspace")
    for place in ('name: "{}"', "Retrain {} when", 'socpipe.workspace.{}"'):
        text = text.replace(place.format(workspace.name), place.format("$name"))
    return hashlib.sha256(text.encode()).hexdigest() == _FORMAT_1_SHA256
